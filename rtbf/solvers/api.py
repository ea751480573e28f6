"""`rtbf.solve`: problem (14) for one covariance matrix."""

import math
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from rtbf.errors import InputError, SolverError
from rtbf.solvers import cold
from rtbf.solvers.algorithm import MAX_STEPS, algorithm_1, margin, power
from rtbf.solvers.backends import SOLVERS, GeneralStep, Step, make_step
from rtbf.solvers.certificate import branch_and_bound
from rtbf.solvers.closed_form import closed_form_weights
from rtbf.types import ComplexArray, RealArray

_SOLVERS_OF = {
    "inner-socp": SOLVERS,
    "inner-socp-13": ("native", "cvxpy"),
    "potdc": ("native", "cvxpy"),
    "closed-form": SOLVERS,
}
_REAL = (float, int, np.floating, np.integer)
_NO_PROOF = "the problem is too close to singular or infeasible to be solved in double precision"


@dataclass(slots=True, eq=False)
class Solution:
    """What `solve` found, in terms of problem (14) whatever the method.

    The solution of form (13) is ``weights / sqrt(objective)``, with value ``1 / sqrt(objective)``.
    """

    weights: ComplexArray
    """(N,), scaled so that ``||Qw|| - eta ||w|| = 1``. The phase is arbitrary."""
    objective: float
    """``w^H (R + gamma I) w``, the reciprocal of the worst-case SINR."""
    history: RealArray
    """The objective at each iterate, the start included."""
    lower_bound: float | None
    """A proven bound on the global optimum, or None without `certify`."""
    w0_replaced: bool
    """No multiple of `w0` was feasible, so the start was Q's top right singular vector."""
    restarted: bool
    """Algorithm 1 stopped short of the global optimum, and went on from the certificate's eigenvector."""
    converged: bool
    """False if the last run ended at the limit of 1,000 steps and not by `xi`."""

    @property
    def gap_db(self) -> float | None:
        """The most worst-case SINR that these weights can be losing, or None without `certify`."""
        if self.lower_bound is None:
            return None
        return 10 * math.log10(max(self.objective / self.lower_bound, 1.0))


def solve(
    R: ArrayLike,
    Q: ArrayLike,
    gamma: float,
    eta: float,
    w0: ArrayLike | None = None,
    xi: float = 1e-8,
    method: str = "inner-socp",
    solver: str = "native",
    certify: bool = True,
    *,
    epsilon: float | None = None,
) -> Solution:
    """Minimise ``w^H (R + gamma I) w`` subject to ``||Qw|| - eta ||w|| >= 1``.

    Parameters
    ----------
    R : (N, N)
        The sample covariance, Hermitian, in any units. No argument is modified.
    Q : (M, N)
        A factor of the presumed signal covariance ``Q^H Q``, of any rank.
    gamma, eta
        How far R and Q may be off, in Frobenius norm.
    w0 : (N,), optional
        The start, at any scale. By default, Q's top right singular vector.
    xi
        Stop when a step lowers the objective by no more than this fraction.
    method
        "inner-socp" is Algorithm 1, and "inner-socp-13" the same for form (13), by steps (22). "potdc" is
        the sequence of semidefinite programs (21), always on cvxpy. "closed-form" is the beamformer of
        Shahbazpanahi et al. (2003), which solves a different problem and is measured against this one.
    solver
        "native", "cvxpy" or "osqp".
    certify
        Prove a lower bound, and restart Algorithm 1 if it stopped above the global optimum.
    epsilon
        For "closed-form": how far ``Q^H Q`` may be off. By default the most that an error of eta in Q can
        take from it, ``eta (2 ||Q||_2 - eta)``.

    Raises
    ------
    ValueError
        If an argument is unusable, or the problem has no feasible point.
    SolverError
        If the back end fails on a valid problem.
    """
    covariance, q = _complex_array("R", R), _complex_array("Q", Q)
    if covariance.ndim != 2 or not 0 < len(covariance) == covariance.shape[1]:
        raise InputError(f"R must be a square matrix, got shape {covariance.shape}")
    n = len(covariance)
    if q.ndim != 2 or q.shape[1] != n or not len(q):
        raise InputError(
            f"Q must have shape (M, {n}) to match R, got shape {q.shape}; "
            "for a steering vector a, pass a.conj()[None, :]"
        )
    gamma, eta, xi = _non_negative("gamma", gamma), _non_negative("eta", eta), _non_negative("xi", xi)
    weights = np.zeros(n, np.complex128) if w0 is None else _start(w0, n)

    if method in ("inner-socp", "inner-socp-13") and solver == "native" and epsilon is None:
        # Steps (19) and (22) have one secular equation, and their solutions differ only in scale.
        room = np.empty(2 * MAX_STEPS + 2)
        status, n_first, n_total, bound = cold.solve_native(
            covariance, q, gamma, eta, weights, xi, bool(certify), room
        )
        if status > cold.REPLACED:
            _refuse(status, covariance, q, gamma, eta)
        history = room[:n_total].copy()
    else:
        _check_choices(method, solver, epsilon)
        loaded, signal = np.empty_like(covariance), np.empty_like(covariance)
        status, scale = cold.prepare(covariance, q, gamma, eta, loaded, signal, weights)
        if status > cold.REPLACED:
            _refuse(status, covariance, q, gamma, eta)
        problem = _Problem(loaded, signal, eta * scale, xi, cold.product_error(signal, len(q)))
        epsilon = None if epsilon is None else _non_negative("epsilon", epsilon) * scale * scale
        weights, first, second, bound = problem.solve(method, solver, weights, certify, epsilon)
        history = np.array([value * scale * scale for value in first + second])
        weights, bound = weights * scale, bound * scale * scale
        n_first, n_total = len(first), len(history)

    objective = history.item(-1)
    if not 0 < objective < math.inf:
        raise InputError("the objective is beyond the range of double precision; rescale R or Q")
    return Solution(
        weights,
        objective,
        history,
        bound if certify else None,
        w0 is not None and status == cold.REPLACED,
        n_total > n_first,
        (n_total - n_first or n_first) <= MAX_STEPS,
    )


@dataclass(frozen=True)
class _Problem:
    """A checked and scaled problem, for the methods that are not compiled whole."""

    loaded: ComplexArray
    signal: ComplexArray
    eta: float
    xi: float
    signal_error: float

    def solve(
        self, method: str, solver: str, weights: ComplexArray, certify: bool, epsilon: float | None
    ) -> tuple[ComplexArray, list[float], list[float], float]:
        """Return the weights, the history before and after any restart, and the lower bound."""
        data = self.loaded, self.signal, self.eta
        step: Step | None = None
        if method == "closed-form":
            weights = self._closed_form(epsilon)
            first = [power(self.loaded, weights)]
        elif method == "potdc":
            from rtbf.solvers.potdc import LiftedProblem

            weights, first = LiftedProblem(len(weights)).potdc(*data, weights, self.xi)
        else:
            step = make_step(solver, len(weights)) if method == "inner-socp" else _step_22()
            weights, first = algorithm_1(step, *data, weights, self.xi)
        if not certify:
            return weights, first, [], 0.0
        best = weights.copy()
        given, least, bound = branch_and_bound(*data, self.signal_error, best)
        if not bound > 0:
            raise SolverError(_NO_PROOF)
        second: list[float] = []
        if step and least * (1 + cold.RESTART_GAIN) < given:
            weights, second = algorithm_1(step, *data, best, self.xi)
        return weights, first, second, bound

    def _closed_form(self, epsilon: float | None) -> ComplexArray:
        if epsilon is None:
            epsilon = self.eta * (2 * math.sqrt(np.linalg.eigvalsh(self.signal)[-1]) - self.eta)
        direction = closed_form_weights(self.loaded, self.signal, epsilon)
        reached = margin(self.signal, self.eta, direction)
        if not reached > 0:
            raise InputError("no multiple of the closed form for this epsilon is feasible; lower eta")
        return direction / reached


def _step_22() -> Step:
    from rtbf.solvers.cone_step import ConeStep

    return GeneralStep(ConeStep(form_13=True))


def _complex_array(name: str, value: ArrayLike) -> ComplexArray:
    try:
        return np.array(value, np.complex128, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def _non_negative(name: str, value: float) -> float:
    if isinstance(value, _REAL) or (
        isinstance(value, np.ndarray) and value.shape == () and value.dtype.kind in "fiu"
    ):
        if 0 <= value < math.inf:
            return float(value)
        raise InputError(f"{name} must be finite and not negative, got {value}")
    raise InputError(f"{name} must be a real number, got {value!r}")


def _start(w0: ArrayLike, n_sensors: int) -> ComplexArray:
    weights = _complex_array("w0", w0)
    if weights.shape != (n_sensors,):
        raise InputError(f"w0 must have shape ({n_sensors},) to match R, got shape {weights.shape}")
    largest = np.abs(weights).max()
    if not largest < math.inf:
        raise InputError("w0 is not finite: it holds NaN or infinity")
    return weights / largest if largest else weights


def _check_choices(method: str, solver: str, epsilon: float | None) -> None:
    if method not in _SOLVERS_OF:
        raise InputError(f"method must be one of {', '.join(_SOLVERS_OF)}, got {method!r}")
    if solver not in _SOLVERS_OF[method]:
        raise InputError(
            f"solver must be one of {', '.join(_SOLVERS_OF[method])} for {method}, got {solver!r}"
        )
    if epsilon is not None and method != "closed-form":
        raise InputError(f"epsilon belongs to the method closed-form, not {method}")


def _refuse(status: int, covariance: ComplexArray, q: ComplexArray, gamma: float, eta: float) -> NoReturn:
    """Put a kernel's status into words."""
    if status == cold.NOT_FINITE:
        raise InputError(f"{'R' if np.isfinite(q).all() else 'Q'} is not finite: it holds NaN or infinity")
    if status == cold.NOT_HERMITIAN:
        asymmetry = np.abs(covariance - covariance.conj().T)
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"R is not Hermitian: R[{i}, {j}] = {covariance[i, j]:.6g} "
            f"is not the conjugate of R[{j}, {i}] = {covariance[j, i]:.6g}"
        )
    if status == cold.SINGULAR:
        values = np.linalg.eigvalsh(covariance) + gamma
        raise InputError(
            "R + gamma I is singular or not positive definite: its eigenvalues run from "
            f"{values[0]:.3g} to {values[-1]:.3g}; raise gamma, which is {gamma:.6g}"
        )
    if status == cold.INFEASIBLE:
        limit = float(np.linalg.norm(q, 2))
        if not limit:
            raise InputError("Q is zero, so the problem is infeasible for every eta")
        digit = 10.0 ** (math.floor(math.log10(limit)) - 5)
        raise InputError(
            f"eta = {eta:.9g} is too large, so the problem is infeasible: it must be below {limit:.9g}, the "
            f"largest singular value of Q; the largest value that works is about "
            f"{digit * math.floor(limit * (1 - 1e-9) / digit):.6g}"
        )
    raise SolverError(_NO_PROOF)
