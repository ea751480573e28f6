import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

from rtbf.array.geometry import build_array
from rtbf.array.presets import PRESETS, find_preset
from rtbf.config.load import load_config
from rtbf.errors import ConfigError


@pytest.mark.parametrize(
    ("name", "ring", "radius_mm", "step_deg"),
    [
        ("respeaker-usb-4", slice(None), 32, 90),
        ("respeaker-hat-4", slice(None), 40.5, -90),
        ("respeaker-hat-6", slice(None), 46.3, 60),
        ("respeaker-xvf3800", slice(None), 46.7, 90),
        ("minidsp-uma-8", slice(1, None), 43, -60),
        ("matrix-creator", slice(None), 52.5, -45),
        ("matrix-voice", slice(1, None), 38.3, -360 / 7),
        ("azure-kinect", slice(1, None), 40, -60),
    ],
)
def test_round_boards_are_regular_and_turn_the_right_way(name, ring, radius_mm, step_deg):
    points = PRESETS[name].positions_m[ring] @ [1000, 1000j, 0]
    assert_allclose(abs(points), radius_mm, atol=0.5)
    assert_allclose(np.angle(np.roll(points, -1) / points, deg=True), step_deg, atol=1)


def test_the_uma_16_is_a_grid_numbered_up_one_half_and_down_the_other():
    grid = PRESETS["minidsp-uma-16"].positions_m[:, :2] * 1000
    assert len(np.unique(grid, axis=0)) == 16
    assert_allclose(
        grid[[0, 1, 2, 7, 8, 9, 15]],
        [[21, -63], [63, -63], [21, -21], [63, 63], [-63, 63], [-21, 63], [-21, -63]],
    )


def test_kraken_presets_follow_its_own_software():
    circle = find_preset("Kraken-Circle", 0.3).positions_m @ [1, 1j, 0]
    assert_allclose(abs(np.diff(circle)), 0.3)
    assert_allclose(np.angle(circle[:2], deg=True), [0, -72])
    assert_allclose(find_preset("kraken-line", 0.3).positions_m[4], [0, -1.2, 0])


@pytest.mark.parametrize(
    ("name", "spacing_m", "cause"),
    [
        ("respeaker-usb4", None, "did you mean 'respeaker-usb-4'"),
        ("kraken-line", None, "spacing_m: is required"),
        ("ps3-eye", 0.1, "are fixed"),
    ],
)
def test_mistakes_are_named(name, spacing_m, cause):
    with pytest.raises(ConfigError, match=cause):
        find_preset(name, spacing_m)


def test_the_respeaker_preset_points_at_a_real_talker(shared_data):
    config = load_config(
        {"signal": {"kind": "audio"}, "array": {"preset": "respeaker-usb-4", "rotation_deg": -135}}
    )
    array = build_array(config.array, config.signal)
    samples, rate_hz = soundfile.read(shared_data / "respeaker_usb_6ch" / "a0e45_a-135e5.wav", 512 * 350)
    spectra = np.fft.rfft(samples[:, array.channels].reshape(-1, 512, 4), axis=1)[:, 32:160]
    azimuths_deg = np.arange(360)
    steering = array.steering(np.arange(32, 160) * rate_hz / 512, azimuths_deg)
    covariance = np.einsum("tfi,tfj->fij", np.sign(spectra), np.sign(spectra).conj())
    power = np.einsum("fai,fij,faj->a", steering.conj(), covariance, steering).real
    assert abs(azimuths_deg[power.argmax()] - 45) < 12


def test_playback_channels_are_inputs_that_carry_no_microphone():
    assert PRESETS["respeaker-usb-4"].playback == (5,)
    for preset in PRESETS.values():
        assert set(preset.playback) <= set(range(preset.n_channels)) - set(preset.channels)
