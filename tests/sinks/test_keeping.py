"""What a recorder keeps, over many runs and on a disk that fails."""

import errno
import os
import time
from contextlib import closing

import pytest
import sigmf
from numpy.testing import assert_array_equal

from rtbf.config.devices import RecordConfig
from rtbf.errors import RunError
from rtbf.events import Events
from rtbf.formats import writer
from rtbf.sinks import spool
from rtbf.sinks.file import InputRecorder
from rtbf.stream import Block, StreamInfo
from tests.recordings import noise, read
from tests.waiting import wait_for

IQ = noise(1000, 2, "iq")
STEER, FREEZE = {"command": "steer", "azimuth_deg": 5}, {"command": "freeze"}


def recorder(path, events=None, **keys):
    info = StreamInfo(sample_rate_hz=1000)
    return InputRecorder(RecordConfig(path=path, **keys), info, events or Events(), lossless=True)


def record(path, *blocks, **keys):
    with closing(sink := recorder(path, **keys)):
        for block in blocks or [Block(0, IQ)]:
            sink.write(block)
    return sink.path.name


def stems(folder):
    return sorted({path.stem for path in folder.iterdir()})


def test_a_size_holds_across_runs_whose_numbers_go_on_rising(tmp_path):
    bystanders = ["in.notes", "in.run9.part0001.wav", "input.part0001.npy", "in.npy"]
    for name in bystanders:
        (tmp_path / name).write_text("not a part of this recording")
    names = [record(tmp_path / "in.npy", rotate_s=0.5, keep_mb=0.02) for _ in range(3)]
    assert names == ["in.run2.npy", "in.run3.npy", "in.run4.npy"]
    kept = ["in.run3.part0002.npy", "in.run4.part0001.npy", "in.run4.part0002.npy"]
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(bystanders + kept)
    assert record(tmp_path / "in.npy") == "in.run5.npy"


def test_an_age_holds_across_runs(tmp_path):
    record(tmp_path / "in", rotate_s=0.5)
    for number, age_days in (1, 7.1), (2, 6.9):
        for path in tmp_path.glob(f"in.part000{number}.*"):
            os.utime(path, (0, time.time() - 86400 * age_days))
    record(tmp_path / "in", events=(events := Events()), rotate_s=1, keep_days=7)
    assert stems(tmp_path) == ["in.part0002", "in.run2.part0001"]
    assert events.counts == {"deleted_parts": 1}


@pytest.fixture
def disk(monkeypatch):
    """Set `disk["full"]` to fail every write."""
    state, write_at = {"full": False}, writer._write_at

    def write(file, position, data):
        if state["full"] and position + len(data) > os.fstat(file.fileno()).st_size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_at(file, position, data)

    monkeypatch.setattr(writer, "_write_at", write)
    return state


def test_a_failed_write_shows_without_another(tmp_path, disk):
    disk["full"] = True
    with closing(recorder(tmp_path / "in")) as sink:
        sink.write(Block(0, IQ))
        wait_for(lambda: sink.failed)
        with pytest.raises(RunError, match=r"in\.sigmf-data: No space left"):
            sink.check()


def test_a_recording_goes_on_when_there_is_room_again(tmp_path, disk, monkeypatch):
    monkeypatch.setattr(spool, "_RETRY_S", 0)
    events = Events()
    with closing(recorder(tmp_path / "in", events, on_error="continue", rotate_s=9, keep_parts=2)) as sink:
        sink.write(Block(0, IQ))
        wait_for(lambda: sum(path.stat().st_size for path in tmp_path.glob("*-data")) == IQ.nbytes)
        disk["full"] = True
        for k in 1, 2, 3:
            sink.write(Block(1000 * k, IQ, commands=(STEER,) * (k == 2)))
        wait_for(lambda: events.counts.get("unrecorded_samples") == 3000)
        sink.check()
        assert (sink.failed, stems(tmp_path)) == (True, ["in.part0001"])
        disk["full"] = False
        sink.write(Block(4000, -IQ))
    got = read(tmp_path / "in")
    assert (sink.failed, got.spans, got.counts) == (False, [(0, 1000), (4000, 5000)], {})
    assert (got.blocks[1].gap_cause, got.blocks[1].commands) == ("failed_disk", (STEER,))
    assert_array_equal(got.blocks[1].samples, -IQ)


@pytest.mark.filterwarnings("error")
def test_commands_keep_their_samples_and_each_part_knows_the_state(tmp_path):
    blocks = [
        Block(0, IQ[:300]),
        Block(300, IQ[300:], commands=(STEER,), state={"steered": 1}),
        Block(1000, IQ[:0], commands=(FREEZE,)),
        Block(1500, IQ[:100], commands=(STEER, FREEZE)),
        Block(1600, IQ[:0], commands=(FREEZE,)),
    ]
    record(tmp_path / "in", *blocks, rotate_s=0.6)
    assert [(b.index, b.end, b.commands, b.state) for b in read(tmp_path / "in").blocks] == [
        (0, 300, (), None),
        (300, 600, (STEER,), None),
        (600, 1000, (), {"steered": 1}),
        (1000, 1000, (FREEZE,), None),
        (1500, 1600, (STEER, FREEZE), None),
        (1600, 1600, (FREEZE,), None),
    ]
    plain = read(tmp_path / "in", commands=False)
    assert plain.spans == [(0, 300), (300, 600), (600, 1000), (1500, 1600)]
    assert not any(block.commands or block.state for block in plain.blocks)
    for part in tmp_path.glob("*-meta"):
        sigmf.fromfile(part).validate()
