"""Algorithm 1, over any back end."""

import numpy as np

from rtbf.solvers.backends import Step
from rtbf.types import ComplexArray

MAX_STEPS = 1000


def power(matrix: ComplexArray, weights: ComplexArray) -> float:
    """Return ``w^H matrix w``."""
    return float(np.vdot(weights, matrix @ weights).real)


def margin(signal: ComplexArray, eta: float, weights: ComplexArray) -> float:
    """Return ``||Qw|| - eta ||w||``."""
    return float(np.sqrt(max(power(signal, weights), 0.0)) - eta * np.linalg.norm(weights))


def algorithm_1(
    step: Step, loaded: ComplexArray, signal: ComplexArray, eta: float, weights: ComplexArray, xi: float
) -> tuple[ComplexArray, list[float]]:
    """Step from tight `weights` until the objective falls by no more than the fraction `xi`.

    Returns the last weights and the objective at every iterate, the first included. A step that rises,
    which only rounding or a solver's tolerance can cause, is discarded and ends the run.
    """
    history = [power(loaded, weights)]
    for _ in range(MAX_STEPS):
        following = step(loaded, signal, eta, weights)
        objective = power(loaded, following)
        if objective > history[-1]:
            break
        weights = following
        history.append(objective)
        if history[-2] - objective <= xi * objective:
            break
    return weights, history
