import os
import subprocess
import sys
import wave
from contextlib import closing

import numpy as np
import pytest
import sigmf
import soundfile
from numpy.testing import assert_array_equal

from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.sinks.atomic import atomic_writer
from rtbf.sinks.file import open_writer
from rtbf.stream import Block, StreamInfo
from tests.recordings import noise, read

INFO = StreamInfo(sample_rate_hz=8000)


def save(path, samples, datatype=None, info=INFO):
    with atomic_writer(path, info, events := Events(), datatype) as sink:
        for first in 0, 333, 666:
            sink.write(Block(first, samples[first : first + 333]), ())
    return events.counts


@pytest.mark.parametrize(
    ("name", "datatype", "subtype"),
    [
        ("a.wav", "ru8", "PCM_U8"),
        ("a.wav", "ri16_le", "PCM_16"),
        ("a.wav", "ri24_le", "PCM_24"),
        ("a.wav", "ri32_le", "PCM_32"),
        ("a.wav", "rf64_le", "DOUBLE"),
        ("a.flac", "ri16_le", "PCM_16"),
        ("a.flac", None, "PCM_24"),
    ],
)
def test_sound_files_as_others_read_them(tmp_path, name, datatype, subtype):
    path, samples = tmp_path / name, noise(999, 3)
    assert save(path, samples, datatype) == {}
    assert (soundfile.info(path).subtype, soundfile.info(path).samplerate) == (subtype, 8000)
    assert_array_equal(soundfile.read(path)[0], samples)
    assert_array_equal((got := read(path)).samples, samples)
    assert got.counts == {}
    if name == "a.wav":
        assert int.from_bytes(path.read_bytes()[4:8], "little") + 8 == path.stat().st_size


@pytest.mark.parametrize(
    ("name", "datatype"),
    [("a.wav", "ci16_le"), ("a.flac", None), ("a.cs16", None), ("a.cs8", "ci8"), ("a.sigmf", "ci16_be")],
)
def test_integer_iq_comes_back(tmp_path, name, datatype):
    save(tmp_path / name, samples := noise(999, 2, "iq"), datatype)
    assert_array_equal(read(tmp_path / name, 2, "iq").samples, samples)
    if name == "a.sigmf":
        assert_array_equal(sigmf.fromfile(tmp_path / name).read_samples(), samples)


def test_clipping_is_counted_and_the_standard_library_reads_16_bits(tmp_path):
    samples = 2 * noise(999, 1)
    for name in "a.wav", "a.npy":
        assert save(tmp_path / name, samples, "ri16_le") == {
            "clipped_output_samples": (abs(samples) > 1).sum()
        }
    with wave.open(str(tmp_path / "a.wav")) as file:
        assert_array_equal(np.frombuffer(file.readframes(999), "<i2"), np.load(tmp_path / "a.npy")[:, 0])
    assert_array_equal(np.load(tmp_path / "a.npy"), np.clip(32768 * samples, -32768, 32767))


@pytest.mark.parametrize(
    ("name", "kind", "n_channels", "datatype", "cause"),
    [
        ("a.wav", "audio", 1, "ri16_be", "it holds rf32_le, rf64_le, ri16_le"),
        ("a.wav", "iq", 1, "ri16_le", "that would be ci16_le"),
        ("a.flac", "audio", 1, "rf32_le", "it holds ri24_le, ri16_le"),
        ("a.flac", "iq", 5, None, "up to 8 channels"),
        ("a.s16", "audio", 1, "ri32_le", "it holds ri16_le"),
        ("a.npy", "iq", 1, "ci16_le", "it holds cf32_le, cf64_le"),
        ("a.sigmf-meta", "audio", 1, "ri24_le", "as ri24_le"),
    ],
)
def test_a_type_that_the_file_cannot_hold_is_refused(tmp_path, name, kind, n_channels, datatype, cause):
    with pytest.raises(InputError, match=cause):
        save(tmp_path / name, noise(999, n_channels, kind), datatype, StreamInfo(kind, None, 8000))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("n_samples", [1000, 100_000], ids=["in the last frame", "on the way"])
def test_flac_on_a_full_disk_is_an_error(tmp_path, n_samples):
    script = f"""
import resource, numpy as np
from rtbf.sinks.atomic import *
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
with atomic_writer(Path("a.flac"), StreamInfo(sample_rate_hz=8000), Events()) as sink:
    sink.write(Block(0, np.random.default_rng(0).random(({n_samples}, 2))), "ab")
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=False)
    assert done.stderr.splitlines()[-1].startswith(b"rtbf.errors.RunError: cannot write a.flac")
    assert not list(tmp_path.iterdir())


def test_a_pipe_keeps_its_columns_and_its_time(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    reader, events = os.open(path, os.O_RDONLY | os.O_NONBLOCK), Events()
    with closing(open_writer(path, INFO, events, "ri8")) as sink:
        sink.write(Block(0, np.array([[1, 2]]) / 128), ["a", "b"])
        sink.write(Block(2, np.array([[4, 5]]) / 128), ["b", "c"])
    assert list(os.read(reader, 100)) == [1, 2, 0, 0, 0, 4]
    assert events.counts == {"zero_filled_samples": 1, "absent_beam_samples": 1}
    os.close(reader)
