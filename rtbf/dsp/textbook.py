"""The parameters of the published methods, as given or by default. Both engines take them from here."""

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.events import Events
from rtbf.types import ComplexArray, RealArray

ETA_CAP = 0.9
"""Where eta or epsilon would leave no feasible point, a stream uses this share of its limit."""

_PAPER_GAMMA = 0.1
_PAPER_ETA = 0.5
_EPSILON = 0.3


def relative_gamma(beam: BeamConfig) -> float:
    """Return the diagonal loading, as a share of ||R||, that comes on top of `beam.gamma`."""
    if beam.gamma is None and beam.gamma_relative is None and beam.method != "mvdr":
        return _PAPER_GAMMA
    return beam.gamma_relative or 0.0


def eta(beam: BeamConfig, signal: ComplexArray) -> float | RealArray:
    """Return eta for each Rs of `signal`, (..., n_sensors, n_sensors)."""
    if beam.eta is not None:
        return beam.eta
    return np.asarray(_PAPER_ETA * np.sqrt(np.trace(signal, axis1=-2, axis2=-1).real))


def epsilon(beam: BeamConfig, largest: float | RealArray) -> float | RealArray:
    """Return the closed form's epsilon, where `largest` is lmax(Rs)."""
    return _EPSILON * largest if beam.epsilon is None else beam.epsilon


def feasible(
    beam: BeamConfig, key: str, wanted: float | RealArray, limit: float | RealArray, events: Events
) -> tuple[RealArray, int]:
    """Return `wanted`, lowered where it reaches the `limit` that leaves no target, and in how many bins."""
    capped = np.asarray(wanted >= (1 - 1e-6) * limit)
    if capped.any():
        where = (
            f"in {capped.sum()} bins" if capped.ndim else f"at {wanted:.4g}, as it must be below {limit:.4g}"
        )
        message = (
            f'beam "{beam.name}": {key} leaves no feasible point {where}; using {ETA_CAP:g} of its limit'
        )
        events.count("eta_capped", message, subject=beam.name)
    return np.where(capped, ETA_CAP * limit, wanted), int(capped.sum())
