"""The sensors that are in use. All IQ weights are worked out in their dimension alone."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rtbf.array.model import Array
from rtbf.array.target import presumed_covariance
from rtbf.config.beamformer import BeamConfig
from rtbf.types import ComplexArray, IntArray, RealArray

_NEAR_RAD = 0.03


class Target:
    """What a beam takes its source to be, in each band."""

    def __init__(self, signal: ComplexArray, cross: ComplexArray) -> None:
        self.signal = np.array(signal, complex, order="C")
        """(n_bands, n, n): Rs."""
        self.cross = np.array(cross, complex, order="C")
        """(n_bands, n): the column of Rs that belongs to the reference sensor, which may be out of use."""
        values, vectors = np.linalg.eigh(self.signal)
        self.largest: RealArray = values[:, -1].copy()
        """(n_bands,): lmax(Rs)"""
        self.principal: ComplexArray = vectors[..., -1].copy()
        """(n_bands, n): its eigenvector, which is a feasible start."""

    def put(self, band: int, signal: ComplexArray, cross: ComplexArray) -> None:
        values, vectors = np.linalg.eigh(signal)
        self.signal[band], self.cross[band] = signal, cross
        self.largest[band], self.principal[band] = values[-1], vectors[:, -1]


@dataclass(frozen=True, eq=False)
class Sensors:
    array: Array
    frequencies_hz: RealArray
    """(n_bands,) at which each band is steered. The first is the carrier."""
    used: IntArray
    """(n,) indices into the array, ascending."""

    def __len__(self) -> int:
        return len(self.used)

    @property
    def wavelength_m(self) -> float:
        return self.array.speed_m_s / float(self.frequencies_hz[0])

    @functools.cached_property
    def beamwidth(self) -> float:
        """Wavelength over aperture: roughly the width of the main lobe, in radians."""
        return self.wavelength_m / max(self.array.aperture_m, 1e-3 * self.wavelength_m)

    @functools.cached_property
    def reference(self) -> int | None:
        """The reference sensor's place among those in use."""
        places = np.flatnonzero(self.used == self.array.reference)
        return int(places[0]) if len(places) else None

    def of_band(self, band: int) -> "Sensors":
        return Sensors(self.array, self.frequencies_hz[[band]], self.used)

    def near(self, band: int) -> "Sensors":
        """Return the sensors in a band near enough to stand in for `band`, and for its neighbours."""
        return self._stand_ins[band]

    @functools.cached_property
    def _stand_ins(self) -> list["Sensors"]:
        delay_s = self.array.aperture_m / self.array.speed_m_s + np.ptp(self.array.delays_s)
        groups = np.round((self.frequencies_hz - self.frequencies_hz[0]) * 2 * np.pi * delay_s / _NEAR_RAD)
        _, firsts, places = np.unique(groups, return_index=True, return_inverse=True)
        members = [self.of_band(band) for band in firsts]
        return [members[place] for place in places]

    def steering(
        self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike, range_m: float | None
    ) -> ComplexArray:
        """Return (*angle shape, n) in the first band: what these sensors receive if the reference gets 1."""
        steering = self.array.steering(self.frequencies_hz[0], azimuth_deg, elevation_deg, range_m)
        return steering.take(self.used, axis=-1)

    def look(self, beam: BeamConfig) -> ComplexArray:
        """Return (n_bands, n): the steering vector of the beam's own direction."""
        steering = self.array.steering(
            self.frequencies_hz, beam.azimuth_deg, beam.elevation_deg, beam.range_m
        )
        return steering.take(self.used, axis=-1)

    def presumed(self, beam: BeamConfig) -> Target:
        """A beam that has no direction presumes what the reference sensor alone receives."""
        shape = len(self.frequencies_hz), self.array.n_sensors, self.array.n_sensors
        if beam.target != "direction":
            unit = np.eye(len(self))[self.reference or 0]
            return Target(np.tile(np.diag(unit), (shape[0], 1, 1)), np.tile(unit, (shape[0], 1)))
        frequency_hz = self.frequencies_hz[0] if beam.covariance_file else self.frequencies_hz
        signal = np.broadcast_to(presumed_covariance(self.array, frequency_hz, beam), shape)
        return Target(self.select(signal), signal[:, self.used, self.array.reference])

    def select(self, matrices: ComplexArray) -> ComplexArray:
        """Return the rows and columns in use of (n_bands, ...): `matrices` itself if that is all of them."""
        if len(self.used) == matrices.shape[1]:
            return matrices
        return matrices.take(self.used, axis=1).take(self.used, axis=2)
