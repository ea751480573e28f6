"""Sights a tracking beam's source in the fitted scene."""

import math

import numpy as np

from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.scene.narrowband.rays import Scene
from rtbf.scene.narrowband.sky import Sector
from rtbf.scene.narrowband.watcher import Watcher
from rtbf.scene.tracker import Tracker

_N_AZIMUTHS = 101
_DEAD_BAND = 0.02
"""Moves below this share of a beamwidth are not worth making."""
_GUARD = 0.4
"""So many beamwidths around the sector are watched for an interferer that is about to enter it."""
_LOUDER = 3.0
_WINDOWS_TO_DOUBLE = 16


class Lookout:
    """Follows the strongest direction inside the sector, but holds still when it gets louder there.

    That is taken for an interferer passing through. If it stays, it is accepted in the end.
    """

    def __init__(self, sensors: Sensors, watcher: Watcher) -> None:
        self._sensors, self._watcher = sensors, watcher
        self._beamwidth_deg = min(math.degrees(sensors.beamwidth), 90.0)
        self._scene: Scene | None = None
        self._tracker = Tracker(min(_DEAD_BAND * self._beamwidth_deg, 0.5))
        self._least, self._most = 0.0, math.inf

    def follow(self, beam: BeamConfig, sector: Sector, n_windows: float) -> BeamConfig:
        """Return `beam`, or a copy that points better. `n_windows` have passed since the last call."""
        # The source's power is believed to change only so fast, so nothing can creep up on it.
        change = 2 ** min(n_windows / _WINDOWS_TO_DOUBLE, 1)
        self._least, self._most = self._least / change, self._most * change
        scene = self._watcher.scene
        if scene is None or scene is self._scene:
            return beam
        self._scene, model = scene, scene.model
        guarded = Sector(self._sensors, beam, _GUARD * self._beamwidth_deg)
        ours = sector.holds(model.rays)
        power = scene.noise_power * model.powers[guarded.holds(model.rays)].sum()
        if not scene.shows(ours) or power > _LOUDER * self._most:
            return beam
        self._least = self._most = min(max(float(power), self._least), self._most)

        offsets_deg = np.linspace(-guarded.half_width_deg, guarded.half_width_deg, _N_AZIMUTHS)
        looks = self._sensors.steering(beam.azimuth_deg + offsets_deg, beam.elevation_deg, beam.range_m)
        looks /= np.linalg.norm(looks, axis=1, keepdims=True)
        best = np.argmax(np.abs(looks.conj() @ model.rays[:, ours]) ** 2 @ model.powers[ours])
        return self._tracker.follow(beam, float(offsets_deg[best]), 1.0)
