"""Steps (19) and (22) as second-order cone programs, on cvxpy and Clarabel."""

import functools
import hashlib
import threading
import warnings

import cvxpy as cp
import numpy as np

from rtbf.errors import SolverError
from rtbf.solvers.pattern import PatternMask, lobe_tops
from rtbf.solvers.real_form import ScaledStep, capacity_for, complex_vector, lower_factor, real_vector
from rtbf.types import BoolArray, RealArray

# Limits are imposed 0.01 dB low. That absorbs the solver's tolerance, and spares a new round for each
# neighbour of a direction that is already in the working set.
_TIGHTENING = 0.999
_ANSWERS_KEPT = 128


def run_clarabel(problem: cp.Problem) -> bool:
    """Solve `problem`, and return False if it is infeasible. Any other failure raises SolverError."""
    try:
        with warnings.catch_warnings():
            # Callers measure the point they get, so "may be inaccurate" tells them nothing.
            warnings.simplefilter("ignore", UserWarning)
            problem.solve(solver=cp.CLARABEL, enforce_dpp=True, warm_start=False)
    except (cp.SolverError, ValueError) as error:
        raise SolverError(f"Clarabel failed: {error}") from error
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return False
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"Clarabel stopped with status {problem.status}")
    return True


class _Program:
    """One SOCP with room for `capacity` pattern constraints, compiled once."""

    def __init__(self, size: int, capacity: int, form_13: bool) -> None:
        self.x, t = cp.Variable(size), cp.Variable()
        self.root = cp.Parameter((size, size))
        self.look, self.eta = cp.Parameter(size), cp.Parameter(nonneg=True)
        constraints = [self.look @ self.x >= t]
        objective: cp.Minimize | cp.Maximize
        if form_13:
            objective = cp.Maximize(t - self.eta * cp.norm(self.x))
            constraints.append(cp.norm(self.root @ self.x) <= 1)
        else:
            objective = cp.Minimize(cp.sum_squares(self.root @ self.x))
            constraints.append(t - 1 >= self.eta * cp.norm(self.x))
        if capacity:
            self.real, self.imag = cp.Parameter((capacity, size)), cp.Parameter((capacity, size))
            self.reference, gain = cp.Parameter(size), cp.Variable()
            responses = cp.vstack([self.real @ self.x, self.imag @ self.x])
            constraints += [gain == self.reference @ self.x, cp.SOC(gain * np.ones(capacity), responses)]
        self.problem = cp.Problem(objective, constraints)
        self._lock = threading.RLock()
        self._answers: dict[bytes, RealArray | None] = {}

    def solve(self, values: dict[str, RealArray]) -> RealArray | None:
        """Return x for these values of the parameters, or None if they leave no feasible point."""
        with self._lock:
            for name, value in values.items():
                getattr(self, name).value = value
            return np.array(self.x.value) if run_clarabel(self.problem) else None

    def recall(self, values: dict[str, RealArray]) -> RealArray | None:
        """As `solve`, but the latest answers are kept. The search for a start that meets a mask repeats."""
        key = hashlib.blake2b(b"".join(value.tobytes() for value in values.values())).digest()
        with self._lock:
            if key not in self._answers:
                self._answers[key] = self.solve(values)
                if len(self._answers) > _ANSWERS_KEPT:
                    del self._answers[next(iter(self._answers))]
            return self._answers[key]


# An answer depends on the parameters alone, so all steps share their programs. A daemon relies on this:
# it builds a new beam once off its loop, and building it again in the loop then costs next to nothing.
_shared_program = functools.lru_cache(32)(_Program)


class ConeStep:
    """Solves a `ScaledStep`, or with `form_13` the same restriction of form (13), which is (22).

    Of a mask, only a working set of directions is imposed. It grows until the whole mask holds, and the
    directions that end up near their limits begin the next call's set.
    """

    def __init__(self, mask: PatternMask | None = None, form_13: bool = False) -> None:
        self._mask, self._form_13 = mask, form_13
        self._working: BoolArray = np.zeros(len(mask.names) if mask else 0, bool)

    def __call__(self, step: ScaledStep) -> RealArray:
        while True:
            x = self._solve(step)
            if self._mask is None:
                return x
            usage = self._mask.usage(complex_vector(x))
            if np.all(usage <= 1):
                self._working = _widened(lobe_tops(usage, 0.9), usage > 0.9) | (
                    self._working & (usage > 0.99)
                )
                return x
            added = _widened(lobe_tops(usage, 1.0), usage > 0.9) & ~self._working
            if not added.any():
                raise SolverError("Clarabel's answer breaks a pattern constraint")
            self._working |= added

    def _solve(self, step: ScaledStep) -> RealArray:
        size, capacity = len(step.start), capacity_for(n_rows := int(self._working.sum()))
        values = {"root": lower_factor(step.quadratic).T, "look": step.look, "eta": np.array(step.eta)}
        if self._mask and n_rows:
            length = np.linalg.norm(self._mask.look)
            limits = _TIGHTENING * length * self._mask.limits[self._working, None]
            rows = np.zeros((capacity, size // 2), complex)
            rows[:n_rows] = self._mask.directions[self._working] / limits
            values |= {"real": real_vector(rows), "imag": real_vector(1j * rows)}
            values["reference"] = real_vector(self._mask.look / length)
        program = _shared_program(size, capacity, self._form_13)
        x = program.solve(values) if self._mask is None else program.recall(values)
        if x is None:
            raise SolverError("Clarabel found the step infeasible")
        return x.copy()


def _widened(marks: BoolArray, allowed: BoolArray) -> BoolArray:
    """Also mark the allowed neighbours of each mark, since a lobe moves when it is pressed down."""
    padded = np.concatenate([[False], marks, [False]])
    return np.asarray(marks | ((padded[:-2] | padded[2:]) & allowed))
