"""The frequency bins and the hops in which a wideband scene is heard."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtbf.array.model import Array
from rtbf.types import BoolArray, RealArray

_USUAL_FRAME_S = 0.064


@dataclass(frozen=True, eq=False)
class Bins:
    array: Array
    active: BoolArray
    frequencies_hz: RealArray
    """Those of a real FFT, from 0 upwards."""
    hop_s: float

    @cached_property
    def tempo(self) -> float:
        """The scene's times are chosen for frames of 64 ms. Longer frames stretch them by this factor."""
        return max(1.0, 1 / (float(self.frequencies_hz[1]) * _USUAL_FRAME_S))

    @cached_property
    def beat_s(self) -> float:
        """What one hop counts for among those times."""
        return self.hop_s / self.tempo

    def decay(self, time_constant_s: float) -> float:
        """Return what an exponential window keeps from one hop to the next."""
        return math.exp(-self.beat_s / time_constant_s)

    def hops_in(self, time_s: float) -> int:
        return max(1, round(time_s / self.beat_s))

    def bins_down_to(self, wavelength_m: float) -> int:
        """Return how many bins hold waves at least this long; never fewer than two."""
        return max(2, int(np.sum(self.frequencies_hz * wavelength_m <= self.array.speed_m_s)))
