"""Algorithm 1 across bins, beside the twin of the step for one problem."""

import numpy as np
import pytest

from rtbf.kernels.tiles import (
    REAL,
    from_tiles,
    from_triangles,
    get,
    put,
    to_tiles,
    to_triangles,
    zeros,
)
from rtbf.solvers.bins import algorithm
from tests.solvers.problems import Problem, gaussian, random_problem, twin_step

N_BINS = 21


def take_steps(problems, weights, n_steps=1, tolerance=1e-6, gamma=0.0):
    """Return the next weights, and the number of restarts."""
    weights, eta = to_tiles(np.array(weights)), to_tiles(np.array([p.eta for p in problems]), REAL)
    n_restarts = algorithm.step(
        to_triangles(np.array([p.loaded for p in problems])),
        zeros(len(eta), dtype=REAL) + gamma,
        to_triangles(np.array([p.signal for p in problems])),
        eta,
        to_tiles(np.array([p.top() for p in problems])),
        weights,
        zeros(len(eta), dtype=REAL),
        n_steps,
        tolerance,
        algorithm.workspace(weights.shape[1]),
    )
    return from_tiles(weights)[: len(problems)], n_restarts


def problems_of(n, n_bins=N_BINS):
    rng = np.random.default_rng(n)
    return [random_problem(rng, n, decades=5) for _ in range(n_bins)]


@pytest.mark.parametrize("n", [1, 2, 3, 8, 17])
def test_each_bin_takes_the_exact_step_at_any_units(n):
    problems = problems_of(n)
    stepped, n_restarts = take_steps(problems, [p.top() for p in problems], n_steps=2)
    for problem, weights in zip(problems, stepped, strict=True):
        twin = twin_step(problem, twin_step(problem, problem.top()))
        assert problem.objective(weights) == pytest.approx(problem.objective(twin), rel=1e-5, abs=0)
        assert problem.margin(weights) >= 1 - 1e-6
    assert n_restarts == 0


def test_the_tolerance_of_a_stream_costs_under_a_hundredth_of_a_decibel():
    problems = problems_of(8, 200)
    stepped, _ = take_steps(problems, [p.top() for p in problems], tolerance=0.05)
    excess = [
        p.objective(w) / p.objective(twin_step(p, p.top())) for p, w in zip(problems, stepped, strict=True)
    ]
    assert 10 * np.log10(np.percentile(excess, 95)) < 0.01


def test_gamma_loads_the_covariance():
    rng = np.random.default_rng(0)
    y, q = gaussian(rng, 4), gaussian(rng, 2, 4)
    bare = Problem(np.outer(y, y.conj()), q, 0.5)
    loaded = bare._replace(loaded=bare.loaded + 3 * np.eye(4))
    (weights,), _ = take_steps([bare], [bare.top()], gamma=3.0)
    assert loaded.objective(weights) == pytest.approx(loaded.objective(twin_step(loaded, bare.top())))
    np.testing.assert_allclose(
        algorithm.loaded_matrix(bare.loaded, 3.0), loaded.loaded / np.trace(loaded.loaded)
    )


def test_infeasible_weights_are_restarted_and_counted_and_leave_the_other_bins_alone():
    problems = problems_of(4)
    start = np.array([p.top() for p in problems])
    expected, _ = take_steps(problems, start)
    start[3], start[12] = 0, np.nan
    stepped, n_restarts = take_steps(problems, start)
    np.testing.assert_allclose(stepped, expected, rtol=1e-9)
    assert n_restarts == 2


def test_silence_gives_the_matched_filter():
    look = gaussian(np.random.default_rng(0), 5)
    (weights,), _ = take_steps([Problem(np.zeros((5, 5)), look.conj()[None], 0.3)], [look + 0.1])
    assert abs(np.vdot(weights, look)) == pytest.approx(np.linalg.norm(weights) * np.linalg.norm(look))


def test_weights_are_scaled_to_the_least_squares_estimate_at_a_sensor():
    rng = np.random.default_rng(0)
    signal = np.array([p.signal for p in problems_of(5)])
    weights, factor, before = gaussian(rng, N_BINS, 5), gaussian(rng, N_BINS), gaussian(rng, N_BINS, 5)
    product = np.einsum("kij,kj->ki", signal, weights)
    twin = weights * (factor * product[:, 2].conj() / np.sum(weights.conj() * product, axis=1))[:, None]
    weights[7], twin[7] = np.nan, before[7]
    applied = to_tiles(before)
    algorithm.match_reference(
        to_triangles(signal), to_tiles(weights), 2, to_tiles(factor), applied, algorithm.workspace(5)
    )
    np.testing.assert_allclose(from_tiles(applied)[:N_BINS], twin, rtol=1e-9)


def test_the_layout_loses_nothing():
    matrices = np.array([p.loaded for p in problems_of(3)])
    np.testing.assert_array_equal(from_triangles(to_triangles(matrices))[:N_BINS], matrices)
    vectors = matrices[:, 0].copy()
    tiled = to_tiles(vectors)
    put(tiled, 10, get(tiled, 19))
    vectors[10] = vectors[19]
    np.testing.assert_array_equal(from_tiles(tiled)[:N_BINS], vectors)
