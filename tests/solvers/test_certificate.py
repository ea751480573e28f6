import numpy as np
import pytest

import rtbf
from rtbf.solvers.certificate import certify, chord_peak
from tests.solvers.problems import Problem, gaussian, known_optima, random_problem, twin_optimum

TRAPS = {name: case for name, case in known_optima().items() if name.startswith("trap")}


def test_a_thousand_random_problems_end_within_a_millionth_of_their_bound():
    rng = np.random.default_rng(0)
    for _ in range(1000):
        problem = random_problem(rng)
        solution = rtbf.solve(problem.loaded, problem.q, 0, problem.eta)
        assert 0 < problem.objective(solution.weights) / solution.lower_bound - 1 < 1e-6


def test_the_bound_matches_a_scan_of_the_generalised_eigenvalue():
    rng = np.random.default_rng(1)
    for _ in range(40):
        problem = random_problem(rng, int(rng.integers(1, 9)), decades=5, units=3)
        certificate = certify(problem.loaded, problem.signal, problem.eta, np.zeros(len(problem.loaded)))
        assert 0 < twin_optimum(problem) / certificate.lower_bound - 1 < 1e-6
        assert problem.margin(certificate.weights) == pytest.approx(1)
        assert problem.objective(certificate.weights) / certificate.lower_bound < 1 + 1e-6
        assert certificate.objective == certificate.gap_db == np.inf


@pytest.mark.parametrize("decades", [3, 10, 12])
def test_no_feasible_point_beats_the_bound_even_where_rounding_matters(decades):
    rng = np.random.default_rng(decades)
    for _ in range(100):
        problem = random_problem(rng, int(rng.integers(2, 7)), decades)
        solution = rtbf.solve(problem.loaded, problem.q, 0, problem.eta, xi=0)
        best = solution.weights
        nudges = gaussian(rng, 200, len(best)) * np.r_[0, np.logspace(-10, 1, 199)][:, None]
        points = (best + nudges * np.linalg.norm(best)).astype(np.clongdouble)
        margins = np.linalg.norm(points @ problem.q.T, axis=1) - problem.eta * np.linalg.norm(points, axis=1)
        powers = np.sum(points.conj() * (points @ problem.loaded.T), axis=1).real
        assert np.all(powers[margins > 0] >= solution.lower_bound * margins[margins > 0] ** 2)


@pytest.mark.parametrize("case", TRAPS.values(), ids=TRAPS)
def test_a_trap_is_measured_and_escaped(case):
    r, q, gamma, eta, optimum = case
    trapped = rtbf.solve(r, q, gamma, eta, certify=False)
    assert trapped.objective > 1.01 * optimum
    assert (trapped.lower_bound, trapped.gap_db, trapped.restarted) == (None, None, False)
    problem, weights = Problem(r + gamma * np.eye(len(r)), q, eta), 7 * trapped.weights
    certificate = certify(problem.loaded, problem.signal, eta, weights)
    np.testing.assert_array_equal(weights, 7 * trapped.weights)
    assert certificate.gap_db == pytest.approx(10 * np.log10(trapped.objective / optimum), abs=1e-5)
    assert problem.objective(certificate.weights) == pytest.approx(optimum, rel=1e-7)


def test_repeated_eigenvalues_and_a_continuum_of_optima():
    identity = np.eye(6, dtype=complex)
    assert certify(2 * identity, identity, 0.5, np.ones(6)).lower_bound == pytest.approx(8, rel=1e-7)
    # Each axis alone reaches an objective of 1, so the search meets six peaks of equal height.
    gains = np.arange(2.0, 8)
    assert certify(
        identity * (gains - 1) ** 2, identity * gains**2, 1, np.ones(6)
    ).lower_bound == pytest.approx(
        twin_optimum(Problem(identity * (gains - 1) ** 2, identity * gains, 1)), rel=1e-7
    )


def test_chord_peak_matches_a_grid():
    rng = np.random.default_rng(2)
    for _ in range(200):
        (t0, t1), (u0, u1), eta = np.sort(rng.random(2)), rng.uniform(-1, 3, 2), rng.random()
        t, u = np.linspace(t0, t1, 20001), np.linspace(u0, u1, 20001)
        highest = np.max(np.where(u > eta**2, t * (1 - eta**2 / u), 0))
        assert -1e-15 < chord_peak(t0, u0, t1, u1, eta)[0] - highest < 1e-4


@pytest.mark.parametrize(
    ("diagonal", "eta"),
    [([1, 1], 1.0), ([1, 0], 0.1), ([1, -1e-3], 0.1), ([1, np.nan], 0.1), ([1, 1], np.nan)],
)
def test_no_certificate_for_a_broken_problem(diagonal, eta):
    with pytest.raises(rtbf.SolverError, match="no certificate"):
        certify(np.diag(diagonal), np.diag([1, 0]), eta, np.array([1, 0]))
