"""How each kind of beam finds its target in a band's scene."""

import functools
import math
from collections import Counter
from typing import Protocol

import numpy as np

from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.beam import TargetState
from rtbf.dsp.cast import Cast
from rtbf.dsp.verdict import Verdict
from rtbf.events import Events
from rtbf.scene.narrowband.choice import Choice, choose, like_part, own_part
from rtbf.scene.narrowband.scene import Scene
from rtbf.scene.narrowband.sky import DEFAULT_UNCERTAINTY_DEG, Sector
from rtbf.scene.narrowband.split import Split, needs_rays, split_parts, split_rays
from rtbf.scene.narrowband.watcher import Watcher
from rtbf.scene.roster import Source
from rtbf.types import ComplexArray

_APART = 0.1
_REACH = 0.35
"""Of a beamwidth: how much further an empty sector looks, unless the user has said how wide it is."""


class Search(Protocol):
    @property
    def state(self) -> TargetState: ...

    def split(self, band: int, scene: Scene) -> tuple[Split, ComplexArray | None]:
        """Return the scene divided and, if the target is not in it, the signature that it last had."""

    def conclude(self) -> None:
        """Every new scene has been split."""


class BelowNoise:
    """All that a scene shows is interference."""

    state: TargetState = None

    def split(self, band: int, scene: Scene) -> tuple[Split, None]:
        return split_parts(scene, None), None

    def conclude(self) -> None:
        pass


class ByCast:
    """The target is the source that the cast has given the beam."""

    def __init__(self, name: str, watcher: Watcher, cast: Cast) -> None:
        self._name, self._watcher, self._cast = name, watcher, cast

    @property
    def state(self) -> TargetState:
        source = self._cast.sources.get(self._name)
        return "found" if source and source.active else "absent"

    def split(self, band: int, scene: Scene) -> tuple[Split, ComplexArray | None]:
        census, source = self._watcher.census, self._cast.sources.get(self._name)
        if source in (present := census.present(band)):
            return split_parts(scene, own_part(scene, present[source])), None
        signature = census.signature(source, band, self._watcher.sensors)
        if signature is not None and (choice := like_part(scene, signature)):
            return split_parts(scene, choice), None
        return split_parts(scene, None), signature

    def conclude(self) -> None:
        pass


class ByDirection:
    """The target is what best fits the beam's sector. Its source is entered in the cast."""

    def __init__(self, aim: BeamConfig, watcher: Watcher, cast: Cast, events: Events) -> None:
        self._watcher, self._cast, self._events = watcher, cast, events
        self._verdict = Verdict(watcher.census.roster, events)
        self._findings: dict[int, tuple[bool, Source | None]] = {}
        self._kept: dict[int, Source] = {}
        self._strangers: set[Source] = set()
        self.point(aim)

    def point(self, aim: BeamConfig) -> None:
        self._aim, self._sectors = aim, functools.lru_cache(64)(functools.partial(_sector, aim))

    @property
    def state(self) -> TargetState:
        sure = [is_sure for is_sure, _ in self._findings.values()]
        return "found" if any(sure) else "doubtful" if sure else "absent"

    def split(self, band: int, scene: Scene) -> tuple[Split, ComplexArray | None]:
        census, aim = self._watcher.census, self._aim
        present = census.present(band)
        split, choice, is_sure = self._split(band, scene, widened=False)
        # A part that would fit any direction says nothing against looking further out.
        is_empty = not is_sure and (choice is None or scene.lenses[choice.part].freedom < 0.5)
        if is_empty and scene.sources and aim.uncertainty_deg is None and not aim.spread_deg:
            wider = self._split(band, scene, widened=True)
            if wider[2]:
                message = (
                    f'beam "{aim.name}" finds no source where it points, and takes one a little further '
                    "out as its target; point it better, or set uncertainty_deg to forbid this"
                )
                self._events.count("sector_widened", message, subject=aim.name)
                split, choice, is_sure = wider

        if split.wanted is None:
            self._findings.pop(band, None)
            kept = None if aim.spread_deg else self._kept.get(band)
            return split, census.signature(kept, band, self._watcher.sensors)
        source = next(
            (s for s, part in present.items() if choice and part == scene.owners[choice.part]), None
        )
        self._findings[band] = is_sure, source
        if is_sure and source and choice:
            self._kept[band] = source
            apart = {s for s, part in present.items() if (np.abs(choice.mixes[part]) ** 2).sum() < _APART}
            self._strangers = {s for s in self._strangers - {source} if s in census.roster.sources} | apart
        return split, None

    def conclude(self) -> None:
        state = self.state
        votes = Counter(s for is_sure, s in self._findings.values() if s and is_sure == (state == "found"))
        source = max(votes, key=votes.__getitem__, default=None)
        if source:
            self._cast.sources[self._aim.name] = source
        elif state != "absent" or self._cast.sources.get(self._aim.name) not in self._kept.values():
            self._cast.sources.pop(self._aim.name, None)
        self._verdict.say(self._aim, state, source)

    def _split(self, band: int, scene: Scene, widened: bool) -> tuple[Split, Choice | None, bool]:
        """Return the split, the choice of parts, and whether the target is surely found."""
        watcher = self._watcher
        sector = self._sectors(watcher.sensors.near(band), widened)
        strangers = [part for s, part in watcher.census.present(band).items() if s in self._strangers]
        strangers = [part for part in strangers if not scene.misfits(part)]
        choice = choose(scene, sector, strangers)
        model = watcher.rays(band) if self._aim.auto and needs_rays(scene, choice) else None
        if model and (split := split_rays(scene, model, sector)):
            return split, choice, True
        if choice and not choice.is_sure and (model or scene.owners[choice.part] is None):
            # The rays overrule it, or it may be only noise. The presumed target is the better guess.
            return split_parts(scene, None), choice, False
        return split_parts(scene, choice), choice, bool(choice and choice.is_sure)


def _sector(aim: BeamConfig, sensors: Sensors, widened: bool) -> Sector:
    return Sector(
        sensors, aim, widened * min(DEFAULT_UNCERTAINTY_DEG, _REACH * math.degrees(sensors.beamwidth))
    )
