import cvxpy as cp
import numpy as np
import pytest

from rtbf.errors import SolverError
from rtbf.solvers.backends import make_step, unmet_constraints
from rtbf.solvers.pattern import PatternMask
from tests.solvers.problems import Problem

N = 8
each_solver = pytest.mark.parametrize("solver", ["cvxpy", "osqp"])


def steering(azimuth_deg):
    return np.exp(1j * np.pi * np.multiply.outer(np.sin(np.radians(azimuth_deg)), np.arange(N)))


def mask_of(**spans):
    """Each span is (from_deg, to_deg, attenuation_db), relative to a look at 30 degrees."""
    rows = [
        (name, a, 10 ** (-db / 20)) for name, (*ends, db) in spans.items() for a in np.linspace(*ends, 81)
    ]
    names, azimuths, limits = zip(*rows, strict=True)
    return PatternMask(steering(30), steering(azimuths), np.array(limits), names)


def scene(target_deg=(30,), jammer_deg=0, eta_fraction=0.3):
    jammer, q = steering(jammer_deg), steering(target_deg).conj()
    return Problem(np.eye(N) + 100 * np.outer(jammer, jammer.conj()), q, eta_fraction * np.linalg.norm(q, 2))


def run(step, problem, weights, n_steps=1):
    for _ in range(n_steps):
        weights = step(problem.loaded, problem.signal, problem.eta, weights)
    return weights


def worst_db(weights, from_deg, to_deg):
    responses = np.abs(steering(np.linspace(from_deg, to_deg, 81)) @ weights.conj())
    return 20 * np.log10(responses.max() / abs(np.vdot(weights, steering(30))))


@each_solver
def test_a_point_source_reaches_the_optimum_of_the_whole_convex_problem(solver):
    problem, mask = scene(), mask_of(left=(-60, -20, 40))
    w = cp.Variable(N, complex=True)
    gain = cp.real(mask.look.conj() @ w)
    whole = cp.Problem(
        cp.Minimize(cp.sum_squares(np.linalg.cholesky(problem.loaded).conj().T @ w)),
        [gain - problem.eta * cp.norm(w) >= 1, cp.abs(mask.directions.conj() @ w) <= 0.01 * gain],
    )
    whole.solve(solver="CLARABEL")
    weights = run(make_step(solver, N, mask), problem, np.zeros(N))
    assert -40.1 < worst_db(weights, -60, -20) <= -40
    assert 1 - 1e-6 < problem.objective(weights) / whole.value < 1.005


@each_solver
def test_the_limits_hold_at_every_step_while_a_jammer_moves_and_units_change(solver):
    step, weights = make_step(solver, N, mask_of(left=(-60, -20, 45), right=(60, 90, 20))), np.zeros(N)
    for k, jammer_deg in enumerate(np.linspace(-30, 15, 8)):
        problem = scene((27, 30, 33), jammer_deg)
        problem = problem._replace(loaded=problem.loaded * 1e12 ** (k % 3 - 1))
        before, weights = problem.objective(weights), run(step, problem, weights * np.exp(1j * k))
        assert worst_db(weights, -60, -20) <= -45
        assert worst_db(weights, 60, 90) <= -20
        assert problem.margin(weights) == pytest.approx(1)
        assert problem.objective(weights) <= 1.001 * before


@each_solver
def test_a_start_is_found_when_the_top_eigenvector_lies_in_the_masked_sector(solver):
    problem, mask = scene((30, -40, -40, -40), eta_fraction=0.4), mask_of(left=(-60, -20, 40))
    assert unmet_constraints(problem.signal, problem.eta, mask) == []
    weights = run(make_step(solver, N, mask), problem, problem.top())
    assert worst_db(weights, -60, -20) <= -40
    assert problem.margin(weights) == pytest.approx(1)


@pytest.mark.parametrize(
    ("spans", "eta_fraction", "at_fault"),
    [
        ({"easy": (-60, -20, 30), "on the target": (25, 35, 3)}, 0.0, ["on the target"]),
        ({"too close": (-10, 24, 40)}, 0.5, ["too close"]),
        ({"below": (15, 20, 25), "easy": (-60, -55, 10), "above": (41, 47, 25)}, 0.6, ["below", "above"]),
    ],
)
def test_constraints_that_cannot_be_met_are_named(spans, eta_fraction, at_fault):
    problem, mask = scene(eta_fraction=eta_fraction), mask_of(**spans)
    assert unmet_constraints(problem.signal, problem.eta, mask) == at_fault
    with pytest.raises(SolverError, match="no weights meet"):
        run(make_step("osqp", N, mask), problem, problem.top())


def test_a_null_in_the_look_direction_does_not_count_as_meeting_the_mask():
    problem = scene((10, 30, 50), eta_fraction=0.1)
    assert unmet_constraints(problem.signal, problem.eta, mask_of(look=(30, 30, 10))) == ["look"]


def test_the_native_step_refuses_a_mask():
    with pytest.raises(ValueError, match="cvxpy or osqp"):
        make_step("native", N, mask_of(left=(-60, -20, 40)))
