"""The paper's tuning, the methods for comparison, the general solvers and pattern constraints."""

import numpy as np
import pytest
import scipy.linalg

import rtbf
from rtbf.dsp.iq import steps
from rtbf.errors import ConfigError, SolverError
from tests.dsp.iq.helpers import TWO_JAMMERS, feed, gain_db, make, on_a_line, whole
from tools.iq_scenes import SCENES, Emitter, draw, line, steering

PAPER = SCENES["paper"]
PRESUMED = Emitter(34, 0, 6).covariance(line(10))


def sliding(scene, length, frame, **beam):
    config = scene.config(beam, frame, length)
    config["covariance"]["window"] = "sliding"
    return rtbf.Beamformer.from_config(config)


def covariance_of(samples):
    return samples.astype(complex).T @ samples.conj() / len(samples)


def excess_db(weights, covariance, signal=PRESUMED, gamma=None, eta=None):
    """Return how far the objective of (14) lies above that of a converged and certified solution."""
    gamma = 0.1 * np.linalg.norm(covariance) if gamma is None else gamma
    eta = 0.5 * np.sqrt(signal.trace().real) if eta is None else eta
    values, vectors = np.linalg.eigh(signal)
    q = (vectors * np.sqrt(values.clip(0))).conj().T
    margin = np.linalg.norm(q @ weights) - eta * np.linalg.norm(weights)
    objective = (
        np.vdot(weights, covariance @ weights).real + gamma * np.vdot(weights, weights).real
    ) / margin**2
    return 10 * np.log10(objective / rtbf.solve(covariance, q, gamma, eta).objective)


@pytest.mark.parametrize("snr_db", [-10, 10, 30])
def test_one_step_a_frame_keeps_up_with_a_moving_interferer(snr_db):
    rng = np.random.default_rng(0)
    beamformer = sliding(PAPER, 512, 64, tuning="paper", certify=False)
    seen, excesses = np.zeros((0, 10)), []
    for azimuth_deg in np.linspace(10, -40, 200):
        interferer = Emitter(azimuth_deg, 20, 10, density="uniform").covariance(line(10))
        samples = draw(PAPER.covariances(snr_db)[0] + interferer + np.eye(10), 64, rng)
        beamformer.process(samples)
        seen = np.concatenate([seen, samples])[-512:]
        excesses.append(excess_db(beamformer.weights[0, 0], covariance_of(seen)))
    assert max(excesses[8:]) < 0.05
    assert beamformer.events.counts == {}


@pytest.mark.parametrize("solver", ["native", "cvxpy", "osqp"])
def test_every_back_end_reaches_the_optimum_for_a_given_gamma_and_eta(solver):
    samples = draw(sum(PAPER.covariances(10)), 50, np.random.default_rng(1))
    beamformer = sliding(PAPER, 50, 50, tuning="paper", solver=solver, gamma=3, eta=0.7, steps_per_frame=20)
    beamformer.process(samples)
    assert abs(excess_db(beamformer.weights[0, 0], covariance_of(samples), gamma=3, eta=0.7)) < 1e-3


def test_the_textbook_methods_match_their_formulas():
    samples = draw(sum(TWO_JAMMERS.covariances(0)), 256, np.random.default_rng(2))
    covariance, look = covariance_of(samples), steering(line(10), 33)[:, 0]

    def weights(**beam):
        beamformer = sliding(TWO_JAMMERS, 256, 256, **beam)
        beamformer.process(samples)
        return beamformer.weights[0, 0]

    def distortionless(direction):
        return pytest.approx(direction / np.vdot(look, direction), abs=1e-6)

    loaded = covariance + 10 * np.eye(10)
    assert weights(method="delay-and-sum") == distortionless(look)
    assert weights(method="mvdr") == distortionless(np.linalg.solve(covariance, look))
    assert weights(method="mvdr", gamma=10) == distortionless(np.linalg.solve(loaded, look))
    principal = scipy.linalg.eigh(np.outer(look, look.conj()) - 2 * np.eye(10), loaded)[1][:, -1]
    assert weights(method="closed-form", gamma=10, epsilon=2) == distortionless(principal)


def test_an_infeasible_eta_is_capped_and_reported(caplog):
    scene = SCENES["line 64"]
    beamformer = make(scene, tuning="paper", spread_deg=6)
    feed(beamformer, scene, 0, 2, np.random.default_rng(3))
    assert beamformer.events.counts == {"eta_capped": 1}
    assert beamformer.status()["beams"][0]["capped_bins"] == 1
    assert "eta leaves no feasible point at 4" in caplog.text
    assert gain_db(beamformer, scene, 22) > gain_db(beamformer, scene, -20) + 40


def test_the_stream_escapes_a_local_optimum(tmp_path):
    """Two separate modes: the start lies in the stronger, and the optimum in the quieter."""
    # Rotating them gives the reference sensor a part in both.
    rotation = scipy.linalg.expm(np.diag([0.3, 0, 0], 1) - np.diag([0.3, 0, 0], -1))
    signal = rotation @ np.diag([2.2, 1.8, 0, 0]) @ rotation.T
    samples = np.diag([20, 2, 2, 2]).astype(np.complex64) @ rotation.T
    np.save(tmp_path / "signal.npy", signal)
    beam = {"tuning": "paper", "covariance_file": str(tmp_path / "signal.npy"), "gamma": 0, "eta": 1.2}
    excesses = {}
    for certify in False, True:
        beamformer = sliding(on_a_line(0, 0, n=4), 4, 4, certify=certify, **beam)
        for _ in range(15):
            beamformer.process(samples)
        excesses[certify] = excess_db(beamformer.weights[0, 0], covariance_of(samples), signal, 0, 1.2)
    assert excesses[False] > 10
    assert excesses[True] < 1e-3
    assert beamformer.events.counts == {"certificates": 1, "traps_escaped": 1}
    assert beamformer.status()["beams"][0]["gap_db"] == pytest.approx(excesses[False], abs=0.01)


def test_a_solver_failure_keeps_the_last_weights_and_is_counted(monkeypatch):
    rng, real_step, broken = np.random.default_rng(4), steps.make_step("cvxpy", 10), []

    def step(*problem):
        if broken:
            raise SolverError("out of order")
        return real_step(*problem)

    monkeypatch.setattr(steps, "make_step", lambda *_: step)
    beamformer = make(TWO_JAMMERS, solver="cvxpy")
    assert feed(beamformer, TWO_JAMMERS, 0, 4, rng) < 0.5
    good = beamformer.weights
    broken.append(True)
    feed(beamformer, TWO_JAMMERS, 0, 3, rng)
    assert np.array_equal(beamformer.weights, good)
    assert beamformer.events.counts["solver_failures"] == 3


@pytest.mark.parametrize("tuning", ["auto", "paper"])
@pytest.mark.parametrize("solver", ["cvxpy", "osqp"])
def test_a_constraint_holds_from_the_first_sample_and_between_its_directions(solver, tuning):
    scene = on_a_line(30, 30, Emitter(5, 30))
    constraint = [{"from_deg": -60, "to_deg": -20, "attenuation_db": 40}]
    beamformer = make(scene, solver=solver, tuning=tuning, constraint=constraint)
    for _ in range(3):
        assert (
            gain_db(beamformer, scene, np.linspace(-60, -20, 4001)).max()
            < gain_db(beamformer, scene, 30) - 40
        )
        loss = feed(beamformer, scene, 0, 20, np.random.default_rng(5))
    assert loss < (1 if tuning == "auto" else 12)
    assert beamformer.status()["beams"][0]["gap_db"] is None
    assert "solver_failures" not in beamformer.events.counts


def test_a_constrained_beam_refreshes_seldom_and_its_output_is_whole():
    scene = on_a_line(30, 30, Emitter(5, 30))
    constraint = [{"from_deg": -30, "to_deg": -30, "attenuation_db": 50}]
    beamformer, rng = make(scene, constraint=constraint, refresh_s=0.0256), np.random.default_rng(6)
    history = []
    for azimuth_deg in np.linspace(5, 10, 400):
        samples = draw(on_a_line(30, 30, Emitter(azimuth_deg, 30)).covariances(0)[1], 256, rng)
        assert len(beamformer.process(samples)) == 256
        history.append(beamformer.weights.tobytes())
    assert len(set(history[:10])) >= 3
    assert 3 <= len(set(history[130:])) <= 4


def test_a_constraint_that_cannot_be_met_is_refused_by_name():
    constraints = [
        {"name": "airport", "from_deg": -60, "to_deg": -40, "attenuation_db": 30},
        {"name": "next door", "from_deg": 25, "to_deg": 40, "attenuation_db": 40},
    ]
    with pytest.raises(ConfigError, match='"main": no weights meet the constraint "next door" while'):
        make(on_a_line(30, 30), constraint=constraints)


@pytest.mark.parametrize("window", ["exponential", "sliding"])
def test_threads_change_only_the_rounding(window):
    samples, outputs = draw(sum(SCENES["line 64"].covariances(0)), 3 * 4096 + 1, np.random.default_rng(7)), []
    for threads in 1, 2:
        config = SCENES["line 64"].config({"tuning": "paper"}, 4096, 8192)
        config["signal"]["threads"], config["covariance"]["window"] = threads, window
        config["beam"] *= 2
        outputs.append(whole(rtbf.Beamformer.from_config(config), samples))
    np.testing.assert_allclose(*outputs, atol=1e-4)
