"""The screen's verdicts on whole streams: faults to find, and healthy arrays not to blame."""

import numpy as np
import pytest
import soundfile

from rtbf import Beamformer
from rtbf.config.load import load_config
from rtbf.dsp.screen.rotation import Rotation
from rtbf.dsp.screen.screen import Screen
from rtbf.dsp.setup import make_setup
from rtbf.errors import ConfigError
from rtbf.events import Events
from tests.dsp.audio.sounds import CIRCLE, RATE, config_of, db, hiss, in_room, make, run, talker, wave

TIME_S = np.arange(4 * RATE) / RATE
SPARSE = np.array([[-1, -0.7, 0], [-1, -0.6, 0], [1, 0.8, 0], [1, 0.9, 0]])


def screened(config, samples):
    """Return each channel's last state, and the counters."""
    setup, events = make_setup(load_config(config)), Events()
    screen, hop = Screen(setup, events, lambda active: None), setup.hop_samples
    samples = np.ascontiguousarray(samples, np.complex64 if setup.kind == "iq" else np.float32)
    samples.setflags(write=False)
    for start in range(0, len(samples) - hop + 1, hop):
        screen.check(samples[start : start + hop], hop, True)
    return [report.state for report in screen.reports()], events.counts


def meeting(seconds=4):
    return in_room(talker(seconds, 1), 20, CIRCLE) + hiss(seconds, 3, 6, 0.02)


def radio(n_sensors, **array):
    return {"signal": {"kind": "iq"}, "array": {"n_sensors": n_sensors} | array}


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


@pytest.mark.parametrize("channels", [[0], [3], [1, 2]], ids=str)
@pytest.mark.parametrize(
    ("states", "fault"),
    [
        ({"noisy", "incoherent"}, lambda x, h: h),
        ({"noisy"}, lambda x, h: x + 10 * h),
        ({"noisy"}, lambda x, h: x + 2 * h),
        ({"incoherent", "dead"}, lambda x, h: 0.3 * h),
        ({"dead"}, lambda x, h: 0.01 * h),
        ({"inverted"}, lambda x, h: -x),
        ({"ok"}, lambda x, h: x + 0.1 * h),
        ({"ok"}, lambda x, h: 2 * x),
    ],
    ids=["hiss alone", "loud hiss", "hiss", "quiet hiss alone", "faint", "inverted", "slight hiss", "gain"],
)
def test_a_faulty_microphone_is_named_once(channels, states, fault):
    samples = meeting()
    samples[:, channels] = fault(samples[:, channels], hiss(4, 4, len(channels)))
    found, counts = screened(config_of(positions=CIRCLE), samples)
    assert all(state in (states if i in channels else {"ok"}) for i, state in enumerate(found))
    assert counts == ({} if states == {"ok"} else {"channel_faults": len(channels)})


def test_of_two_microphones_the_one_that_hisses_is_left_out_although_it_is_louder():
    samples = meeting()[:, :2]
    samples[:, 0] += hiss(4, 4, level=30)
    assert screened(config_of(positions=CIRCLE[:2]), samples)[0] == ["noisy", "ok"]


def test_of_two_microphones_the_one_that_was_taken_for_dead_in_silence_returns_with_the_talk():
    samples = np.r_[hiss(2, 5, 2, 0.02), meeting()[:, :2]]
    samples[:, 0] += hiss(6, 4, level=30)
    assert screened(config_of(positions=CIRCLE[:2]), samples)[0] == ["noisy", "ok"]


def test_hiss_that_comes_and_goes_is_followed():
    samples = meeting(9)
    samples[3 * RATE : 6 * RATE, 2] += hiss(3, 4, level=5)
    assert screened(config_of(positions=CIRCLE), samples[: 9 * RATE // 2])[0][2] == "noisy"
    assert screened(config_of(positions=CIRCLE), samples)[1] == {"channel_faults": 1, "channel_recoveries": 1}


@pytest.mark.parametrize(
    ("positions", "sound"),
    [
        (CIRCLE, lambda: np.zeros((RATE, 6))),
        (CIRCLE, lambda: hiss(4, 1, 6) * [0.5, 2, 1, 0.5, 1, 1]),
        (CIRCLE, lambda: wave(np.sin(2e4 * TIME_S), 10, CIRCLE)),
        (CIRCLE, lambda: np.outer(np.sin(2e3 * TIME_S), [1, 0.5, -0.3, 0.03, 0.6, 1]) + hiss(4, 1, 6, 1e-3)),
        (CIRCLE, lambda: wave(talker(4, 1), 0, CIRCLE, range_m=0.05) + hiss(4, 1, 6, 1e-3)),
        (SPARSE, lambda: in_room(talker(4, 1), 36, SPARSE) * [0.2, 0.2, 1, 1] + hiss(4, 1, 4, 1e-3)),
        (SPARSE[1:3] / 2, lambda: hiss(4, 1, 2) * [1, 0.05]),
    ],
    ids=["silence", "unequal noise", "high tone", "node", "near talker", "sparse", "far apart"],
)
def test_a_healthy_array_raises_no_alarm(positions, sound):
    assert screened(config_of(positions=positions), sound())[1] == {}


def test_real_recordings_raise_no_alarm_until_a_microphone_is_inverted(shared_data):
    for path in sorted((shared_data / "respeaker_usb_6ch").glob("*.wav")):
        config = {"signal": {"kind": "audio", "sample_rate_hz": RATE}, "array": {"preset": "respeaker-usb-4"}}
        samples = soundfile.read(path)[0][:, 1:5]
        assert screened(config, samples)[1] == {}
        assert screened(config, samples * [1, 1, -1, 1])[0] == ["ok", "ok", "inverted", "ok"]
    for path in sorted((shared_data / "nflop_rtlsdr").glob("*.npy")):
        assert screened(radio(9), np.load(path) @ [1, 1j])[1] == {}


def test_an_inverted_reference_is_corrected_in_the_beam(caplog):
    sound = talker(4, 1)
    samples = (wave(sound, 20, CIRCLE) + hiss(4, 3, 6, 0.03)) * [-1, 1, 1, 1, 1, 1]
    beamformer = make(positions=CIRCLE)
    assert db((run(beamformer, samples)[0] - sound)[-2 * RATE : -2000]) < -20
    assert "channel 0 is inverted and is corrected" in caplog.text
    assert all(channel["in_use"] for channel in beamformer.status()["channels"])


def test_an_inversion_that_the_calibration_knows_is_no_fault(tmp_path):
    entries = ", ".join(f"{{channel = {i}, phase_deg = {180 * (i == 2)}}}" for i in range(6))
    (tmp_path / "c.toml").write_text(f'version = 1\nkind = "audio"\nchannels = [{entries}]')
    config = config_of(positions=CIRCLE, array={"calibration": str(tmp_path / "c.toml")})
    assert screened(config, meeting() * [1, 1, -1, 1, 1, 1])[1] == {}


def test_a_trusted_channel_is_never_judged():
    config = config_of(positions=CIRCLE, array={"trusted": [1, 2]})
    assert screened(config, meeting() * [1, 0, -1, 1, 0, 1])[0] == ["ok"] * 4 + ["dead", "ok"]
    with pytest.raises(ConfigError, match=r"array\.trusted: channel 6 is not one of the sensors"):
        Beamformer(config_of(positions=CIRCLE, array={"trusted": [6]}))


@pytest.mark.parametrize("n_sensors", [2, 5])
def test_a_weak_antenna_is_live_through_pauses_and_dead_once_it_is_cut_off(n_sensors):
    n, gains = 200_000, np.r_[np.ones(n_sensors - 1), 0.05]
    bursts = 10 * noise(0, n, 1) * (np.arange(n) // 30000 % 2 == 0)[:, None]
    own = noise(1, n, n_sensors) + 3
    assert screened(radio(n_sensors), (bursts + own) * gains)[1] == {}
    bursts = bursts * ((np.arange(n) < 50000)[:, None] | (gains == 1))
    assert screened(radio(n_sensors), (bursts + own) * gains)[0] == ["ok"] * (n_sensors - 1) + ["dead"]


def test_crosstalk_does_not_keep_an_open_input_alive():
    samples = (100 * noise(0, 8192, 1) + noise(1, 8192, 4)) * [1, 1e-3, 1, 1]
    assert screened(radio(4), samples)[0] == ["ok", "dead", "ok", "ok"]


@pytest.mark.parametrize(("amplitude", "is_clipped"), [(40, False), (100, False), (135, True)])
def test_an_8_bit_capture_is_clipped_only_at_full_scale(amplitude, is_clipped):
    rng = np.random.default_rng(0)
    samples = amplitude * np.exp(2j * np.pi * rng.random((100_000, 1))) * [1, 0.7j] + 3 * noise(1, 100_000, 2)
    samples = samples.view(float).round().clip(-127, 127).view(complex)
    assert ("clipped_frames" in screened(radio(2), samples)[1]) == is_clipped


@pytest.mark.parametrize("playing", [0, 1])
@pytest.mark.parametrize("shift", range(8))
def test_rotated_channels_are_told_with_the_flag_that_fits(shift, playing, caplog):
    samples = np.roll(np.c_[meeting(), playing * np.outer(talker(4, 2), [1, 1])], shift, axis=1)
    fitting = [(shift + i) % 8 for i in range(6)]
    for array, n_told in ({}, int(shift > 0)), ({"channels": fitting}, 0):
        signal, events = {"kind": "audio", "sample_rate_hz": RATE}, Events()
        rotation = Rotation(
            load_config({"signal": signal, "array": {"preset": "respeaker-hat-6"} | array}), events
        )
        for block in np.array_split(samples, 37):
            rotation.hear(block)
        assert events.counts.get("rotated_channels", 0) == n_told
    assert (f"--channels {','.join(map(str, fitting))} would fit" in caplog.text) == (shift > 0)
