"""Turns a beam after a source of the roster."""

import math

import numpy as np

from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.scene.narrowband.scene import likeness
from rtbf.scene.roster import Roster, Source

_OFFSETS = np.linspace(-1, 1, 101)
_DEAD_BAND_DEG = 0.25
_CROWDED = 0.25
_WIDEST_GUARD_DEG = 20.0
_LEVEL_RATE = 0.1
_PATIENCE_S = 1.0
_SAME_LEVEL_DB = 5.0


class Tracking:
    """Holds still while its source is silent, or while a louder one is too close to tell from it."""

    def __init__(self, sensors: Sensors, roster: Roster) -> None:
        self._sensors, self._roster = sensors, roster
        self._source: Source | None = None
        self._level_db = 0.0

    def follow(self, aim: BeamConfig, found: Source | None) -> BeamConfig:
        """Return `aim`, or a copy that points better. `found` is the source that the beam has now."""
        source = self._source
        if found and (source is None or self._gives_way(source, found)):
            source, self._source, self._level_db = found, found, found.level_db
        if not (source and source.active) or source.azimuth_deg is None:
            return aim
        louder = [
            other for other in self._roster.sources if other.active and other.level_db > source.level_db
        ]
        ray, *others = (
            self._sensors.steering(s.azimuth_deg or 0.0, s.elevation_deg or 0.0, aim.range_m)
            for s in (source, *louder)
        )
        guard_deg = min(math.degrees(self._sensors.beamwidth), _WIDEST_GUARD_DEG)
        is_near = any(abs(_turn_deg(source.azimuth_deg, s.azimuth_deg or 0.0)) < guard_deg for s in louder)
        if is_near or any(likeness(ray, other) > _CROWDED for other in others):
            return aim
        self._level_db += _LEVEL_RATE * (source.level_db - self._level_db)

        # The roster names one of a line's mirror images. The beam stays on its own side.
        azimuth_deg = source.azimuth_deg
        if len(self._sensors.array.axes) == 1:
            around_deg = aim.azimuth_deg + _OFFSETS * min(2 * math.degrees(self._sensors.beamwidth), 45)
            looks = self._sensors.steering(around_deg, aim.elevation_deg, aim.range_m)
            azimuth_deg = around_deg[np.argmax(np.abs(looks.conj() @ ray) / np.linalg.norm(looks, axis=1))]
        if abs(_turn_deg(aim.azimuth_deg, azimuth_deg)) < _DEAD_BAND_DEG:
            return aim
        return aim.model_copy(update={"azimuth_deg": _turn_deg(0.0, azimuth_deg)})

    def _gives_way(self, source: Source, found: Source) -> bool:
        """What is found while the source is silent may be itself, under a new id, or else a passer-by."""
        is_like = abs(found.level_db - self._level_db) < _SAME_LEVEL_DB
        return not source.active and (is_like or self._roster.now_s - source.heard_s > _PATIENCE_S)


def _turn_deg(from_deg: float, to_deg: float) -> float:
    return float(to_deg - from_deg + 180) % 360 - 180
