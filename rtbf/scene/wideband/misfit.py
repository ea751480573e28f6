"""Notices sound that no plane wave explains, as when cables are swapped or the geometry is wrong.

Each pair of sensors hears a source at some delay, whatever the geometry. If the array is as it was described,
one direction accounts for all of those delays together.
"""

import statistics
from collections import deque

import numpy as np

from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.finder import Finder
from rtbf.types import ComplexArray

_MOST_PAIRS, _MOST_BINS, _MOST_RANGES = 32, 512, 12
_NEAREST_M = 0.15
_REACH = 3.0
"""Delays are sought up to this many crossings of the array."""
_LAGS_A_CYCLE = 10
_STEPS = 0.01, 0.05, 0.08
_ONSETS, _CLEAR = 0.2, 3.5
"""A frame is tried if this share of it is new, and counts if its delays stand this many deviations high."""
_N_TRIALS = 7
_MISFIT, _FIT = 0.75, 0.85
_EAGER_S, _PATIENT_S = 0.1, 3.0


class Misfit:
    def __init__(self, bins: Bins, finder: Finder) -> None:
        self.found = False
        self.share = 1.0
        """How much of the pairs' agreement the best direction has explained of late."""
        array, self._onset = bins.array, finder.levels.onset.ravel()
        self._worth = finder.worth[:_MOST_BINS]
        frequencies_hz = bins.frequencies_hz[: len(self._worth)]
        pairs = np.flatnonzero(bins.active)[np.array(np.triu_indices(bins.active.sum(), 1))]
        self._pairs = pairs[
            :, np.linspace(0, pairs.shape[1] - 1, min(pairs.shape[1], _MOST_PAIRS)).astype(int)
        ]
        self._undo = np.exp(2j * np.pi * np.outer(array.delays_s, frequencies_hz)) / array.gains[:, None]

        lag_s = 1 / (_LAGS_A_CYCLE * frequencies_hz[-1])
        reach = int(_REACH * array.aperture_m / array.speed_m_s / lag_s) + 1
        lags_s = lag_s * np.arange(-reach, reach + 1)
        self._to_lags = np.exp(-2j * np.pi * np.outer(frequencies_hz, lags_s)).astype(np.complex64)
        towards = finder.view.grid(_STEPS[len(finder.view.axes) - 1])
        # A near source is no misfit. Each of these ranges bends its wave by a sixth of a cycle more.
        nearest_m = max(array.aperture_m / 1.5, _NEAREST_M)
        n_ranges = min(
            round(0.75 * array.aperture_m**2 / nearest_m * frequencies_hz[-1] / array.speed_m_s), _MOST_RANGES
        )
        leads_m = [array.offsets_m @ towards.T] + [
            -np.linalg.norm(nearest_m * n_ranges / k * towards - array.offsets_m[:, None], axis=-1)
            for k in range(1, n_ranges + 1)
        ]
        first_s, second_s = np.hstack(leads_m)[self._pairs] / array.speed_m_s
        rows = len(lags_s) * np.arange(len(first_s))[:, None]
        self._lookup = np.round((first_s - second_s) / lag_s).astype(np.intp) + reach + rows
        self._shares: deque[float] = deque(maxlen=_N_TRIALS)
        self._due_s = 0.0

    def listen(self, spectrum: ComplexArray, now_s: float) -> None:
        """Now and then, try a frame, (n_sensors, n_bins), that the finder has heard."""
        if now_s < self._due_s:
            return
        weights = self._worth * self._onset[: len(self._worth)] ** 2
        if weights.sum() <= _ONSETS * self._worth.sum() and now_s < self._due_s + _EAGER_S:
            return
        bins = np.flatnonzero(weights > 0.1 * weights.max())
        corrected = spectrum[:, bins] * self._undo[:, bins]
        first, second = (corrected / (np.abs(corrected) + 1e-250)).astype(np.complex64)[self._pairs]
        weights = weights[bins].astype(np.float32)
        correlations = ((first * second.conj() * weights) @ self._to_lags[bins]).real
        free = correlations.max(axis=1).sum()
        if free > _CLEAR * len(correlations) * np.linalg.norm(weights):
            self._shares.append(float(correlations.take(self._lookup).sum(axis=0).max() / free))
        settled = len(self._shares) == _N_TRIALS
        if settled:
            self.share = statistics.median(self._shares)
            self.found = self.share < (_FIT if self.found else _MISFIT)
        in_doubt = self._shares and not (settled and (self._shares[-1] < _MISFIT) == self.found)
        self._due_s = now_s + (_EAGER_S if in_doubt else _PATIENT_S if settled else 3 * _EAGER_S)
