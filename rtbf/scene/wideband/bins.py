"""The frequency bins and the hops in which a wideband scene is heard."""

import math
from dataclasses import dataclass

import numpy as np

from rtbf.array.model import Array
from rtbf.types import BoolArray, RealArray


@dataclass(frozen=True, eq=False)
class Bins:
    array: Array
    active: BoolArray
    frequencies_hz: RealArray
    hop_s: float

    def decay(self, time_constant_s: float) -> float:
        """Return what an exponential window keeps from one hop to the next."""
        return math.exp(-self.hop_s / time_constant_s)

    def bins_down_to(self, wavelength_m: float) -> int:
        """Return how many bins hold waves at least this long; never fewer than two."""
        return max(2, int(np.sum(self.frequencies_hz * wavelength_m <= self.array.speed_m_s)))
