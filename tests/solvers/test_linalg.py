import numpy as np
import pytest

from rtbf.solvers import linalg
from tests.solvers.problems import gaussian, hermitian, random_problem

SIZES = [1, 2, 7, 33]


@pytest.mark.parametrize("n", SIZES)
def test_products_and_solves_match_numpy(n):
    rng = np.random.default_rng(n)
    matrix, x, y = random_problem(rng, n, 3, 0).loaded, gaussian(rng, n), gaussian(rng, n)
    factor, out = np.zeros((n, n), complex), np.empty(n, complex)
    assert linalg.inner(x, y) == pytest.approx(np.vdot(x, y).real)
    assert linalg.trace(matrix) == pytest.approx(np.trace(matrix).real)
    assert linalg.quadratic(matrix, x, out) == pytest.approx(np.vdot(x, matrix @ x).real)
    np.testing.assert_allclose(out, matrix @ x)
    assert linalg.cholesky(matrix, 3.0, 0.1, factor) == n
    linalg.cholesky_solve(factor, x, out)
    np.testing.assert_allclose(out, np.linalg.solve(3 * matrix + 0.1 * np.eye(n), x))


@pytest.mark.parametrize("n", SIZES)
def test_the_backward_error_of_cholesky_is_within_its_stated_bound(n):
    matrix, factor = random_problem(np.random.default_rng(n), n, 12).loaded, np.zeros((n, n), complex)
    assert linalg.cholesky(matrix, 1.0, 0.0, factor) == n
    exact = factor.astype(np.clongdouble)
    np.fill_diagonal(exact, 1 / exact.diagonal())
    error = (exact @ exact.conj().T - matrix).astype(complex)
    assert np.linalg.norm(error, 2) < linalg.cholesky_error(n) * np.trace(matrix).real


@pytest.mark.parametrize(("last", "definite"), [(1e-12, True), (1e-17, False), (-1, False), (np.nan, False)])
def test_definite_means_by_more_than_rounding(last, definite):
    assert linalg.is_definite(np.diag([1, 1, last]).astype(complex), np.empty((3, 3), complex)) == definite


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("guess", [0, -1], ids=["orthogonal guess", "right guess"])
def test_top_eigenpair_is_the_largest_signed_one(n, guess):
    matrix = hermitian(gaussian(np.random.default_rng(n), n, n)) - 20 * np.eye(n)
    values, vectors = np.linalg.eigh(matrix)
    vector = vectors[:, guess].copy()
    shift = linalg.top_eigenpair(matrix, 1e-10, vector, np.empty((n, n), complex), np.empty(n, complex))
    assert -1e-13 < shift - values[-1] < 1.01e-10
    assert abs(np.vdot(vector, vectors[:, -1])) == pytest.approx(1, abs=1e-9)


def test_principal_direction_escapes_a_block_that_holds_the_strongest_sensor():
    signal = np.array([[3, 0, 0], [0, 2, 2j], [0, -2j, 2]])
    vector = np.empty(3, complex)
    linalg.principal_direction(signal, vector)
    assert np.vdot(vector, signal @ vector).real == pytest.approx(4, rel=1e-13)
