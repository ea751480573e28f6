"""Recognises the sources of each look as those of earlier looks and other bands, and keeps the roster."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from rtbf.array.model import angles_deg
from rtbf.array.sensors import Sensors
from rtbf.scene.narrowband.scene import Scene, likeness
from rtbf.scene.narrowband.sky import ALIKE
from rtbf.scene.roster import Roster, Source
from rtbf.types import ComplexArray, RealArray

_FORGOTTEN_AFTER_S = 30.0
_MOST_SILENT = 64
_NEIGHBOURS = 3
_MOVED = 0.5
"""A source that was there at the last look need only be this like what it was."""
_MOVED_COSINE = math.cos(math.radians(25))
_SAME_LEVEL_DB = 3.0
_DB_A_NEPER = 10.0
"""So large a change of level counts against a match as much as a likeness of 1 / e."""
_WELL_MEASURED_SNR = 30.0


@dataclass
class _Trace:
    """A source in one band."""

    signature: ComplexArray
    """For every sensor of the array, of unit length; zero where one was out of use."""
    snr: float
    """At which the signature was measured."""
    power: float
    towards: RealArray | None


class Census:
    def __init__(self, roster: Roster, n_bands: int) -> None:
        self.roster, self._n_bands = roster, n_bands
        self._traces: dict[Source, dict[int, _Trace]] = {}
        self._present: dict[int, dict[Source, int]] = {}
        self._powers: dict[Source, float] = {}
        self._n_sightings: Counter[Source] = Counter()

    def present(self, band: int) -> dict[Source, int]:
        """Return the part of the band's latest scene that each of its sources is."""
        return self._present.get(band, {})

    def signature(self, source: Source | None, band: int, sensors: Sensors) -> ComplexArray | None:
        """Return the signature, (n,), that `source` last had in `band`, or in the nearest band."""
        if source not in self._traces:
            return None
        signature = self._nearest(source, band).signature[sensors.used]
        return signature if signature.any() else None

    def enter(self, band: int, scene: Scene, sensors: Sensors) -> None:
        """Take in a new scene. The roster shows it after the next `tick`."""
        found = {i: _trace(scene, i, sensors) for i in scene.sources}
        known, costs = list(self._traces), []
        if known:
            before = [self._nearest(source, band) for source in known]
            signatures = np.array([self._anchor(source, band)[sensors.used] for source in known]).T
            signatures *= scene.parts.scale.max() / scene.parts.scale[:, None]
        for i, trace in found.items() if known else ():
            matches = scene.lenses[i].match(np.where(signatures == 0, 1e-6, signatures))
            for j, source in enumerate(known):
                cost = _cost(trace, before[j], float(matches[j]), source in self.present(band))
                costs += [(cost, i, j)] if cost < math.inf else []
        present: dict[Source, int] = {}
        for _, i, j in sorted(costs):
            if known[j] not in present and i not in present.values():
                present[known[j]] = i
        present |= {self.roster.add(): i for i in found if i not in present.values()}

        for source, i in present.items():
            traces, trace = self._traces.setdefault(source, {}), found[i]
            old = traces.get(band)
            # A source that stops fades from the covariance, and its last faint glimpses are the worst.
            if old and trace.snr < min(_WELL_MEASURED_SNR, old.snr / 2):
                trace.signature, trace.snr, trace.towards = old.signature, old.snr, old.towards
            traces[band] = trace
        gone, self._present[band], self._powers = self.present(band).keys() - present.keys(), present, {}
        self._n_sightings.update(present.keys())
        for source in gone:
            # What was glimpsed once was more likely a mixture of others, in a window that was still filling.
            if self._n_sightings[source] == 1:
                self._drop(source)
            elif self._bands_of(source):
                del self._traces[source][band]
        for source in list(present) if len(self._present) > 1 else ():
            self._merge(source, band)

    def tick(self, elapsed_s: float) -> None:
        """Let time pass. What the latest scenes show is still there, or a look would have been taken."""
        roster = self.roster
        roster.advance(elapsed_s, -1.0, _FORGOTTEN_AFTER_S + elapsed_s)
        if not self._powers:
            self._sum_bands()
        for source, power in self._powers.items():
            roster.hear(source, 10 * math.log10(power), power)
        if len(self._traces) > min(len(roster.sources), _MOST_SILENT + len(self._powers)):
            silent = sorted((s for s in roster.sources if not s.active), key=lambda source: -source.heard_s)
            for source in [*(self._traces.keys() - set(roster.sources)), *silent[_MOST_SILENT:]]:
                self._drop(source)

    def lose_sight(self) -> None:
        """The scenes are gone, but their sources may be known again."""
        self._present, self._powers = {}, {}

    def clear(self) -> None:
        self.lose_sight()
        self._traces, self._n_sightings = {}, Counter()
        self.roster.clear()

    def _merge(self, source: Source, band: int) -> None:
        """Make one of two sources that turn out to have the same signature, each in bands of its own."""
        signature, bands = self._traces[source][band].signature, self._bands_of(source)
        for other, traces in self._traces.items():
            if band not in traces and likeness(self._nearest(other, band).signature, signature) > ALIKE:
                theirs = self._bands_of(other)
                if theirs and not theirs & bands:
                    older, newer = sorted((source, other), key=lambda source: source.id)
                    for moved in self._bands_of(newer):
                        self._present[moved][older] = self._present[moved][newer]
                        self._traces[older][moved] = self._traces[newer][moved]
                    self._drop(newer)
                    return

    def _nearest(self, source: Source, band: int) -> _Trace:
        traces, n = self._traces[source], self._n_bands
        return traces.get(band) or traces[min(traces, key=lambda b: min((b - band) % n, (band - b) % n))]

    def _anchor(self, source: Source, band: int) -> ComplexArray:
        """Return the clearest signature in and around `band`, so that neighbours agree on who is who."""
        traces = self._traces[source]
        around = (traces.get((band + step) % self._n_bands) for step in range(-_NEIGHBOURS, _NEIGHBOURS + 1))
        return max([self._nearest(source, band), *filter(None, around)], key=lambda t: t.snr).signature

    def _bands_of(self, source: Source) -> set[int]:
        return {band for band in self._traces[source] if source in self.present(band)}

    def _drop(self, source: Source) -> None:
        for band in self._traces.pop(source):
            self.present(band).pop(source, None)
        del self._n_sightings[source]
        if source in self.roster.sources:
            self.roster.remove(source)

    def _sum_bands(self) -> None:
        """A source's level is that of all its bands together, and its direction that of the clearest."""
        seen: dict[Source, list[_Trace]] = {}
        for band, present in self._present.items():
            for source in present:
                seen.setdefault(source, []).append(self._traces[source][band])
        for source, traces in seen.items():
            self._powers[source] = sum(trace.power for trace in traces)
            if (towards := max(traces, key=lambda trace: trace.snr).towards) is not None:
                source.azimuth_deg, source.elevation_deg = map(float, angles_deg(towards))


def _trace(scene: Scene, i: int, sensors: Sensors) -> _Trace:
    signatures, signature = scene.signatures, np.zeros(sensors.array.n_sensors, complex)
    signature[sensors.used] = signatures[:, i] / np.linalg.norm(signatures[:, i])
    power = np.linalg.norm(signatures[:, [owner == i for owner in scene.owners]]) ** 2 / len(sensors)
    # Of a moving source, the part that is loudest lately shows best where it is.
    latest = max([i, *scene.body(i)], key=lambda j: scene.parts.powers[j] * scene.parts.lately[j])
    towards = scene.places[latest].towards if scene.places else None
    return _Trace(signature, float(scene.parts.powers[i]), float(power), towards)


def _cost(now: _Trace, before: _Trace, match: float, was_present: bool) -> float:
    """Return how unlikely two traces are to be of one source; infinity if they are not."""
    change_db = abs(10 * math.log10(now.power / before.power))
    cosine = 0.0 if now.towards is None or before.towards is None else float(now.towards @ before.towards)
    nearby = cosine > _MOVED_COSINE and change_db < _SAME_LEVEL_DB
    if match > ALIKE or (was_present and (match > _MOVED or nearby)):
        return -math.log(max(match, 0.1)) + change_db / _DB_A_NEPER * (1.0 if was_present else 0.1)
    return math.inf
