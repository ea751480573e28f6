"""Tells sound that comes and goes, like speech, from sound that is steady, like a tone beside a fan."""

import math

import numpy as np

from rtbf.dsp.audio.context import Context
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import lanes, sum_across
from rtbf.kernels.tiles import Tiled, count_tiles
from rtbf.solvers.bins.linalg import TINY, norm2
from rtbf.types import RealArray

_QUICK_FRAMES, _SLOW_FRAMES = 0.75, 8.0
_MEMORY_FRAMES = 16.0
_LEAST_FRAMES = 6.0
"""Any sound is steady over fewer frames than this."""
_LOUDEST = 30.0
"""Swings are cut to this ratio, so that a bang is soon over."""
# A band of Gaussian noise has an unrest of up to 0.03, and one of speech in as much noise about 0.1.
_RESTLESS = 0.05
_FEW_BANDS, _MANY_BANDS = 0.06, 0.12
_TALKER_S = 0.5
"""Once a talker has been heard in the sector for this long, steady noise outside it is only a pause."""


class Steadiness:
    """Looks at the lowest `n_bins` bins, in bands of one tile.

    Under water all sound counts as steady. A ping would pass for a talker, and a contact that is never the
    loudest sound would then be learned as interference.
    """

    def __init__(self, context: Context, n_bins: int) -> None:
        self.steady, self._in_air = True, context.setup.array.in_air
        self._snapshots, self._hop_s = context.analysis.snapshots, context.bins.hop_s
        self._state = np.zeros((3, count_tiles(n_bins)))
        hop = context.setup.hop_samples / context.setup.frame_samples
        self._rates = -math.expm1(-hop / _QUICK_FRAMES), hop / _SLOW_FRAMES, hop / _MEMORY_FRAMES
        self._least_frames = _LEAST_FRAMES / hop
        self._n_frames, self._talker_s = 0, 0.0

    def update(self, presence: float) -> None:
        """Take in the latest frame. `presence` is that of the beam's sector."""
        if not self._in_air:
            return
        self._n_frames += 1
        quick, slow, memory = (max(rate, 1 / self._n_frames) for rate in self._rates)
        restless = _update(self._snapshots, quick, slow, memory, self._state)
        if restless > _MANY_BANDS or self._n_frames < self._least_frames:
            self.steady = False
            self._talker_s = min(self._talker_s + presence * self._hop_s, 2 * _TALKER_S)
        elif restless < _FEW_BANDS:
            self._talker_s = max(self._talker_s - presence * self._hop_s, 0.0)
            self.steady |= self._talker_s < _TALKER_S


@kernel
def _update(snapshots: Tiled, quick: float, slow: float, memory: float, state: RealArray) -> float:
    """Return the share of bands whose unrest, the mean squared swing between two mean powers, is high."""
    fast, usual, unrest = state[0], state[1], state[2]
    n_restless = 0
    for t in range(len(unrest)):
        y = lanes(snapshots)[t]
        power = sum_across(norm2(y, len(y))) + TINY
        if usual[t]:
            power = min(power, _LOUDEST * usual[t])
        fast[t] += quick * (power - fast[t])
        usual[t] = min(usual[t] + slow * (power - usual[t]), _LOUDEST * fast[t])
        swing = (fast[t] - usual[t]) / (fast[t] + usual[t])
        unrest[t] += memory * (swing * swing - unrest[t])
        n_restless += unrest[t] > _RESTLESS
    return n_restless / len(unrest)
