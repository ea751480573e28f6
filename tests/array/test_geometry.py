"""Layouts, steering conventions and the presumed covariance."""

import numpy as np
import pytest

from rtbf.array.geometry import build_array
from rtbf.array.target import presumed_covariance
from rtbf.config.beamformer import BeamConfig
from rtbf.config.load import load_config
from rtbf.errors import ConfigError
from tools.iq_scenes import CARRIER_HZ, Emitter, line

LINE = {"layout": "ula", "n_sensors": 10, "spacing_wavelengths": 0.5}


def array_of(table, kind="iq"):
    config = load_config({"signal": {"kind": kind}, "array": table})
    return build_array(config.array, config.signal)


def test_a_half_wavelength_line_has_the_textbook_steering_vector():
    expected = np.exp(1j * np.pi * np.arange(10) * np.sin(np.radians(25)))
    np.testing.assert_allclose(array_of(LINE).steering(CARRIER_HZ, 25), expected)


@pytest.mark.parametrize(
    ("table", "positions"),
    [
        ({"layout": "uca", "n_sensors": 4, "radius_m": 0.1}, [[1, 0], [0, 1], [-1, 0], [0, -1]]),
        ({"layout": "ura", "n_rows": 2, "n_columns": 2, "spacing_m": 0.1}, [[0, 0], [0, 1], [1, 0], [1, 1]]),
        ({"layout": "ula", "n_sensors": 2, "spacing_m": 0.1, "rotation_deg": 90}, [[0, 0], [-1, 0]]),
        ({"positions_m": [[100, 0], [0, 200]], "units": "mm"}, [[1, 0], [0, 2]]),
    ],
)
def test_layouts(table, positions):
    np.testing.assert_allclose(
        array_of(table, "audio").positions_m[:, :2], 0.1 * np.array(positions), atol=1e-12
    )


@pytest.mark.parametrize(("speed", "speed_m_s"), [({}, 343), ({"speed_m_s": 1500}, 1500)])
def test_the_sensor_nearer_the_source_leads(speed, speed_m_s):
    array = array_of({"positions_m": [[0, 0, 0], [0, 0, 0.1]]} | speed, "audio")
    np.testing.assert_allclose(array.steering(500, 77, 30), [1, np.exp(2j * np.pi * 500 * 0.05 / speed_m_s)])


def test_a_near_source_is_louder_on_the_nearer_sensor_and_a_far_one_is_a_plane_wave():
    array = array_of({"positions_m": [[-0.5, 0], [0.5, 0]]}, "audio")
    np.testing.assert_allclose(array.steering(343, 0, 0, 1.5), [1, 2], atol=1e-12)
    np.testing.assert_allclose(array.steering(900, 40, 10, 1e7), array.steering(900, 40, 10), atol=1e-5)


@pytest.mark.parametrize(("spread_deg", "density"), [(0, "gaussian"), (6, "gaussian"), (10, "uniform")])
def test_presumed_covariance_matches_a_plain_sum_of_rays(spread_deg, density):
    beam = BeamConfig(azimuth_deg=34, spread_deg=spread_deg, density=density)
    expected = Emitter(34, 0, spread_deg, density=density).covariance(line(10))
    np.testing.assert_allclose(presumed_covariance(array_of(LINE), CARRIER_HZ, beam), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("matrix", "rule"),
    [
        (np.eye(9), "shape"),
        (np.full((10, 10), np.nan), "finite"),
        (np.triu(np.ones((10, 10))), "Hermitian"),
        (np.diag(np.arange(-1.0, 9)), "semidefinite"),
        (np.zeros((10, 10)), "not zero"),
        (np.diag(np.arange(10.0)), "no power at the reference"),
    ],
)
def test_a_wrong_covariance_file_is_refused(tmp_path, matrix, rule):
    np.save(tmp_path / "signal.npy", matrix)
    beam = BeamConfig(azimuth_deg=0, covariance_file=str(tmp_path / "signal.npy"))
    with pytest.raises(ConfigError, match=f"covariance_file.*{rule}"):
        presumed_covariance(array_of(LINE), CARRIER_HZ, beam)


@pytest.mark.parametrize(
    ("signal", "table"),
    [
        ({"kind": "audio"}, {"layout": "ula", "n_sensors": 4, "spacing_m": 42}),
        ({"kind": "audio"}, {"layout": "uca", "n_sensors": 6, "radius_m": 42}),
        ({"kind": "iq", "carrier_hz": 3e9}, {"preset": "kraken-circle", "spacing_m": 42}),
    ],
)
def test_a_size_in_millimetres_is_refused_until_the_units_are_given(signal, table):
    def build(**units):
        config = load_config({"signal": signal, "array": table | units})
        return build_array(config.array, config.signal)

    with pytest.raises(ConfigError, match=r"(spacing|radius)_m: .*millimetres.*array.units"):
        build()
    assert build(units="mm").distances_m[0, 1] == pytest.approx(0.042)
    assert build(units="m").distances_m[0, 1] == pytest.approx(42)


@pytest.mark.parametrize(("carrier_hz", "spacing_m"), [(915, 0.164), (10e3, 0.075)], ids=["MHz", "sonar"])
def test_an_array_that_is_a_point_at_its_carrier_is_refused(carrier_hz, spacing_m):
    table = {"layout": "ula", "n_sensors": 64, "spacing_m": spacing_m}
    config = load_config({"signal": {"kind": "iq", "carrier_hz": carrier_hz}, "array": table})
    with pytest.raises(ConfigError, match=r"signal.carrier_hz = .*in Hz.*array.speed_m_s"):
        build_array(config.array, config.signal)
