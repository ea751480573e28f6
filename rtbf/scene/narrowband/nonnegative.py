"""Least squares with non-negative powers, for a covariance made of rays."""

import math

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.types import IntArray, RealArray

_RIDGE = 1e-9


@kernel
def fit_powers(
    real: RealArray, imag: RealArray, nuisance: RealArray, target: RealArray, tolerance: float, most: int
) -> RealArray:
    """Minimise ``p^T G p / 2 - target^T p`` over ``p >= 0``, by Lawson and Hanson's active set.

    ``G[i, j] = |b_i^H b_j|^2 - nuisance_i . nuisance_j``. Only the columns of G that enter the active
    set are ever formed, so a fine grid costs little more than a coarse one.

    Parameters
    ----------
    real, imag : (n_sensors, n_rays)
        The parts of the rays b, of unit norm.
    nuisance : (n_nuisance, n_rays)
        What other, unconstrained parameters explain of each ray.
    target : (n_rays,)
    tolerance
        A ray whose gradient is below this is not worth adding.
    most
        At most this many rays are active, and at most four times as many are tried.
    """
    n_rays = target.size
    columns, factor = np.empty((most, n_rays)), np.empty((most, most))
    chosen, trial = np.empty(most, np.int64), np.empty(most)
    powers, gradient, spare = np.zeros(n_rays), np.empty(n_rays), np.empty(n_rays)
    # A plain 0 has a type of its own, for which numba would compile the callees a second time.
    n_active = int(np.intp(0))
    for _ in range(4 * most):
        for k in range(n_rays):
            gradient[k] = target[k]
        for i in range(n_active):
            power = powers[chosen[i]]
            for k in range(n_rays):
                gradient[k] -= power * columns[i, k]
        best, steepest = int(np.intp(-1)), tolerance
        for k in range(n_rays):
            if gradient[k] > steepest and powers[k] == 0:
                best, steepest = k, gradient[k]
        if best < 0 or n_active == most:
            break
        _gram_column(real, imag, nuisance, best, columns[n_active], spare)
        chosen[n_active] = best
        n_factored, n_active = n_active, n_active + 1

        # Walk towards the unconstrained solution, dropping each ray whose power reaches zero on the way.
        while n_active:
            _solve_active(columns, chosen[:n_active], target, n_factored, factor, trial)
            stride, blocker = 1.0, -1
            for i in range(n_active):
                power = powers[chosen[i]]
                if trial[i] <= 0 and power <= stride * (power - trial[i]):
                    stride, blocker = power / (power - trial[i] + 1e-300), i
            for i in range(n_active):
                powers[chosen[i]] += stride * (trial[i] - powers[chosen[i]])
            if blocker < 0:
                break
            powers[chosen[blocker]] = 0.0
            n_factored, n_active = blocker, n_active - 1
            chosen[blocker] = chosen[n_active]
            for k in range(n_rays):
                columns[blocker, k] = columns[n_active, k]
    return powers


@kernel
def _gram_column(
    real: RealArray, imag: RealArray, nuisance: RealArray, ray: int, out: RealArray, spare: RealArray
) -> None:
    for k in range(out.size):
        out[k] = spare[k] = 0.0
    for n in range(len(real)):
        x, y = real[n, ray], imag[n, ray]
        for k in range(out.size):
            out[k] += x * real[n, k] + y * imag[n, k]
            spare[k] += x * imag[n, k] - y * real[n, k]
    for k in range(out.size):
        out[k] = out[k] * out[k] + spare[k] * spare[k]
    for n in range(len(nuisance)):
        x = nuisance[n, ray]
        for k in range(out.size):
            out[k] -= x * nuisance[n, k]


@kernel
def _solve_active(
    columns: RealArray,
    chosen: IntArray,
    target: RealArray,
    n_factored: int,
    factor: RealArray,
    out: RealArray,
) -> None:
    """Extend a Cholesky factor, whose first `n_factored` rows still hold, and solve with it."""
    n = chosen.size
    for i in range(n_factored, n):
        for j in range(i + 1):
            rest = columns[i, chosen[j]]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = rest / factor[j, j] if j < i else math.sqrt(max(rest, 0.0) + _RIDGE)
    for i in range(n):
        rest = target[chosen[i]]
        for k in range(i):
            rest -= factor[i, k] * out[k]
        out[i] = rest / factor[i, i]
    for i in range(n - 1, -1, -1):
        out[i] /= factor[i, i]
        for k in range(i):
            out[k] -= factor[i, k] * out[i]
