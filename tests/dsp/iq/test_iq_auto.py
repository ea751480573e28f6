"""The default tuning, against the optimal SINR."""

import numpy as np
import pytest

import rtbf
from tests.dsp.iq.helpers import TWO_JAMMERS, feed, gain_db, make, on_a_line, power_db, tone_in, whole
from tools.iq_scenes import (
    SCENES,
    Emitter,
    Scene,
    channel_errors,
    circle,
    complex_noise,
    coupling,
    draw,
    line,
    loss_db,
    steering,
)

FITTED = [name for name, scene in SCENES.items() if 3 <= len(scene.positions) <= 32]


@pytest.mark.parametrize("name", FITTED)
def test_a_calibrated_array_is_near_the_optimum(name):
    scene, rng = SCENES[name], np.random.default_rng(0)
    assert max(feed(make(scene, memory=512), scene, snr_db, 6, rng) for snr_db in (-10, 10, 30)) < 2.5


@pytest.mark.parametrize("name", ["paper", "line 10, two jammers", "circle 5, two jammers"])
@pytest.mark.parametrize(("errors", "snrs_db"), [(channel_errors, (-10, 10, 30)), (coupling, (-10, 0, 10))])
def test_an_imperfect_array_loses_little(name, errors, snrs_db):
    scene, rng = SCENES[name], np.random.default_rng(1)
    for snr_db in snrs_db:
        distortions = [errors(len(scene.positions), rng) for _ in range(4)]
        assert np.mean([feed(make(scene, memory=512), scene, snr_db, 6, rng, d) for d in distortions]) < 3


@pytest.mark.parametrize("snr_db", [-10, 10, 30])
def test_two_sensors_do_no_worse_than_with_the_papers_tuning(snr_db):
    scene = SCENES["line 2"]
    default, paper = (
        feed(make(scene, tuning=tuning), scene, snr_db, 8, np.random.default_rng(2))
        for tuning in ("auto", "paper")
    )
    assert default < paper + 2


@pytest.mark.parametrize("reference", [0, 6])
def test_the_beam_is_the_target_as_the_reference_sensor_receives_it(reference):
    tone, samples = tone_in(TWO_JAMMERS, 256 * 60, np.random.default_rng(3))
    config = TWO_JAMMERS.config(frame=256, memory=2048)
    config["array"]["reference"] = reference
    out = whole(rtbf.Beamformer.from_config(config), samples)[:, 0]
    gains = (out / tone / np.exp(0.5j * np.pi * reference)).reshape(60, -1).mean(axis=1)
    assert np.abs(gains[1:] - 1).max() < 0.1


def test_a_jammer_that_switches_on_is_nulled_in_its_first_frames():
    rng, quiet = np.random.default_rng(4), on_a_line(33, 30, Emitter(-20, 30))
    beamformer = make(quiet, memory=8192)
    feed(beamformer, quiet, 10, 100, rng)
    assert feed(beamformer, TWO_JAMMERS, 10, 2, rng) < 1


def test_a_target_that_switches_on_is_not_cancelled():
    rng, beamformer = np.random.default_rng(5), make(TWO_JAMMERS, memory=8192)
    feed(beamformer, TWO_JAMMERS, -100, 100, rng)
    assert feed(beamformer, TWO_JAMMERS, 20, 1, rng) < 1


def test_fits_are_rare_in_a_still_scene_and_bounded_in_a_restless_one():
    rng, beamformer = np.random.default_rng(6), make(TWO_JAMMERS)
    feed(beamformer, TWO_JAMMERS, 10, 400, rng)
    assert beamformer.events.counts["scene_fits"] <= 6

    losses = [
        feed(beamformer, on_a_line(33, 30, Emitter(azimuth_deg, 40)), 10, 2, rng)
        for azimuth_deg in np.tile(np.linspace(-60, 0, 100), 3)
    ]
    assert beamformer.events.counts["scene_fits"] <= 75
    assert beamformer.events.counts["scene_fits_deferred"] > 100
    assert np.percentile(losses, 90) < 2


def test_a_wider_null_still_holds_when_the_jammer_has_moved():
    scene, moved_deg = on_a_line(33, 30, Emitter(-20, 40)), np.linspace(-22, -18, 21)
    depths = {}
    for width_deg in 0, 5:
        beamformer = make(scene, null_width_deg=width_deg)
        assert feed(beamformer, scene, 0, 10, np.random.default_rng(7)) < 1
        depths[width_deg] = gain_db(beamformer, scene, moved_deg).max()
    assert depths[5] < -50 < -30 < depths[0]


def test_uncertainty_says_how_far_off_the_target_may_be():
    def run(target_deg, **beam):
        scene = on_a_line(0, target_deg, Emitter(-40, 30))
        beamformer = make(scene, **beam)
        return feed(beamformer, scene, 10, 10, np.random.default_rng(8)), beamformer.events.counts

    assert run(15, uncertainty_deg=16)[0] < 0.5
    assert run(15)[0] > 20
    assert run(9, uncertainty_deg=2)[0] > 20
    loss, counts = run(9)
    assert loss < 0.5
    assert counts["sector_widened"] > 0


@pytest.mark.parametrize("positions", [line(10), circle(5, 0.4)], ids=["line", "circle"])
@pytest.mark.parametrize("snr_db", [-5, 20])
def test_a_tracking_beam_follows_its_source_and_ignores_a_louder_one(positions, snr_db):
    def scene(target_deg):
        return Scene(positions, {"azimuth_deg": 0}, Emitter(target_deg), (Emitter(-50, 35),))

    rng, beamformer = np.random.default_rng(9), make(scene(0), frame=2048, memory=8192, track=True)
    losses = [feed(beamformer, scene(target_deg), snr_db, 1, rng) for target_deg in np.linspace(0, 40, 200)]
    assert beamformer.status()["beams"][0]["azimuth_deg"] == pytest.approx(40, abs=3)
    assert np.percentile(losses, 90) < 1.5

    feed(beamformer, scene(40), -100, 100, rng)
    config = beamformer.config.to_dict()
    config["array"]["reference"] = 1
    beamformer.reconfigure(config)
    assert beamformer.status()["beams"][0]["azimuth_deg"] == pytest.approx(40, abs=3)


@pytest.mark.parametrize("jammer_db", [20, 30, 40])
def test_a_tracking_beam_stays_when_a_loud_interferer_crosses_it(jammer_db):
    rng, beamformer = np.random.default_rng(10), make(on_a_line(0, 0), frame=2048, memory=4096, track=True)
    for jammer_deg in np.linspace(-30, 30, 120):
        feed(beamformer, on_a_line(0, 0, Emitter(jammer_deg, jammer_db)), 5, 1, rng)
    assert beamformer.status()["beams"][0]["azimuth_deg"] == pytest.approx(0, abs=1)


def test_range_focuses_on_a_near_source():
    positions, rng = line(16), np.random.default_rng(11)
    distances = np.linalg.norm(positions - positions.mean(axis=0) - [8, 0, 0], axis=1)
    ray = 8 * np.exp(-2j * np.pi * distances) / distances
    scene = Scene(positions, {"azimuth_deg": 2}, Emitter(0), (Emitter(-45, 30),))
    wanted, unwanted = 10 * np.outer(ray, ray.conj()), scene.covariances(0)[1]
    losses = {}
    for range_m in None, 8:
        beamformer = make(scene, range_m=range_m)
        beamformer.process(draw(wanted + unwanted, 4096, rng))
        losses[range_m] = loss_db(beamformer.weights[0, 0], wanted, unwanted)
    assert losses[8] < 0.3
    assert losses[None] < 2


def test_frames_shorter_than_the_array_still_adapt():
    scene = SCENES["line 32, scattered"]
    assert feed(make(scene, frame=4, memory=512), scene, 10, 200, np.random.default_rng(12)) < 1.5


def test_a_jammer_without_noise_is_removed():
    tone = np.exp(0.05j * np.arange(4096))
    jammer = 30 * np.exp(0.31j * np.arange(4096))
    samples = np.outer(tone, 1j ** np.arange(10)) + np.outer(jammer, np.exp(-1.1j * np.arange(10)))
    out = whole(make(TWO_JAMMERS), samples)[:, 0]
    assert power_db((out - tone)[1024:]) < -25


def test_a_tracking_beam_follows_a_source_that_comes_in_bursts():
    config = on_a_line(0, 0).config({"track": True}, frame=2048, memory=2048)
    config["signal"]["sample_rate_hz"] = 1e5
    rng, beamformer = np.random.default_rng(13), rtbf.Beamformer.from_config(config)
    for i, target_deg in enumerate(np.linspace(0, 30, 190)):
        feed(beamformer, on_a_line(0, target_deg), -100 if i // 10 % 2 else 20, 1, rng)
    assert beamformer.status()["beams"][0]["azimuth_deg"] == pytest.approx(30, abs=1)


@pytest.mark.parametrize("name", ["line 10, alone", "circle 8"])
@pytest.mark.parametrize("snr_db", [-10, 0, 10])
def test_echoes_neither_save_a_jammer_nor_cancel_the_target(name, snr_db):
    scene, rng = SCENES[name], np.random.default_rng(14)
    direct, losses = steering(scene.positions, scene.target.azimuth_deg)[:, 0], []
    for _ in range(6):
        target = direct + 0.2 * complex_noise(direct.shape, rng)
        jammer = 30 * np.exp(2j * np.pi * rng.random(len(direct)))
        wanted = 10 ** (snr_db / 10) * np.outer(target, target.conj())
        unwanted = np.outer(jammer, jammer.conj()) + np.eye(len(direct))
        beamformer = make(scene, frame=2048, memory=8192)
        beamformer.process(draw(wanted + unwanted, 8192, rng))
        losses.append(loss_db(beamformer.weights[0, 0], wanted, unwanted))
    assert np.mean(losses) < 1.5


def test_a_target_too_weak_to_see_does_not_give_way_to_the_interferer_beside_its_spread():
    scene = SCENES["paper"]
    beamformer = make(scene, memory=512)
    assert feed(beamformer, scene, -30, 8, np.random.default_rng(15)) < 2.5
    assert "sector_widened" not in beamformer.events.counts
