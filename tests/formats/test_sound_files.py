import struct

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from rtbf.errors import InputError
from tests.recordings import cut, noise, open_source, read

SAMPLES = noise()
DEPTHS = ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"]


@pytest.mark.parametrize(
    ("name", "container", "subtype", "endian"),
    [("a.wav", container, depth, "FILE") for container in ("WAV", "WAVEX", "RF64") for depth in DEPTHS]
    + [
        ("a.wav", "WAV", "PCM_24", "BIG"),
        ("a.wav", "WAV", "ULAW", "FILE"),
        ("Réunion à 4.WAV", "WAV", "PCM_16", "FILE"),
        ("a.FLAC", "FLAC", "PCM_24", "FILE"),
        ("misnamed.wav", "FLAC", "PCM_16", "FILE"),
        ("a.w64", "W64", "FLOAT", "FILE"),
        ("a.aiff", "AIFF", "PCM_16", "FILE"),
    ],
)
def test_reads_what_libsndfile_reads(tmp_path, name, container, subtype, endian):
    values = np.random.default_rng(1).uniform(-1, 1, (70_000, 4))
    soundfile.write(tmp_path / name, values, 44100, subtype, endian, container)
    got = read(tmp_path / name)
    assert_allclose(got.samples, soundfile.read(tmp_path / name)[0], atol=1e-7, rtol=0)
    assert (got.source.info.sample_rate_hz, got.source.info.n_samples, got.counts) == (44100, 70_000, {})


@pytest.fixture
def wav(tmp_path):
    soundfile.write(tmp_path / "a.wav", SAMPLES, 16000, "PCM_16")
    return tmp_path / "a.wav"


def patch(path, marker, offset, data):
    contents = bytearray(path.read_bytes())
    start = contents.index(marker) + offset
    contents[start : start + len(data)] = data
    path.write_bytes(contents)


@pytest.mark.parametrize("stated", [0, 800, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_wav_that_was_never_closed_is_read_whole(wav, stated):
    patch(wav, b"RIFF", 4, struct.pack("<I", min(stated + 36, 0xFFFFFFFF)))
    patch(wav, b"data", 4, struct.pack("<I", stated))
    got = read(wav)
    assert_array_equal(got.samples, SAMPLES)
    assert got.counts == {"damaged_files": 1}


def test_an_rf64_that_was_never_closed_is_read_whole(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", SAMPLES, 16000, format="RF64")
    patch(path, b"ds64", 8, bytes(24))
    assert_array_equal(read(path).samples, SAMPLES)


def test_a_wav_cut_within_a_sample_gives_the_whole_ones(wav):
    cut(wav, 8 * 100 + 3)
    got = read(wav)
    assert_array_equal(got.samples, SAMPLES[:-101])
    assert got.counts == {"damaged_files": 1}


@pytest.mark.parametrize(
    "trailer", [b"LIST\x20\0\0\0" + bytes(32), b"bext\x09\0\0\0" + bytes(9), b"TAG" + bytes(125)]
)
def test_metadata_after_the_samples_is_not_sound(wav, trailer):
    wav.write_bytes(wav.read_bytes() + trailer)
    got = read(wav)
    assert_array_equal(got.samples, SAMPLES)
    assert got.counts == {}


def test_a_wav_whose_length_wrapped_at_4_gib_is_read_whole(wav):
    with wav.open("rb+") as file:
        file.truncate(wav.stat().st_size + (1 << 32))
    assert open_source(wav).info.n_samples == len(SAMPLES) + (1 << 29)


@pytest.mark.parametrize("closed", [True, False])
def test_a_flac_cut_short_gives_its_whole_frames(tmp_path, closed):
    samples = noise(100_000)
    soundfile.write(path := tmp_path / "a.flac", samples, 16000)
    if not closed:
        patch(path, b"fLaC", 22, bytes(4))
    cut(path, path.stat().st_size // 10)
    got = read(path)
    assert len(got.samples) > 85_000
    assert_array_equal(got.samples, samples[: len(got.samples)])
    assert got.counts == {"damaged_files": 1}


def test_real_channels_are_i_and_q_for_an_iq_array_of_half_as_many(wav):
    assert_array_equal(read(wav, 2, "iq").samples, SAMPLES[:, ::2] + 1j * SAMPLES[:, 1::2])
    assert read(wav, 2, "audio").source.info.n_channels == 4


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "is empty"),
        (b"RIFF\0\0\0\0WAVEfmt ", "not a whole WAV"),
        (b"<html>gone</html>", "not a sound file"),
    ],
)
def test_what_is_not_sound_is_refused_by_name(wav, contents, cause):
    wav.write_bytes(contents)
    with pytest.raises(InputError, match=f"a.wav.*{cause}"):
        read(wav)
