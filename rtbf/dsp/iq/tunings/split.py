"""Divides a fitted scene into a beam's target and everything else."""

from dataclasses import dataclass

import numpy as np

from rtbf.scene.narrowband.rays import Scene, ray_covariance
from rtbf.scene.narrowband.sky import Sector
from rtbf.types import BoolArray, ComplexArray, RealArray

_IN_THE_DATA = 0.8
_NOTABLE_BEND = 0.02
# Chosen on random scenes with coupling and multipath; ten times more or less changes little.
_RISK_PER_BEND = 1e5


@dataclass(frozen=True)
class Split:
    responses: ComplexArray
    """(n, n_rays) of the target."""
    powers: RealArray
    """(n_rays,)"""
    unwanted: ComplexArray
    """(n, n): interference and noise."""


def split_scene(scene: Scene, ours: BoolArray, sector: Sector) -> Split:
    """Take the rays `ours` as the target, unless the model is so bent that a subspace is the safer guide."""
    model, bend = scene.model, scene.model.bend
    if bend > _NOTABLE_BEND and (split := _by_subspace(scene, sector, _RISK_PER_BEND * bend**2)):
        return split
    unwanted = ray_covariance(model.responses[:, ~ours], model.powers[~ours]) + model.noise
    return Split(model.responses[:, ours], model.powers[ours], unwanted)


def _by_subspace(scene: Scene, sector: Sector, most_risk: float) -> Split | None:
    """Project the sector's strongest direction on the signal subspace, and take that out of the data.

    This asks nothing of the interferers, which may arrive by any number of paths. But an error e in
    the target's own response costs a factor ``1 + e^2 p^2 sum(1 / p_j)`` in SINR, where p is the target's
    power and p_j are the others'. Returns None if that risk is too high, or if no target is there.
    """
    values, vectors = np.linalg.eigh(scene.covariance)
    parts = vectors.conj().T @ sector.rays
    sizes = np.vecdot(parts.T, parts.T).real
    best = np.argmin((1 / values) @ np.abs(parts) ** 2 / sizes)
    lit = values > 1.001
    part, values, vectors = parts[lit, best], values[lit], vectors[:, lit]
    shares = np.abs(part) ** 2
    if shares.sum() < _IN_THE_DATA * sizes[best]:
        return None
    inverse = shares @ (1 / values)
    others = np.sum(1 / values) - shares @ values**-2.0 / inverse
    if (shares.sum() / inverse) ** 2 * others > most_risk:
        return None
    response, power = vectors @ part[:, None], 1 / (shares @ (1 / (values - 1)))[None]
    return Split(response, power, scene.covariance - ray_covariance(response, power))
