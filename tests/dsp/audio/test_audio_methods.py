"""The textbook methods, the back ends and the certificate, in a stream."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg

import rtbf
from rtbf.dsp.audio import problem as problem_module
from rtbf.dsp.audio.stft import analysis_window
from rtbf.errors import SolverError
from rtbf.kernels.tiles import get, to_tiles, to_triangles
from rtbf.solvers.certificate import certify
from tests.dsp.audio.sounds import LINE, RATE, config_of, db, hiss, make, run, rushing, talker, wave
from tests.solvers.problems import known_optima

SHORT = {"frame_samples": 32, "hop_samples": 16}
WINDOW = {"window": "sliding", "memory_samples": 200 * 16}
PAPER = {"tuning": "paper"}


def jammed(seconds):
    return wave(hiss(seconds, 0), 20) + wave(hiss(seconds, 1, level=3), -40) + hiss(seconds, 2, 6, 0.1)


def sample_covariances(samples):
    frames = np.lib.stride_tricks.sliding_window_view(samples.astype(np.float32), 32, axis=0)[::16][-200:]
    spectra = np.fft.rfft(frames * analysis_window(32))
    return np.einsum("tik,tjk->kij", spectra, spectra.conj()) / 200


def textbook(beam, r, a):
    """Return the direction of the weights in one bin."""
    gamma = 0.1 * np.linalg.norm(r)
    match beam.get("method"):
        case "delay-and-sum":
            return a
        case "mvdr":
            return np.linalg.solve(r + beam.get("gamma", 0) * np.eye(6), a)
        case "closed-form":
            return scipy.linalg.eigh(np.outer(a, a.conj()) - 0.3 * 6 * np.eye(6), r + gamma * np.eye(6))[1][
                :, -1
            ]
    return rtbf.solve(r, a.conj()[None], gamma, 0.5 * np.sqrt(6)).weights


@pytest.mark.parametrize(
    ("beam", "tolerance"),
    [
        ({"method": "delay-and-sum"}, 1e-9),
        ({"method": "mvdr"}, 1e-6),
        ({"method": "mvdr", "gamma": 5.0}, 1e-6),
        ({"method": "closed-form"}, 1e-6),
        (PAPER, 1e-4),
        (PAPER | {"solver": "osqp"}, 0.01),
        (PAPER | {"solver": "cvxpy"}, 0.01),
    ],
    ids=str,
)
def test_each_bin_has_the_textbook_weights_at_unit_gain(beam, tolerance):
    samples, beamformer = jammed(0.25), make(beam, signal=SHORT, covariance=WINDOW)
    beamformer.refresh_every = 1000
    beamformer.process(samples[:-160])
    beamformer.refresh_every = 1
    beamformer.process(samples[-160:])
    looks = np.exp(
        2j * np.pi * np.outer(np.fft.rfftfreq(32, 1 / RATE), LINE[:, 1]) * np.sin(np.radians(20)) / 343
    )
    for r, a, weights in zip(sample_covariances(samples), looks, beamformer.weights[0], strict=True):
        expected = textbook(beam, r, a)
        np.testing.assert_allclose(weights, expected / np.vdot(a, expected), atol=tolerance)
    assert "solver_failures" not in beamformer.events.counts


@pytest.mark.parametrize("solver", ["osqp", "cvxpy"])
def test_the_default_tuning_runs_on_a_general_solver(solver):
    sound = talker(0.4, 1)
    samples = wave(sound, 20) + wave(talker(0.4, 2), -40) + hiss(0.4, 2, 6, 0.03)
    beamformer = make({}, {"solver": solver}, signal={"frame_samples": 64, "hop_samples": 32})
    native, general = (db(out - sound) for out in run(beamformer, samples))
    assert general < min(native + 3, db(samples[:, 0] - sound) - 3)
    assert "solver_failures" not in beamformer.events.counts


def test_a_failing_solver_is_counted_and_the_last_weights_stay(monkeypatch):
    beamformer = make(PAPER | {"solver": "osqp"}, signal=SHORT)
    start = beamformer.weights
    beamformer.process(jammed(0.02))
    good = beamformer.weights

    def fail(*_):
        raise SolverError("out of iterations")

    monkeypatch.setattr("rtbf.solvers.backends.GeneralStep.__call__", fail)
    assert np.isfinite(beamformer.process(jammed(0.01))).all()
    assert not np.allclose(good, start)
    np.testing.assert_array_equal(beamformer.weights, good)
    assert beamformer.events.counts["solver_failures"] == 10 * problem_module._GENERAL_BINS_A_STEP


@pytest.mark.parametrize("beam", [PAPER | {"spread_deg": 8}, {}], ids=str)
def test_one_step_a_frame_is_certified_to_be_at_the_optimum(beam):
    samples = wave(talker(6, 1), 20) + wave(talker(6, 2), -40) + hiss(6, 2, 6, 0.03)
    beamformer = make(beam, beam | {"certify": False})
    beamformer.process(samples)
    certified, uncertified = beamformer.status()["beams"]
    assert 0 <= certified["gap_db"] < 0.05
    assert uncertified["gap_db"] is None
    assert beamformer.events.counts["certificates"] == pytest.approx(
        375 / (1 if beam else 2) / problem_module._STEPS_A_CERTIFICATE, abs=2
    )


@pytest.mark.parametrize("certifies", [False, True])
def test_only_the_certificate_gets_every_bin_out_of_a_trap(certifies):
    r, q, gamma, eta, _ = max(
        known_optima().values(), key=lambda case: rtbf.solve(*case[:4], certify=False).objective / case[4]
    )
    positions, signal = np.outer(np.arange(len(r)), [0, 0.04, 0]), q.conj().T @ q
    beamformer = make(PAPER | {"certify": certifies}, positions=positions, signal={"frame_samples": 16})
    problem = beamformer._engine._beams[0].method._problem
    problem.covariance[...], problem.signal[...] = (to_triangles(np.array([m] * 9)) for m in (r, signal))
    problem.gamma[...], problem.eta[...] = gamma, eta
    problem.weights[...] = to_tiles(np.array([rtbf.solve(r, q, gamma, eta, certify=False).weights] * 9))
    for _ in range(9 * problem_module._STEPS_A_CERTIFICATE):
        problem.step(rtbf.kernels.threads.run_in_turn)
    gaps_db = [
        certify(r + gamma * np.eye(len(r)), signal, eta, get(problem.weights, k)).gap_db for k in range(9)
    ]
    assert max(gaps_db) < 0.01 if certifies else min(gaps_db) > 3
    assert beamformer.events.counts.get("traps_escaped", 0) == 9 * certifies


def test_an_eta_that_leaves_no_feasible_point_is_lowered_and_reported(caplog):
    beamformer = make(PAPER | {"spread_deg": 30, "eta": 1.6})
    (out,) = run(beamformer, wave(rushing(1, 0), 20))
    assert 0 < beamformer.status()["beams"][0]["capped_bins"] < 513
    assert "leaves no feasible point" in caplog.text
    assert abs(db(out)) < 6


@pytest.mark.parametrize("beam", [{}, PAPER, {"method": "mvdr"}], ids=str)
def test_a_beam_that_is_added_while_frozen_gets_weights_from_what_was_learned(beam):
    beamformer, jammer = make({"azimuth_deg": 60}), wave(rushing(2, 1), -40)
    beamformer.process(3 * jammer + hiss(2, 2, 6, 0.1))
    beamformer.frozen = True
    beamformer.reconfigure(config_of(beam, {"method": "delay-and-sum"}))
    adaptive, fixed = run(beamformer, jammer)[:, 2000:-2000]
    assert db(adaptive) < db(fixed) - 6


@pytest.mark.parametrize("beams", [[{}], [PAPER], [{}, {"azimuth_deg": -40}, PAPER]], ids=str)
def test_threads_do_not_change_the_output(beams, monkeypatch):
    monkeypatch.setattr("rtbf.dsp.audio.problem._LEAST_WORK_A_THREAD", 1000)
    positions = np.outer(np.arange(16), [0, 0.02, 0])
    samples = wave(talker(0.5, 1), 20, positions) + hiss(0.5, 2, 16, 0.03)
    one, three = (run(make(*beams, positions=positions, signal={"threads": n}), samples) for n in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_the_spectrum_peaks_at_the_sources():
    beamformer, azimuth_deg = make(), np.arange(-90.0, 91)
    beamformer.process(jammed(1))
    power = beamformer.spectrum(azimuth_deg)
    assert azimuth_deg[:90][power[:90].argmax()] == pytest.approx(-40, abs=1)
    assert azimuth_deg[90:][power[90:].argmax()] == pytest.approx(20, abs=1)


NEVER_COMPILES = """
import numba.core.dispatcher
from tests.dsp.audio.sounds import *

make().compile_kernels()
numba.core.dispatcher.Dispatcher.compile = None
beams = {"track": True, "post_filter": True}, {"tuning": "paper"}, {"method": "closed-form"}, {"range_m": 0.2}
for window, sound in (("sliding", rushing(1.5, 0)), ("exponential", talker(1.5, 1))):
    samples = wave(sound, 25) + hiss(1.5, 2, 6, 0.03)
    samples[16000:, 0] = 0
    beamformer = make(*beams, signal={"threads": 2, "frame_samples": 256}, covariance={"window": window})
    run(beamformer, samples)
    beamformer.spectrum(np.arange(9.0))
"""


def test_nothing_is_compiled_after_compile_kernels(pytestconfig):
    subprocess.run([sys.executable, "-c", NEVER_COMPILES], check=True, cwd=pytestconfig.rootpath, timeout=900)
