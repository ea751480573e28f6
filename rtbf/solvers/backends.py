"""The three back ends for step (19) behind one interface, and the search for weights that meet a mask."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np

from rtbf.errors import SolverError
from rtbf.solvers.linalg import principal_direction
from rtbf.solvers.pattern import PatternMask
from rtbf.solvers.real_form import ScaledStep, complex_vector
from rtbf.solvers.warm import FAILED, unit_margin, warm_steps
from rtbf.types import ComplexArray, RealArray

SOLVERS = ("native", "cvxpy", "osqp")

# A start keeps this far inside the mask, which is further than either general solver's own allowance.
_START_TIGHTENING = 0.99
# Nulling the look direction too would meet any mask, so a start needs this share of its full gain there.
_LEAST_LOOK_GAIN = 1e-3
_MAX_ASCENTS = 30

_Engine: TypeAlias = Callable[[ScaledStep], RealArray]


class Step(Protocol):
    """One step of Algorithm 1. It may serve different problems in turn, but only one thread at a time."""

    def __call__(
        self, loaded: ComplexArray, signal: ComplexArray, eta: float, weights: ComplexArray, /
    ) -> ComplexArray:
        """Return the tight weights that follow `weights` (n_sensors,), or raise SolverError.

        Nothing is modified. Weights that are zero, not finite or infeasible give way to a feasible start.
        """


def make_step(solver: str, n_sensors: int, mask: PatternMask | None = None) -> Step:
    """Return step (19) on one of `SOLVERS`. With a mask, every result has been checked against it."""
    if solver not in SOLVERS:
        raise ValueError(f"solver must be one of {', '.join(SOLVERS)}, got {solver!r}")
    if mask and len(mask.look) != n_sensors:
        raise ValueError(f"the pattern mask is for {len(mask.look)} sensors, not {n_sensors}")
    if solver == "native":
        if mask:
            raise ValueError("pattern constraints need the solver cvxpy or osqp, not native")
        return _NativeStep()
    if solver == "osqp":
        from rtbf.solvers.qp_step import QpStep

        return GeneralStep(QpStep(mask), mask)
    from rtbf.solvers.cone_step import ConeStep

    return GeneralStep(ConeStep(mask), mask)


class _NativeStep:
    def __init__(self) -> None:
        self._mu = 0.0

    def __call__(
        self, loaded: ComplexArray, signal: ComplexArray, eta: float, weights: ComplexArray, /
    ) -> ComplexArray:
        result = np.array(weights, np.complex128)
        status, _, self._mu = warm_steps(loaded, signal, float(eta), result, self._mu, 1)
        if status == FAILED:
            raise SolverError(
                "the loaded covariance is not positive definite, or eta leaves no feasible point"
            )
        return result


class GeneralStep:
    """A `Step` that scales the problem, hands it to a general solver and checks the answer."""

    def __init__(self, engine: _Engine, mask: PatternMask | None = None) -> None:
        self._engine, self._mask = engine, mask

    def __call__(
        self, loaded: ComplexArray, signal: ComplexArray, eta: float, weights: ComplexArray, /
    ) -> ComplexArray:
        start = self._start(signal, eta, weights)
        answer = complex_vector(self._engine(ScaledStep.around(loaded, signal, eta, start)))
        direction, margin = _unit_and_margin(signal, eta, answer)
        if not margin or (self._mask and not self._mask.holds(direction)):
            raise SolverError("the solver's answer is infeasible")
        return direction / margin

    def _start(self, signal: ComplexArray, eta: float, weights: ComplexArray) -> ComplexArray:
        direction, margin = _unit_and_margin(signal, eta, weights)
        if self._mask:
            found = direction if margin and self._mask.holds(direction) else _search(signal, eta, self._mask)
            if found is None:
                raise SolverError("no weights meet the pattern constraints")
            return self._mask.aligned(found)
        if not margin:
            principal_direction(signal, direction)
            direction, margin = _unit_and_margin(signal, eta, direction)
        if not margin:
            raise SolverError(f"eta = {eta:.6g} leaves no feasible point")
        return direction


def compile_general_kernels() -> None:
    """Compile the kernels that the general back ends call, without importing either of them."""
    signal, direction = np.eye(2, dtype=np.complex128), np.empty(2, np.complex128)
    principal_direction(signal, direction)
    _unit_and_margin(signal, 0.0, direction)


def unmet_constraints(signal: ComplexArray, eta: float, mask: PatternMask) -> list[str]:
    """Return the names at fault if no weights are found that meet both `mask` and (14)'s constraint.

    Those are the names that fail alone or, if none does, a set that fails together and has none to spare.
    """
    names = list(dict.fromkeys(mask.names))
    if _search(signal, eta, mask) is not None:
        return []
    if len(names) == 1:
        return names
    if alone := [name for name in names if _search(signal, eta, mask.only([name])) is None]:
        return alone
    for name in tuple(names):
        rest = [other for other in names if other != name]
        if len(rest) > 1 and _search(signal, eta, mask.only(rest)) is None:
            names = rest
    return names


def _unit_and_margin(signal: ComplexArray, eta: float, weights: ComplexArray) -> tuple[ComplexArray, float]:
    direction = np.array(weights, np.complex128)
    return direction, unit_margin(signal, float(eta), direction, np.empty_like(direction))


def _search(signal: ComplexArray, eta: float, mask: PatternMask) -> ComplexArray | None:
    """Return unit weights that meet the mask and have ``||Qw|| > eta``, or None if none are found.

    Step (19) with A = I and eta = 0 projects ``Rs w`` on the mask's cone, so repeating it is the power
    method within that cone. That is exact for a point source in the look direction, and otherwise a local
    search, from the look direction and from the top eigenvector.
    """
    from rtbf.solvers.cone_step import ConeStep

    if not np.isfinite(signal).all():
        return None
    project = ConeStep(mask.tightened(_START_TIGHTENING))
    identity = np.eye(len(signal), dtype=np.complex128)
    look = mask.look / np.linalg.norm(mask.look)
    for guess in look, np.linalg.eigh(signal)[1][:, -1]:
        direction, gain = _unit_and_margin(signal, 0.0, guess)
        reached = 0.0
        for _ in range(_MAX_ASCENTS if gain else 0):
            try:
                answer = project(ScaledStep.around(identity, signal, 0.0, mask.aligned(direction)))
            except SolverError:
                break  # The cone is empty, or so thin that the steps proper would fail in it too.
            direction, gain = _unit_and_margin(signal, 0.0, complex_vector(answer))
            if gain > 1.001 * eta and abs(np.vdot(look, direction)) > _LEAST_LOOK_GAIN:
                return direction
            if gain <= 1.0001 * reached:
                break
            reached = gain
    return None
