"""Echo cancelling and dereverberation, as a user meets them. Fixed beams let each part be measured alone."""

import numpy as np
import pytest

import rtbf
from tests.dsp.audio.sounds import CIRCLE, RATE, config_of, db, hiss, in_room, make, run, talker

MICROPHONES = CIRCLE[::2]
FIXED = {"method": "delay-and-sum"}
SECONDS = 9
TIME_S = np.arange(SECONDS * RATE)[:, None] / RATE
PLAYED, OTHER = (talker(SECONDS, seed) + hiss(SECONDS, seed, level=0.03) for seed in (11, 12))
NOISE = hiss(SECONDS, 3, 3, 1e-3)
LATE = slice((SECONDS - 2) * RATE, -1024)


def echo_of(played, azimuth_deg=100, lead_s=0.04):
    return in_room(np.r_[np.zeros(round(lead_s * RATE)), played][: len(played)], azimuth_deg, MICROPHONES)


def beam(samples, **tables):
    beamformer = make(FIXED, positions=MICROPHONES, **tables)
    return run(beamformer, samples)[0], beamformer.status()


def cancel(echo, played, near=NOISE):
    """Return by how many dB the echo falls at the end, and the status."""
    samples = np.c_[echo + near, played]
    out, status = beam(samples, echo={"channels": list(range(3, samples.shape[1]))})
    return db(beam(echo)[0][LATE]) - db((out - beam(near)[0])[LATE]), status


@pytest.mark.parametrize(("lead_s", "scale"), [(0.0, 1.0), (0.04, 0.02), (0.25, 30.0), (0.1, 1e-3)])
def test_echo_is_cancelled_at_any_lead_and_level_and_the_delay_is_reported(lead_s, scale):
    removed_db, status = cancel(echo_of(PLAYED, lead_s=lead_s), scale * PLAYED)
    assert removed_db > 25
    assert 15 < status["echo"]["removed_db"] < removed_db + 3
    # The room adds 1.5 m of travel and the 40 samples of its simulator's filter.
    assert status["echo"]["delay_s"] == pytest.approx(lead_s + 1.5 / 343 + 40 / RATE, abs=1e-3)
    assert "echo_path_changes" not in status["counters"]


@pytest.mark.parametrize("right", [PLAYED, 0.7 * PLAYED + OTHER], ids=["the same twice", "a mix"])
def test_stereo(right):
    assert cancel(echo_of(PLAYED) + echo_of(right, 200), np.c_[PLAYED, right])[0] > 22


def test_talk_over_the_loudspeaker_is_kept_and_is_no_change_of_path():
    near = NOISE + in_room(talker(SECONDS, 13), 20, MICROPHONES) * (TIME_S > 4)
    removed_db, status = cancel(echo_of(PLAYED), PLAYED, near)
    assert removed_db > 22
    assert "echo_path_changes" not in status["counters"]


def test_a_moved_loudspeaker_is_learned_anew():
    removed_db, status = cancel(np.where(TIME_S < 4.5, echo_of(PLAYED), echo_of(PLAYED, 200)), PLAYED)
    assert removed_db > 20
    assert status["counters"]["echo_path_changes"] == 1


def test_a_muted_loudspeaker_adds_nothing_to_the_beam():
    out, status = beam(np.c_[NOISE + echo_of(PLAYED) * (TIME_S < 4), PLAYED], echo={"channels": [3]})
    assert db(out[4 * RATE + 2048 :]) < db(beam(NOISE)[0]) + 7
    assert status["counters"]["echo_path_changes"] == 1


def test_a_loudspeaker_that_is_muted_and_comes_back_is_learned_anew():
    near = NOISE + 0.03 * in_room(hiss(SECONDS, 6), 200, MICROPHONES)
    assert cancel(echo_of(PLAYED) * (abs(TIME_S - 3) > 1.5), PLAYED, near)[0] > 20


def test_playback_into_headphones_leaves_the_sound_alone_and_is_reported():
    near = NOISE + in_room(talker(SECONDS, 13) + hiss(SECONDS, 6, level=0.3), 20, MICROPHONES)
    out, status = beam(np.c_[near, PLAYED], echo={"channels": [3]})
    assert db((out - beam(near)[0])[2 * RATE :]) < db(near) - 60
    assert status["echo"] == {"removed_db": None, "delay_s": None}
    assert status["counters"] == {"echoes_unheard": 1}


def test_in_a_noisy_room_the_echo_falls_below_the_noise_and_a_talker_is_found():
    noise = 0.15 * in_room(hiss(SECONDS, 6), 240, CIRCLE) + hiss(SECONDS, 3, 6, 1e-3)
    near = noise + 0.5 * in_room(talker(SECONDS, 13), 20, CIRCLE) * (TIME_S > 4)
    beamformer = make({"target": "active"}, FIXED, positions=CIRCLE, echo={"channels": [6]})
    out = run(beamformer, np.c_[in_room(PLAYED, 130, CIRCLE) + near, PLAYED])[1]
    wanted, noise = (run(make(FIXED, positions=CIRCLE), sound)[0] for sound in (near, noise))
    assert db((out - wanted)[LATE]) < db(noise) - 8
    assert beamformer.status()["beams"][0]["azimuth_deg"] == pytest.approx(20, abs=8)


def test_silence_on_the_reference_changes_nothing_and_forgets_nothing():
    near = NOISE + in_room(talker(SECONDS, 13), 20, MICROPHONES)
    out, status = beam(np.c_[near, 0 * PLAYED], echo={"channels": [3]})
    np.testing.assert_allclose(out, beam(near)[0], atol=1e-6)
    assert status["echo"] == {"removed_db": None, "delay_s": None}
    paused = PLAYED * ((TIME_S < 4) | (TIME_S > SECONDS - 2))[:, 0]
    assert cancel(echo_of(paused), paused + hiss(SECONDS, 5, level=1e-4))[0] > 25


def test_a_loudspeaker_that_clips_leaves_only_its_distortion():
    clipped = PLAYED.clip(*np.percentile(PLAYED, [0.2, 99.8]))
    distortion_db = db(echo_of(PLAYED)[LATE]) - db((echo_of(PLAYED) - echo_of(clipped))[LATE])
    assert cancel(echo_of(clipped), PLAYED)[0] > min(distortion_db - 3, 25)


@pytest.mark.parametrize("limit", [np.inf, 5], ids=["clean", "clipping"])
def test_the_devices_own_voice_is_no_source_but_a_talker_over_it_is(limit):
    near = 0.3 * in_room(talker(SECONDS, 13), 20, CIRCLE) * (TIME_S > 6) + hiss(SECONDS, 3, 6, 1e-3)
    samples = np.c_[in_room(PLAYED.clip(-limit, limit), 130, CIRCLE) + near, PLAYED]
    beamformer = rtbf.Beamformer(config_of(positions=CIRCLE, echo={"channels": [6]}) | {"beam": []})
    beamformer.process(samples[: 6 * RATE])
    assert beamformer.status()["sources"] == []
    beamformer.process(samples[6 * RATE :])
    assert [source["azimuth_deg"] for source in beamformer.status()["sources"]] == [pytest.approx(20, abs=8)]


def test_it_comes_through_bangs_nan_gaps_and_a_lost_channel_however_the_input_is_cut():
    samples = np.c_[echo_of(PLAYED) + NOISE, PLAYED].astype(np.float32)
    samples[2 * RATE, :3], samples[3 * RATE, 3], samples[4 * RATE :, 1] = 1e6, np.nan, 0
    outputs = []
    for size in 5 * RATE, 1000:
        beamformer = make(
            FIXED, positions=MICROPHONES, echo={"channels": [3]}, dereverberation={"enabled": True}
        )
        parts = []
        for run_of_samples in samples[: 5 * RATE], samples[5 * RATE :]:
            parts += [
                beamformer.process(run_of_samples[i : i + size]) for i in range(0, len(run_of_samples), size)
            ]
            parts.append(beamformer.flush())
        outputs.append(np.concatenate(parts)[:, 0])
    np.testing.assert_array_equal(*outputs)
    assert db(outputs[0][LATE]) < db(samples[LATE, 0]) - 25
    assert beamformer.status()["counters"]["non_finite_frames"] == 1


def test_late_reverberation_goes_and_the_early_sound_stays():
    rng, dry = np.random.default_rng(0), talker(SECONDS, 1)
    tails = 0.03 * rng.standard_normal((4800, 3)) * np.exp(-np.arange(4800) / 1800)[:, None]
    tails[:1100] = 0
    early = in_room(dry, 20, MICROPHONES, n_taps=500)
    late = np.stack([np.convolve(dry, tail)[: len(dry)] for tail in tails.T], axis=1)
    wanted, before = beam(early + NOISE)[0][LATE], beam(early + late + NOISE)[0][LATE]
    after = beam(early + late + NOISE, dereverberation={"enabled": True})[0][LATE]
    assert db(after - wanted) < db(before - wanted) - 3
    assert after @ wanted / (wanted @ wanted) == pytest.approx(1, abs=0.2)


NOTES_HZ = 220 * 2 ** (np.array([0, 4, 7, 12, 7, 4])[TIME_S.astype(int) % 6] / 12)
HELD = {
    "tone": (np.sin(2 * np.pi * 500 * TIME_S), 0.2),
    "hum": (sum(np.sin(2 * np.pi * 120 * k * TIME_S + k * k) / k for k in range(1, 9)), 0.2),
    "notes": (sum(np.sin(2 * np.pi * k * NOTES_HZ * TIME_S) / k for k in range(1, 6)), 2.5),
}


@pytest.mark.parametrize(("sound", "most_db"), HELD.values(), ids=HELD)
def test_a_held_sound_is_not_predicted_away(sound, most_db):
    samples = in_room(sound[:, 0], 20, MICROPHONES) + NOISE
    out, _ = beam(samples, dereverberation={"enabled": True})
    assert db(out[LATE]) > db(beam(samples)[0][LATE]) - most_db


IQ = {"signal": {"kind": "iq"}, "array": {"layout": "ula", "n_sensors": 3, "spacing_wavelengths": 0.5}}
PRESET = {"signal": {"kind": "audio", "sample_rate_hz": RATE}, "array": {"preset": "respeaker-usb-4"}}


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (IQ | {"echo": {"channels": [3]}}, "echo.*audio only"),
        (IQ | {"dereverberation": {"enabled": True}}, "dereverberation.*audio only"),
        (PRESET | {"echo": {"channels": [2]}}, r"echo.channels = \[2\]: channel 2 is a microphone"),
        (PRESET | {"echo": {"channels": [5, 5]}}, "echo.channels.*twice"),
        (PRESET | {"echo": {"channels": [7]}}, r"echo.channels = \[7\]: the input has only 6 channels"),
        (config_of(echo={}), "echo.channels: is required"),
    ],
)
def test_errors_name_the_key(config, message):
    with pytest.raises(rtbf.ConfigError, match=message):
        rtbf.Beamformer.from_config(config).process(np.zeros((100, 6), np.float32))


def test_a_preset_knows_its_playback_and_both_are_off_unless_asked_for():
    assert rtbf.Beamformer.from_config(PRESET | {"echo": {}}).setup.array.playback == (5,)
    plain = rtbf.Beamformer.from_config(PRESET)
    assert plain.status()["echo"] is None
    with pytest.raises(rtbf.ConfigError, match=r"dereverberation\.enabled cannot change"):
        plain.reconfigure(PRESET | {"dereverberation": {"enabled": True}})
