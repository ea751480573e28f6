import time

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from rtbf.errors import InputError
from rtbf.sources.file import group_recordings
from tests.recordings import noise, open_source, read

SAMPLES = noise(500, 12)


def write(folder, names, n_channels=1):
    paths = [folder / name for name in names]
    for k, path in enumerate(paths):
        path.parent.mkdir(exist_ok=True)
        soundfile.write(path, SAMPLES[:, k : k + n_channels], 16000)
    return paths


def test_a_file_for_each_channel_in_natural_order(tmp_path):
    paths = write(tmp_path, [f"Mic{k}.WAV" for k in range(1, 13)])
    (tmp_path / "notes.txt").write_text("take 1")
    (tmp_path / "._Mic1.WAV").write_bytes(b"from macOS")
    by_locale = [*paths[9:], *paths[:9]]
    for given in (tmp_path, sorted(paths), by_locale):
        got = read(given, 12)
        assert_array_equal(got.samples, SAMPLES)
        assert got.source.paths == paths


def test_an_order_that_the_user_chose_is_kept(tmp_path):
    paths = write(tmp_path, ["left.wav", "centre.wav", "right.wav"])
    assert_array_equal(read(paths, 3).samples, SAMPLES[:, :3])


@pytest.mark.parametrize("n_channels", [3, None])
@pytest.mark.parametrize(
    "pattern",
    ["take{take}.CH{k}.wav", "ch{k}_take{take}.wav", "ES200{take}a.Array1-0{k}.flac", "t{take}/{k}.wav"],
)
def test_takes_are_told_from_channels(tmp_path, pattern, n_channels):
    takes = [write(tmp_path, [pattern.format(take=take, k=k) for k in range(3)]) for take in range(3)]
    assert group_recordings(sorted(path for take in takes for path in take), n_channels) == takes


def test_multichannel_files_are_separate_recordings(tmp_path):
    paths = write(tmp_path, ["1.wav", "2.wav", "3.wav"], 3)
    paths[1].write_bytes(b"broken")
    assert group_recordings([tmp_path], 3) == [[path] for path in paths]
    with pytest.raises(InputError, match="one recording, not 3"):
        read(tmp_path, 3)


def test_a_broken_channel_is_named(tmp_path):
    write(tmp_path, ["ch0.wav", "ch1.wav", "ch2.wav"])[1].write_bytes(b"")
    with pytest.raises(InputError, match=r"ch1\.wav is empty"):
        read(tmp_path, 3)


def test_channels_stop_with_the_shortest_and_share_a_rate(tmp_path):
    paths = write(tmp_path, ["0.wav", "1.wav"])
    soundfile.write(paths[1], SAMPLES[:400, 1], 16000)
    got = read(paths, 2)
    assert_array_equal(got.samples, SAMPLES[:400, :2])
    assert got.counts["damaged_files"] == 1
    soundfile.write(paths[1], SAMPLES[:, 1], 48000)
    with pytest.raises(InputError, match=r"16000 Hz.*48000 Hz"):
        read(paths, 2)


def test_raw_files_are_channels_by_name_or_by_setting(tmp_path):
    iq = noise(500, 2, "iq")
    for k in range(2):
        iq[:, k].tofile(tmp_path / f"rx{k}.cf32")
        iq[:, k].tofile(tmp_path / f"x{k}.cf32")
    assert_array_equal(read(sorted(tmp_path.glob("rx*")), 2).samples, iq)
    unnamed = sorted(tmp_path.glob("x*"))
    with pytest.raises(InputError, match="--input-channels"):
        read(unnamed, 2)
    assert_array_equal(read(unnamed, 2, n_channels=1).samples, iq)


def test_missing_input_is_named(tmp_path):
    with pytest.raises(InputError, match="holds no recording"):
        read(tmp_path)
    with pytest.raises(InputError, match=r"a\.wav does not exist"):
        read(tmp_path / "a.wav")


def test_realtime_gives_no_sample_before_its_time(tmp_path):
    np.save(tmp_path / "a.npy", SAMPLES)
    with pytest.raises(InputError, match="sample_rate_hz"):
        open_source(tmp_path / "a.npy", realtime=True).read(0)
    source = open_source(tmp_path / "a.npy", rate_hz=5000, realtime=True)
    start_s, end = time.monotonic(), 0
    while end < len(SAMPLES):
        if block := source.read(0.001):
            assert block.index == end
            end = block.end
            assert time.monotonic() - start_s >= end / 5000
