"""Step (19) as a short sequence of quadratic programs, on OSQP.

This is Newton's method on the constraint: each QP has it linearised at the current point, and its
curvature, times the multiplier, added to the objective.
"""

import math

import numpy as np
import osqp
import scipy.linalg
import scipy.sparse

from rtbf.errors import SolverError
from rtbf.solvers.pattern import PatternMask, lobe_tops
from rtbf.solvers.real_form import ScaledStep, capacity_for, complex_vector, lower_factor, real_vector
from rtbf.types import RealArray

_MAX_PROGRAMS = 60
_N_SIDES = 32
# Each disc |d^H w| <= limit gives way to a polygon whose corners lie just inside it: 0.06 dB at most.
_APOTHEM = 0.998 * math.cos(math.pi / _N_SIDES)
_SOLVED = (osqp.SolverStatus.OSQP_SOLVED, osqp.SolverStatus.OSQP_SOLVED_INACCURATE)


class _Program:
    """Minimise ``y^T P y`` with ``rows[0] y = level`` and ``rows[1:] y <= 0``; dense, updated in place."""

    def __init__(self, size: int, capacity: int) -> None:
        # For a symmetric matrix, the lower triangle by rows is the upper triangle by columns.
        self._triangle = np.tril_indices(size)
        self._rows = np.zeros((1 + capacity, size), order="F")
        self._solver = osqp.OSQP()
        self._solver.setup(
            scipy.sparse.csc_matrix(np.triu(np.ones((size, size)))),
            np.zeros(size),
            scipy.sparse.csc_matrix(np.ones(self._rows.shape)),
            *self._bounds(1.0),
            eps_abs=1e-7 if capacity else 1e-10,
            eps_rel=0.0,
            eps_prim_inf=1e-12,
            max_iter=50_000,
            check_termination=10,
            adaptive_rho_interval=50,
            polishing=True,
            scaling=0,
            verbose=False,
        )

    def _bounds(self, level: float) -> tuple[RealArray, RealArray]:
        lower, upper = np.full(len(self._rows), -np.inf), np.zeros(len(self._rows))
        lower[0] = upper[0] = level
        return lower, upper

    def solve(self, cost: RealArray, rows: RealArray, start: RealArray) -> RealArray:
        """Return the minimiser, at the level that `start` has."""
        self._rows[:] = 0.0
        self._rows[: len(rows)] = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        lower, upper = self._bounds(self._rows[0] @ start)
        self._solver.update(Px=cost[self._triangle], Ax=self._rows.ravel("F"), l=lower, u=upper)
        self._solver.warm_start(x=start, y=np.zeros(len(self._rows)))
        result = self._solver.solve(raise_error=False)
        if result.info.status_val not in _SOLVED:
            raise SolverError(f"OSQP stopped with status {result.info.status!r}")
        return np.array(result.x)


class QpStep:
    """Solves a `ScaledStep` whose start meets the mask. Every point it passes through meets it too.

    Of the mask's polygons only a working set of sides is imposed, which is carried from call to call.
    """

    def __init__(self, mask: PatternMask | None = None) -> None:
        self._mask = mask
        self._programs: dict[tuple[int, int], _Program] = {}
        self._working = np.zeros((len(mask.names) if mask else 0, _N_SIDES), bool)

    def __call__(self, step: ScaledStep) -> RealArray:
        x, value = step.start, 1.0
        for _ in range(_MAX_PROGRAMS):
            previous = value
            x, value = self._backtrack(step, x, value, self._newton_point(step, x, value))
            if previous - value <= (1e-4 if self._mask else 1e-9) * value:
                return x
        raise SolverError(f"OSQP's sequence of programs did not settle within {_MAX_PROGRAMS}")

    def _newton_point(self, step: ScaledStep, x: RealArray, value: float) -> RealArray:
        length = np.linalg.norm(x)
        unit, mu = x / length, step.eta / length
        # First-order methods need good conditioning, so the variables are y = L^T x, L L^T = A + mu I.
        identity = np.eye(len(x))
        factor = lower_factor(step.quadratic / value + mu * identity)
        whiten = scipy.linalg.solve_triangular(factor, identity, lower=True)
        along = whiten @ unit
        cost, start = identity - mu * np.outer(along, along), factor.T @ x
        while True:
            rows = np.vstack([step.look - step.eta * unit, *self._sides()]) @ whiten.T
            key = len(x), capacity_for(len(rows) - 1)
            if key not in self._programs:
                self._programs[key] = _Program(*key)
            point = whiten.T @ self._programs[key].solve(cost, rows, start)
            if not self._revise_working_set(point):
                return np.asarray(point)

    def _sides(self) -> list[RealArray]:
        if self._mask is None:
            return []
        direction, side = np.nonzero(self._working)
        turned = self._mask.directions[direction] * np.exp(2j * np.pi * side / _N_SIDES)[:, None]
        return [real_vector(turned - _APOTHEM * self._mask.limits[direction, None] * self._mask.look)]

    def _revise_working_set(self, x: RealArray) -> bool:
        """Add the sides that `x` is beyond and return True, or else drop those it is far from."""
        if self._mask is None:
            return False
        weights = complex_vector(x)
        gain = float(np.vdot(self._mask.look, weights).real)
        response = self._mask.directions.conj() @ weights / self._mask.limits
        if np.all(np.abs(response) <= gain):
            direction, side = np.nonzero(self._working)
            reach = (response[direction] * np.exp(-2j * np.pi * side / _N_SIDES)).real
            self._working[direction, side] = reach > 0.9 * gain
            return False
        direction = np.flatnonzero(lobe_tops(np.abs(response), gain))
        side = np.round(np.angle(response[direction]) * _N_SIDES / (2 * np.pi)).astype(int) % _N_SIDES
        if self._working[direction, side].all():
            raise SolverError("OSQP's answer breaks a pattern constraint")
        self._working[direction, side] = True
        return True

    @staticmethod
    def _backtrack(step: ScaledStep, x: RealArray, value: float, goal: RealArray) -> tuple[RealArray, float]:
        """Move from `x` towards `goal` as far as pays, and return the tight point and its objective."""
        best = x
        for halvings in range(40):
            trial = x + 0.5**halvings * (goal - x)
            margin = step.margin(trial)
            if margin > 0 and (reached := float(trial @ step.quadratic @ trial) / margin**2) < value:
                best, value = trial / margin, reached
            elif best is not x:
                break
        return best, value
