"""The power in each bin: what of it is steady, and what has just begun."""

from collections import deque

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.tiles import REAL, count_tiles, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.solvers.bins.linalg import TINY
from rtbf.types import ComplexArray, RealArray

_PAST_S, _MEAN_S = 0.06, 0.1
_WINDOW_S, _N_WINDOWS = 0.4, 4
"""The floor is the least of the mean power over this many windows of this length."""
_MOST_FALL = 1e4
"""The past and the mean never exceed both the power and the floor by more, so a bang is soon forgotten."""
_RISE = 1.2
"""A bin must exceed its past by this factor to count as an onset."""
_SKIRT, _SKIRT_FALL, _DEPTH = 0.02, 0.7, 1e-7
"""A loud bin leaks into others. They count only above this share of it, less that for each bin between."""
_LINE = 5.0
"""A line has this many times the power of the two bins that lie three and four to its quieter side."""


class Levels:
    """All arrays are tiled real, and powers are summed over the sensors."""

    def __init__(self, bins: Bins) -> None:
        state = zeros(9, count_tiles(len(bins.frequencies_hz)), dtype=REAL)
        self.power, self.floor, self.onset, self.lines, self.surge = state[:5]
        """`onset` is the share of the latest frame that is new, and so has met no wall yet. `lines` is 0 to
        1: how far the bin has lately held a single tone. `surge` is -1 to 1: how far its power exceeds
        its recent past."""
        self._mean, self._least, self._least_before = state[6:]
        self.tones = zeros(len(self.lines), dtype=REAL)
        """Those of `lines` that have held for as long as the floor."""
        self.has_tone = False
        self._least[...] = self._least_before[...] = np.inf
        self._flat = state.reshape(len(state), -1)
        self._windows: deque[RealArray] = deque(maxlen=_N_WINDOWS - 1)
        self._rates = 1 - bins.decay(_PAST_S), 1 - bins.decay(_MEAN_S)
        self._window_hops, self._n_frames = bins.hops_in(_WINDOW_S), 0

    def update(self, spectrum: ComplexArray) -> float:
        """Take in a frame, (n_sensors, n_bins), and return its total power."""
        self._n_frames += 1
        # The mean of the first few frames dips far lower than it will later.
        if self._n_frames <= self._window_hops // 2:
            self._least[...] = np.inf
        (past, mean), first = self._rates, 1 / self._n_frames
        total = _update(spectrum, max(past, first), max(mean, first), self._flat)
        if self._n_frames % self._window_hops == 0:
            self._windows.append(self._least.copy())
            self._least_before[...], self._least[...] = np.min(self._windows, axis=0), np.inf
            self.tones[...] = self.lines * (2 * self.floor > self._mean)
            self.has_tone = bool(self.tones.max() > 0.9)
        return total


@kernel
def _update(spectrum: ComplexArray, past_rate: float, mean_rate: float, state: RealArray) -> float:
    power, floor, onset, lines, surge = state[0], state[1], state[2], state[3], state[4]
    past, mean, least, least_before = state[5], state[6], state[7], state[8]
    n_sensors, n_bins = spectrum.shape
    for k in range(n_bins):
        power[k] = 0.0
    for i in range(n_sensors):
        for k in range(n_bins):
            y = spectrum[i, k]
            power[k] += y.real * y.real + y.imag * y.imag
    total = skirt = 0.0
    for k in range(n_bins):
        total += power[k]
        onset[k] = skirt = max(_SKIRT_FALL * skirt, _SKIRT * power[k])
    for k in range(n_bins - 1, -1, -1):
        skirt = max(_SKIRT_FALL * skirt, _SKIRT * power[k])
        onset[k] = max(onset[k], max(skirt, _DEPTH * total))
    for k in range(n_bins):
        most = _MOST_FALL * max(power[k], floor[k])
        past[k], mean[k] = min(past[k], most), min(mean[k], most)
        onset[k] = max(power[k] - max(_RISE * past[k], onset[k]), 0.0) / (power[k] + TINY)
        surge[k] = (power[k] - past[k]) / (power[k] + past[k] + TINY)
        past[k] += past_rate * (power[k] - past[k]) + TINY
        mean[k] += mean_rate * (power[k] - mean[k]) + TINY
        least[k] = min(least[k], mean[k])
        floor[k] = min(least[k], least_before[k])
    for k in range(4, n_bins - 4):
        beside = min(mean[k - 4] + mean[k - 3], mean[k + 3] + mean[k + 4])
        lines[k] = max(1.0 - _LINE * beside / mean[k], 0.0)
    return total
