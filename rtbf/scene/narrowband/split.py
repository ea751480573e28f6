"""Divides a scene into a beam's target and everything else, in units of the noise."""

import math
from dataclasses import dataclass

import numpy as np

from rtbf.scene.narrowband.choice import Choice
from rtbf.scene.narrowband.rays import Model, ray_covariance
from rtbf.scene.narrowband.scene import Scene
from rtbf.scene.narrowband.sky import Sector
from rtbf.types import ComplexArray

_SIGNIFICANT = 4.0


@dataclass(frozen=True)
class Split:
    wanted: ComplexArray | None
    """(n, n); None if the scene does not show the target."""
    unwanted: ComplexArray
    """(n, n): interference and noise."""
    error: float = 0.0
    """The standard error of the target's signature, as a share of its length."""
    ray: ComplexArray | None = None
    """(n,) the plane wave that is most like the target, if the geometry was asked."""


def split_parts(scene: Scene, choice: Choice | None) -> Split:
    """Take the chosen signatures as the target."""
    parts = scene.parts
    scale = parts.scale / parts.scale.max()
    signatures, noise = scale[:, None] * parts.signatures, np.diag(scale**2)
    if choice is None:
        return Split(None, signatures @ signatures.conj().T + noise)
    ours = signatures @ choice.mixes
    others = signatures - ours @ choice.mixes.conj().T
    error = parts.error(choice.part, choice.doubt)
    return Split(ours @ ours.conj().T, others @ others.conj().T + noise, error, choice.ray)


def needs_rays(scene: Scene, choice: Choice | None) -> bool:
    """Tell whether the target may be mixed up with a signal that only the geometry can tell from it."""
    parts = scene.parts
    is_bent = np.triu(parts.copies | parts.slices, 1).any()
    if len(parts.scale) < 3 or is_bent or (choice and choice.is_raised):
        return False
    suspects = [choice.part] if choice else parts.radiated
    return not parts.told_apart[suspects][:, parts.radiated].all()


def split_rays(scene: Scene, model: Model, sector: Sector) -> Split | None:
    """Take the rays inside `sector` as the target, unless they hold no more than chance would give them."""
    ours = sector.holds(model.rays)
    power, n = model.powers[ours].sum(), len(model.rays)
    chance = 1 / math.sqrt(n * min(scene.parts.n_snapshots, 1000))
    if not power > _SIGNIFICANT * chance:
        return None
    return Split(
        ray_covariance(model.responses[:, ours], model.powers[ours]),
        ray_covariance(model.responses[:, ~ours], model.powers[~ours]) + model.noise,
        math.sqrt(model.bend + (1 + 1 / (n * power)) / (power * scene.parts.n_snapshots)),
        model.rays[:, ours] @ model.powers[ours] / power,
    )
