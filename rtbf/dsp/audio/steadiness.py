"""Tells sound that comes and goes, like speech, from sound that is steady, like a tone beside a fan."""

import math

import numpy as np

from rtbf.dsp.audio.context import Context
from rtbf.jit import kernel
from rtbf.solvers.bins import TINY, norm2
from rtbf.solvers.bins_lanes import lanes, sum_across
from rtbf.solvers.bins_layout import Tiled, count_tiles
from rtbf.types import RealArray

_QUICK_FRAMES, _SLOW_FRAMES = 0.75, 8.0
_MEMORY_S = 1.5
_LOUDEST = 5.0
# A band of Gaussian noise has an unrest of up to 0.03, and one of speech in as much noise about 0.1.
_RESTLESS = 0.05
_FEW_BANDS, _MANY_BANDS = 0.06, 0.12
_TALKER_S = 0.5
"""Once a talker has been heard in the sector for this long, steady noise outside it is only a pause."""


class Steadiness:
    """Looks at the lowest `n_bins` bins, in bands of one tile."""

    def __init__(self, context: Context, n_bins: int) -> None:
        self.steady = True
        self._snapshots, self._hop_s = context.analysis.snapshots, context.hop_s
        self._state = np.zeros((4, count_tiles(n_bins)))
        hop = context.setup.hop_samples / context.setup.frame_samples
        self._rates = -math.expm1(-hop / _QUICK_FRAMES), hop / _SLOW_FRAMES, context.hop_s / _MEMORY_S
        self._n_frames, self._talker_s = 0, 0.0

    def update(self, level: Tiled, presence: float) -> None:
        """Take in the latest frame. `level`, tiled real, is the usual power of each bin."""
        self._n_frames += 1
        (quick, slow, memory), least = self._rates, 1 / self._n_frames
        restless = _update(self._snapshots, level, max(quick, least), max(slow, least), memory, self._state)
        if restless > _MANY_BANDS:
            self.steady = False
            self._talker_s = min(self._talker_s + presence * self._hop_s, 2 * _TALKER_S)
        elif restless < _FEW_BANDS:
            self._talker_s = max(self._talker_s - presence * self._hop_s, 0.0)
            self.steady |= self._talker_s < _TALKER_S


@kernel
def _update(
    snapshots: Tiled, level: Tiled, quick: float, slow: float, memory: float, state: RealArray
) -> float:
    """Return the share of bands that are restless.

    The unrest is the mean squared swing between two averages of the power. A quiet pause does not count.
    """
    fast, usual, mass, unrest = state[0], state[1], state[2], state[3]
    n_restless = 0
    for t in range(len(unrest)):
        y = lanes(snapshots)[t]
        power = sum_across(norm2(y, len(y))) + TINY
        fast[t] += quick * (power - fast[t])
        usual[t] += slow * (power - usual[t])
        swing = (fast[t] - usual[t]) / (fast[t] + usual[t])
        weight = min(fast[t] / (sum_across(lanes(level)[t]) + TINY), _LOUDEST)
        mass[t] = mass[t] / (1.0 + memory * weight) + weight
        unrest[t] += weight / mass[t] * (swing * swing - unrest[t])
        n_restless += unrest[t] > _RESTLESS
    return n_restless / len(unrest)
