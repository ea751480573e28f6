"""What the default tuning does for talkers and for steady sound."""

import subprocess

import numpy as np
import pytest
import scipy.signal
import soundfile
from pystoi import stoi

import rtbf
from rtbf.array.model import direction
from tests.dsp.audio.sounds import (
    CIRCLE,
    LINE,
    RATE,
    config_of,
    db,
    gain_db,
    hiss,
    in_room,
    make,
    run,
    rushing,
    talker,
    wave,
)

FIXED = {"method": "delay-and-sum"}
LATE = slice(2 * RATE, -2000)
LONG_LINE = np.outer(np.arange(12), [0, 0.07, 0])
ARRAYS = {
    "pair": LINE[[0, 3]],
    "line": LINE,
    "circle": CIRCLE,
    "upright circle": 2 * CIRCLE[:, [2, 0, 1]],
    "cloud": np.random.default_rng(0).uniform(-0.1, 0.1, (5, 3)),
}


def two_talkers(seconds, positions=LINE, hear=in_room):
    """Return the target, and the rest."""
    other = hear(talker(seconds, 2), -40, positions)
    return hear(talker(seconds, 1), 20, positions), other + hiss(seconds, 3, len(positions), 0.03)


@pytest.mark.parametrize("error_deg", [0, 8])
@pytest.mark.parametrize("array", ARRAYS)
def test_a_second_talker_in_a_room_is_suppressed_far_better_than_by_delay_and_sum(array, error_deg):
    target, rest = two_talkers(5, ARRAYS[array])
    aim = {"azimuth_deg": 20 + error_deg}
    ours, fixed = run(make(aim, aim | FIXED, positions=ARRAYS[array]), target + rest)
    assert stoi(target[:, 0], ours, RATE) > stoi(target[:, 0], fixed, RATE) + 0.06
    assert abs(db(ours)) < 3


@pytest.mark.parametrize("positions", [CIRCLE, LONG_LINE], ids=["circle", "long line"])
def test_a_lone_talker_keeps_its_sound_and_its_level(positions):
    target = in_room(talker(5, 1), 20, positions)
    samples = target + hiss(5, 3, len(positions), 0.03)
    (out,) = run(make(positions=positions), samples)
    early = in_room(talker(5, 1), 20, positions, n_taps=900)[:, 0]
    assert stoi(early, out, RATE) > stoi(early, samples[:, 0], RATE) - 0.04
    gains_db = [db(a) - db(b) for a, b in zip(np.split(out, 10), np.split(target[:, 0], 10), strict=True)]
    assert -5 < min(gains_db) < max(gains_db) < 1


def test_a_talker_above_a_flat_array_is_found_without_being_told():
    target = in_room(talker(4, 1), 20, CIRCLE, elevation_deg=35)
    beamformer, rest = make(positions=CIRCLE), two_talkers(4, CIRCLE)[1]
    beamformer.process(target + rest)
    assert gain_db(beamformer.weights[0], target) > -3
    assert gain_db(beamformer.weights[0], rest) < -7


@pytest.mark.parametrize("filler", ["silence", "hiss", "talker"])
def test_the_target_is_not_forgotten_in_a_pause_many_times_the_memory(filler):
    target, rest = two_talkers(4)
    pause = {"silence": 0 * rest, "hiss": hiss(4, 4, 6, 0.03), "talker": rest}[filler]
    beamformer = make(covariance={"memory_s": 1})
    beamformer.process(target + rest)
    beamformer.process(np.tile(pause, (4, 1)))
    assert gain_db(beamformer.weights[0], target) > -4
    assert beamformer.status()["beams"][0]["target_state"] == "found"
    (out,) = run(beamformer, (target + rest)[:RATE])
    assert db(out[-RATE:] - target[:RATE, 0]) < db(rest[:RATE, 0]) - 4


def test_the_output_is_causal_within_one_frame_of_64_ms():
    samples = sum(two_talkers(2))
    cut = samples.copy()
    cut[20_000:] = 0
    (whole,), (early,) = run(make(), samples), run(make(), cut)
    assert np.flatnonzero(whole != early)[0] > 20_000 - 0.064 * RATE


def test_the_post_filter_takes_out_more_of_the_other_talker():
    target, rest = two_talkers(6)
    target[4 * RATE :] = 0
    plain, filtered, fixed, fixed_filtered = run(
        make({}, {"post_filter": True}, FIXED, FIXED | {"post_filter": True}), target + rest
    )
    pause, both = slice(-RATE, None), slice(RATE, 4 * RATE)
    assert db(filtered[pause]) < db(plain[pause]) - 4
    assert db(fixed_filtered[pause]) < db(fixed[pause]) - 4
    assert db(filtered[both]) > db(plain[both]) - 2


def test_uncertainty_sets_which_talkers_are_the_target():
    samples = wave(talker(3, 1), 45) + hiss(3, 3, 6, 0.03)
    sure, unsure = run(make({"uncertainty_deg": 5}, {"uncertainty_deg": 30}), samples)[:, LATE]
    assert db(unsure - samples[LATE, 0]) < -20
    assert db(sure) < -12


def test_a_range_tells_a_near_talker_from_a_far_one_behind():
    near = talker(4, 1)
    samples = wave(near, 20, LONG_LINE, range_m=0.5) + wave(talker(4, 2), 20, LONG_LINE)
    focused, unfocused = run(make({"range_m": 0.5}, {}, positions=LONG_LINE), samples + hiss(4, 3, 12, 0.03))
    assert db((focused - near)[LATE]) < -15
    assert db((unfocused - near)[LATE]) > -6


@pytest.mark.parametrize("positions", [LINE, CIRCLE], ids=["line", "circle"])
@pytest.mark.parametrize("beam", [{}, FIXED, {"tuning": "paper"}], ids=str)
def test_a_tracking_beam_follows_its_talker_and_not_a_louder_one(beam, positions):
    sound = talker(8, 1)
    steps = zip(np.split(sound, 32), np.linspace(0, 50, 32), strict=True)
    target = np.concatenate([wave(part, azimuth_deg, positions) for part, azimuth_deg in steps])
    samples = target + 2 * wave(talker(8, 2), -40, positions) + hiss(8, 3, 6, 0.03)
    beams = beam | {"azimuth_deg": 0, "track": True}, beam | {"azimuth_deg": 0}
    beamformer = make(*beams, positions=positions)
    tracked, still = run(beamformer, samples)[:, -2 * RATE :]
    assert db(tracked - sound[-2 * RATE :]) < db(still - sound[-2 * RATE :]) - 1.5
    beamformer.reconfigure(config_of(beams[0] | {"post_filter": True}, positions=positions))
    assert beamformer.status()["beams"][0]["azimuth_deg"] == pytest.approx(50, abs=7)
    beamformer.reset()
    assert beamformer.status()["beams"][0]["azimuth_deg"] == 0


def test_a_nudge_keeps_what_was_learned_and_a_turn_to_the_other_talker_does_not():
    target, rest = two_talkers(4)
    beamformer = make()
    beamformer.process(target + rest)
    beamformer.reconfigure(config_of({"azimuth_deg": 22}))
    beamformer.process(rest[:512])
    assert gain_db(beamformer.weights[0], rest) < gain_db(beamformer.weights[0], target) - 6
    beamformer.reconfigure(config_of({"azimuth_deg": -40}))
    beamformer.process(target + rest)
    assert gain_db(beamformer.weights[0], target) < gain_db(beamformer.weights[0], rest) - 4


@pytest.mark.parametrize("error_deg", [0, 8])
@pytest.mark.parametrize("kind", ["tone", "noise"])
def test_a_steady_target_keeps_its_level_and_phase_beside_a_steady_jammer(kind, error_deg):
    sound = np.sqrt(2) * np.sin(np.arange(4 * RATE) * np.pi / 6) if kind == "tone" else rushing(4, 0)
    samples = wave(sound, 20) + 3 * wave(rushing(4, 1), -40) + hiss(4, 2, 6, 0.03)
    (out,) = run(make({"azimuth_deg": 20 + error_deg}), samples)
    assert db((out - sound)[LATE]) < -14


def test_a_steady_target_is_not_cancelled_by_its_own_reflections():
    ours, fixed, mvdr = run(
        make({}, FIXED, {"method": "mvdr"}), in_room(rushing(4, 0), 20) + hiss(4, 2, 6, 0.03)
    )
    assert db(mvdr[LATE]) + 6 < db(fixed[LATE]) < db(ours[LATE]) + 2


STEADY = {
    "tone": lambda time_s, hz: np.sin(2 * np.pi * hz * time_s),
    "hum": lambda time_s, hz: sum(np.sin(0.3 * np.pi * hz * k * time_s + k * k) / k for k in range(1, 9)),
    "sweep": lambda time_s, hz: scipy.signal.chirp(time_s, hz / 4, time_s[-1], 2 * hz),
}


@pytest.mark.parametrize("fan", [0, 0.3], ids=["alone", "beside a fan"])
@pytest.mark.parametrize("kind", STEADY)
def test_a_test_signal_on_the_beam_survives_a_room(kind, fan):
    for hz in 440, 1100, 2600:
        sound = in_room(STEADY[kind](np.arange(1, 3 * RATE + 1) / RATE, hz), 20, CIRCLE)
        noise = fan * in_room(rushing(3, 1), -40, CIRCLE) + hiss(3, 2, 6, 0.03)
        (out,) = run(make(positions=CIRCLE), sound + noise)
        assert db(out[LATE]) > db(sound[LATE]) - 8


def test_a_whining_machine_is_kept_out_of_a_talkers_beam():
    target = in_room(talker(5, 1), 20, CIRCLE)
    whine = in_room(STEADY["hum"](np.arange(1, 5 * RATE + 1) / RATE, 2100) + 0.2 * hiss(5, 4), 150, CIRCLE)
    beamformer = make(positions=CIRCLE)
    beamformer.process(target + 3 * whine + hiss(5, 2, 6, 0.03))
    assert gain_db(beamformer.weights[0], target) > -6
    assert gain_db(beamformer.weights[0], whine) < -18


def test_a_talker_who_starts_late_and_far_above_all_before_is_kept():
    faint = 0.02 * in_room(talker(8, 2), -10, CIRCLE)
    target = in_room(np.r_[np.zeros(5 * RATE), talker(3, 1)], 20, CIRCLE)
    (out,) = run(make(positions=CIRCLE), faint + target + hiss(8, 2, 6, 0.003))
    assert stoi(target[5 * RATE :, 0], out[5 * RATE :], RATE) > 0.85


@pytest.mark.parametrize(("rate", "speed_m_s"), [(8000, 343), (44100, 343), (48000, 343), (70000, 1500)])
def test_other_rates_and_media(rate, speed_m_s):
    """Water is played as air at a scaled rate."""
    in_air = rate if speed_m_s == 343 else RATE
    sound, other = (scipy.signal.resample_poly(talker(3, seed), in_air, RATE) for seed in (1, 2))
    samples = wave(sound, 20, rate=in_air) + wave(other, -40, rate=in_air)
    samples += 0.03 * np.random.default_rng(0).standard_normal(samples.shape)
    beamformer = make(signal={"sample_rate_hz": rate}, array={"speed_m_s": speed_m_s})
    (out,) = run(beamformer, samples)
    assert db((out - sound)[len(out) // 2 : -4000]) < -13
    assert beamformer.setup.frame_samples <= 0.064 * rate


def test_a_pinger_does_not_cancel_the_weak_contact_of_the_sonar_example(rtbf_command, pytestconfig, tmp_path):
    config = pytestconfig.rootpath / "configs" / "simulated-sonar.toml"
    flags = "--duration", "6", "-o", "all.npy", "--clean", "alone.npy"
    subprocess.run([*rtbf_command, "simulate", config, *flags], cwd=tmp_path, check=True, timeout=300)
    after_first_ping = slice(9 * RATE // 4, -2000)
    contact = np.load(tmp_path / "alone.npy")[after_first_ping, 0]
    (out,) = run(rtbf.Beamformer.from_config(config), np.load(tmp_path / "all.npy"))
    assert db(out[after_first_ping] - contact) < db(contact) - 11


def test_a_beam_is_the_same_whatever_other_beams_there_are():
    time_s = np.arange(14 * RATE) / RATE
    first, second = talker(14, 1) * (time_s % 9 < 5), talker(14, 2) * ((time_s - 3) % 8 < 4.5)
    samples = wave(first, 20) + wave(second, -40) + hiss(14, 3, 6, 0.03)
    beside = run(make({}, {"azimuth_deg": -40, "post_filter": True}), samples)[0]
    np.testing.assert_array_equal(beside, run(make(), samples)[0])


def test_sibilants_survive_the_post_filter_once_the_scene_has_settled():
    treble, time_s = scipy.signal.butter(8, 5000, "high", fs=RATE, output="sos"), np.arange(8 * RATE) / RATE
    first, second = (
        talker(8, seed) + scipy.signal.sosfilt(treble, hiss(8, seed)) * np.sin(rate * time_s).clip(0) ** 8
        for seed, rate in ((1, 11), (2, 9))
    )
    (out,) = run(make({"post_filter": True}), wave(first, 20) + wave(second, -40) + hiss(8, 3, 6, 0.01))
    error, wanted = scipy.signal.sosfiltfilt(treble, [out - first, first])[:, 4 * RATE : -2000]
    assert db(error) < db(wanted) - 16


def test_weights_are_refreshed_every_32_ms_in_the_band_of_speech_and_less_often_above():
    sound = scipy.signal.resample_poly(talker(2, 1), 3, 1)
    samples = wave(sound, 20, rate=48000) + hiss(6, 3, 6, 0.03)
    beamformer, history = make(signal={"sample_rate_hz": 48000}), []
    beamformer.process(samples[: 100 * 768])
    for hop in np.split(samples[100 * 768 : 117 * 768], 17):
        beamformer.process(hop)
        history.append(beamformer.weights[0])
    n_changes = np.diff(history, axis=0).any(axis=2).sum(axis=0)
    assert set(n_changes[:296]) == {8}
    assert n_changes[296:513].min() >= 2
    assert 1 <= n_changes[540:].min() == n_changes[540:].max() <= 3


def test_a_calibration_undoes_channel_errors(tmp_path):
    rng = np.random.default_rng(0)
    gains_db, delays = np.r_[0, rng.uniform(-4, 4, 5)], np.r_[0, rng.integers(-4, 5, 5)]
    rows = (f"{{channel = {i}, gain_db = {gains_db[i]}, delay_us = {delays[i] * 62.5}}}" for i in range(6))
    (tmp_path / "array.toml").write_text(f'version = 1\nkind = "audio"\nchannels = [{", ".join(rows)}]')
    target, rest = two_talkers(4, hear=wave)
    samples = np.transpose([np.roll(x, n) for x, n in zip((target + rest).T, delays, strict=True)])
    samples *= 10 ** (gains_db / 20)
    (calibrated,), (raw,) = (
        run(make(array=a), samples) for a in ({"calibration": str(tmp_path / "array.toml")}, {})
    )
    assert db((calibrated - target[:, 0])[LATE]) < min(-15, db((raw - target[:, 0])[LATE]) - 3)


def test_two_real_talkers_are_separated_on_a_small_board(shared_data):
    samples = soundfile.read(shared_data / "respeaker_usb_6ch" / "a0e45_a-135e5.wav")[0][:, 1:5]
    beams = ({"azimuth_deg": azimuth_deg} for azimuth_deg in (180, 45, -70))
    first, second, nobody = run(make(*beams, positions=0.0323 * direction(45 + 90 * np.arange(4))), samples)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.2
    assert db(nobody) < min(db(first), db(second)) - 6
