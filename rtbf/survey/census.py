"""The sound sources of a whole recording, as the beams' own finder and tracks see them.

Summed over a recording, the response of a small array is one broad lobe on the loudest talker. But each
short look has its own clearest direction, so the picture is the density of those.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from rtbf.dsp.audio.stft import analysis_window
from rtbf.dsp.setup import Setup
from rtbf.scene.lattice import Grid
from rtbf.scene.peaks import Source
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.finder import Finder
from rtbf.scene.wideband.scene import RESTLESS
from rtbf.scene.wideband.tracks import Track, Tracks
from rtbf.scene.wideband.view import Place, View
from rtbf.types import RealArray, Samples

_LEAST_SHARE, _LEAST_OF_BUSIEST = 0.01, 0.1
_CELLS_A_GATE = 12


@dataclass
class _Tally:
    total: RealArray
    """The sum of the places at which a source was seen."""
    n_seen: int = 0
    n_clearest: int = 0


class Census:
    """Listens to a recording. Directions are (n, 2): azimuth and elevation in degrees."""

    def __init__(self, setup: Setup, frequencies_hz: RealArray) -> None:
        self._setup, self._view = setup, View(setup.array.positions_m)
        self._all_hz = np.fft.rfftfreq(setup.frame_samples, 1 / (setup.sample_rate_hz or 1.0))
        self._in_band = np.isin(self._all_hz, frequencies_hz)
        self._window = analysis_window(setup.frame_samples)
        self._gate = Tracks(self._view).gate
        self._factors: RealArray = np.zeros(setup.array.n_sensors)
        self._finder: Finder | None = None
        self._forget()

    def listen(self, frame: Samples, factors: RealArray) -> None:
        """Take the next frame, (frame_samples, n_sensors), to which the screen has applied `factors`."""
        if not np.array_equal(factors, self._factors):
            self._use(factors)
        if self._finder is None:
            return
        spectrum = np.fft.rfft(frame.T * self._window) * self._in_band
        self._now_s += self._bins.beat_s
        if (sightings := self._finder.listen(np.ascontiguousarray(spectrum))) is None:
            return
        self._n_looks += 1
        if sightings:
            cell = self._place(sightings[0].place) * _CELLS_A_GATE / self._gate
            self._votes[tuple(cell.round().tolist())] += 1
        tracks = self._tracks.update(sightings, self._now_s)
        # A fan is the clearest throughout, so what comes and goes is ranked apart from it.
        talker = next((track for track in tracks if track.swell > RESTLESS), None)
        for rank, track in enumerate(tracks):
            tally = self._tallies[track]
            tally.total = tally.total + self._place(track.place)
            tally.n_seen += 1
            tally.n_clearest += rank == 0 or track is talker

    def density(self, directions: RealArray) -> RealArray:
        """Return roughly the share of all looks whose clearest direction was near each of these."""
        if not self._votes:
            return np.zeros(len(directions))
        cells, counts = np.array(list(self._votes)), np.array(list(self._votes.values()))
        places = self._view.places(*directions.T) * _CELLS_A_GATE / self._gate
        chunks = np.array_split(places, 1 + len(places) * len(cells) // 2**20)
        width = _CELLS_A_GATE / 3
        blurred = [np.exp(-cdist(chunk, cells, "sqeuclidean") / (2 * width**2)) @ counts for chunk in chunks]
        return np.asarray(np.concatenate(blurred) / self._n_looks)

    def sources(self, grid: Grid, n_sources: int | None, elevation_deg: float | None) -> list[Source]:
        """List sources, the busiest first: `n_sources` of them if given, or else all but the rarest."""
        found: list[tuple[RealArray, int]] = []
        # A talker who falls silent and moves a little, or outlives a channel, has several tracks.
        for tally in sorted(self._tallies.values(), key=lambda tally: -tally.n_seen):
            place = tally.total / tally.n_seen
            for i, (other, n_clearest) in enumerate(found):
                if math.dist(place, other) < self._gate:
                    found[i] = other, n_clearest + tally.n_clearest
                    break
            else:
                found.append((place, tally.n_clearest))
        found.sort(key=lambda source: -source[1])
        fewest = _LEAST_OF_BUSIEST * (found[0][1] if found else 0)
        least = max(_LEAST_SHARE * self._n_looks, fewest)
        listed = [(place, n / self._n_looks, n >= least) for place, n in found if n >= fewest or n_sources]
        if n_sources and self._votes:
            peaks = grid.peaks(self.density, self.density(grid.directions), 2 * n_sources)
            for place, height in zip(self._view.places(*peaks[0].T), peaks[1], strict=True):
                if height > 1e-6 and all(math.dist(place, other[0]) > self._gate for other in listed):
                    listed.append((place, height, False))
        return [
            Source(*self._angles_deg(place, grid, elevation_deg), float(share), bool(clear), [])
            for place, share, clear in listed[:n_sources]
        ]

    def _use(self, factors: RealArray) -> None:
        # All that was heard through a microphone with the wrong sign is void.
        if np.any(factors * self._factors < 0):
            self._forget()
        setup, active = self._setup, factors != 0
        self._factors, self._finder = factors, None
        if setup.array.part(active).aperture_m:
            hop_s = setup.hop_samples / (setup.sample_rate_hz or 1.0)
            self._bins = Bins(setup.array, active, self._all_hz, hop_s)
            self._finder = Finder(self._bins)
            self._tracks, self._seen_from = Tracks(self._finder.view), self._finder.view

    def _forget(self) -> None:
        self._now_s, self._n_looks = 0.0, 0
        self._votes: Counter[tuple[float, ...]] = Counter()
        self._tallies: defaultdict[Track, _Tally] = defaultdict(lambda: _Tally(np.zeros(1)))

    def _place(self, place: Place) -> RealArray:
        """From a place as the working sensors see it to one as the whole array does."""
        return self._view.places(*self._seen_from.angles_deg(place))

    def _angles_deg(self, place: RealArray, grid: Grid, elevation_deg: float | None) -> tuple[float, float]:
        if elevation_deg is None:
            return self._view.angles_deg(self._view.confine(place.tolist()))
        misses = np.linalg.norm(self._view.places(grid.azimuths_deg, elevation_deg) - place, axis=1)
        return float(180 - (180 - grid.azimuths_deg[misses.argmin()]) % 360), elevation_deg
