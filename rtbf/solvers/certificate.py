"""A proven lower bound on problem (14), and the weights that reach it.

With ``u(t) = lmax(Rs - t A)``, the optimum v of (14) satisfies

    1 / v = max over t > 0 with u(t) > eta^2 of  t (1 - eta^2 / u(t)),

and the eigenvector at the best t is optimal. Since u is convex and decreasing, its chords bound it from
above, and branch and bound on t closes the gap. docs/solver.md has the derivation.
"""

import math
from dataclasses import dataclass

import numpy as np

from rtbf.errors import SolverError
from rtbf.kernels.compiler import kernel
from rtbf.solvers.linalg import (
    EPSILON,
    cholesky_error,
    is_definite,
    principal_direction,
    quadratic,
    rescale,
    top_eigenpair,
    trace,
)
from rtbf.solvers.warm import unit_margin
from rtbf.types import ComplexArray

_GAP = 1e-8
_MAX_NODES = 200


@dataclass(frozen=True)
class Certificate:
    """How far some weights are from the global optimum of (14). Pattern constraints are not covered."""

    lower_bound: float
    """No feasible point has a smaller objective."""
    objective: float
    """Of the weights that were examined, made tight; infinite if they are infeasible."""
    weights: ComplexArray
    """(n_sensors,): the globally optimal weights, tight, with an arbitrary phase."""

    @property
    def gap_db(self) -> float:
        """The most worst-case SINR that the examined weights can be losing."""
        return 10 * math.log10(max(self.objective / self.lower_bound, 1.0))


def certify(loaded: ComplexArray, signal: ComplexArray, eta: float, weights: ComplexArray) -> Certificate:
    """Bound (14) from below and compare `weights` (n_sensors,) with the bound. Nothing is modified.

    Costs about ten eigenvalue evaluations, and never more than 200. Raises SolverError if the problem has
    no feasible point, or if A is not positive definite to working precision.
    """
    best = np.array(weights, np.complex128)
    objective, _, lower_bound = branch_and_bound(
        np.ascontiguousarray(loaded, np.complex128),
        np.ascontiguousarray(signal, np.complex128),
        float(eta),
        0.0,
        best,
    )
    if not 0 < lower_bound < math.inf:
        raise SolverError(
            "no certificate: the loaded covariance is not finite and positive definite, "
            f"or eta = {eta:.6g} leaves no feasible point"
        )
    return Certificate(lower_bound, objective, best)


@kernel
def chord_peak(t0: float, u0: float, t1: float, u1: float, eta: float) -> tuple[float, float]:
    """Return the maximum of ``t (1 - eta^2 / u)`` along a chord, and its t. Zero where ``u <= eta^2``."""
    floor = eta * eta
    t, u = t1, u1
    if u0 > u1:
        if u0 <= floor:
            return 0.0, t0
        slope = (u0 - u1) / (t1 - t0)
        root = math.sqrt(u0 + slope * t0)
        if eta * root >= u0:
            t, u = t0, u0
        elif eta * root >= u1:
            return (root - eta) * (root - eta) / slope, root * (root - eta) / slope
    return (t * (1.0 - floor / u) if u > floor else 0.0), t


@kernel
def branch_and_bound(
    loaded: ComplexArray, signal: ComplexArray, eta: float, signal_error: float, best: ComplexArray
) -> tuple[float, float, float]:
    """Return the objective of `best`, the least objective found, and a lower bound (0 on failure).

    `best` (n_sensors,) is overwritten with the tight weights of that least objective. The bound holds for
    every Rs within `signal_error` of `signal` in spectral norm.
    """
    n = len(best)
    pencil, factor = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    vector, spare = np.empty(n, np.complex128), np.empty(n, np.complex128)
    loaded_trace, signal_trace = trace(loaded), trace(signal)

    margin = unit_margin(signal, eta, best, spare)
    is_feasible = margin > 0.0
    if not is_feasible:
        principal_direction(signal, best)
        margin = unit_margin(signal, eta, best, spare)
    sinr = margin * margin / quadratic(loaded, best, spare)
    if not (0.0 < sinr < math.inf and is_definite(loaded, factor)):
        return math.inf, math.inf, 0.0
    given = 1.0 / sinr if is_feasible else math.inf
    rescale(best, 1.0, vector)
    rescale(best, 1.0 / margin, best)

    # Nodes in order of t. `proven` bounds u(t) despite rounding. `seen` leaves that allowance out and
    # steers the search, which would otherwise try for ever to close a gap that rounding keeps open.
    ts, proven, seen = np.empty(_MAX_NODES), np.empty(_MAX_NODES), np.empty(_MAX_NODES)
    # No t below a value already reached can improve on it, so the nodes begin there.
    t, t_best, place = sinr * (1.0 + _GAP), sinr * (1.0 + eta / margin), 0
    bound = math.inf
    for count in range(1, _MAX_NODES + 1):
        for i in range(n):
            for j in range(n):
                pencil[i, j] = signal[i, j] - complex(t * loaded[i, j].real, t * loaded[i, j].imag)
        size = signal_trace + t * loaded_trace
        noise = 4.0 * EPSILON * size
        shift = top_eigenpair(pencil, noise + 0.1 * _GAP * margin * margin, vector, factor, spare)
        reached, power = unit_margin(signal, eta, vector, spare), quadratic(loaded, vector, spare)
        if not (shift < math.inf and power > 0.0):
            return given, math.inf, 0.0
        if reached * reached / power > sinr:
            margin, sinr = reached, reached * reached / power
            rescale(vector, 1.0 / margin, best)

        for i in range(count - 1, place, -1):
            ts[i], proven[i], seen[i] = ts[i - 1], proven[i - 1], seen[i - 1]
        allowance = cholesky_error(n) * (size + n * abs(shift)) + signal_error
        ts[place], proven[place], seen[place] = t, shift + allowance, shift - 2.0 * noise

        last = count - 1
        if proven[last] > eta * eta:
            # Past the last node nothing is known yet. Go well beyond where its tangent meets eta^2.
            place, bound = count, math.inf
            if t_best > ts[last]:
                t = t_best
            else:
                t = ts[last] + max(2.0 * (proven[last] - eta * eta) / power, 0.25 * ts[last])
            continue
        place, highest, bound = 0, sinr * (1.0 + _GAP), ts[0]
        for i in range(1, count):
            bound = max(bound, chord_peak(ts[i - 1], proven[i - 1], ts[i], proven[i], eta)[0])
            peak, t_peak = chord_peak(ts[i - 1], seen[i - 1], ts[i], seen[i], eta)
            if peak > highest and ts[i - 1] < t_peak < ts[i]:
                place, highest, t = i, peak, t_peak
        if place == 0:
            break
        if ts[place] > 16.0 * ts[place - 1]:
            t = min(t, math.sqrt(ts[place]) * math.sqrt(ts[place - 1]))
    return given, 1.0 / sinr, (1.0 - 8.0 * EPSILON) / bound
