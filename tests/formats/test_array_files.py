import tracemalloc

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from rtbf.errors import InputError
from tests.recordings import cut, noise, open_source, read, save_mat, write_sigmf

AUDIO, IQ = noise(70_000), noise(70_000, kind="iq")


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<f2", "<c8", ">c8", ">c16"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("channels_first", [False, True])
def test_npy_in_any_order(tmp_path, dtype, order, channels_first):
    samples = IQ if "c" in dtype else AUDIO
    np.save(tmp_path / "a.npy", (samples.T if channels_first else samples).astype(dtype, order=order))
    assert_array_equal(read(tmp_path / "a.npy", 4).samples, samples)


def test_the_sensor_count_outranks_the_longer_side(tmp_path):
    np.save(tmp_path / "a.npy", AUDIO[:3])
    assert read(tmp_path / "a.npy", 4).samples.shape == (3, 4)
    assert read(tmp_path / "a.npy").samples.shape == (4, 3)


def test_a_square_matrix_needs_a_setting(tmp_path):
    np.save(tmp_path / "a.npy", AUDIO[:4])
    with pytest.raises(InputError, match="channels_first"):
        read(tmp_path / "a.npy", 4)
    assert_array_equal(read(tmp_path / "a.npy", 4, channels_first=True).samples, AUDIO[:4].T)


def test_npy_integers_and_pairs_keep_their_values(tmp_path):
    np.save(tmp_path / "a.npy", (128 * np.stack([IQ.real, IQ.imag], axis=-1)).astype(np.int16))
    assert_array_equal(read(tmp_path / "a.npy", 4).samples, 128 * IQ)


@pytest.mark.parametrize(("stored", "n_lost"), [(AUDIO, 3), (np.ascontiguousarray(AUDIO.T), 10)])
def test_npy_cut_short(tmp_path, stored, n_lost):
    np.save(path := tmp_path / "a.npy", stored)
    cut(path, 39)
    got = read(path, 4)
    assert_array_equal(got.samples, AUDIO[:-n_lost])
    assert got.counts == {"damaged_files": 1}


def test_npy_never_closed(tmp_path):
    np.save(path := tmp_path / "a.npy", AUDIO[:0])
    path.write_bytes(path.read_bytes() + AUDIO.tobytes())
    assert_array_equal(read(path, 4).samples, AUDIO)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{"a": 1}]), "not numbers"),
        (np.zeros((5, 4, 3)), "shape"),
        (np.zeros((0, 4)), "no samples"),
        (np.zeros((5000, 5001), np.int8), "5000 channels"),
    ],
)
def test_npy_that_is_no_recording(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.npy", 4)


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
@pytest.mark.parametrize("stored", [AUDIO, AUDIO.T.astype(float), IQ.astype(complex), IQ.T], ids=range(4))
def test_mat_of_every_version(tmp_path, version, stored):
    others = {
        "Fs": 48000,
        "fc": 433_920_001.0,
        "t": np.arange(70_000.0),
        "pos": np.eye(4, 3),
        "note": "a take",
    }
    save_mat(tmp_path / "a.mat", version, **others, samples=stored)
    got = read(tmp_path / "a.mat", 4)
    assert_array_equal(got.samples, IQ if np.iscomplexobj(stored) else AUDIO)
    assert (got.blocks[0].sample_rate_hz, got.blocks[0].carrier_hz) == (48000, 433_920_001)


def test_mat_with_two_candidates_needs_a_name(tmp_path):
    save_mat(path := tmp_path / "a.mat", "7", clean=AUDIO, noisy=-AUDIO)
    with pytest.raises(InputError, match=r"--variable.*clean \(70000 by 4\), noisy"):
        read(path, 4)
    assert_array_equal(read(path, 4, variable="noisy").samples, -AUDIO)


@pytest.mark.parametrize("version", ["6", "7"])
def test_mat_cut_short(tmp_path, version):
    save_mat(path := tmp_path / "a.mat", version, x=AUDIO.T)
    cut(path, 1000)
    got = read(path, 4)
    assert 69_000 < len(got.samples) < 70_000
    assert_array_equal(got.samples, AUDIO[: len(got.samples)])
    assert got.counts == {"damaged_files": 1}


def test_raw_takes_its_type_from_the_extension_or_a_setting(tmp_path):
    IQ.tofile(tmp_path / "a.CF32")
    (128 * IQ.view(np.float32)).astype(np.int8).tofile(tmp_path / "a.cs8")
    assert_array_equal(read(tmp_path / "a.CF32", 4).samples, IQ)
    assert_array_equal(read(tmp_path / "a.cs8", n_channels=4).samples, IQ)
    (tmp_path / "a.bin").write_bytes(b"RIFF!" + (32768 * AUDIO.T).astype(">i2").tobytes())
    keys = {"datatype": "ri16_be", "header_bytes": 5, "channels_first": True}
    assert_array_equal(read(tmp_path / "a.bin", 4, **keys).samples, AUDIO)


@pytest.mark.parametrize("endian", ["LITTLE", "BIG"])
def test_raw_24_bit(tmp_path, endian):
    soundfile.write(tmp_path / "a.pcm", AUDIO, 8000, "PCM_24", endian, "RAW")
    assert_array_equal(read(tmp_path / "a.pcm", 4, datatype=f"ri24_{endian[0].lower()}e").samples, AUDIO)


def test_raw_says_what_it_lacks(tmp_path):
    IQ.tofile(tmp_path / "a.iq")
    with pytest.raises(InputError, match="--datatype"):
        read(tmp_path / "a.iq", 4)
    with pytest.raises(InputError, match="--input-channels"):
        read(tmp_path / "a.iq", datatype="cf32_le")
    assert read(tmp_path / "a.iq", 3, datatype="cf32_le").counts == {"damaged_files": 1}


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.npy", "6.mat", "7.mat", "7.3.mat", "a.sigmf-meta"])
def test_memory_does_not_depend_on_length(tmp_path, name):
    path, samples = tmp_path / name, np.zeros((2_000_000, 4), np.float32)
    if path.suffix == ".mat":
        save_mat(path, path.stem, x=samples)
    elif path.suffix == ".npy":
        np.save(path, samples)
    elif path.suffix == ".sigmf-meta":
        write_sigmf(tmp_path / "a", samples.tobytes(), {"core:datatype": "rf32_le", "core:num_channels": 4})
    else:
        soundfile.write(path, samples, 48000)
    tracemalloc.start()
    n_samples = sum(len(block.samples) for block in open_source(path, 4).recording.blocks(1 << 14))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert n_samples == len(samples)
    assert peak_bytes < samples.nbytes / 5
