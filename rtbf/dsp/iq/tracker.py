"""Moves a beam's azimuth after its source."""

import math

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.iq.fit import Scene
from rtbf.dsp.iq.sensors import Sensors
from rtbf.dsp.iq.sky import Sector
from rtbf.dsp.iq.watcher import Watcher

_N_AZIMUTHS = 101
_DEAD_BAND = 0.02
"""Moves below this share of a beamwidth are not worth making."""
_LOUDER = 4.0
_WINDOWS_TO_DOUBLE = 16


class Tracker:
    """Follows the strongest direction inside the sector, unless it is far louder than the source was.

    That is taken for an interferer passing through. If it stays, it is accepted in the end.
    """

    def __init__(self, sensors: Sensors, watcher: Watcher) -> None:
        self._sensors, self._watcher = sensors, watcher
        self._scene: Scene | None = None
        self._sector: tuple[BeamConfig, Sector] | None = None
        self._power = math.inf

    def follow(self, beam: BeamConfig, n_windows: float) -> BeamConfig:
        """Return `beam`, or a copy that points better. `n_windows` have passed since the last call."""
        self._power *= 2 ** min(n_windows / _WINDOWS_TO_DOUBLE, 1)
        scene = self._watcher.scene
        if scene is None or scene is self._scene:
            return beam
        self._scene = scene
        if self._sector is None or self._sector[0] is not beam:
            self._sector = beam, Sector(self._sensors, beam)
        sector = self._sector[1]
        ours = sector.holds(scene.model.rays)
        power = scene.noise_power * scene.model.powers[ours].sum()
        if not scene.shows(ours) or power > _LOUDER * self._power:
            return beam
        self._power = power

        reach_deg = sector.half_width_deg + min(0.2 * math.degrees(self._sensors.beamwidth), 20)
        offsets_deg = np.linspace(-reach_deg, reach_deg, _N_AZIMUTHS)
        looks = self._sensors.steering(beam.azimuth_deg + offsets_deg, beam.elevation_deg, beam.range_m)
        looks /= np.linalg.norm(looks, axis=1, keepdims=True)
        offset_deg = offsets_deg[
            np.argmax(np.abs(looks.conj() @ scene.model.rays[:, ours]) ** 2 @ scene.model.powers[ours])
        ]
        if abs(offset_deg) < min(_DEAD_BAND * math.degrees(self._sensors.beamwidth), 0.5):
            return beam
        return beam.model_copy(update={"azimuth_deg": float(beam.azimuth_deg + offset_deg + 180) % 360 - 180})
