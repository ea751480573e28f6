"""SRP-PHAT, moment by moment.

Summed over a recording, the steered response of a small array is one broad lobe on the loudest
talker. But talkers take turns from syllable to syllable, so each moment votes for its own peak, and
the spectrum is the density of the votes.
"""

import numpy as np
from scipy.spatial.distance import cdist

from rtbf.array.model import Array, direction
from rtbf.scene.lattice import Grid
from rtbf.types import ComplexArray, RealArray

_MAX_PAIRS = 256
_LAGS_PER_CYCLE = 16
_SIGNIFICANCE = 6.0
"""Standard deviations of the response to noise alone, below which a moment does not vote."""
_WIDTH_APERTURES, _WIDTH_WAVELENGTHS = 0.1, 0.25
"""A vote is blurred over the smaller of these path differences: about 6 degrees, or less on a large array."""
_TINY = 1e-100


class Votes:
    """Listens to a recording, and is then a `Spectrum`. Directions are (n, 2), in degrees."""

    def __init__(self, array: Array, frequencies_hz: RealArray, grid: Grid) -> None:
        self._array, self._directions = array, grid.directions
        first, second = np.triu_indices(array.n_sensors, 1)
        by_length = np.argsort(array.distances_m[first, second])
        kept = by_length[np.linspace(0, len(first) - 1, min(len(first), _MAX_PAIRS)).astype(int)]
        self._first, self._second = first[kept], second[kept]
        baselines_s = (array.positions_m[self._first] - array.positions_m[self._second]) / array.speed_m_s
        self._undo = np.exp(2j * np.pi * np.outer(frequencies_hz, array.delays_s)) / array.gains
        # Reverberation is coherent between close sensors and would pull every vote towards broadside, so
        # each moment is fitted with a plane wave and a diffuse field together.
        diffuse = np.sinc(2 * np.outer(frequencies_hz, np.linalg.norm(baselines_s, axis=1)))
        self._diffuse = diffuse / np.linalg.norm(diffuse)

        # Each pair's cross-correlation is evaluated at a few lags, among which every direction finds its own.
        lag_step_s = 1 / (_LAGS_PER_CYCLE * frequencies_hz.max())
        lag_step_s = min(lag_step_s, np.radians(grid.step_deg) * array.aperture_m / array.speed_m_s / 4)
        reach = int(array.aperture_m / array.speed_m_s / lag_step_s) + 1
        lags_s = lag_step_s * np.arange(-reach, reach + 1)
        self._to_lags = np.exp(-2j * np.pi * np.outer(frequencies_hz, lags_s)).astype(np.complex64)
        lags = np.round(baselines_s @ direction(*self._directions.T).T / lag_step_s).astype(np.intp)
        self._lookup = lags + reach + len(lags_s) * np.arange(len(kept))[:, None]

        left = diffuse.size - self._steered(self._diffuse) ** 2
        self._norms = np.sqrt(np.maximum(left, 0.01 * diffuse.size))

        self._width_m = min(
            _WIDTH_APERTURES * array.aperture_m, _WIDTH_WAVELENGTHS * array.speed_m_s / frequencies_hz.max()
        )
        self._counts = np.zeros(len(self._directions))
        self.n_moments = 0

    def listen(self, spectra: ComplexArray) -> None:
        """Take one moment, (n_bins, n_frames, n_sensors)."""
        self.n_moments += 1
        corrected = spectra * self._undo[:, None]
        phases = corrected / np.maximum(np.abs(corrected), _TINY)
        cross = (phases.mT @ phases.conj())[:, self._first, self._second]
        cross -= self._diffuse * np.sum(self._diffuse * cross.real)
        response = self._steered(cross) / self._norms
        # The window makes neighbouring bins alike, which doubles the variance of a sum over them.
        if response.max() > _SIGNIFICANCE * np.sqrt(spectra.shape[1]):
            self._counts[response.argmax()] += 1

    def _steered(self, cross: ComplexArray | RealArray) -> RealArray:
        """From cross-spectra (n_bins, n_pairs) to the response in each direction of the grid."""
        correlations = (cross.T.astype(np.complex64) @ self._to_lags).real
        return np.asarray(correlations.take(self._lookup).sum(axis=0))

    def density(self, directions: RealArray) -> RealArray:
        """Return roughly the share of all moments that voted near each direction."""
        voted = np.flatnonzero(self._counts)
        places = self._places(self._directions[voted])
        density = [
            np.exp(-cdist(self._places(chunk), places, "sqeuclidean") / 2) @ self._counts[voted]
            for chunk in np.array_split(directions, 1 + len(directions) * len(voted) // 2**20)
        ]
        return np.asarray(np.concatenate(density) / self.n_moments)

    def shares(self, directions: RealArray) -> RealArray:
        """Return the share of all moments in which each of these sources was the one heard."""
        distances = cdist(self._places(self._directions), self._places(directions))
        near = distances.min(axis=1) < 3
        counts = np.bincount(distances.argmin(axis=1), self._counts * near, len(directions))
        return np.asarray(counts / self.n_moments)

    def _places(self, directions: RealArray) -> RealArray:
        """Map directions to points that lie as far apart as the array hears them, in kernel widths."""
        _, extents, axes = np.linalg.svd(self._array.offsets_m, full_matrices=False)
        scale = extents / extents[0] * self._array.aperture_m / self._width_m
        return np.asarray(direction(*directions.T) @ axes.T * scale)
