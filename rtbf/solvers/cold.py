"""A whole solve in one compiled call. At ten sensors, one NumPy call for a check costs as much as a step."""

import math

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.solvers.algorithm import MAX_STEPS
from rtbf.solvers.certificate import branch_and_bound
from rtbf.solvers.linalg import EPSILON, is_definite, principal_direction, quadratic, rescale, trace
from rtbf.solvers.warm import secular_step, unit_margin
from rtbf.types import ComplexArray, RealArray

KEPT, REPLACED, NOT_FINITE, NOT_HERMITIAN, SINGULAR, INFEASIBLE, BROKE_DOWN = range(7)
"""What became of the start, or why there is no solution."""

RESTART_GAIN = 1e-7
"""Algorithm 1 restarts from the certificate's weights if they are better by this fraction."""

# Loose enough for a covariance that was accumulated in single precision.
_ASYMMETRY = 1e-5


@kernel
def prepare(
    covariance: ComplexArray,
    q: ComplexArray,
    gamma: float,
    eta: float,
    loaded: ComplexArray,
    signal: ComplexArray,
    weights: ComplexArray,
) -> tuple[int, float]:
    """Check the problem, fill in `loaded` and `signal`, and make `weights` a tight start.

    Returns a status and the power of two by which Q was multiplied, to keep its squares in range. The
    caller multiplies eta by it, and later the weights by it and each objective by its square.
    """
    n = len(covariance)
    largest, asymmetry, largest_q, poison = 0.0, 0.0, 0.0, 0.0
    for i in range(n):
        for j in range(n):
            entry, mirror = covariance[i, j], covariance[j, i].conjugate()
            poison += abs(entry.real) + abs(entry.imag)
            largest = max(largest, abs(entry.real) + abs(entry.imag))
            asymmetry = max(asymmetry, abs(entry.real - mirror.real) + abs(entry.imag - mirror.imag))
            loaded[i, j] = complex(0.5 * (entry.real + mirror.real), 0.5 * (entry.imag + mirror.imag))
            signal[i, j] = 0.0
        loaded[i, i] += gamma
    for k in range(len(q)):
        for i in range(n):
            poison += abs(q[k, i].real) + abs(q[k, i].imag)
            largest_q = max(largest_q, abs(q[k, i].real) + abs(q[k, i].imag))
    if not poison < math.inf:
        return NOT_FINITE, 1.0
    if asymmetry > _ASYMMETRY * largest:
        return NOT_HERMITIAN, 1.0
    if not is_definite(loaded, np.empty((n, n), np.complex128)):
        return SINGULAR, 1.0

    scale = math.ldexp(1.0, -math.frexp(largest_q)[1])
    row = np.empty(n, np.complex128)
    for k in range(len(q)):
        rescale(q[k], scale, row)
        for i in range(n):
            for j in range(i + 1):
                signal[i, j] += row[i].conjugate() * row[j]
    for i in range(n):
        signal[i, i] = signal[i, i].real
        for j in range(i):
            signal[j, i] = signal[i, j].conjugate()

    status, margin = KEPT, unit_margin(signal, eta * scale, weights, row)
    if margin == 0.0:
        principal_direction(signal, weights)
        status, margin = REPLACED, unit_margin(signal, eta * scale, weights, row)
    if margin == 0.0:
        return INFEASIBLE, scale
    rescale(weights, 1.0 / margin, weights)
    return status, scale


@kernel
def product_error(signal: ComplexArray, n_rows: int) -> float:
    """Bound the rounding in ``Q^H Q``, in spectral norm, for a Q of `n_rows` rows."""
    return (n_rows + 2.0) * EPSILON * trace(signal)


@kernel
def descend(
    loaded: ComplexArray,
    signal: ComplexArray,
    eta: float,
    weights: ComplexArray,
    xi: float,
    history: RealArray,
) -> int:
    """Run `algorithm_1` on native steps, in place. Return the length of the history, or 0 on failure."""
    n = len(weights)
    factor = np.empty((n, n), np.complex128)
    current, look, spare = np.empty(n, np.complex128), np.empty(n, np.complex128), np.empty(n, np.complex128)
    rescale(weights, 1.0, current)
    mu = 0.0
    for count in range(MAX_STEPS + 1):
        margin = unit_margin(signal, eta, current, look)
        objective = quadratic(loaded, current, spare) / (margin * margin)
        if not (mu >= 0.0 and 0.0 < objective < math.inf):
            return 0
        if count and objective > history[count - 1]:
            return count
        history[count] = objective
        rescale(current, 1.0 / margin, weights)
        if count and history[count - 1] - objective <= xi * objective:
            return count + 1
        rescale(look, 1.0 / (margin + eta), look)
        mu = secular_step(loaded, look, eta, mu, current, factor, spare)
    return MAX_STEPS + 1


@kernel
def solve_native(
    covariance: ComplexArray,
    q: ComplexArray,
    gamma: float,
    eta: float,
    weights: ComplexArray,
    xi: float,
    certify: bool,
    history: RealArray,
) -> tuple[int, int, int, float]:
    """Solve (14) from the guess `weights`, in place. `history` needs room for two full runs.

    Returns the status, the history's length before and after any restart, and the lower bound.
    """
    n = len(weights)
    loaded, signal = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    status, scale = prepare(covariance, q, gamma, eta, loaded, signal, weights)
    if status > REPLACED:
        return status, 0, 0, 0.0
    n_first = n_total = descend(loaded, signal, eta * scale, weights, xi, history)
    bound = 1.0
    if certify and n_first:
        best = np.empty(n, np.complex128)
        rescale(weights, 1.0, best)
        given, least, bound = branch_and_bound(
            loaded, signal, eta * scale, product_error(signal, len(q)), best
        )
        if least * (1.0 + RESTART_GAIN) < given:
            n_more = descend(loaded, signal, eta * scale, best, xi, history[n_first:])
            n_total = n_first + n_more if n_more else 0
            rescale(best, 1.0, weights)
    if not (n_total and bound > 0.0):
        return BROKE_DOWN, 0, 0, 0.0
    rescale(weights, scale, weights)
    # The square of the scale may overflow even where the results do not.
    exponent = 2 * (math.frexp(scale)[1] - 1)
    for i in range(n_total):
        history[i] = math.ldexp(history[i], exponent)
    return status, n_first, n_total, math.ldexp(bound, exponent)
