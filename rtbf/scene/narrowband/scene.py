"""One look at a band: its parts, where each comes from, and which of them are sources."""

import itertools
from dataclasses import dataclass

import numpy as np

from rtbf.scene.narrowband.lens import Lens
from rtbf.scene.narrowband.parts import Parts, find_parts
from rtbf.scene.narrowband.sky import ALIKE, Place, Sky
from rtbf.types import ComplexArray, Samples

_CARRIER = 0.95
_FRINGE, _FAINT_FRINGE = 0.4, 0.1
_MAIN_LOBE = 0.75
_FADING = 0.3
_PLAINLY_A_WAVE = 9.0
_NOTABLE_MEAN = 0.05
_ILL_FIT, _NO_FIT = 0.8, 0.3
_RIPPLE = 0.12


@dataclass(frozen=True)
class Scene:
    measured: ComplexArray
    """(n, n): the covariance that was read, in the input's units."""
    offset: ComplexArray | None
    """(n,): the mean, if it is notable and no plane wave. The parts leave it out."""
    parts: Parts
    lenses: list[Lens]
    places: list[Place]
    """For each part; empty without a geometry."""
    owners: list[int | None]
    """For each part, the strongest part of the same source; None for a channel's noise."""

    @property
    def sources(self) -> list[int]:
        """The parts that stand for a source."""
        return [i for i, owner in enumerate(self.owners) if owner == i]

    @property
    def signatures(self) -> ComplexArray:
        """(n, k), in the input's units."""
        return np.asarray(self.parts.scale[:, None] * self.parts.signatures)

    def body(self, i: int) -> list[int]:
        """Return the other parts that are the same wave as part `i`, and no late echo or image of it."""
        same = [j for j, owner in enumerate(self.owners) if owner == self.owners[i] is not None]
        body, order = {i}, np.argsort(-self.parts.powers).tolist()
        for stronger, weaker in 2 * list(itertools.combinations(sorted(same, key=order.index), 2)):
            if body & {stronger, weaker} and _are_one_wave(self.parts, self.places, weaker, stronger):
                body |= {stronger, weaker}
        return sorted(body - {i})

    def misfits(self, i: int) -> bool:
        """Tell whether source `i` suggests that the array is not as described.

        Echoes disturb a signature's levels as much as its phases. Wrong cables disturb the phases alone.
        """
        if not self.places or self.body(i):
            return False
        place, levels = self.places[i], np.abs(self.parts.signatures[:, i])
        ripple = 1 - likeness(levels.astype(complex), np.abs(place.ray).astype(complex))
        return place.match < _NO_FIT or (place.match < _ILL_FIT and ripple < _RIPPLE * (1 - place.match))


def likeness(first: ComplexArray, second: ComplexArray) -> float:
    """Return the squared cosine of the angle between two vectors."""
    first, second = first / np.linalg.norm(first), second / np.linalg.norm(second)
    return float(abs(np.vdot(first, second)) ** 2)


def read_scene(
    covariance: ComplexArray, mean: ComplexArray, n_snapshots: float, snapshots: Samples, sky: Sky | None
) -> Scene:
    """Read `covariance`, the mean of ``y y^H``, with the help of recent `snapshots`, (t, n)."""
    offset = _offset(covariance, mean, n_snapshots, sky)
    if offset is None:
        parts = find_parts(covariance, n_snapshots, snapshots)
    else:
        # Rounding must not make the difference negative.
        centred = covariance - np.outer(offset, offset.conj()) + 1e-6 * np.diag(np.abs(offset) ** 2)
        parts = find_parts(centred, n_snapshots, snapshots - offset.astype(np.complex64))
    k = len(parts.doubt)
    places = [_settle(parts, i, sky) for i in range(k)] if sky else []
    lenses = [Lens(parts, i) for i in range(k)]
    return Scene(covariance.copy(), offset, parts, lenses, places, _owners(parts, lenses, places))


def is_notable(mean: ComplexArray, covariance: ComplexArray, n_snapshots: float) -> bool:
    """Tell whether `mean` stands out in any direction, and by more than chance."""
    loaded = covariance + 1e-9 * covariance.trace().real * np.eye(len(mean))
    share = np.vdot(mean, np.linalg.solve(loaded, mean)).real
    return bool(share > _NOTABLE_MEAN + 4 * len(mean) / n_snapshots)


def _offset(
    covariance: ComplexArray, mean: ComplexArray, n_snapshots: float, sky: Sky | None
) -> ComplexArray | None:
    if not is_notable(mean, covariance, n_snapshots):
        return None
    # On two sensors, nearly any offsets would pass for a wave.
    sky = sky if len(mean) > 2 else None
    unit = mean.conj() / np.linalg.norm(mean)
    if (
        sky
        and sky.locate(lambda rays: np.abs(unit @ rays) ** 2 / (np.abs(rays) ** 2).sum(0)).match > _CARRIER
    ):
        return None
    return mean.copy()


def _settle(parts: Parts, i: int, sky: Sky) -> Place:
    """Locate part `i`, and if it may be a wave, let its direction settle what its traits left open."""
    lens = Lens(parts, i)
    place = sky.locate(lens.match)
    if not parts.radiated[i] or parts.copies[i, :i].any() or parts.slices[i, :i].any():
        return place
    mix, doubt = lens.mend(place.ray)
    # The least rotation that takes the part to its mix, and keeps the sum of all parts as it is.
    unit = np.eye(len(mix))[i]
    halfway = unit + mix
    rotation = (
        np.eye(len(mix)) - np.outer(halfway, halfway.conj()) / halfway[i].real + 2 * np.outer(mix, unit)
    )
    parts.signatures[:] = parts.signatures @ rotation
    parts.doubt[i] = parts.doubt[:, i] = doubt
    return place


def _owners(parts: Parts, lenses: list[Lens], places: list[Place]) -> list[int | None]:
    """A part belongs to a stronger one of which it is a copy, a slice, or a fringe."""
    owners: dict[int, int] = {}
    for i in map(int, np.argsort(-parts.powers)):
        kin = (j for j in owners if parts.copies[i, j] or _are_one_wave(parts, places, i, j))
        if parts.radiated[i] or (places and lenses[i].evidence(places[i].match) > _PLAINLY_A_WAVE):
            owners[i] = next((owners[j] for j in kin), i)
    return [owners.get(i) for i in range(len(parts.doubt))]


def _are_one_wave(parts: Parts, places: list[Place], i: int, j: int) -> bool:
    """Tell whether part `i` is a slice of the stronger part `j`, or its fringe from scattering or motion.

    A fringe comes from close by, or not quite so close if it is faint and no plane wave.
    """
    has_moved = parts.drifts[i, j] or parts.lately[[i, j]].min() < _FADING
    if parts.slices[i, j] or not places:
        return bool(parts.slices[i, j] or parts.drifts[i, j])
    if parts.told_apart[i, j] and not has_moved:
        return False
    is_faint = places[i].match < ALIKE and parts.powers[i] < 0.1 * parts.powers[j]
    is_faint &= np.linalg.norm(places[i].position - places[j].position) < _MAIN_LOBE
    return likeness(places[i].ray, parts.signatures[:, j]) > (_FAINT_FRINGE if is_faint else _FRINGE)
