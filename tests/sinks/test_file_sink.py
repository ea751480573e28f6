import json
import subprocess
import sys
import threading
from contextlib import closing

import numpy as np
import pytest
import sigmf
import soundfile
from numpy.testing import assert_array_equal

from rtbf.config.devices import FileSinkConfig, RecordConfig
from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.formats.writer import Writer
from rtbf.sinks import rotation, spool
from rtbf.sinks.atomic import atomic_writer, output_paths
from rtbf.sinks.file import FileSink, InputRecorder, open_writer
from rtbf.sources.file import group_recordings
from rtbf.stream import Block, StreamInfo
from tests.recordings import noise, open_source, read

AUDIO, IQ = 40 * noise(1000, 2), noise(1000, 2, "iq")
INFO = StreamInfo(sample_rate_hz=1000)
NAMES = ["a", "b"]
FOREIGN_READERS = {
    "a.wav": lambda path: soundfile.read(path, dtype="float32")[0],
    "a.npy": np.load,
    "a.raw": lambda path: np.fromfile(path, "<f4").reshape(-1, 2),
    "a.sigmf-meta": lambda path: sigmf.fromfile(path).read_samples(),
}


def feed(sink, *blocks, names=NAMES):
    with closing(sink):
        for block in blocks:
            sink.write(block, names)


def file_sink(path, events=None, **keys):
    return FileSink(FileSinkConfig(kind="file", path=path, **keys), INFO, events or Events(), lossless=True)


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("name", FOREIGN_READERS)
def test_others_read_ours_unclipped_before_it_is_closed(tmp_path, name):
    with closing(open_writer(tmp_path / name, INFO, Events())) as sink:
        sink.write(Block(7, AUDIO[:300]), NAMES)
        sink.write(Block(307, AUDIO[300:].astype(">f8", order="F")), NAMES)
        assert_array_equal(FOREIGN_READERS[name](tmp_path / name), AUDIO)


@pytest.mark.parametrize("name", ["a.WAV", "a.npy", "a.cf32", "a.sigmf-data", "a.sigmf", "a"])
def test_iq_comes_back(tmp_path, name):
    with atomic_writer(tmp_path / name, INFO, Events()) as sink:
        sink.write(Block(0, IQ), NAMES)
    assert_array_equal(read(tmp_path / name, 2, "iq").samples, IQ)
    assert listing(tmp_path) == [path.name for path in output_paths(tmp_path / name)]


EVENTFUL = [
    Block(5, IQ[:100], 1000, 915e6, 1_700_000_000_000_000_000, "one"),
    Block(105, IQ[100:350], 1000, 915e6, None, "one"),
    Block(400, IQ[350:500], 1000, 915e6, None, "one", gap_cause="backlog"),
    Block(550, IQ[500:600], 1000, 915e6, None, "one", adapt=False),
    Block(650, IQ[600:900], 1000, 868e6, None, "one"),
    Block(0, IQ[900:], 1000, 868e6, None, "two"),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf"])
def test_the_sigmf_package_validates_and_reads_ours(tmp_path, name):
    with atomic_writer(tmp_path / name, INFO, Events()) as sink:
        for block in EVENTFUL:
            sink.write(block, NAMES)
    theirs = sigmf.fromfile(tmp_path / name)
    theirs.validate()
    assert_array_equal(theirs.read_samples(), IQ)
    assert [capture["core:global_index"] for capture in theirs.get_captures()] == [5, 400, 550, 650, 0]
    assert theirs.get_captures()[0]["core:datetime"] == "2023-11-14T22:13:20.000000Z"


def by_sample(blocks):
    return [
        (block.index + k, block.stream, block.adapt, block.carrier_hz, None if k else block.gap_cause, *row)
        for block in blocks
        for k, row in enumerate(block.samples)
    ]


@pytest.mark.parametrize(
    ("keys", "n_parts"), [({}, 1), ({"rotate_s": 0.35}, 3), ({"rotate_mb": 0.001}, 17), ({"rotate_s": 1}, 1)]
)
def test_recorded_input_keeps_every_mark_across_parts(tmp_path, keys, n_parts):
    feed(InputRecorder(RecordConfig(path=tmp_path / "in", **keys), INFO, Events(), lossless=True), *EVENTFUL)
    assert len(listing(tmp_path)) == 2 * n_parts
    for name in ("in", "in.sigmf-meta", "."):
        assert by_sample(read(tmp_path / name).blocks) == by_sample(EVENTFUL)


def test_many_captures_start_a_new_part_and_the_name_still_finds_all(tmp_path, monkeypatch):
    monkeypatch.setattr(rotation, "_MAX_METADATA_BYTES", 560)
    feed(InputRecorder(RecordConfig(path=tmp_path / "in"), INFO, Events(), lossless=True), *EVENTFUL)
    assert len(listing(tmp_path)) == 6
    assert by_sample(read(tmp_path / "in").blocks) == by_sample(EVENTFUL)


@pytest.mark.parametrize("suffix", [".wav", ".npy", ".sigmf-meta"])
def test_a_last_part_that_was_only_just_created_spoils_nothing(tmp_path, suffix):
    feed(file_sink(tmp_path / f"a{suffix}", rotate_s=0.5), Block(0, AUDIO))
    (tmp_path / f"a.part0003{suffix}").touch()
    for path in (tmp_path, tmp_path / f"a{suffix}"):
        got = read(path, 2)
        assert_array_equal(got.samples, AUDIO)
        assert got.counts == {"damaged_files": 1}


def test_gaps_are_zero_filled_across_parts_up_to_a_bound(tmp_path):
    events = Events()
    blocks = (
        Block(50, AUDIO[:400]),
        Block(750, AUDIO[400:]),
        Block(10**15, AUDIO),
        Block(0, AUDIO, stream="new"),
    )
    feed(file_sink(tmp_path / "a.wav", events, rotate_s=0.5), *blocks)
    expected = [AUDIO[:400], np.zeros((300, 2)), AUDIO[400:], np.zeros((60_000, 2)), AUDIO, AUDIO]
    assert_array_equal(read(tmp_path / "a.wav").samples, np.concatenate(expected))
    assert soundfile.info(tmp_path / "a.part0001.wav").frames == 500
    assert events.counts == {"zero_filled_samples": 60_300, "shortened_gaps": 1}


def test_a_restart_keeps_earlier_runs_and_prunes_only_its_own(tmp_path):
    feed(file_sink(tmp_path / "a.npy"), Block(0, AUDIO))
    feed(file_sink(tmp_path / "a.npy", rotate_s=0.6), Block(0, AUDIO))
    feed(file_sink(tmp_path / "a.npy", rotate_s=0.25, keep_parts=2), Block(0, -AUDIO))
    assert [[path.name for path in group] for group in group_recordings([tmp_path], 2)] == [
        ["a.npy"],
        ["a.run2.part0001.npy", "a.run2.part0002.npy"],
        ["a.run3.part0003.npy", "a.run3.part0004.npy"],
    ]
    assert_array_equal(np.load(tmp_path / "a.npy"), AUDIO)
    assert_array_equal(read(tmp_path / "a.run3.npy").samples, -AUDIO[500:])


def test_other_beams_start_a_new_part(tmp_path):
    with closing(file_sink(tmp_path / "a.sigmf-meta")) as sink:
        sink.write(Block(0, IQ), NAMES)
        sink.write(Block(1000, IQ[:, 1:]), ["b"])
    parts = [json.loads((tmp_path / name).read_text()) for name in ("a.sigmf-meta", "a.part0002.sigmf-meta")]
    assert [part["global"]["rtbf:beams"] for part in parts] == [NAMES, ["b"]]


def test_beam_names_stay_text_in_file_names(tmp_path):
    names = ["..", "-rf *\\$(é)", "A", "a", "\U0001d49c" * 64]
    feed(file_sink(tmp_path / "{beam}.npy"), Block(0, noise(10, 5)), names=names)
    expected = ["%2E%2E", "%2Drf%20%2A%5C%24%28é%29", "A", "a.run2", "\U0001d49c" * 32]
    assert_array_equal(np.hstack([np.load(tmp_path / f"{name}.npy") for name in expected]), noise(10, 5))


@pytest.mark.parametrize("name", ["a.wav", "a.sigmf-meta"])
def test_a_failure_leaves_an_earlier_output_as_it_was(tmp_path, name):
    feed(open_writer(tmp_path / name, INFO, Events()), Block(0, AUDIO))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def fail():
        with atomic_writer(tmp_path / name, INFO, Events()) as sink:
            sink.write(Block(0, -AUDIO), NAMES)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "cause"), [("a.mp3", "must end in"), ("a.f32", "is for iq"), ("file/a.npy", "in .*file")]
)
def test_an_output_that_cannot_be_written_is_refused_at_once(tmp_path, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        open_writer(tmp_path / name, StreamInfo("iq"), Events())


def test_wav_becomes_rf64_at_4_gib(tmp_path):
    writer = Writer(path := tmp_path / "a.wav", INFO, Block(0, AUDIO), NAMES, Events())
    # Skipping ahead leaves a hole, which takes no room on the disk.
    writer.n_samples = n_skipped = (1 << 29) - 1500
    for expected in ("WAV", "RF64"):
        writer.write(Block(0, AUDIO))
        assert (soundfile.info(path).format, soundfile.info(path).frames) == (expected, writer.n_samples)
    writer.close()
    assert_array_equal(soundfile.read(path, start=n_skipped)[0], np.concatenate([AUDIO, AUDIO]))
    events = Events()
    assert (open_source(path, events=events).info.n_samples, events.counts) == (n_skipped + 2000, {})


@pytest.mark.parametrize(
    ("name", "n_samples"), [("a.wav", 1000), ("a.npy", 1000), ("a.sigmf-meta", 1000), ("a.sigmf-meta", 1)]
)
def test_a_full_disk_is_an_error_and_leaves_whole_blocks(tmp_path, name, n_samples):
    """With blocks of one sample and gaps between them, SigMF's metadata is what fills the disk."""
    script = f"""
import itertools, resource, numpy as np
from rtbf.sinks.file import *
resource.setrlimit(resource.RLIMIT_FSIZE, (20_005, 20_005))
config = FileSinkConfig(kind="file", path={name!r})
sink = FileSink(config, StreamInfo(sample_rate_hz=1e3), Events(), lossless=True)
for k in range(1000):
    sink.write(Block(2 * k if "sigmf" in {name!r} else 0, np.ones(({n_samples}, 2))), "ab")
sink.close()
"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert "RunError: cannot write a." in result.stderr
    assert "File too large; what was recorded before is whole" in result.stderr
    samples = FOREIGN_READERS[name](tmp_path / name)
    assert len(samples) % n_samples == 0 < len(samples)
    assert (samples == 1).all()
    assert read(tmp_path / name, 2).counts == {}


class StuckDisk:
    def __init__(self, error=None):
        self.blocks, self.unstuck, self.error = [], threading.Event(), error

    def write(self, block, names):
        self.unstuck.wait()
        if self.error:
            raise self.error
        self.blocks.append(block)

    def close(self):
        pass


@pytest.mark.parametrize("lossless", [False, True])
def test_a_slow_disk_drops_live_blocks_and_holds_back_others(monkeypatch, lossless):
    monkeypatch.setattr(spool, "MAX_QUEUED_BYTES", 3 * AUDIO.nbytes)
    monkeypatch.setattr(spool, "_CLOSE_S", 30)
    disk, events = StuckDisk(), Events()
    sink = spool.Spool(disk, "a", events, lossless=lossless)
    for k in range(10):
        if lossless and k == 3:
            threading.Timer(0.05, disk.unstuck.set).start()
        sink.write(Block(1000 * k, AUDIO), NAMES)
    disk.unstuck.set()
    sink.close()
    assert len(disk.blocks) == (10 if lossless else 3)
    assert events.counts == ({} if lossless else {"unrecorded_samples": 7000})


def test_a_stuck_disk_does_not_hold_up_closing():
    disk, events = StuckDisk(), Events()
    feed(spool.Spool(disk, "a", events, lossless=False), Block(0, AUDIO), Block(1000, AUDIO))
    assert events.counts == {"unrecorded_samples": 2000}
    disk.unstuck.set()


def test_an_error_in_the_last_block_is_raised_by_close():
    disk = StuckDisk(RunError("cannot write a: No space left on device"))
    disk.unstuck.set()
    with pytest.raises(RunError, match="No space left"):
        feed(spool.Spool(disk, "a", Events(), lossless=True), Block(0, AUDIO))
