"""The semidefinite programs over ``W = w w^H``: POTDC (21), and the paper's lower bound on (20)."""

import itertools
import math

import cvxpy as cp
import numpy as np
import scipy.linalg

from rtbf.errors import SolverError
from rtbf.solvers.algorithm import MAX_STEPS, margin, power
from rtbf.solvers.cone_step import run_clarabel
from rtbf.solvers.real_form import complex_vector, real_matrix
from rtbf.types import ComplexArray


class LiftedProblem:
    """Problem (20) with ``(sqrt(alpha) - 1)^2`` replaced by a line, compiled once for one size.

    Both methods take the problem and tight `weights` (n_sensors,), which set its scale and bound alpha.
    """

    def __init__(self, n_sensors: int) -> None:
        size = 2 * n_sensors
        self._lifted, self._alpha = cp.Variable((size, size), PSD=True), cp.Variable()
        self._loaded, self._signal = cp.Parameter((size, size)), cp.Parameter((size, size))
        self._eta_squared, self._line, self._interval = cp.Parameter(), cp.Parameter(2), cp.Parameter(2)
        self._problem = cp.Problem(
            cp.Minimize(cp.sum(cp.multiply(self._loaded, self._lifted))),
            [
                cp.sum(cp.multiply(self._signal, self._lifted)) == self._alpha,
                self._eta_squared * cp.trace(self._lifted) <= self._line[0] * self._alpha + self._line[1],
                self._interval[0] <= self._alpha,
                self._alpha <= self._interval[1],
            ],
        )

    def potdc(
        self, loaded: ComplexArray, signal: ComplexArray, eta: float, weights: ComplexArray, xi: float
    ) -> tuple[ComplexArray, list[float]]:
        """Repeat (21) until its value falls by no more than the fraction `xi`, as `algorithm_1` does."""
        interval = _alpha_interval(loaded, signal, eta, weights)
        history, alpha = [power(loaded, weights)], power(signal, weights)
        for _ in range(MAX_STEPS):
            value = self._solve(loaded, signal, eta, weights, (alpha, alpha), interval)
            if value == math.inf:
                raise SolverError("Clarabel found POTDC's step infeasible")
            if value > history[-1]:
                break
            alpha = float(np.asarray(self._alpha.value)) * power(signal, weights)
            direction = self._rank_one()
            if not (reached := margin(signal, eta, direction)) > 0:
                raise SolverError("Clarabel's answer to POTDC's step is infeasible")
            weights = direction / reached
            history.append(value)
            if history[-2] - value <= xi * value:
                break
        # The last matrix keeps some slack in (20), which the tight weights drawn from it do not.
        return weights, [*history[:-1], power(loaded, weights)]

    def lower_bound(
        self,
        loaded: ComplexArray,
        signal: ComplexArray,
        eta: float,
        weights: ComplexArray,
        n_parts: int = 100,
    ) -> float:
        """Return the least value of (20) relaxed to a chord on `n_parts` equal parts of alpha's range.

        Unlike the certificate, this holds only to the solver's tolerance.
        """
        edges = np.linspace(*_alpha_interval(loaded, signal, eta, weights), n_parts + 1)
        return min(
            self._solve(loaded, signal, eta, weights, part, part) for part in itertools.pairwise(edges)
        )

    def _solve(
        self,
        loaded: ComplexArray,
        signal: ComplexArray,
        eta: float,
        weights: ComplexArray,
        through: tuple[float, float],
        interval: tuple[float, float],
    ) -> float:
        """Solve with the line through two points of ``(sqrt(alpha) - 1)^2``: a tangent if they coincide."""
        # The variables are W / ||w||^2 and alpha / ||Qw||^2, and the objective is relative to that of w.
        size, value, alpha = (
            float(np.vdot(weights, weights).real),
            power(loaded, weights),
            power(signal, weights),
        )
        self._loaded.value = real_matrix(loaded * (size / value))
        self._signal.value = real_matrix(signal * (size / alpha))
        self._eta_squared.value = eta * eta * size / alpha
        left, right = np.sqrt(through)
        self._line.value = np.array([1 - 2 / (left + right), (1 - 2 * left * right / (left + right)) / alpha])
        self._interval.value = np.array(interval) / alpha
        return value * float(self._problem.value) if run_clarabel(self._problem) else math.inf

    def _rank_one(self) -> ComplexArray:
        """Return a vector in the range of the optimal W with W's ratio of signal to norm, so optimal too."""
        lifted, signal = np.asarray(self._lifted.value), np.asarray(self._signal.value)
        values, vectors = np.linalg.eigh(lifted)
        root = vectors * np.sqrt(np.where(values > 1e-7 * values[-1], values, 0.0))
        excess = signal - np.sum(signal * lifted) / np.trace(lifted) * np.eye(len(signal))
        return complex_vector(root @ np.linalg.eigh(root.T @ excess @ root)[1].sum(axis=1))


def _alpha_interval(
    loaded: ComplexArray, signal: ComplexArray, eta: float, weights: ComplexArray
) -> tuple[float, float]:
    """Return theta1 and theta2, between which ``||Qw||^2`` lies at the optimum."""
    theta1 = 1 / (1 - eta / math.sqrt(np.linalg.eigvalsh(signal)[-1])) ** 2
    theta2 = power(loaded, weights) * scipy.linalg.eigvalsh(signal, loaded)[-1]
    return theta1, max(theta1, theta2) * (1 + 1e-9)
