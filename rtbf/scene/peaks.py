"""Which peaks of a spatial spectrum are sources, rather than sidelobes, ripples or aliases."""

import math
from dataclasses import dataclass, field

import numpy as np

from rtbf.array.model import direction
from rtbf.scene.lattice import Grid, Spectrum
from rtbf.scene.observation import Observation
from rtbf.scene.spectra import Spectra
from rtbf.types import RealArray

_SPARE_PEAKS = 24
_ALIKE = 0.98
_SAME_DEG = 2.0
_LEAST_DIP, _LEAST_DIP_OF_RANGE = 1.07, 0.2
"""Two peaks are one unless the way between them dips by 0.3 dB, or by a fifth of a flat spectrum's range."""
_NO_SHARE = 2e-7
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

    @property
    def towards(self) -> RealArray:
        return direction(self.azimuth_deg, self.elevation_deg)


@dataclass(frozen=True)
class _Peak:
    place: RealArray
    clear: bool
    aliases_deg: list[tuple[float, float]] = field(default_factory=list)


def find_peaks(
    spectra: Spectra, method: str, grid: Grid, values: RealArray, n_sources: int | None
) -> list[Source]:
    """List sources, the highest peak first: `n_sources` of them if given, or else all that are clear.

    `values` is that method of `spectra` on `grid`.
    """

    def spectrum(directions: RealArray) -> RealArray:
        return spectra.at(directions)[method]

    observation = spectra.observation
    probes = grid.directions[np.random.default_rng(0).permutation(len(values))[:_N_PROBES]]
    most = max(n_sources or 0, observation.array.n_sensors) + _SPARE_PEAKS
    dip = min(_LEAST_DIP, (values.max() / values.min()) ** _LEAST_DIP_OF_RANGE)
    peaks: list[_Peak] = []
    for place, height in zip(*grid.peaks(spectrum, values, most), strict=True):
        if any(dip * _valley(spectrum, place, peak.place) > height for peak in peaks):
            continue
        if twin := next((peak for peak in peaks if _is_alias(observation, place, peak.place)), None):
            twin.aliases_deg.append((float(place[0]), float(place[1])))
        else:
            known = np.reshape([peak.place for peak in peaks if peak.clear], (-1, 2))
            peaks.append(_Peak(place, _is_clear(spectra, place, known, probes)))
    listed = [peak for peak in peaks if peak.clear]
    if n_sources:
        listed = (listed + [peak for peak in peaks if not peak.clear])[:n_sources]
    shares = spectra.shares(np.array([peak.place for peak in listed])).tolist() if listed else []
    sources = [
        Source(float(p.place[0]), float(p.place[1]), share, p.clear and share > _NO_SHARE, p.aliases_deg)
        for p, share in zip(listed, shares, strict=True)
    ]
    return [source for source in sources if source.clear or n_sources]


def aliases_deg(observation: Observation, grid: Grid, place: RealArray) -> list[tuple[float, float]]:
    """Return the other directions of `grid` that a narrowband array cannot tell from `place`."""
    array, carrier_hz = observation.array, observation.frequencies_hz[0]
    look = array.steering(carrier_hz, place[0], place[1]).conj() / np.abs(array.gains) ** 2

    def pattern(directions: RealArray) -> RealArray:
        chunks = np.array_split(directions, 1 + len(directions) * array.n_sensors // 2**19)
        return np.concatenate([np.abs(array.steering(carrier_hz, *chunk.T) @ look) for chunk in chunks])

    lobes = grid.peaks(pattern, pattern(grid.directions), _SPARE_PEAKS)[0]
    lobes = lobes[direction(*lobes.T) @ direction(*place) < math.cos(math.radians(_SAME_DEG))]
    return [(float(lobe[0]), float(lobe[1])) for lobe in lobes if _is_alias(observation, lobe, place)]


def _is_clear(spectra: Spectra, place: RealArray, known: RealArray, probes: RealArray) -> bool:
    """Whether more comes from `place` than the `known` sources explain, and than from most of `probes`."""
    observation = spectra.observation
    if len(known) >= np.quantile(spectra.n_signals, 0.75):
        return False
    # A strong source that is scattered leaks past a null, but its sidelobes stay out of the subspace.
    heights = spectra.at(np.vstack([place, known]))
    overshadowed = heights["capon"].max() > _OVERSHADOWED * heights["capon"][0]
    if overshadowed and 1 / heights["music"][0] > _MOST_OUTSIDE * observation.array.n_sensors:
        return False
    chance_db = 15 / math.sqrt(observation.n_snapshots * len(observation.frequencies_hz))
    excess_db = spectra.unexplained_db(np.vstack([place, probes]), known)
    return bool(excess_db[0] - np.quantile(excess_db[1:], 0.25) > _LEAST_EXCESS_DB + chance_db)


def _is_alias(observation: Observation, one: RealArray, other: RealArray) -> bool:
    """Whether two directions sound alike although they are more than half a beamwidth apart."""
    array, frequencies_hz = observation.array, observation.frequencies_hz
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
