import numpy as np
import pytest

from rtbf.array import resolution
from rtbf.array.geometry import build_array
from rtbf.config.beamformer import ArrayConfig, BeamConfig, SignalConfig

METRE_HZ = 343.0


def build(**array):
    return build_array(ArrayConfig(**array), SignalConfig(kind="audio"))


def line(spacing_m, n_sensors=16, **rest):
    return build(layout="ula", n_sensors=n_sensors, spacing_m=spacing_m, **rest)


@pytest.mark.parametrize("azimuth_deg", [0, 40])
def test_the_beamwidth_of_a_line_is_the_textbooks(azimuth_deg):
    width_deg = resolution.beamwidth_deg(line(0.5), METRE_HZ, BeamConfig(azimuth_deg=azimuth_deg))
    assert width_deg == pytest.approx(np.degrees(0.886 / 8 / np.cos(np.radians(azimuth_deg))), rel=0.01)


def test_a_tiny_array_has_no_beamwidth():
    assert resolution.beamwidth_deg(line(0.001), METRE_HZ, BeamConfig(azimuth_deg=0)) is None


def test_grating_lobes_are_told_from_the_mirror_image():
    beam = BeamConfig(azimuth_deg=30)
    assert resolution.grating_lobes_deg(line(0.5), METRE_HZ, beam) == []
    assert resolution.grating_lobes_deg(line(1.0), METRE_HZ, beam) == pytest.approx([-150, -30], abs=0.3)
    assert resolution.aliasing_hz(line(0.1), 8000, beam) == pytest.approx(3430 / 1.5, rel=0.03)
    assert resolution.aliasing_hz(line(0.1), 2000, beam) is None


def test_mirror_images():
    beam = BeamConfig(azimuth_deg=30, elevation_deg=20)
    circle = build(layout="uca", n_sensors=5, radius_m=0.1)
    assert resolution.mirror_deg(line(0.5), beam) == pytest.approx((150, 20))
    assert resolution.mirror_deg(line(0.5, rotation_deg=90), beam) == pytest.approx((-30, 20))
    assert resolution.mirror_deg(circle, beam) == pytest.approx((30, -20))
    assert resolution.mirror_deg(circle, BeamConfig(azimuth_deg=30)) is None
    assert resolution.mirror_deg(build(positions_m=[[0, 0, 0], *np.eye(3).tolist()]), beam) is None
