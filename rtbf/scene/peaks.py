"""Which peaks of a spatial spectrum are sources, rather than sidelobes, ripples or aliases."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rtbf.array.model import direction
from rtbf.scene.lattice import Grid, Spectrum
from rtbf.scene.observation import Observation
from rtbf.scene.spectra import Spectra
from rtbf.types import RealArray

_SPARE_PEAKS = 24
_ALIKE = 0.98
_LEAST_DIP, _LEAST_DIP_OF_RANGE = 1.07, 0.2
"""Two peaks are one unless the way between them dips by 0.3 dB, or by a fifth of a flat spectrum's range."""
_TINY = 1e-100
_LEAST_EXCESS_DB = 0.5
_OVERSHADOWED = 10.0
_MOST_OUTSIDE = 0.05
_N_PROBES = 200


@dataclass(frozen=True)
class Source:
    azimuth_deg: float
    elevation_deg: float
    share: float
    """Of a sensor's power or, for SRP-PHAT, of the time."""
    clear: bool
    """False for a peak that is listed only because more sources were asked for."""
    aliases_deg: list[tuple[float, float]]
    """Other directions that were searched, and that the array cannot tell from this one."""


@dataclass(frozen=True)
class _Peak:
    place: RealArray
    clear: bool
    aliases_deg: list[tuple[float, float]] = field(default_factory=list)


class Finder:
    """Lists sources, the highest peak first: `n_sources` of them if given, or else all that are clear."""

    def __init__(self, observation: Observation, grid: Grid, n_sources: int | None) -> None:
        self._observation, self._grid, self._n_sources = observation, grid, n_sources

    def in_spectrum(self, spectra: Spectra, method: str, values: RealArray) -> list[Source]:
        """Search one of the methods of `spectra`, whose `values` on the grid are known."""
        everywhere, observation = self._grid.directions, self._observation
        probes = everywhere[np.random.default_rng(0).permutation(len(everywhere))[:_N_PROBES]]
        chance_db = 15 / math.sqrt(observation.n_snapshots * len(observation.frequencies_hz))

        def is_clear(place: RealArray, height: float, known: RealArray) -> bool:
            if len(known) >= np.quantile(spectra.n_signals, 0.75):
                return False
            # A strong source that is scattered leaks past a null, but its sidelobes stay out of the subspace.
            heights = spectra.at(np.vstack([place, known]))
            overshadowed = heights["capon"].max() > _OVERSHADOWED * heights["capon"][0]
            if overshadowed and 1 / heights["music"][0] > _MOST_OUTSIDE * observation.array.n_sensors:
                return False
            excess_db = spectra.unexplained_db(np.vstack([place, probes]), known)
            return bool(excess_db[0] - np.quantile(excess_db[1:], 0.25) > _LEAST_EXCESS_DB + chance_db)

        return self._find(lambda places: spectra.at(places)[method], values, is_clear, spectra.shares)

    def _find(
        self,
        spectrum: Spectrum,
        values: RealArray,
        is_clear: Callable[[RealArray, float, RealArray], bool],
        shares: Callable[[RealArray], RealArray],
    ) -> list[Source]:
        most = max(self._n_sources or 0, self._observation.array.n_sensors) + _SPARE_PEAKS
        dip = min(_LEAST_DIP, ((values.max() + _TINY) / (values.min() + _TINY)) ** _LEAST_DIP_OF_RANGE)
        peaks: list[_Peak] = []
        for place, height in zip(*self._grid.peaks(spectrum, values, most), strict=True):
            if height <= 0 or any(dip * _valley(spectrum, place, peak.place) > height for peak in peaks):
                continue
            if twin := next((peak for peak in peaks if self._is_alias(place, peak.place)), None):
                twin.aliases_deg.append((float(place[0]), float(place[1])))
            else:
                known = np.reshape([peak.place for peak in peaks if peak.clear], (-1, 2))
                peaks.append(_Peak(place, bool(is_clear(place, height, known))))
        listed = [peak for peak in peaks if peak.clear]
        if self._n_sources:
            listed = (listed + [peak for peak in peaks if not peak.clear])[: self._n_sources]
        if not listed:
            return []
        return [
            Source(float(peak.place[0]), float(peak.place[1]), float(share), peak.clear, peak.aliases_deg)
            for peak, share in zip(listed, shares(np.array([peak.place for peak in listed])), strict=True)
        ]

    def _is_alias(self, one: RealArray, other: RealArray) -> bool:
        """Whether two directions sound alike although they are more than half a beamwidth apart."""
        array, frequencies_hz = self._observation.array, self._observation.frequencies_hz
        shift = direction(*one) - direction(*other)
        cycles = np.outer(frequencies_hz / array.speed_m_s, array.offsets_m @ shift)
        likeness = np.mean(np.abs(np.exp(2j * np.pi * cycles).mean(axis=1)) ** 2)
        apart = np.linalg.norm(shift) * array.aperture_m * frequencies_hz.max() / array.speed_m_s > 0.5
        return bool(likeness > _ALIKE and (apart or likeness > 1 - 1e-6))


def _valley(spectrum: Spectrum, start: RealArray, end: RealArray) -> float:
    """Return the lowest value on the way between two directions."""
    way = end - start
    if abs(way[0]) > 180:
        way[0] -= math.copysign(360, way[0])
    return float(spectrum(start + np.linspace(0, 1, 12)[1:-1, None] * way).min())
