"""Broken channels and hostile levels."""

import numpy as np
import pytest

from tests.dsp.iq.helpers import TWO_JAMMERS, gain_db, make, on_a_line, power_db, tone_in, whole
from tools.iq_scenes import Emitter, draw

FRAME = 256
METHODS = [
    {},
    {"tuning": "paper"},
    {"method": "mvdr"},
    {"method": "closed-form"},
    {"method": "delay-and-sum"},
]


def frames(first, last):
    return slice(first * FRAME, last * FRAME)


@pytest.fixture
def stream():
    return tone_in(TWO_JAMMERS, 90 * FRAME, np.random.default_rng(0))


@pytest.mark.parametrize("channel", [0, 4], ids=["reference", "other"])
@pytest.mark.parametrize(
    ("state", "fault"),
    [
        ("dead", lambda x: 0),
        ("dead", lambda x: 1e-3 * x[::-1, 7]),
        ("dead", lambda x: np.nan),
        ("stuck", lambda x: 5e4),
        ("duplicated", lambda x: x[:, 7]),
    ],
    ids=["zero", "faint", "nan", "stuck", "duplicated"],
)
def test_a_broken_channel_is_named_left_out_and_taken_back(stream, channel, state, fault, caplog):
    tone, samples = stream
    samples[frames(20, 60), channel] = fault(samples[frames(20, 60)])
    beamformer = make(TWO_JAMMERS)
    out = beamformer.process(samples[frames(0, 60)])[:, 0]
    assert f"channel {channel} is {state}" in caplog.text
    assert beamformer.status()["channels"][channel]["state"] == state
    assert beamformer.weights[0, 0, channel] == 0
    assert power_db((out - tone[frames(0, 60)])[frames(25, 60)]) < -6

    out = beamformer.process(samples[frames(60, 90)])[:, 0]
    assert all(report["in_use"] for report in beamformer.status()["channels"])
    assert np.all(beamformer.weights != 0)
    assert power_db(out - tone[frames(60, 90)]) < -6


def test_a_channel_that_dies_while_frozen_is_left_out_and_the_nulls_stay(stream):
    tone, samples = stream
    samples[frames(30, 60), 3] = 0
    beamformer = make(TWO_JAMMERS)
    beamformer.process(samples[frames(0, 20)])
    beamformer.frozen = True
    error = beamformer.process(samples[frames(20, 90)])[:, 0] - tone[frames(20, 90)]
    assert power_db(error[frames(14, 70)]) < -7
    assert np.all(beamformer.weights != 0)


@pytest.mark.parametrize("beam", METHODS)
@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38, 1e20, 1e6])
def test_one_wild_sample_leaves_the_weights_as_if_its_frame_had_never_come(stream, beam, value):
    samples = stream[1][frames(0, 30)]
    clean, hit = make(TWO_JAMMERS, **beam), make(TWO_JAMMERS, **beam)
    clean.process(np.delete(samples, frames(20, 21), axis=0))
    samples[20 * FRAME + 17, 2] = value
    assert np.isfinite(hit.process(samples)).all()
    assert np.array_equal(hit.weights, clean.weights)
    assert hit.events.counts["spikes" if value < 1e30 else "non_finite_frames"] == 1


@pytest.mark.parametrize(("level", "n_samples"), [(1e12, 2 * FRAME), (1e4, FRAME), (3e3, 50)])
def test_a_blast_of_noise_is_soon_forgotten(stream, level, n_samples):
    tone, samples = stream
    samples[20 * FRAME :][:n_samples] = level * np.random.default_rng(1).standard_normal((n_samples, 10))
    beamformer = make(TWO_JAMMERS)
    out = beamformer.process(samples)[:, 0]
    assert np.isfinite(out).all()
    assert power_db((out - tone)[frames(26, 90)]) < -7
    assert beamformer.events.counts["level_drops"] == 1


@pytest.mark.parametrize("pulse_samples", [4, FRAME])
def test_a_pulsed_jammer_is_nulled_and_stays_so_between_its_pulses(pulse_samples):
    scene, rng = on_a_line(10, 10), np.random.default_rng(0)
    _, samples = tone_in(scene, 40 * FRAME, rng)
    for start in range(5 * FRAME, 31 * FRAME, 5 * FRAME):
        pulse = draw(1e6 * Emitter(-30).covariance(scene.positions), pulse_samples, rng)
        samples[start : start + pulse_samples] += pulse * (1 if pulse_samples < FRAME else 0.1)
    beamformer = make(scene)
    beamformer.process(samples)
    assert gain_db(beamformer, scene, -30) < -50
    assert "level_drops" not in beamformer.events.counts


def test_a_glitch_that_recurs_is_never_learned(stream):
    samples = stream[1]
    samples[17 :: 5 * FRAME] = 1e6
    beamformer = make(TWO_JAMMERS)
    beamformer.process(samples)
    assert beamformer.events.counts["spikes"] == 18


@pytest.mark.parametrize("beam", METHODS)
def test_digital_silence_gives_silence_and_forgets_nothing(stream, beam):
    beamformer, silence = make(TWO_JAMMERS, **beam), np.zeros((50 * FRAME, 10), np.complex64)
    assert not beamformer.process(silence).any()
    beamformer.process(stream[1])
    weights = beamformer.weights
    assert not beamformer.process(silence).any()
    assert np.array_equal(beamformer.weights, weights)
    assert set(beamformer.events.counts) <= {"certificates", "scene_fits", "targets_found"}


@pytest.mark.parametrize("beam", METHODS)
@pytest.mark.parametrize("scale", [1e-30, 1e-15, 32768, 1e25])
def test_units_do_not_matter(stream, beam, scale):
    samples = stream[1][frames(0, 12)]
    expected = whole(make(TWO_JAMMERS, **beam), samples)
    scaled = whole(make(TWO_JAMMERS, **beam), samples * np.float32(scale)).astype(complex) / scale
    assert power_db(scaled - expected) < power_db(expected) - 40


@pytest.mark.parametrize("beam", METHODS)
@pytest.mark.parametrize("azimuth_step", [0, np.pi * np.sin(np.radians(33))], ids=["broadside", "on target"])
def test_one_tone_without_noise_gives_finite_output(beam, azimuth_step):
    tone = np.exp(0.05j * np.arange(20 * FRAME))
    beamformer = make(TWO_JAMMERS, **beam)
    out = whole(beamformer, np.outer(tone, np.exp(1j * azimuth_step * np.arange(10))))[:, 0]
    assert np.isfinite(out).all()
    if azimuth_step:
        assert power_db(out - tone) < -25
    else:
        assert power_db(out[frames(10, 20)]) < -10


def test_clipping_is_reported(stream, caplog):
    samples = stream[1]
    beamformer = make(TWO_JAMMERS)
    beamformer.process(samples)
    assert "clipped_frames" not in beamformer.events.counts
    beamformer = make(TWO_JAMMERS)
    beamformer.process(samples.view(np.float32).clip(-50, 50).view(np.complex64))
    assert beamformer.events.counts["clipped_frames"] == 90
    assert "clipping at 50 on channels 0, 1, 2" in caplog.text
