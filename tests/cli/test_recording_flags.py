"""What the commands that read recordings make of a file, its flags and the example configurations."""

import re

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from rtbf.config.load import load_config
from tests.cli.scenes import rtbf, write
from tests.conftest import ROOT
from tests.recordings import noise, read, write_sigmf

TALK = noise(4000, 6) / 4
PRESET = ["--array", "respeaker-usb-4", "--azimuth", "45"]


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("talk.wav", TALK, 16000)


def beams(*arguments):
    assert rtbf("replay", *arguments, "-o", "beams.npy") == 0
    return np.load("beams.npy")


def test_every_form_of_a_recording_gives_one_beam(tmp_path):
    expected = beams("talk.wav", *PRESET)
    (tmp_path / "prise à six").mkdir()
    for k in range(6):
        soundfile.write(tmp_path / "prise à six" / f"MIC{k + 8}.FLAC", TALK[:, k], 16000)
    assert_array_equal(beams("prise à six", *PRESET), expected)
    np.save("talk.npy", TALK.T.astype(">f8"))
    assert_array_equal(beams("talk.npy", "--sample-rate", 16000, *PRESET), expected)
    TALK.tofile("take.raw")
    assert_array_equal(beams("take.raw", "-c", ROOT / "configs" / "recording.toml"), expected)
    assert_array_equal(beams("talk.wav", "-c", ROOT / "configs" / "microphone-array.toml"), expected)


def test_the_kraken_example_picks_its_channel(tmp_path):
    config = ROOT / "configs" / "kraken.toml"
    assert load_config(config).source.kind == "kraken"
    common = {"core:datatype": "cf32_le", "core:num_channels": 5, "core:sample_rate": 2.4e6}
    write_sigmf(tmp_path / "in", noise(24_000, 5, "iq").tobytes(), common, [{"core:frequency": 433e6}])
    assert rtbf("replay", "in", "-c", config, "-o", "out.sigmf-meta") == 0
    info = read(tmp_path / "out").source.info
    assert (info.n_samples, info.sample_rate_hz, info.carrier_hz) == (1000, 100e3, 433.3e6)


def test_sigmf_brings_its_own_array_and_its_clockwise_azimuth(tmp_path):
    """A source 30 degrees clockwise from +x is nearer to the sensors at lower y."""
    y_m, target = 0.15 * np.arange(4), noise(8000, 1, "iq")
    samples = target * np.exp(2j * np.pi * 1e9 / 299_792_458 * y_m * np.sin(np.radians(-30)))
    samples += noise(8000, 4, "iq", seed=1) / 30
    capture = {"core:frequency": 1e9, "spatial:element_geometry": [{"point": [0, y, 0]} for y in y_m]}
    common = {"core:datatype": "cf64_le", "core:num_channels": 4}
    write_sigmf(tmp_path / "in", samples.tobytes(), common, [capture], [{"spatial:signal_azimuth": 30}])
    assert np.std(beams("in") - target) < 0.1 * np.std(target)
    assert np.std(beams("in", "--azimuth", 30)) < 0.1 * np.std(target)


@pytest.mark.parametrize(
    ("flags", "cause", "remedy"),
    [
        ("--array respeaker-hat-4", "has 6 channels.*array.channels", "--channels 1,2,3,4"),
        ("--array respeaker-usb-4 --sample-rate 48000", "sample_rate_hz.*states 16000", "--sample-rate 16e3"),
        ("--array mm.csv --channels 0,1", "looks like millimetres.*array.units", "--units mm"),
    ],
)
def test_what_is_ambiguous_names_its_cause_and_its_setting(tmp_path, capsys, flags, cause, remedy):
    write(tmp_path / "mm.csv", "0;0\n42,5;0\n")
    arguments = ["talk.wav", "--azimuth", 0, *flags.split()]
    assert rtbf("replay", *arguments, "-o", "beams.npy") == 2
    assert re.search(cause, capsys.readouterr().err)
    assert len(beams(*arguments, *remedy.split())) == len(TALK)
