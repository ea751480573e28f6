"""Turns a beam after its talker."""

import numpy as np

from rtbf.dsp.audio.context import Context
from rtbf.scene.wideband.sector import Sector

_RESPONSE_S = 0.12
_DEAD_BAND_DEG = 1.5
_PEAK_SHARE = 0.3
"""The peak's centre is taken over this much of its height above the map's mean."""


class Tracker:
    """Moves only while the sector holds the best fit of all, so a louder source outside it has no pull."""

    def __init__(self, context: Context, sector: Sector) -> None:
        self._sector = sector
        self._rate = 1 - context.bins.decay(_RESPONSE_S)
        self._offsets_deg = sector.map.grid.offsets_deg(sector.aim)
        self._error_deg = 0.0

    def follow(self) -> float:
        """Take in the latest frame. Return by how many degrees that turned the sector."""
        sector, n = self._sector, len(self._offsets_deg)
        if not sector.presence:
            return 0.0
        fits = sector.map.fits[-1].ravel()[:n]
        floor = fits.max() - _PEAK_SHARE * (fits.max() - fits.mean())
        height = np.maximum(fits - floor, 0) * sector.inside.ravel()[:n]
        if height.any():
            seen_deg = float(height @ self._offsets_deg / height.sum())
            self._error_deg += self._rate * sector.presence * (seen_deg - self._error_deg)
        if abs(self._error_deg) < _DEAD_BAND_DEG:
            return 0.0
        turn_deg = self._error_deg
        azimuth_deg = (sector.aim.azimuth_deg + turn_deg + 180) % 360 - 180
        sector.steer(sector.aim.model_copy(update={"azimuth_deg": azimuth_deg}))
        self._offsets_deg, self._error_deg = sector.map.grid.offsets_deg(sector.aim), 0.0
        return turn_deg
