"""The closed form of Shahbazpanahi, Gershman, Luo and Wong (2003)."""

import numpy as np

from rtbf.errors import SolverError
from rtbf.types import ComplexArray, RealArray


def closed_form_weights(
    loaded: ComplexArray, signal: ComplexArray, epsilon: float | RealArray
) -> ComplexArray:
    """Return the eigenvector of ``A^-1 (Rs - epsilon I)`` with the largest signed eigenvalue.

    Parameters
    ----------
    loaded, signal : (..., n_sensors, n_sensors)
        Not modified. SolverError is raised unless all are finite and `loaded` is positive definite.
    epsilon : scalar or (...)
        How far Rs may be off, in its own units. It should be less than ``lmax(Rs)``.

    Returns
    -------
    weights : (..., n_sensors)
        Unit norm, arbitrary phase.
    """
    if not (np.isfinite(loaded).all() and np.isfinite(signal).all()):
        raise SolverError("closed form: a covariance is not finite")
    worst_case = signal - np.asarray(epsilon)[..., None, None] * np.eye(signal.shape[-1])
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(loaded))
        colour = whiten.conj().mT
        weights = (colour @ np.linalg.eigh(whiten @ worst_case @ colour)[1][..., -1:])[..., 0]
    except np.linalg.LinAlgError as error:
        raise SolverError("closed form: the loaded covariance is not positive definite") from error
    return np.asarray(weights / np.linalg.norm(weights, axis=-1, keepdims=True))
