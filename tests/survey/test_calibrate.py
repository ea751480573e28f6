import tomllib

import numpy as np
import pytest

import rtbf
from tests.cli.scenes import rtbf as command
from tests.conftest import ROOT
from tests.survey.scenes import LINE, RATE_HZ, circle, filtered, radio, sound, towards
from tools import evaluate_calibration

RNG = np.random.default_rng(0)
ERRORS = np.r_[1, 10 ** (RNG.uniform(-4, 4, 9) / 20) * np.exp(2j * np.pi * RNG.random(9))]
MICROPHONES = circle(6, 0.05)
GAINS = np.array([1, 1.4, -0.8, 0.6, np.exp(0.7j), 1.1])
DELAYS_US = np.array([0, 31.25, -80, 1500, 12, -3.3])


def faulty(samples):
    return filtered(samples, GAINS, 1e-6 * DELAYS_US).astype(np.float32)


@pytest.mark.parametrize("n", [2, 3, 10])
def test_gains_and_phases_are_recovered(bench, n):
    gains, _ = bench.configure(LINE[:n]).calibrate(radio(LINE[:n], [(25, 0, 30)], errors=ERRORS[:n]), 25)
    np.testing.assert_allclose(gains, ERRORS[:n], rtol=0.003)
    assert not bench.errors


def test_a_noisy_channel_is_not_taken_for_a_strong_one(bench):
    samples = radio(LINE, [(25, 0, 0)], 100_000, ERRORS)
    samples[:, 5] += 4 * radio(LINE, [], 100_000, seed=1)[:, 0]
    np.testing.assert_allclose(bench.configure(LINE).calibrate(samples, 25)[0], ERRORS, rtol=0.05)


def test_a_stored_covariance_serves_as_well_and_the_reference_is_the_arrays(bench):
    ray = ERRORS * np.exp(2j * np.pi * LINE @ towards(-10))
    gains, _ = bench.configure(LINE, extra="reference = 3").calibrate(
        np.outer(ray, ray.conj()) + np.eye(10), -10
    )
    np.testing.assert_allclose(gains, ERRORS / ERRORS[3], rtol=1e-3)


def test_audio_gives_gain_polarity_phase_and_delays_of_any_fraction_of_a_sample(bench):
    samples = faulty(sound(MICROPHONES, [(70, 20, 20)]))
    gains, delays_us = bench.configure(MICROPHONES, "audio").calibrate(samples, 70, "--elevation", 20)
    np.testing.assert_allclose(gains, GAINS, rtol=0.01)
    np.testing.assert_allclose(delays_us, DELAYS_US, atol=0.5)
    assert not bench.errors


def test_a_near_loudspeaker_in_a_room_calibrates_to_a_few_microseconds(bench):
    import pyroomacoustics

    absorption, _ = pyroomacoustics.inverse_sabine(0.3, [6, 5, 3])
    walls = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox([6, 5, 3], fs=RATE_HZ, materials=walls, max_order=12)
    centre = np.array([2.7, 2.2, 1.2])
    room.add_source(centre + 0.4 * towards(40), signal=np.random.default_rng(1).standard_normal(2 * RATE_HZ))
    room.add_microphone_array((MICROPHONES + centre).T)
    room.simulate()
    samples = faulty(room.mic_array.signals.T)
    gains, delays_us = bench.configure(MICROPHONES, "audio").calibrate(samples, 40, "--range", 0.4)
    np.testing.assert_allclose(gains, GAINS, rtol=0.08)
    np.testing.assert_allclose(delays_us, DELAYS_US, atol=5)


def test_a_tone_gives_phases_and_says_that_it_shows_no_delay(bench):
    phases = 2 * np.pi * 1000 * (np.arange(RATE_HZ)[:, None] / RATE_HZ + MICROPHONES @ towards(70) / 343)
    samples = sound(MICROPHONES, [], 1) + 0.01 * np.real(GAINS * np.exp(1j * phases))
    gains, delays_us = bench.configure(MICROPHONES, "audio").calibrate(samples, 70)
    np.testing.assert_allclose(gains, GAINS, rtol=0.02)
    assert not delays_us.any()
    assert "too narrow" in bench.errors


def test_the_file_puts_a_scan_right_and_does_not_affect_the_next_calibration(bench):
    beacon, scene = radio(LINE, [(0, 0, 20)], errors=ERRORS), radio(LINE, [(-40, 0, 10)], errors=ERRORS)
    assert bench.configure(LINE).azimuths(scene) != pytest.approx([-40], abs=3)
    first, _ = bench.configure(LINE, extra='calibration = "channels.toml"').calibrate(beacon, 0)
    assert bench.azimuths(scene) == pytest.approx([-40], abs=0.1)
    np.testing.assert_array_equal(bench.calibrate(beacon, 0)[0], first)


@pytest.mark.parametrize("method", ["srp-phat", "capon"])
def test_the_file_puts_an_audio_scan_right(bench, method):
    bench.configure(MICROPHONES, "audio", 'calibration = "channels.toml"')
    bench.calibrate(faulty(sound(MICROPHONES, [(70, 0, 20)])), 70)
    scene = faulty(sound(MICROPHONES, [(-100, 0, 10)], seed=1))
    assert bench.azimuths(scene, "--method", method) == pytest.approx([-100], abs=2)


def test_an_audio_beam_gets_its_target_back_as_the_reference_hears_it(bench):
    bench.configure(MICROPHONES, "audio").calibrate(faulty(sound(MICROPHONES, [(70, 0, 20)])), 70)
    samples = faulty(sound(MICROPHONES, [(-100, 0, 60)], 1, seed=1))

    def error_db(**calibration):
        beamformer = rtbf.Beamformer.from_config(
            {
                "signal": {"kind": "audio", "sample_rate_hz": RATE_HZ},
                "array": {"positions_m": MICROPHONES} | calibration,
                "beam": [{"azimuth_deg": -100, "method": "delay-and-sum"}],
            }
        )
        out = np.concatenate([beamformer.process(samples), beamformer.flush()])[:, 0]
        return 10 * np.log10(np.var(out - samples[:, 0]) / np.var(samples[:, 0]))

    assert error_db() > -10
    assert error_db(calibration=bench.calibration) < -25


@pytest.mark.parametrize("array", ["10 antennas in a line", "5 antennas in a circle"])
def test_calibration_wins_back_the_loss_from_channel_errors(tmp_path, array):
    ideal, _ = evaluate_calibration.losses_db(array, (0, 0), 0, tmp_path)
    raw, calibrated = evaluate_calibration.losses_db(array, (3, 180), 0, tmp_path)
    default, mvdr = 0, 2
    assert raw[mvdr] > ideal[mvdr] + 6
    assert calibrated[[default, mvdr]] == pytest.approx(ideal[[default, mvdr]], abs=1)


def test_a_dead_channel_is_named_and_taken_as_ideal(bench):
    samples = radio(LINE, [(25, 0, 30)], errors=ERRORS)
    samples[:, 0] = 0
    gains, _ = bench.configure(LINE).calibrate(samples, 25)
    np.testing.assert_allclose(gains, np.r_[1, ERRORS[1:] / ERRORS[1]], rtol=0.003)
    assert "# Channel 0 did not work" in bench.calibration.read_text()


def test_a_second_source_is_reported(bench):
    bench.configure(LINE).calibrate(radio(LINE, [(25, 0, 20), (-30, 0, 10)], errors=ERRORS), 25)
    assert "something else arrives" in bench.errors
    samples = sound(MICROPHONES, [(70, 0, 20), (-100, 0, 20)])
    bench.configure(MICROPHONES, "audio").calibrate(samples, 70)
    assert "something else arrives" in bench.errors


def test_a_response_that_no_gain_and_delay_describe_is_reported(bench):
    ripple = np.exp(1j * np.outer(np.sin(np.arange(RATE_HZ + 1) / 300), np.eye(6)[4]))
    bench.configure(MICROPHONES, "audio").calibrate(
        filtered(sound(MICROPHONES, [(70, 0, 20)]), ripple, 0), 70
    )
    assert "describe channel 4 poorly" in bench.errors


@pytest.mark.parametrize(
    ("positions", "recording", "output", "message"),
    [
        (LINE, radio(LINE, []), "channels.toml", "no source stands out of the noise;"),
        (LINE, np.eye(10, dtype=complex), "channels.toml", "no source stands out of the noise;"),
        (LINE, radio(LINE, [(0, 0, 10)], errors=np.arange(10) != 6), "channels.toml", "on channel 6"),
        (MICROPHONES, sound(MICROPHONES, []), "channels.toml", "no source stands out"),
        (
            MICROPHONES,
            filtered(sound(MICROPHONES, [(0, 0, 20)]), 1, 0.012 * np.eye(6)[2]),
            "channels.toml",
            "channel 2 seems to be +12.0 ms late",
        ),
        (LINE, radio(LINE, [(0, 0, 10)]), "array.toml", "would overwrite the input"),
        (LINE, radio(LINE, [(0, 0, 10)]), "channels.json", "must end in .toml"),
        (LINE, radio(LINE, [(0, 0, 10)]), "nowhere/channels.toml", "nowhere is not a writable folder"),
    ],
)
def test_a_refusal_names_its_cause_and_keeps_the_earlier_files(bench, positions, recording, output, message):
    config = bench.configure(positions, "iq" if np.iscomplexobj(recording) else "audio").config.read_text()
    bench.calibration.write_text("earlier")
    assert bench.run("calibrate", recording, "--azimuth", 0, "-o", bench.folder / output) == 2
    assert message in bench.errors
    assert (bench.calibration.read_text(), bench.config.read_text()) == ("earlier", config)


def test_the_example_works_as_the_manual_tells(bench):
    example, beacon = (ROOT / "configs" / "uncalibrated.toml").read_text(), bench.folder / "beacon.npy"
    bench.config.write_text(example)
    assert command("simulate", bench.config, "-o", beacon) == 0
    bench.calibrate(beacon, 30)
    assert bench.azimuths(beacon) != pytest.approx([30], abs=3)
    bench.config.write_text(example.replace('# calibration = "../', 'calibration = "'))
    assert bench.azimuths(beacon) == pytest.approx([30], abs=0.1)


def test_a_splitter_calibrates_antennas_of_unknown_geometry_for_the_flag(bench):
    split = radio(0 * LINE, [(0, 0, 30)], errors=ERRORS)
    assert bench.run("calibrate", split, "--array", 10, "--splitter", "-o", bench.calibration) == 0
    scene = radio(LINE, [(-40, 0, 10)], errors=ERRORS)
    assert bench.configure(LINE).azimuths(scene) != pytest.approx([-40], abs=3)
    assert bench.azimuths(scene, "--calibration", bench.calibration) == pytest.approx([-40], abs=0.1)


def test_a_splitter_gives_microphone_channels_their_delays(bench):
    split = faulty(sound(0 * MICROPHONES, [(0, 0, 20)]))
    assert (
        bench.configure(MICROPHONES, "audio").run("calibrate", split, "--splitter", "-o", bench.calibration)
        == 0
    )
    channels = tomllib.loads(bench.calibration.read_text())["channels"]
    np.testing.assert_allclose([channel["delay_us"] for channel in channels], DELAYS_US, atol=0.5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--azimuth 0", "needs a geometry"), ("--splitter --range 3", "do not apply to --splitter")],
)
def test_a_place_needs_a_geometry_and_a_source(bench, flags, message):
    flags = "--array", 10, "-o", bench.calibration, *flags.split()
    assert bench.run("calibrate", radio(LINE, [(0, 0, 10)]), *flags) == 2
    assert message in bench.errors
