import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rtbf.errors import FormatError
from tests.recordings import cut, noise, read

SOUND = noise(100_000, 4)


def save(path, data=SOUND, name="time_data", **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, data=data, chunks=True, maxshape=(None, None)).attrs.update(attributes)
    return path


@pytest.mark.parametrize(("name", "dtype"), [("a.h5", "f4"), ("a.HDF5", ">f8"), ("measurement.td", "f4")])
def test_an_acoular_recording(tmp_path, name, dtype):
    got = read(save(tmp_path / name, SOUND.astype(dtype), sample_freq=51200.0))
    assert_array_equal(got.samples, SOUND)
    assert (got.source.info.sample_rate_hz, got.counts) == (51200, {})


def test_integers_are_reported_and_a_rate_that_is_no_number_is_none(tmp_path):
    got = read(save(tmp_path / "a.h5", (128 * SOUND).astype(np.int16), sample_freq="high"))
    assert_array_equal(got.samples, 128 * SOUND)
    assert (got.source.info.sample_rate_hz, got.counts) == (None, {"unscaled_files": 1})


def test_another_matrix_is_read_by_its_name(tmp_path):
    path = save(tmp_path / "a.h5", SOUND.T, "pressure")
    with pytest.raises(FormatError, match=r"no matrix time_data.* --variable.*: pressure"):
        read(path)
    assert_array_equal(read(path, variable="pressure", channels_first=True).samples, SOUND)


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    cut(path := save(tmp_path / "a.h5"), 1000)
    with pytest.raises(FormatError, match="not an HDF5 file that can be read"):
        read(path)


def test_a_file_of_an_unknown_format_is_called_that(tmp_path):
    (path := tmp_path / "a.tdms").write_bytes(b"TDSm" + bytes(124))
    with pytest.raises(FormatError, match="is of an unknown format") as error:
        read(path, 4)
    assert "--datatype" not in str(error.value)
    assert read(path, 4, datatype="ri16_le").samples.shape == (16, 4)
