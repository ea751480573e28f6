"""Turns an aim after its source."""

from rtbf.config.beamformer import BeamConfig


class Tracker:
    """Averages sightings, and makes no turn that is smaller than `dead_band_deg`."""

    def __init__(self, dead_band_deg: float) -> None:
        self._dead_band_deg, self._error_deg = dead_band_deg, 0.0

    def follow(self, aim: BeamConfig, offset_deg: float, trust: float) -> BeamConfig:
        """Return `aim`, or a copy that points better, given that the source was seen `offset_deg` from it."""
        self._error_deg += trust * (offset_deg - self._error_deg)
        if abs(self._error_deg) < self._dead_band_deg:
            return aim
        azimuth_deg, self._error_deg = (aim.azimuth_deg + self._error_deg + 180) % 360 - 180, 0.0
        return aim.model_copy(update={"azimuth_deg": azimuth_deg})
