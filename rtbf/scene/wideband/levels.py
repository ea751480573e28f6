"""The power in each bin: what of it is steady, and what has just begun."""

from collections import deque

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.tiles import REAL, count_tiles, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.types import ComplexArray, RealArray

_PAST_S, _MEAN_S = 0.06, 0.1
_WINDOW_S, _N_WINDOWS = 0.4, 4
"""The floor is the least of the mean power over this many windows of this length."""
_RISE = 1.2
"""A bin must exceed its past by this factor to count as an onset."""
_SKIRT, _SKIRT_FALL, _DEPTH = 0.02, 0.7, 1e-7
"""A loud bin leaks into others. They count only above this share of it, less that for each bin between."""
_LINE, _NEIGHBOURS = 10.0, 8
"""A line's floor is this many times the lower quartile of so many bins to either side."""


class Levels:
    """All arrays are tiled real, and powers are summed over the sensors."""

    def __init__(self, bins: Bins) -> None:
        self._n_bins = len(bins.frequencies_hz)
        self._state = zeros(7, count_tiles(self._n_bins), dtype=REAL)
        self.power, self.floor, self.onset, _, _, self._least, self._least_before = self._state
        """`onset` is 0 to 1: the share of the latest frame that is new, and so has met no wall yet."""
        self.lines = zeros(len(self.power), dtype=REAL)
        """0 to 1: how far the bin holds a steady tone."""
        self.has_tone = False
        self._least[...] = self._least_before[...] = np.inf
        self._flat = self._state.reshape(7, -1)
        self._windows: deque[RealArray] = deque(maxlen=_N_WINDOWS - 1)
        self._rates = 1 - bins.decay(_PAST_S), 1 - bins.decay(_MEAN_S)
        self._window_hops = bins.hops_in(_WINDOW_S)
        self._n_frames = 0

    def update(self, spectrum: ComplexArray) -> float:
        """Take in a frame, (n_sensors, n_bins), and return its total power."""
        self._n_frames += 1
        (past, mean), first = self._rates, 1 / self._n_frames
        total = _update(spectrum, max(past, first), max(mean, first), self._flat)
        if self._n_frames % self._window_hops == 0:
            self._windows.append(self._least.copy())
            self._least_before[...], self._least[...] = np.min(self._windows, axis=0), np.inf
            self._find_lines()
        return total

    def _find_lines(self) -> None:
        floor = self.floor.ravel()[: self._n_bins]
        around = np.arange(self._n_bins)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1, 2)
        quartile = np.sort(floor.take(np.abs(around), mode="clip"))[:, _NEIGHBOURS // 4]
        self.lines.ravel()[: self._n_bins] = np.maximum(floor - _LINE * quartile, 0) / (floor + 1e-300)
        self.has_tone = bool(self.lines.ravel()[2:].max() > 0.9)


@kernel
def _update(spectrum: ComplexArray, past_rate: float, mean_rate: float, state: RealArray) -> float:
    power, floor, onset = state[0], state[1], state[2]
    past, mean, least, least_before = state[3], state[4], state[5], state[6]
    n_sensors, n_bins = spectrum.shape
    for k in range(n_bins):
        power[k] = 0.0
    for i in range(n_sensors):
        for k in range(n_bins):
            power[k] += spectrum[i, k].real ** 2 + spectrum[i, k].imag ** 2
    total = skirt = 0.0
    for k in range(n_bins):
        total += power[k]
        onset[k] = skirt = max(_SKIRT_FALL * skirt, _SKIRT * power[k])
    skirt = 0.0
    for k in range(n_bins - 1, -1, -1):
        skirt = max(_SKIRT_FALL * skirt, _SKIRT * power[k])
        onset[k] = max(onset[k], skirt, _DEPTH * total)
    for k in range(n_bins):
        onset[k] = max(power[k] - max(_RISE * past[k], onset[k]), 0.0) / (power[k] + 1e-250)
        past[k] += past_rate * (power[k] - past[k]) + 1e-250
        mean[k] += mean_rate * (power[k] - mean[k]) + 1e-250
        least[k] = min(least[k], mean[k])
        floor[k] = min(least[k], least_before[k])
    return total
