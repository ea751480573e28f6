"""Frames and memory follow the array, and a user's own values are warned of."""

import numpy as np
import pytest

from rtbf import Beamformer
from rtbf.config.load import load_config
from rtbf.dsp.setup import make_setup
from rtbf.dsp.shortfalls import shortfalls

FIELD = {"positions_m": [[-60, -45], [-25, 75], [80, -20], [5, -10]], "units": "m"}
RING = {"layout": "uca", "n_sensors": 6, "radius_m": 0.05}
STATION = {"layout": "ula", "n_sensors": 8, "spacing_m": 10}


def table(array, kind="audio", rate_hz=16000, covariance=None, **signal):
    signal |= {"kind": kind, "sample_rate_hz": rate_hz}
    return {"signal": signal, "array": array, "covariance": covariance or {}, "beam": [{"azimuth_deg": 0}]}


def warnings_of(document):
    config = load_config(document)
    return list(shortfalls(config, make_setup(config)))


@pytest.mark.parametrize(
    ("document", "frame", "memory"),
    [
        (table(RING), 1024, 64000),
        (table(RING, rate_hz=48000), 3072, 192000),
        (table(FIELD, rate_hz=100), 256, 64 * 128),
        (table(RING, frame_samples=8192), 8192, 64 * 4096),
        (table(RING | {"n_sensors": 64}), 1024, 4 * 64 * 512),
    ],
)
def test_defaults_follow_the_array_and_draw_no_warning(document, frame, memory):
    setup = make_setup(load_config(document))
    assert (setup.frame_samples, setup.memory_samples) == (frame, memory)
    assert not warnings_of(document)


def test_an_array_that_a_wave_takes_long_to_cross_has_its_full_gain():
    rng, n = np.random.default_rng(0), 20000
    frequencies_hz = np.fft.rfftfreq(n, 0.01)
    lead_s = (np.array(FIELD["positions_m"])[:, 0] + 60) / 343
    spectrum = np.fft.rfft(rng.standard_normal(n))[:, None]
    wave = np.fft.irfft(spectrum * np.exp(2j * np.pi * np.outer(frequencies_hz, lead_s)), axis=0)
    out = Beamformer(table(FIELD, rate_hz=100)).process(wave + rng.standard_normal(wave.shape))[:, 0]
    assert np.mean((out - wave[: len(out), 0])[n // 2 :] ** 2) < 1.3 / 4


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (table(FIELD, rate_hz=100, frame_samples=64), "frame_samples = 64 is too short; raise it to 256"),
        (table(FIELD, rate_hz=96000), "lower the sample rate"),
        (table(RING, covariance={"memory_s": 0.08}), "5 independent snapshots, fewer than the 6 sensors"),
        (table(STATION, "iq", 1e7, carrier_hz=1.5e7), "subbands = 1 is too few"),
        (table(STATION, "iq", 1e5, {"window": "sliding", "memory_samples": 7}, carrier_hz=1.5e7), "to 32"),
        (table(STATION, "iq", 1e7, {"memory_samples": 100}, carrier_hz=1.5e7, subbands=32), "to 1024"),
    ],
)
def test_lengths_that_are_too_short_are_named_with_a_remedy(document, words):
    (warning,) = warnings_of(document)
    assert words in warning


def test_an_array_measured_in_wavelengths_has_no_crossing_time():
    assert not warnings_of(table({"layout": "ula", "n_sensors": 8, "spacing_wavelengths": 0.5}, "iq", 1e9))
