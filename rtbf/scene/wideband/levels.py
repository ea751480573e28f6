"""The power in each bin: what of it is steady, and what has just begun."""

from collections import deque

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.tiles import REAL, count_tiles, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.types import ComplexArray, RealArray

_PAST_S = 0.06
_WINDOW_S, _N_WINDOWS = 0.4, 4
"""The floor is the least of the past power over this many windows of this length."""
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
        self._state = zeros(6, count_tiles(self._n_bins), dtype=REAL)
        self.power, self.floor, self.onset, _, self._least, self._least_before = self._state
        """`onset` is 0 to 1: the share of the latest frame that is new, and so has met no wall yet."""
        self.lines = zeros(len(self.power), dtype=REAL)
        """0 to 1: how far the bin holds a steady tone."""
        self._least[...] = self._least_before[...] = np.inf
        self._flat = self._state.reshape(6, -1)
        self._windows: deque[RealArray] = deque(maxlen=_N_WINDOWS - 1)
        self._rate, self._window_hops = 1 - bins.decay(_PAST_S), bins.hops_in(_WINDOW_S)
        self._n_frames = 0

    def update(self, spectrum: ComplexArray) -> float:
        """Take in a frame, (n_sensors, n_bins), and return its total power."""
        self._n_frames += 1
        total = _update(spectrum, max(self._rate, 1 / self._n_frames), _RISE, self._flat)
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


@kernel
def _update(spectrum: ComplexArray, rate: float, rise: float, state: RealArray) -> float:
    power, floor, onset, past, least, least_before = (
        state[0],
        state[1],
        state[2],
        state[3],
        state[4],
        state[5],
    )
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
        onset[k] = max(power[k] - max(rise * past[k], onset[k]), 0.0) / (power[k] + 1e-250)
        past[k] += rate * (power[k] - past[k]) + 1e-250
        least[k] = min(least[k], past[k])
        floor[k] = min(least[k], least_before[k])
    return total
