"""What the direction of arrival says about one beam's target."""

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.kernels.tiles import REAL, count_tiles, zeros
from rtbf.scene.wideband.steered import SteeredPower, contrast

# Noise alone stays below the first of these leads, and a talker in the sector often passes the second.
_DOUBTFUL_LEAD, _CERTAIN_LEAD = 0.1, 0.2
_PEAK_SHARE = 0.3
"""The peak's centre is taken over this much of its height above the map's mean."""


class Sector:
    def __init__(self, n_bins: int, steered: SteeredPower, aim: BeamConfig) -> None:
        self.map = steered
        self.contrast = zeros(count_tiles(n_bins), dtype=REAL)
        """Tiled real, -1 to 1: how far the sector leads the other directions in each bin."""
        self.presence = 0.0
        """0 to 1: how sure it is that the latest frame holds the target."""
        self._flat = self.contrast.reshape(-1)
        self.steer(aim)

    def steer(self, aim: BeamConfig) -> None:
        self.aim, self.inside = aim, self.map.sector(aim)
        self._offsets_deg = self.map.grid.offsets_deg(aim)

    def update(self) -> None:
        """Read the map, which has taken in the latest frame."""
        lead = contrast(self.map.fits, self.inside, self._flat)
        self.presence = min(max((lead - _DOUBTFUL_LEAD) / (_CERTAIN_LEAD - _DOUBTFUL_LEAD), 0.0), 1.0)

    def sighting(self) -> tuple[float, float]:
        """Return how far from the aim the target seems to be, in degrees, and how sure that is."""
        n = len(self._offsets_deg)
        fits = self.map.fits[-1].ravel()[:n]
        floor = fits.max() - _PEAK_SHARE * (fits.max() - fits.mean())
        height = np.maximum(fits - floor, 0) * self.inside.ravel()[:n]
        return (float(height @ self._offsets_deg / height.sum()), self.presence) if height.any() else (0, 0)
