"""The default beam on arrays that break their model: it must keep its target, and say what it sees."""

import logging

import numpy as np
import pytest

import rtbf
from tests.dsp.iq.helpers import CIRCLE, noise_for, power_db, received, sinr_db, whole
from tools.iq_captures import load_captures
from tools.iq_flaws import N_SAMPLES, config_for, random_trial, signature, waveform
from tools.iq_scenes import circle, complex_noise, grid, line, steering

LATE = slice(N_SAMPLES // 2, None)


def run(positions, samples, **beam):
    beamformer = rtbf.Beamformer.from_config(config_for(positions, beam))
    return whole(beamformer, samples)[:, 0], beamformer.status()


def test_few_random_flawed_scenes_lie_behind_the_better_textbook_beam():
    losses = np.array([random_trial(seed).losses_db() for seed in range(1000, 1100)])
    assert np.mean(losses[:, 0] > losses[:, 1:].min(axis=1) + 3) <= 0.02
    assert np.median(losses[:, 0]) < 0.5


def test_a_real_transmitter_is_kept_alone_and_beside_another(shared_data):
    captures = load_captures(shared_data / "nflop_rtlsdr")
    assert max(capture.losses_db([{}])[0] for capture in captures) < 0.5
    pairs = [(a, b) for a, b in zip(captures, captures[2:], strict=False) if a.is_apart_from(b)]
    assert np.percentile([target.losses_db([{}], jammer, 15)[0] for target, jammer in pairs], 80) < 2


@pytest.mark.parametrize("kind", ["white", "qpsk", "fm", "tone"])
def test_a_strong_source_with_strong_echoes_is_not_taken_for_several(kind):
    rng = np.random.default_rng(0)
    for _ in range(4):
        sent, response = waveform(kind, rng), signature(line(8), 10, -3, rng)
        samples = 30 * np.outer(sent, response) + complex_noise((N_SAMPLES, 8), rng)
        out, status = run(line(8), samples, azimuth_deg=12)
        assert power_db((out - 30 * response[0] * sent)[LATE]) < power_db(response[0] / response.std()) - 3
        assert [source["beam"] for source in status["sources"]] == ["main"]


@pytest.mark.parametrize("carrier_db", [-99, 25])
def test_offsets_cost_no_null_and_are_removed_but_a_carrier_in_the_beam_stays(carrier_db):
    """Offsets that happen to look like the target's own carrier are kept, so this judges by medians."""
    rng, carrier, sinrs_db, means = np.random.default_rng(1), 10 ** (carrier_db / 20), [], []
    for _ in range(5):
        sent = 3 * waveform("qpsk", rng)
        samples = (
            received(CIRCLE, sent + carrier, 0, 0) + noise_for(CIRCLE, rng) + 2 * complex_noise((5,), rng)
        )
        samples += sum(
            received(CIRCLE, waveform("noise", rng), 30, azimuth_deg) for azimuth_deg in (110, -100)
        )
        out, status = run(CIRCLE, samples, azimuth_deg=2)
        sinrs_db.append(sinr_db(out - out[LATE].mean(), sent))
        means.append(abs(out[LATE].mean()))
        assert len(status["sources"]) == 3
    assert np.median(sinrs_db) > (12 if carrier < 1 else 10)
    assert np.median(means) == pytest.approx(carrier, rel=0.2, abs=0.1)


@pytest.mark.parametrize("positions", [circle(5, 0.4), grid(3, 3)], ids=["circle", "plane"])
def test_a_flat_array_finds_the_elevation_unless_it_is_given(positions):
    rng = np.random.default_rng(2)
    sent = waveform("fm", rng)
    samples = 10 * np.outer(sent, steering(positions, 40, 60)) + noise_for(positions, rng)
    samples += received(positions, waveform("noise", rng), 30, 170)
    out, status = run(positions, samples, azimuth_deg=42)
    assert sinr_db(out, sent) > 24
    assert next(s for s in status["sources"] if s["beam"])["elevation_deg"] == pytest.approx(60, abs=2)
    assert run(positions, samples, azimuth_deg=42, elevation_deg=0)[1]["beams"][0]["target_state"] == "absent"


def test_an_absent_target_is_reported_with_where_the_sources_are(caplog):
    rng = np.random.default_rng(3)
    samples = received(CIRCLE, waveform("qpsk", rng), 20, 120) + noise_for(CIRCLE, rng)
    with caplog.at_level(logging.INFO, "rtbf"):
        out, status = run(CIRCLE, samples, azimuth_deg=0)
    assert status["beams"][0]["target_state"] == "absent"
    assert "finds no source there. It hears source 1 at azimuth 120" in caplog.text
    assert power_db(out[LATE]) < -5


def test_phases_that_changed_at_a_restart_are_reported_and_the_source_is_kept(caplog):
    rng, positions = np.random.default_rng(4), line(8)
    beamformer = rtbf.Beamformer.from_config(config_for(positions, {"azimuth_deg": 20}))
    for phases in 0, rng.uniform(0, 2 * np.pi, 8):
        assert not beamformer.events.faults
        for _ in range(6):
            sent = waveform("qpsk", rng)
            samples = received(positions, sent, 20, 20) * np.exp(1j * phases) + noise_for(positions, rng)
            out = beamformer.process(samples)[:, 0]
    assert "array_misfits" in beamformer.events.faults
    assert "Check the order of the cables" in caplog.text
    assert beamformer.status()["beams"][0]["target_state"] == "doubtful"
    assert sinr_db(out, sent) > 27


def test_a_bursty_target_with_echoes_is_kept_from_the_first_frame_of_each_burst():
    rng = np.random.default_rng(5)
    response, config = signature(CIRCLE, 0, -6, rng), config_for(CIRCLE, {"azimuth_deg": 2})
    config["covariance"] = {"memory_samples": 2048}
    beamformer = rtbf.Beamformer.from_config(config)
    for _ in range(8):
        sent = 10 * waveform("qpsk", rng, 32768) * (np.arange(32768) < 4096)
        jammer = received(CIRCLE, waveform("noise", rng, 32768), 25, 130)
        out = beamformer.process(np.outer(sent, response) + jammer + complex_noise((32768, 5), rng))[:, 0]
        assert power_db((out - response[0] * sent)[128:4096]) < power_db(response[0] * sent[:4096]) - 9
    assert len(beamformer.status()["sources"]) == 2
