import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import rtbf
from rtbf.solvers.algorithm import MAX_STEPS, algorithm_1
from rtbf.solvers.backends import SOLVERS, make_step
from rtbf.solvers.closed_form import closed_form_weights
from rtbf.solvers.potdc import LiftedProblem
from tests.solvers.problems import Problem, gaussian, known_optima, random_problem, unitary

KNOWN = known_optima()
R, Q, GAMMA, ETA, OPTIMUM = KNOWN["paper_snr10"]
PAPER = Problem(R + GAMMA * np.eye(10), Q, ETA)


def alignment(a, b):
    return abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)


def problems(seed, count=50):
    rng = np.random.default_rng(seed)
    return [(random_problem(rng, int(rng.integers(1, 13)), decades=5), rng) for _ in range(count)]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", [name for name in KNOWN if name != "n32"])
def test_known_optima(name, solver):
    r, q, gamma, eta, optimum = KNOWN[name]
    solution = rtbf.solve(r, q, gamma, eta, solver=solver)
    problem = Problem(r + gamma * np.eye(len(r)), q, eta)
    assert problem.margin(solution.weights) == pytest.approx(1, abs=1e-9)
    assert problem.objective(solution.weights) / optimum == pytest.approx(1, abs=1e-6)
    assert solution.objective == solution.history[-1]
    assert 1 - 1e-6 < solution.lower_bound / optimum < 1 + 1e-8
    assert np.all(np.diff(solution.history) <= 0)
    assert solution.restarted == name.startswith("trap")
    assert solution.converged
    assert solution.gap_db < 1e-5


def test_iterates_are_feasible_and_the_objective_never_rises():
    for problem, _ in problems(0):
        step, weights = make_step("native", len(problem.loaded)), problem.top()
        for _ in range(10):
            before = problem.objective(weights)
            weights = step(problem.loaded, problem.signal, problem.eta, weights)
            assert problem.margin(weights) == pytest.approx(1, abs=1e-8)
            assert problem.objective(weights) <= before * (1 + 1e-9)


def test_the_compiled_loop_matches_the_plain_one():
    for problem, _ in problems(1):
        start = problem.top() / problem.margin(problem.top())
        step = make_step("native", len(start))
        _, history = algorithm_1(step, problem.loaded, problem.signal, problem.eta, start, 1e-5)
        compiled = rtbf.solve(problem.loaded, problem.q, 0, problem.eta, start, 1e-5, certify=False).history
        # A last step that changes nothing but rounding is kept only if it happens to fall.
        assert abs(len(compiled) - len(history)) <= 1
        np.testing.assert_allclose(compiled[: len(history)], history[: len(compiled)], rtol=1e-6)


def test_proposition_ii_1_form_13_has_the_same_solution_rescaled():
    for problem, _ in problems(2, 8):
        v = rtbf.solve(problem.loaded, problem.q, 0, problem.eta, certify=False).objective
        direct = rtbf.solve(
            problem.loaded, problem.q, 0, problem.eta, method="inner-socp-13", solver="cvxpy", certify=False
        )
        w = direct.weights / np.sqrt(direct.objective)
        assert np.vdot(w, problem.loaded @ w).real == pytest.approx(1)
        assert problem.margin(w) * np.sqrt(v) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("r_unit", "q_unit"), [(1e-200, 1), (1e200, 1), (1e-250, 1e-180), (1e250, 1e180)])
def test_units_do_not_matter(r_unit, q_unit, solver):
    solution = rtbf.solve(R * r_unit, Q * q_unit, GAMMA * r_unit, ETA * q_unit, solver=solver)
    assert solution.objective / (r_unit / q_unit / q_unit) == pytest.approx(OPTIMUM, rel=1e-6)
    assert PAPER.margin(solution.weights * q_unit) == pytest.approx(1)


def test_a_unitary_change_of_basis_does_not_matter():
    for problem, rng in problems(3):
        u, v = unitary(rng, len(problem.loaded)), unitary(rng, len(problem.q))
        turned = rtbf.solve(u @ problem.loaded @ u.conj().T, v @ problem.q @ u.conj().T, 0, problem.eta)
        plain = rtbf.solve(problem.loaded, problem.q, 0, problem.eta)
        assert turned.objective / plain.objective == pytest.approx(1, abs=1e-6)
        assert problem.objective(u.conj().T @ turned.weights) / plain.objective == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_rank_one_with_eta_zero_is_loaded_mvdr(solver):
    steering = gaussian(np.random.default_rng(4), 10)
    mvdr = np.linalg.solve(PAPER.loaded, steering)
    solution = rtbf.solve(R, steering.conj()[None], GAMMA, 0, solver=solver)
    assert alignment(solution.weights, mvdr) == pytest.approx(1, abs=1e-9)
    assert solution.objective == pytest.approx(1 / np.vdot(steering, mvdr).real)


@pytest.mark.parametrize("name", ["paper_snr10", "rank_one", "trap2"])
def test_potdc_descends_to_where_algorithm_1_stops(name):
    *problem, _ = KNOWN[name]
    solution = rtbf.solve(*problem, method="potdc")
    assert np.all(np.diff(solution.history) <= 1e-7 * solution.objective)
    assert rtbf.solve(*problem, solution.weights, certify=False).objective / solution.objective > 1 - 1e-6
    assert solution.objective < solution.history[0]


def test_potdc_finds_a_vector_when_the_lifted_solution_has_higher_rank():
    solution = rtbf.solve(np.eye(3), np.diag([2, 2, 1]), 0, 1, w0=[1, 1j, 1], method="potdc")
    assert solution.objective == pytest.approx(1, rel=1e-6)


def test_the_sdp_bound_rises_to_the_optimum_with_more_parts():
    r, q, gamma, eta, optimum = KNOWN["trap2"]
    problem, weights = Problem(r + gamma * np.eye(2), q, eta), rtbf.solve(r, q, gamma, eta).weights
    coarse, fine = (
        LiftedProblem(2).lower_bound(problem.loaded, problem.signal, eta, weights, n) for n in (1, 100)
    )
    assert coarse < 0.9999 * fine
    assert 0.99999 < fine / optimum < 1 + 1e-6


def test_the_closed_form_takes_the_largest_signed_eigenvalue_of_each_problem():
    batch = [random_problem(np.random.default_rng(seed), 5, 4) for seed in range(6)]
    loaded, signal = np.array([p.loaded for p in batch]), np.array([p.signal for p in batch])
    epsilon = 0.9 * np.linalg.eigvalsh(signal)[:, -1]
    weights = closed_form_weights(
        loaded.reshape(2, 3, 5, 5), signal.reshape(2, 3, 5, 5), epsilon.reshape(2, 3)
    )
    for w, a, rs, e in zip(weights.reshape(6, 5), loaded, signal, epsilon, strict=True):
        assert alignment(w, scipy.linalg.eigh(rs - e * np.eye(5), a)[1][:, -1]) == pytest.approx(1)
    for broken in (-loaded, np.nan * loaded):
        with pytest.raises(rtbf.SolverError):
            closed_form_weights(broken, signal, 0.0)


@pytest.mark.parametrize("epsilon", [None, 3.0])
def test_the_closed_form_is_measured_against_the_bound_but_not_replaced(epsilon):
    solution = rtbf.solve(R, Q, GAMMA, ETA, method="closed-form", epsilon=epsilon)
    expected = closed_form_weights(
        PAPER.loaded, PAPER.signal, epsilon or ETA * (2 * np.linalg.norm(Q, 2) - ETA)
    )
    assert alignment(solution.weights, expected) == pytest.approx(1)
    assert solution.gap_db == pytest.approx(10 * np.log10(PAPER.objective(expected) / OPTIMUM), abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_w0_is_used_if_feasible_and_otherwise_replaced(solver):
    cold = rtbf.solve(R, Q, GAMMA, ETA)
    warm = rtbf.solve(R, Q, GAMMA, ETA, 1e-200 * cold.weights, solver=solver)
    assert warm.history[0] == pytest.approx(OPTIMUM)
    assert not cold.w0_replaced
    assert not warm.w0_replaced
    for w0 in np.zeros(10), np.linalg.svd(Q)[2][-1].conj():
        replaced = rtbf.solve(R, Q, GAMMA, ETA, w0, solver=solver)
        assert replaced.w0_replaced
        assert replaced.objective == pytest.approx(OPTIMUM)


def test_a_run_that_hits_the_step_limit_says_so_and_the_certificate_finishes_it():
    problem = np.eye(2), np.diag([1, 0.9995]), 0, 0.5, [1, 1]
    slow = rtbf.solve(*problem, certify=False)
    assert (slow.converged, len(slow.history)) == (False, MAX_STEPS + 1)
    assert rtbf.solve(*problem).objective == pytest.approx(4, rel=1e-7)


def test_any_array_type_is_taken_and_left_unchanged():
    r, q = np.asfortranarray(R.astype(np.complex64)), Q.copy()
    r.flags.writeable = q.flags.writeable = False
    assert rtbf.solve(r, q, np.float32(GAMMA), np.array(ETA)).objective == pytest.approx(OPTIMUM, rel=1e-5)
    assert rtbf.solve([[0, 0], [0, 0]], [[3, 4]], 1, 4).objective == pytest.approx(1)


@pytest.mark.parametrize("solver", ["native", "osqp"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"R": R[:3]}, r"R must be a square matrix, got shape \(3, 10\)"),
        ({"R": np.zeros((0, 0))}, "R must be a square"),
        ({"R": [[1, 2], [3]]}, "R must be an array of numbers"),
        ({"R": np.triu(R)}, "R is not Hermitian"),
        ({"R": R + 1j * np.eye(10)}, "R is not Hermitian"),
        ({"R": R * np.r_[np.ones(9), np.nan]}, "R is not finite"),
        ({"R": np.ones((10, 10)), "gamma": 0}, "singular.*raise gamma"),
        ({"R": -R}, "not positive definite"),
        ({"Q": Q[0]}, r"Q must have shape \(M, 10\)"),
        ({"Q": Q[:, :9]}, r"Q must have shape \(M, 10\)"),
        ({"Q": Q + np.inf}, "Q is not finite"),
        ({"Q": 0 * Q}, "Q is zero"),
        ({"Q": 1e-170 * Q, "eta": 0}, "beyond the range"),
        ({"gamma": -1}, "gamma must be finite and not negative, got -1"),
        ({"gamma": "1"}, "gamma must be a real number"),
        ({"eta": np.nan}, "eta must be finite"),
        ({"eta": 3}, "eta = 3 is too large.*below 2.5852678"),
        ({"xi": -1}, "xi must be"),
        ({"w0": np.ones(9)}, r"w0 must have shape \(10,\)"),
        ({"w0": np.full(10, np.nan)}, "w0 is not finite"),
        ({"method": "socp"}, "method must be one of inner-socp"),
        ({"solver": "scs"}, "solver must be one of native, cvxpy, osqp"),
        ({"method": "potdc", "solver": "osqp"}, "solver must be one of native, cvxpy for potdc"),
        ({"epsilon": 1}, "epsilon belongs to"),
        ({"method": "closed-form", "epsilon": 0, "eta": 2.58}, "lower eta"),
    ],
)
def test_bad_input_names_its_cause(change, message, solver):
    with pytest.raises(ValueError, match=message):
        rtbf.solve(**{"R": R, "Q": Q, "gamma": GAMMA, "eta": ETA, "solver": solver} | change)


@pytest.mark.parametrize("q", [Q, 2 * np.eye(10)])
def test_the_eta_that_the_error_suggests_works(q):
    limit = np.linalg.norm(q, 2)
    with pytest.raises(ValueError, match="too large") as refusal:
        rtbf.solve(R, q, GAMMA, limit)
    eta = float(re.findall(r"[\d.]+$", str(refusal.value))[0])
    assert eta > 0.9999 * limit
    assert rtbf.solve(R, q, GAMMA, eta).gap_db < 1e-5


def test_a_solver_failure_is_an_error(monkeypatch):
    solve = cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda self, **options: solve(self, max_iter=1, **options))
    with pytest.raises(rtbf.SolverError, match="Clarabel"):
        rtbf.solve(R, Q, GAMMA, ETA, solver="cvxpy")
