"""Which source each beam has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rtbf.array.model import direction
from rtbf.config.beamformer import BeamConfig
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.scene.roster import Roster, Source

_HANDOVER = 1.5
"""A source takes an active beam from another when its claim is this many times higher."""
_JUST_SPOKE_S = 1.0
_SAME_PLACE_COSINE = math.cos(math.radians(15))


@dataclass
class Lock:
    """Holds an active beam on a source or, until one is heard there, on a place."""

    until_s: float
    azimuth_deg: float | None
    elevation_deg: float | None


class Cast:
    """Gives sources to the "active" and "distinct" beams. An engine enters those of its other beams."""

    def __init__(self, roster: Roster, events: Events) -> None:
        self.sources: dict[str, Source] = {}
        """By the beam's name. A beam that has no source is missing."""
        self.locks: dict[str, Lock] = {}
        self._roster, self._events = roster, events
        self._waiting: set[int] = set()

    def update(self, beams: Sequence[BeamConfig]) -> None:
        """Call after the roster has changed."""
        known, names = self._roster.sources, {beam.name for beam in beams}
        self.sources = {name: s for name, s in self.sources.items() if name in names and s in known}
        active = [beam.name for beam in beams if beam.target == "active"]
        for name, lock in list(self.locks.items()):
            if name not in active or self._roster.now_s >= lock.until_s:
                del self.locks[name]
        for name in active:
            self._hand_over(name)
        if distinct := [beam.name for beam in beams if beam.target == "distinct"]:
            self._share_out(distinct)

    def lock(self, name: str, timeout_s: float, place: tuple[float, float] | None = None) -> None:
        """Hold the beam on whoever spoke in the last second, or on what is at `place`: azimuth, elevation."""
        until_s = self._roster.now_s + timeout_s
        if place is not None:
            self.sources.pop(name, None)
            self.locks[name] = Lock(until_s, *place)
            self._hand_over(name)
            return
        source = self.sources.get(name)
        if source is None or self._roster.now_s - source.heard_s > _JUST_SPOKE_S:
            raise ConfigError(
                f'beam "{name}" has heard nobody in the last second, so there is none to lock on'
            )
        self.locks[name] = Lock(until_s, source.azimuth_deg, source.elevation_deg)

    def beam_of(self, source: Source) -> str | None:
        return next((name for name, held in self.sources.items() if held is source), None)

    def _hand_over(self, name: str) -> None:
        held, lock, known = self.sources.get(name), self.locks.get(name), self._roster.sources
        if lock and held:
            lock.azimuth_deg, lock.elevation_deg = held.azimuth_deg, held.elevation_deg
        elif lock:
            if there := [source for source in known if _cosine(source, lock) > _SAME_PLACE_COSINE]:
                self.sources[name] = max(there, key=lambda source: _cosine(source, lock))
        elif known:
            best = max(known, key=lambda source: source.claim)
            if best.claim > _HANDOVER * (held.claim if held else 0.0):
                self.sources[name] = best

    def _share_out(self, names: list[str]) -> None:
        """A source that finds no free beam takes that of the longest silent one, or else waits.

        One with no claim always waits, so that a noise never puts a talker out.
        """
        taken = [self.sources.get(name) for name in names]
        waiting = set()
        for source in sorted(self._roster.sources, key=lambda source: -source.claim):
            if not source.active or source in taken:
                continue
            silent_since = [(-math.inf if s is None else math.inf if s.active else s.heard_s) for s in taken]
            i = silent_since.index(min(silent_since))
            waits = taken[i] is not None and (silent_since[i] == math.inf or not source.claim)
            if source.id not in self._waiting and taken[i] is not None:
                fate = "waits for one" if waits else f'takes "{names[i]}" from a silent one'
                self._events.count(
                    "sources_without_beam", f"source {source.id} finds no free beam, and {fate}"
                )
            if waits:
                waiting.add(source.id)
            else:
                self.sources[names[i]] = taken[i] = source
        self._waiting = waiting


def _cosine(source: Source, lock: Lock) -> float:
    if source.azimuth_deg is None or lock.azimuth_deg is None:
        return 1.0
    return float(direction(source.azimuth_deg) @ direction(lock.azimuth_deg))
