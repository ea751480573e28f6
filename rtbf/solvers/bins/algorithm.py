"""Algorithm 1 for many independent problems at once, one for each frequency bin.

Arrays are tiled as `rtbf.kernels.tiles` describes. The solution of step (19) is parallel
to ``(A + mu I)^-1 c``, where ``mu`` is the one root of ``mu ||(A + mu I)^-1 c|| = eta``. A stream
carries ``mu`` from frame to frame, so that a step usually costs one Cholesky factorisation.
"""

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import (
    Lanes,
    View,
    abs2,
    anywhere,
    conj,
    lanes,
    maximum,
    minimum,
    sqrt,
    sum_across,
    where,
)
from rtbf.kernels.tiles import Tiled, triangle_size, zeros
from rtbf.solvers.bins.linalg import TINY, factorise, inner, multiply, norm2, solve, trace
from rtbf.types import ComplexArray, RealArray

MIN_LOADING = 1e-13
"""The least loading, as a share of the trace: it keeps a singular covariance positive definite."""

_MAX_FACTORISATIONS = 40


def workspace(n_sensors: int) -> Tiled:
    """Return scratch memory for `step`, which one thread may use at a time."""
    return zeros(4, triangle_size(n_sensors))


def loaded_matrix(covariance: ComplexArray, gamma: float | RealArray) -> ComplexArray:
    """Return the A that `step` works with: ``R + gamma I``, (..., n_sensors, n_sensors), at unit trace."""
    n = covariance.shape[-1]
    power = covariance.trace(axis1=-2, axis2=-1).real + n * gamma
    scale = (power > TINY) / np.maximum(power, TINY)
    loading = np.where(power > TINY, np.maximum(gamma * scale, MIN_LOADING), 1 / n)
    return np.asarray(scale[..., None, None] * covariance + loading[..., None, None] * np.eye(n))


@kernel
def _normalisation(matrix: View, gamma: Lanes, n: int) -> tuple[Lanes, Lanes]:
    """Return the scale and loading that give ``matrix + gamma I`` unit trace. Silence becomes I / n."""
    power = trace(matrix, n) + n * gamma
    scale = where(power > TINY, 1.0 / power, 0.0)
    return scale, where(power > TINY, maximum(gamma * scale, MIN_LOADING), 1.0 / n)


@kernel
def _linearise(signal: View, eta: Lanes, restart: View, w: View, c: View) -> float:
    """Set ``c = Rs w / ||Q w||``, first replacing an infeasible `w` by `restart`. Return in how many bins."""
    n, n_restarts = len(w), 0.0
    for attempt in range(2):
        multiply(signal, w, c, n)
        power = inner(w, c, n)
        margin = power - eta * eta * norm2(w, n)
        infeasible = where(margin > 0.0, 0.0, 1.0) > 0.0  # NaN is infeasible too
        if attempt == 1 or not anywhere(infeasible):
            break
        n_restarts = sum_across(where(infeasible, 1.0, 0.0))
        for i in range(n):
            w[i] = where(infeasible, restart[i], w[i])
    scale = 1.0 / sqrt(power)
    for i in range(n):
        c[i] *= scale
    return n_restarts


@kernel
def _solve_step(
    matrix: View, gamma: Lanes, c: View, eta: Lanes, mu: Lanes, tolerance: float, w: View, work: View
) -> Lanes:
    """Set `w` to the solution of (19) and return its `mu`, which is relative to the trace of A.

    Newton's method on the concave ``1 / ||w|| - mu / eta`` converges from anywhere above the root.
    Its last step is applied to first order, leaving an error of about ``tolerance ** 2``.
    """
    n, factor, slope = len(w), work[1], work[2]
    scale, loading = _normalisation(matrix, gamma, n)
    ceiling = eta / maximum(sqrt(norm2(c, n)) - eta, 1e-12 * eta + TINY)
    mu = minimum(mu, ceiling)
    for _ in range(_MAX_FACTORISATIONS):
        factorise(matrix, scale, loading + mu, factor, n)
        solve(factor, c, w, n)
        solve(factor, w, slope, n)
        length2, curvature = norm2(w, n), inner(w, slope, n)
        divisor = length2 * sqrt(length2) - eta * curvature
        newton = maximum(eta * (length2 - mu * curvature) / divisor, 0.0)
        change = where(divisor > 0.0, minimum(newton, ceiling), ceiling) - mu
        mu += change
        if not anywhere(change * change * norm2(slope, n) > tolerance * tolerance * length2):
            break
    for i in range(n):
        w[i] -= change * slope[i]
    tight = 1.0 / (inner(c, w, n) - eta * sqrt(norm2(w, n)))
    for i in range(n):
        w[i] *= tight
    return mu


@kernel
def step(
    covariance: Tiled,
    gamma: Tiled,
    signal: Tiled,
    eta: Tiled,
    restart: Tiled,
    weights: Tiled,
    mu: Tiled,
    n_steps: int,
    tolerance: float,
    work: Tiled,
) -> int:
    """Take `n_steps` steps of Algorithm 1 in every bin, and return the number of restarts.

    Parameters
    ----------
    covariance, signal : tiled triangle
        R and Rs.
    gamma, eta : tiled real
    restart : tiled (n_sensors,)
        A feasible direction, taken where `weights` is not one.
    weights : tiled (n_sensors,)
        The previous weights at any scale, overwritten with the next ones.
    mu : tiled real
        The warm start of the root search, overwritten. Start it at zero.
    tolerance
        The search ends once it would move the weights by less than this share of their length.
    work
        From `workspace`.
    """
    scratch, n_restarts = lanes(work), 0.0
    for t in range(len(weights)):
        w, c, radius = lanes(weights)[t], scratch[0], lanes(eta)[t]
        for _ in range(n_steps):
            n_restarts += _linearise(lanes(signal)[t], radius, lanes(restart)[t], w, c)
            lanes(mu)[t] = _solve_step(
                lanes(covariance)[t], lanes(gamma)[t], c, radius, lanes(mu)[t], tolerance, w, scratch
            )
    return int(n_restarts)


@kernel
def match_reference(
    signal: Tiled, weights: Tiled, sensor: int, factor: Tiled, applied: Tiled, work: Tiled
) -> None:
    """Set `applied` to ``factor * w (w^H Rs e) / (w^H Rs w)``, or leave it where that is not finite.

    Without `factor`, tiled complex, this is the least-squares estimate of the target at `sensor`.
    Tiles beyond those of `signal` are left alone.
    """
    c = lanes(work)[0]
    for t in range(len(signal)):
        w, out = lanes(weights)[t], lanes(applied)[t]
        multiply(lanes(signal)[t], w, c, len(w))
        gain = lanes(factor)[t] * conj(c[sensor]) / inner(w, c, len(w))
        finite = abs2(gain) < np.inf
        for i in range(len(w)):
            out[i] = where(finite, w[i] * gain, out[i])
