"""The spectrum that the monitor shows is that of `rtbf scan`, on the sensors in use."""

import numpy as np
import pytest

import rtbf

AZIMUTH_DEG = np.arange(-90.0, 91)


def spectrum(n_sensors, dead):
    noise = np.random.default_rng(0).standard_normal((20_000, n_sensors + 1, 2)) @ [1, 1j]
    samples = noise[:, 1:] + 5 * noise[:, :1] * np.exp(0.5j * np.pi * np.arange(n_sensors))
    samples[:, dead] = 0
    array = {"layout": "ula", "n_sensors": n_sensors, "spacing_wavelengths": 0.5}
    beamformer = rtbf.Beamformer({"signal": {"kind": "iq"}, "array": array})
    beamformer.process(samples)
    return beamformer.spectrum(AZIMUTH_DEG)


@pytest.mark.parametrize("dead", [[], [0], [2]])
def test_it_peaks_at_the_source(dead):
    assert AZIMUTH_DEG[spectrum(5, dead).argmax()] == 30


@pytest.mark.parametrize(("n_sensors", "dead"), [(1, []), (2, [1])])
def test_one_sensor_hears_all_directions_alike(n_sensors, dead):
    np.testing.assert_array_equal(spectrum(n_sensors, dead), 1)
