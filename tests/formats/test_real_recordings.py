import numpy as np
import scipy.io.wavfile
from numpy.testing import assert_allclose, assert_array_equal

from rtbf.array.files import read_positions
from rtbf.sources.file import group_recordings
from tests.recordings import read


def test_every_wav_reads_as_scipy_reads_it(shared_data):
    paths = sorted(shared_data.rglob("*.wav"))
    assert paths
    for path in paths:
        rate_hz, stored = scipy.io.wavfile.read(path)
        full_scale = 1 if stored.dtype.kind == "f" else -np.iinfo(stored.dtype).min
        got = read(path)
        assert_allclose(got.samples, stored.reshape(len(stored), -1) / full_scale, rtol=0, atol=1e-7)
        assert (got.source.info.sample_rate_hz, got.counts) == (rate_hz, {})


def test_a_folder_of_takes_with_its_notes(shared_data):
    groups = group_recordings([shared_data / "respeaker_usb_6ch"], 6)
    assert [[path.name for path in group] for group in groups] == [
        ["a0e45_a-45e5.wav"],
        ["a0e45_a-135e5.wav"],
    ]


def test_the_positions_of_a_lofar_station(shared_data):
    path = shared_data / "lofar_rs509" / "positions_enu_m.csv"
    assert_array_equal(read_positions(path)[0], np.loadtxt(path, delimiter=","))
