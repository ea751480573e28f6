"""The exact native step (19), warm-started.

The step's solution is parallel to ``x = (A + mu I)^-1 c``, where ``mu ||x|| = eta``.
"""

import math

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.solvers.linalg import (
    EPSILON,
    cholesky,
    cholesky_solve,
    inner,
    principal_direction,
    quadratic,
    rescale,
    trace,
)
from rtbf.types import ComplexArray

STEPPED = 0
RESTARTED = 1
FAILED = 2

_MAX_FACTORISATIONS = 60
# A relative change in mu below this is applied to x to first order, without a new factorisation.
# That leaves its square as the error in x, and its fourth power as the error in the value of (19).
_LINEAR_RANGE = 3e-4


@kernel
def unit_margin(signal: ComplexArray, eta: float, vector: ComplexArray, product: ComplexArray) -> float:
    """Scale `vector` to unit norm and return ``||Qw|| - eta``, or 0 unless that is clearly positive.

    Leaves ``Rs w`` in `product`.
    """
    rescale(vector, 1.0 / math.sqrt(inner(vector, vector)), vector)
    power = quadratic(signal, vector, product)
    if eta * eta + 2.0 * EPSILON * abs(trace(signal)) < power < math.inf:
        return math.sqrt(power) - eta
    return 0.0


@kernel
def secular_step(
    loaded: ComplexArray,
    look: ComplexArray,
    eta: float,
    mu: float,
    out: ComplexArray,
    factor: ComplexArray,
    spare: ComplexArray,
) -> float:
    """Set `out` to the direction that solves (19), and return its mu, or NaN on failure.

    `look` is c, with ``||c|| > eta``, and is scaled to unit norm in place. `mu` is a guess, or 0.
    `factor` and `spare` are scratch.

    ``1 / (mu ||x||)`` is concave and increasing in ``1 / mu``. So Newton's method in that variable
    converges monotonically from above the root, and one step from below lands above it. The only
    safeguard needed is a ceiling, which is the Newton step from ``mu = infinity``.
    """
    n = len(look)
    length = math.sqrt(inner(look, look))
    rescale(look, 1.0 / length, look)
    radius = eta / length
    unit = quadratic(loaded, look, spare)
    if not (0.0 < unit < math.inf and 0.0 <= radius < 1.0):
        return math.nan
    ceiling = radius / (1.0 - radius)
    shift = mu / unit if 0.0 < mu / unit < ceiling else ceiling
    may_retry = shift < ceiling
    for _ in range(_MAX_FACTORISATIONS):
        if cholesky(loaded, 1.0 / unit, shift, factor) < n:
            if not may_retry:
                break
            shift, may_retry = ceiling, False
            continue
        cholesky_solve(factor, look, out)
        if shift == 0.0:
            return 0.0
        cholesky_solve(factor, out, spare)
        power = inner(out, out)
        slope = max(1.0 - shift * inner(out, spare) / power, EPSILON)
        miss = shift * math.sqrt(power) / radius - 1.0
        if abs(miss) <= 8.0 * EPSILON:
            return shift * unit
        growth = 1.0 + miss / slope
        following = shift / growth if shift < growth * ceiling else ceiling
        if abs(following - shift) <= _LINEAR_RANGE * shift:
            for i in range(n):
                out[i] -= (following - shift) * spare[i]
            return following * unit
        shift = following
    return math.nan


@kernel
def warm_steps(
    loaded: ComplexArray, signal: ComplexArray, eta: float, weights: ComplexArray, mu: float, n_steps: int
) -> tuple[int, float, float]:
    """Take `n_steps` steps (19) from `weights`. Never raises.

    Parameters
    ----------
    loaded, signal : (n_sensors, n_sensors)
    weights : (n_sensors,) complex128
        At any scale. Overwritten with tight weights, unless the status is FAILED.
    mu
        As returned by the last call, or 0 if unknown.

    Returns
    -------
    status
        STEPPED; RESTARTED if `weights` were zero, not finite or infeasible, so that the steps began at
        the top eigenvector of Rs; FAILED if there is no feasible point, or if the steps ran into a
        direction in which A is not positive.
    objective
        ``w^H A w``; infinite on failure.
    mu
        For the next call.
    """
    n = len(weights)
    factor = np.empty((n, n), np.complex128)
    current, look, spare = np.empty(n, np.complex128), np.empty(n, np.complex128), np.empty(n, np.complex128)
    rescale(weights, 1.0, current)
    status = STEPPED
    margin = unit_margin(signal, eta, current, look)
    if margin == 0.0:
        status, mu = RESTARTED, 0.0
        principal_direction(signal, current)
        margin = unit_margin(signal, eta, current, look)
    for _ in range(n_steps):
        if margin > 0.0:
            rescale(look, 1.0 / (margin + eta), look)
            mu = secular_step(loaded, look, eta, mu, current, factor, spare)
            margin = unit_margin(signal, eta, current, look) if mu >= 0.0 else 0.0
    objective = quadratic(loaded, current, spare) / (margin * margin)
    if not 0.0 < objective < math.inf:
        return FAILED, math.inf, 0.0
    rescale(current, 1.0 / margin, weights)
    return status, objective, mu
