"""One contract for step (19) on every back end, and what the native kernel adds to it."""

import cvxpy as cp
import numpy as np
import pytest

from rtbf.errors import SolverError
from rtbf.solvers import qp_step
from rtbf.solvers.backends import SOLVERS, make_step
from rtbf.solvers.warm import FAILED, RESTARTED, STEPPED, warm_steps
from tests.solvers.problems import Problem, gaussian, random_problem, twin_step

UNUSABLE = {"zero": [0, 0, 0], "nan": [1, np.nan, 0], "inf": [np.inf, 0, 0], "infeasible": [0, 0, 1]}
SMALL = Problem(np.diag([3, 1, 2]).astype(complex), np.array([[2, 1j, 0], [0, 1, 0.1]]), 0.5)
BROKEN = {
    "eta too large": SMALL._replace(eta=3.0),
    "no signal": SMALL._replace(q=0 * SMALL.q),
    "signal not finite": SMALL._replace(q=np.nan * SMALL.q),
    "zero": SMALL._replace(loaded=0 * SMALL.loaded),
    "negative": SMALL._replace(loaded=-SMALL.loaded),
    "indefinite": SMALL._replace(loaded=np.diag([3, -2, 2]).astype(complex)),
    "not finite": SMALL._replace(loaded=np.diag([3, np.nan, 2]).astype(complex)),
}


def test_the_native_step_matches_its_twin_from_any_mu():
    rng = np.random.default_rng(0)
    for _ in range(300):
        problem = random_problem(rng)
        weights = problem.top().copy()
        _, _, mu = warm_steps(problem.loaded, problem.signal, problem.eta, weights, 0.0, 1)
        expected = twin_step(problem, weights)
        guess = rng.choice([0, mu, mu * 10 ** rng.uniform(-9, 9), np.nan, np.inf, -1])
        status, objective, _ = warm_steps(problem.loaded, problem.signal, problem.eta, weights, guess, 1)
        assert status == STEPPED
        assert objective == pytest.approx(problem.objective(expected), rel=1e-6, abs=0)
        assert np.linalg.norm(weights - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("seed", range(6))
def test_the_native_step_matches_the_socp_as_the_paper_writes_it(seed):
    rng = np.random.default_rng(seed)
    root, q = gaussian(rng, 8, 6), gaussian(rng, 1 + seed, 6)
    problem = Problem(root.conj().T @ root, q, 0.15 * seed * np.linalg.norm(q, 2))
    weights = problem.top().copy()
    w, t = cp.Variable(6, complex=True), cp.Variable()
    linearised = cp.real((q @ weights).conj() @ q @ w) / np.linalg.norm(q @ weights)
    socp = cp.Problem(
        cp.Minimize(cp.sum_squares(root @ w)), [t - 1 >= problem.eta * cp.norm(w), linearised >= t]
    )
    socp.solve(solver="CLARABEL")
    warm_steps(problem.loaded, problem.signal, problem.eta, weights, 0.0, 1)
    np.testing.assert_allclose(
        weights, w.value / problem.margin(w.value), atol=1e-4 * np.linalg.norm(weights)
    )


def test_several_steps_equal_one_step_several_times():
    weights, expected = SMALL.top().copy(), SMALL.top()
    for _ in range(3):
        expected = twin_step(SMALL, expected)
    warm_steps(SMALL.loaded, SMALL.signal, SMALL.eta, weights, 0.0, 3)
    np.testing.assert_allclose(weights, expected, atol=1e-7)


@pytest.mark.parametrize("start", UNUSABLE.values(), ids=UNUSABLE)
def test_the_kernel_reports_a_restart(start):
    assert warm_steps(SMALL.loaded, SMALL.signal, 0.5, np.array(start, complex), 0.0, 1)[0] == RESTARTED


@pytest.mark.parametrize("problem", BROKEN.values(), ids=BROKEN)
def test_a_failed_kernel_leaves_the_weights_alone(problem):
    weights = SMALL.top().copy()
    assert warm_steps(problem.loaded, problem.signal, problem.eta, weights, 1.0, 2) == (FAILED, np.inf, 0)
    np.testing.assert_array_equal(weights, SMALL.top())


@pytest.mark.parametrize("solver", SOLVERS)
class TestEveryBackEnd:
    def test_one_step_serves_unrelated_problems_in_any_units(self, solver):
        rng, step = np.random.default_rng(1), make_step(solver, 5)
        for _ in range(30):
            problem = random_problem(rng, 5, decades=4)
            start = problem.top() * 10 ** rng.uniform(-20, 20)
            weights = step(problem.loaded, problem.signal, problem.eta, start)
            assert problem.margin(weights) == pytest.approx(1)
            assert problem.objective(weights) / problem.objective(twin_step(problem, start)) < 1 + 1e-3

    def test_unusable_weights_restart_from_the_top_eigenvector(self, solver):
        step, expected = make_step(solver, 3), SMALL.objective(twin_step(SMALL, SMALL.top()))
        for start in UNUSABLE.values():
            weights = step(SMALL.loaded, SMALL.signal, SMALL.eta, np.array(start, complex))
            assert SMALL.objective(weights) == pytest.approx(expected, rel=1e-4)

    def test_a_broken_problem_raises_and_spoils_nothing(self, solver):
        step = make_step(solver, 3)
        for problem in BROKEN.values():
            with pytest.raises(SolverError):
                step(problem.loaded, problem.signal, problem.eta, SMALL.top())
        weights = step(SMALL.loaded, SMALL.signal, SMALL.eta, SMALL.top())
        np.testing.assert_allclose(weights, twin_step(SMALL, SMALL.top()), atol=1e-4)


def test_osqp_running_out_of_programs_is_an_error(monkeypatch):
    monkeypatch.setattr(qp_step, "_MAX_PROGRAMS", 1)
    with pytest.raises(SolverError, match="did not settle"):
        make_step("osqp", 3)(SMALL.loaded, SMALL.signal, SMALL.eta, SMALL.top())
