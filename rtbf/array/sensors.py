"""The sensors that are in use. All IQ weights are worked out in their dimension alone."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from rtbf.array.model import Array
from rtbf.array.target import presumed_covariance
from rtbf.config.beamformer import BeamConfig
from rtbf.types import ComplexArray, IntArray


@dataclass(frozen=True, eq=False)
class Target:
    """What a beam takes its source to be."""

    signal: ComplexArray
    """(n, n): Rs."""
    cross: ComplexArray
    """(n,): the column of Rs that belongs to the reference sensor, which may itself be out of use."""
    largest: float = field(init=False)
    """lmax(Rs)"""

    def __post_init__(self) -> None:
        object.__setattr__(self, "largest", float(np.linalg.eigvalsh(self.signal)[-1]))


@dataclass(frozen=True, eq=False)
class Sensors:
    array: Array
    carrier_hz: float
    used: IntArray
    """(n,) indices into the array, ascending."""

    def __len__(self) -> int:
        return len(self.used)

    @property
    def wavelength_m(self) -> float:
        return self.array.speed_m_s / self.carrier_hz

    @property
    def beamwidth(self) -> float:
        """Wavelength over aperture: roughly the width of the main lobe, in radians."""
        return self.wavelength_m / max(self.array.aperture_m, 1e-3 * self.wavelength_m)

    @property
    def reference(self) -> int | None:
        """The reference sensor's place among those in use."""
        places = np.flatnonzero(self.used == self.array.reference)
        return int(places[0]) if len(places) else None

    def steering(
        self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike, range_m: float | None
    ) -> ComplexArray:
        """Return (*angle shape, n): what the sensors in use receive when the reference receives 1."""
        steering = self.array.steering(self.carrier_hz, azimuth_deg, elevation_deg, range_m)
        return steering.take(self.used, axis=-1)

    def presumed(self, beam: BeamConfig) -> Target:
        signal = presumed_covariance(self.array, self.carrier_hz, beam)
        return Target(self.select(signal), signal[self.used, self.array.reference])

    def select(self, matrix: ComplexArray) -> ComplexArray:
        """Return the rows and columns in use: `matrix` itself if that is all of them."""
        return matrix if len(self) == len(matrix) else matrix[np.ix_(self.used, self.used)]
