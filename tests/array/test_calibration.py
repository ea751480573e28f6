import numpy as np
import pytest

from rtbf.array.calibration import Calibration, ChannelResponse
from rtbf.array.geometry import build_array
from rtbf.config.load import load_config
from rtbf.errors import ConfigError

FILE = """# Mesuré à Zürich
version = 1
kind = "iq"
carrier_hz = 433e6
channels = [
    { channel = 2, gain_db = -6.0206, phase_deg = 90 },
    { channel = 0 },
    { channel = 1, phase_deg = 180.0 },
]
"""


def load(folder, text, encoding="utf-8", signal=None, **array):
    (folder / "channels.toml").write_bytes(text.encode(encoding))
    table = {"layout": "ula", "n_sensors": 3, "spacing_m": 0.3, "calibration": folder / "channels.toml"}
    config = load_config({"signal": signal or {"kind": "iq", "carrier_hz": 434e6}, "array": table | array})
    return build_array(config.array, config.signal)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_a_file_reads_alike_however_it_was_saved(tmp_path, encoding, newline):
    array = load(tmp_path, FILE.replace("\n", newline), encoding)
    np.testing.assert_allclose(array.gains, [1, -1, 0.5j], atol=1e-6)


def test_the_file_follows_the_channels_when_some_are_chosen(tmp_path):
    array = load(tmp_path, FILE, n_sensors=2, channels=[2, 0])
    np.testing.assert_allclose(array.gains, [0.5j, 1], atol=1e-6)
    with pytest.raises(ConfigError, match=r"is for the channels \[0, 1, 2\], but the array is on \[0, 1\]"):
        load(tmp_path, FILE, n_sensors=2)


def test_what_is_written_is_read_back_whatever_the_comments_hold(tmp_path):
    channels = [ChannelResponse(channel=k, gain_db=20.0 * k, delay_us=-12.25 * k) for k in range(3)]
    text = Calibration(version=1, kind="audio", channels=channels).to_toml(["odd\nname\udcff.wav"])
    array = load(tmp_path, text, signal={"kind": "audio"})
    np.testing.assert_allclose(array.gains, [1, 10, 100])
    np.testing.assert_allclose(array.delays_s, [0, -12.25e-6, -24.5e-6])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2\nnovelty = 1", "version = 2: this rtbf reads version 1"),
        ("version = 1", "", "version: is required"),
        ('"iq"\ncarrier_hz = 433e6', '"audio"', 'is for audio, but signal.kind = "iq"'),
        ("433e6", "868e6", "measured at 868000000 Hz, but the carrier is 434000000 Hz"),
        ("channel = 2", "channel = 1", r"channels\[2\].channel = 1: is listed twice"),
        ("channel = 2", "channel = 3", r"is for the channels \[0, 1, 3\]"),
        ("gain_db", "gain", "did you mean 'gain_db'"),
        ("-6.0206", "nan", r"channels\[0\].gain_db = NaN: must be a finite number"),
        ("-6.0206", "-6,0206", "decimal point, not a comma"),
        ("phase_deg = 90", "delay_us = 1", "applies to audio only"),
    ],
)
def test_a_slip_is_named(tmp_path, old, new, message):
    with pytest.raises(ConfigError, match=rf"array.calibration: .*channels.toml(.|\n)*{message}"):
        load(tmp_path, FILE.replace(old, new))
