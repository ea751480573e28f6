"""Which parts of a scene are the target of a beam that points somewhere.

A null needs evidence that it is aimed at another source. So a part is ruled out only if some direction
outside the sector fits it clearly better, by more than echoes of its own size could explain.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from rtbf.scene.narrowband.scene import Scene, likeness
from rtbf.scene.narrowband.sky import ALIKE, Sector
from rtbf.types import ComplexArray, RealArray

_PLAUSIBLE_ALONE, _PLAUSIBLE = 0.5, 0.65
"""Of the best match anywhere. Among several sources, one is more likely to come near by chance."""
_LIKELY = 0.75
_PULL_OF_ECHOES = 3.0
_UNSEEN_ECHOES = 0.1
"""With one dimension to spare, echoes of this share can pass for a plane wave from elsewhere."""
_CONVINCING = 3.0
_PEER = 0.6
_CLEAR = 0.8
_RAISED = 5.0
_FAINT_MATCH = 0.7
_AS_GOOD = 0.95
_LESSER_ODDS = 2.0
_TIE = 0.1


@dataclass(frozen=True)
class Choice:
    part: int
    mixes: ComplexArray
    """(k, m): the target's signatures as orthonormal mixes of the parts, that of `part` first."""
    doubt: RealArray
    """(k,): the variance of each entry of the first mix."""
    is_sure: bool
    ray: ComplexArray | None = None
    """The sector's steering vector that fits it best."""
    is_raised: bool = False
    """Whether it was found above the elevation that the beam presumes."""


@dataclass(frozen=True)
class _Candidate:
    part: int
    ray: ComplexArray
    score: float
    is_inside: bool
    is_sure: bool
    is_raised: bool


def own_part(scene: Scene, part: int) -> Choice:
    """Return the choice of a beam that has its source already."""
    mixes = np.eye(len(scene.owners), dtype=complex)[:, [part, *scene.body(part)]]
    return Choice(part, mixes, scene.parts.doubt[part], True)


def like_part(scene: Scene, signature: ComplexArray) -> Choice | None:
    """Return the part that may be the source of `signature`, though the roster does not count it as such."""
    ray = signature * scene.parts.scale.max() / scene.parts.scale
    matches = [float(lens.match(ray[:, None])[0]) for lens in scene.lenses]
    if max(matches, default=0.0) < ALIKE:
        return None
    part = int(np.argmax(matches))
    mix, doubt = scene.lenses[part].mend(ray)
    return Choice(part, mix[:, None], doubt, is_sure=False)


def choose(scene: Scene, sector: Sector, strangers: Collection[int] = ()) -> Choice | None:
    """Return the likeliest target, with all else that is inside the sector.

    The sources `strangers` have been seen apart from the target. They get no benefit of the doubt, and are
    not taken while there is another. Nor do the lesser parts of a source that lies elsewhere get it.
    """
    judged = {i: candidate for i in range(len(scene.owners)) if (candidate := _judge(scene, i, sector))}
    ours = {None, *judged.keys() - set(strangers)}
    candidates = [c for i, c in judged.items() if c.is_sure or scene.owners[i] in ours]
    fringes = {j for i in scene.sources if i not in judged for j in scene.body(i)}
    candidates = [c for c in candidates if c.part not in fringes]
    if any(c.is_sure and scene.owners[c.part] not in strangers for c in candidates):
        candidates = [c for c in candidates if scene.owners[c.part] not in strangers]
    if not candidates:
        return None
    best = max(candidates, key=lambda candidate: candidate.score)
    mix, doubt = scene.lenses[best.part].mend(best.ray)
    peers = {c.part for c in candidates if c.is_inside}
    signatures = scene.parts.signatures.T
    alike = (c for c in candidates if likeness(signatures[c.part], signatures[best.part]) > _PEER)
    peers.update(c.part for c in alike if c.is_sure)
    peers.update(*(scene.body(i) for i in (best.part, *peers) if scene.owners[i] in judged))
    others = np.eye(len(mix))[:, sorted(peers - {best.part})]
    mixes = np.linalg.qr(np.column_stack([mix, others]))[0] if others.size else mix[:, None]
    return Choice(best.part, mixes, doubt, best.is_sure, best.ray, best.is_raised)


def _judge(scene: Scene, i: int, sector: Sector) -> _Candidate | None:
    lens, anywhere, rays = scene.lenses[i], scene.places[i].match, sector.rays
    matches = lens.match(rays)
    if sector.raised.size:
        # So many directions would fit something by chance, so they count only if one is the very best.
        raised = lens.match(sector.raised)
        if raised.max() > _AS_GOOD * anywhere > matches.max() and lens.evidence(raised.max()) > _RAISED:
            rays, matches = sector.raised, raised
    match = float(matches.max())
    anywhere = max(anywhere, match)
    evidence = lens.evidence(match)
    against = lens.evidence(anywhere) - evidence
    echoes = 1 - anywhere + _UNSEEN_ECHOES / max(lens.freedom, 1.0) ** 2
    plausible = _PLAUSIBLE if len(scene.sources) > 1 else _PLAUSIBLE_ALONE
    pulled = match > plausible * anywhere and anywhere - match < max(_PULL_OF_ECHOES * echoes, 1 - ALIKE)
    is_source = scene.owners[i] == i
    misfits = is_source and scene.misfits(i)
    if not ((pulled or misfits) and (is_source or match > _FAINT_MATCH)):
        return None
    if is_source:
        is_sure = match > _LIKELY * anywhere and (match > ALIKE or evidence > _CONVINCING) and not misfits
    else:
        is_sure = match > max(_CLEAR, ALIKE * anywhere) and evidence > 2 * _CONVINCING
    # The log odds that the part is the target. A fit can speak for a sector only as far as that is a small
    # share of the sky. Between two that both fit, the cleaner one wins.
    score = min(evidence + against, math.log(2 * len(rays))) - against + _TIE * evidence
    score += _TIE / 2 * math.log(scene.parts.powers[i]) - _LESSER_ODDS * (not is_source)
    ray = rays[:, matches.argmax()]
    return _Candidate(
        i, ray, score, is_source and match > ALIKE and evidence > _CONVINCING, is_sure, rays is sector.raised
    )
