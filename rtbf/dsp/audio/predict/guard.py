"""Subtracts a prediction, but never so as to cancel a held sound or to add one of its own."""

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import Lanes, abs2, lanes, maximum, minimum, sqrt
from rtbf.kernels.tiles import REAL, Tiled, zeros
from rtbf.solvers.bins.linalg import TINY, norm2

_LOUDER = 4.0
"""Subtracting may raise a bin's power by this much, as waves that cancelled each other can."""
PARAMS = [0.5, 0.7, 0.15, 0.5, 0.02, 0.1, 0.97, 0.1, 0.25]


class Guard:
    """Echo is always subtracted. Reverberation, with `spare_held`, only while the sound is not held.

    A tone, a hum or a long note is as predictable as reverberation is, but it does not die away.
    """

    def __init__(self, n_tiles: int, spare_held: bool, hops: float = 1.0) -> None:
        """`hops` is the hop's length, in those of the default frame."""
        self._spare_held = spare_held
        self._state = zeros(n_tiles, 5, dtype=REAL)

    def subtract(self, heard: Tiled, predicted: Tiled) -> None:
        _subtract(heard, predicted, self._spare_held, tuple(PARAMS), self._state)

    def restart(self) -> None:
        self._state[...] = 0


@kernel
def _ramp(value: Lanes, zero: float, one: float) -> Lanes:
    return minimum(maximum((value - zero) * (1.0 / (one - zero)), 0.0), 1.0)


@kernel
def _subtract(heard: Tiled, predicted: Tiled, spare_held: bool, p: tuple[float, ...], state: Tiled) -> None:
    for t in range(len(heard)):
        y, guess, s = lanes(heard)[t], lanes(predicted)[t], lanes(state)[t]
        power, left = norm2(y, len(y)) + TINY, TINY
        for i in range(len(y)):
            left += abs2(y[i] - guess[i])
        share = minimum(sqrt(_LOUDER * power / left), 1.0)
        if spare_held:
            s[0] = p[0] * s[0] + (1 - p[0]) * power
            s[1] = p[0] * s[1] + (1 - p[0]) * left
            s[2] = p[1] * s[2] + (1 - p[1]) * s[0]
            held = _ramp(s[0] / s[2], p[2], p[3]) * _ramp(s[1] / s[0], p[5], p[4])
            s[3] = p[6] * s[3] + (1 - p[6]) * power
            s[4] = p[6] * s[4] + (1 - p[6]) * left
            share *= 1.0 - maximum(held, _ramp(s[4] / s[3], p[8], p[7]))
        for i in range(len(y)):
            y[i] -= share * guess[i]
