"""Subtracts a prediction, but never so as to cancel a held sound or to add a sound of its own."""

import math

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import Lanes, abs2, lanes, maximum, minimum, sqrt
from rtbf.kernels.tiles import REAL, Tiled, zeros
from rtbf.solvers.bins.linalg import TINY, norm2

_LOUDER = 4.0
"""Subtracting may raise a bin's power by this much, as it does where two waves had cancelled."""
_TIMES_S = 0.023, 0.045, 0.5
"""The memories of the power now, a moment ago, and over a syllable or two."""
# Each pair runs from where the prediction is subtracted in full to where the sound is spared in full.
_SUSTAINED = 0.15, 0.5
_LEFT_NOW = 0.1, 0.02
_LEFT_LATELY = 0.25, 0.1


class Guard:
    """A tone, a hum or a long note is as predictable as reverberation is, but it does not die away.

    With `spare_held`, a bin is left alone while it keeps its power and yet would all but vanish.
    """

    def __init__(self, n_tiles: int, hop_s: float, *, spare_held: bool) -> None:
        self._spare_held = spare_held
        self._rates = tuple(-math.expm1(-hop_s / time_s) for time_s in _TIMES_S)
        self._means = zeros(n_tiles, 5, dtype=REAL)

    def subtract(self, heard: Tiled, predicted: Tiled, most: float = 1.0) -> None:
        """Both are tiled (n_sensors,). `heard` is overwritten. `most` caps the share subtracted."""
        _subtract(heard, predicted, most, self._spare_held, self._rates, self._means)


@kernel
def _ramp(value: Lanes, ends: tuple[float, float]) -> Lanes:
    return minimum(maximum((value - ends[0]) * (1.0 / (ends[1] - ends[0])), 0.0), 1.0)


@kernel
def _subtract(
    heard: Tiled, predicted: Tiled, most: float, spare_held: bool, rates: tuple[float, ...], means: Tiled
) -> None:
    """All microphones get the same share of the prediction, so that directions stay as they are."""
    quick, medium, slow = rates
    for t in range(len(heard)):
        y, guess, mean = lanes(heard)[t], lanes(predicted)[t], lanes(means)[t]
        power, left = norm2(y, len(y)) + TINY, TINY
        for i in range(len(y)):
            left += abs2(y[i] - guess[i])
        share = minimum(sqrt(_LOUDER * power / left), most)
        if spare_held:
            mean[0] = power_now = mean[0] + quick * (power - mean[0])
            mean[1] = left_now = mean[1] + quick * (left - mean[1])
            mean[2] = power_before = mean[2] + medium * (power_now - mean[2])
            mean[3] = power_lately = mean[3] + slow * (power - mean[3])
            mean[4] = left_lately = mean[4] + slow * (left - mean[4])
            held = _ramp(power_now / power_before, _SUSTAINED) * _ramp(left_now / power_now, _LEFT_NOW)
            share *= 1.0 - maximum(held, _ramp(left_lately / power_lately, _LEFT_LATELY))
        for i in range(len(y)):
            y[i] -= share * guess[i]
