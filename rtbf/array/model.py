"""The array and its response to a wave.

Axes are right-handed, in metres. Azimuth runs from +x towards +y and elevation up from the xy
plane, both pointing at the source. A plane wave from direction u gives exp(+j 2 pi f p.u / c).
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from rtbf.errors import ConfigError, InputError
from rtbf.types import BoolArray, ComplexArray, RealArray

FASTEST_IN_AIR_M_S = 500.0


def direction(azimuth_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> RealArray:
    """Return unit vectors (..., 3) for angles that broadcast together."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    level = np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], axis=-1)


def angles_deg(directions: RealArray) -> tuple[RealArray, RealArray]:
    """Return the azimuths and elevations of vectors (..., 3)."""
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


@dataclass(frozen=True, eq=False)
class Array:
    positions_m: RealArray
    """(n_sensors, 3); all zero if the geometry is unknown."""
    speed_m_s: float
    reference: int
    """The sensor at which a beam estimates its target."""
    channels: tuple[int, ...]
    """The input channel of each sensor."""
    n_channels: int | None
    """How many channels the input has; None if any number that covers `channels` will do."""
    gains: ComplexArray
    """(n_sensors,) calibrated response of each channel, apart from its delay."""
    delays_s: RealArray
    """(n_sensors,) how late each channel is."""
    playback: tuple[int, ...] = ()
    """The input channels that carry what the loudspeakers play."""

    @property
    def in_air(self) -> bool:
        """Whether waves are as slow as sound in a gas, unlike sound in water."""
        return self.speed_m_s < FASTEST_IN_AIR_M_S

    @property
    def n_sensors(self) -> int:
        return len(self.positions_m)

    @property
    def offsets_m(self) -> RealArray:
        """(n_sensors, 3) positions about the centroid, from which directions and ranges are taken."""
        return np.asarray(self.positions_m - self.positions_m.mean(axis=0))

    @property
    def distances_m(self) -> RealArray:
        """(n_sensors, n_sensors)"""
        return np.asarray(np.linalg.norm(self.positions_m[:, None] - self.positions_m, axis=-1))

    @property
    def aperture_m(self) -> float:
        return float(self.distances_m.max())

    @property
    def axes(self) -> RealArray:
        """(n, 3) orthonormal directions in which the array extends: one for a line, two for a plane."""
        _, extents, axes = np.linalg.svd(self.offsets_m, full_matrices=False)
        return np.asarray(axes[extents > 1e-2 * extents[0]])

    def same_as(self, other: "Array") -> bool:
        """Whether geometry, channels and calibration are all equal."""
        return all(np.array_equal(getattr(self, key.name), getattr(other, key.name)) for key in fields(self))

    def part(self, kept: BoolArray) -> "Array":
        """Return the array of the sensors where `kept` holds. Its reference is ours, or else its first."""
        return replace(
            self,
            positions_m=self.positions_m[kept],
            reference=int(np.argmax(np.flatnonzero(kept) == self.reference)),
            channels=tuple(np.compress(kept, self.channels).tolist()),
            gains=self.gains[kept],
            delays_s=self.delays_s[kept],
        )

    def steering(
        self,
        frequency_hz: ArrayLike,
        azimuth_deg: ArrayLike,
        elevation_deg: ArrayLike = 0.0,
        range_m: float | None = None,
    ) -> ComplexArray:
        """Return what the sensors receive when the reference sensor receives 1.

        Returns
        -------
        steering : (*frequency shape, *angle shape, n_sensors)
            Calibration included. A spherical wave if `range_m` is given.
        """
        towards = direction(azimuth_deg, elevation_deg)
        if range_m is None:
            lead_m, response = towards @ self.offsets_m.T, self.gains
        else:
            distance_m = np.linalg.norm(range_m * towards[..., None, :] - self.offsets_m, axis=-1)
            lead_m, response = -distance_m, self.gains / np.maximum(distance_m, 1e-3 * range_m)
        lead_s = lead_m / self.speed_m_s - self.delays_s
        reference = slice(self.reference, self.reference + 1)
        cycles = np.multiply.outer(np.asarray(frequency_hz, float), lead_s - lead_s[..., reference])
        return np.asarray(response / response[..., reference] * np.exp(2j * np.pi * cycles))

    def check_channels(self, n_channels: int, origin: str = "the input") -> None:
        """Raise `InputError` unless input with `n_channels` channels fits the channel map."""
        if self.playback and n_channels <= max(self.playback):
            raise ConfigError(
                f"echo.channels = {list(self.playback)}: {origin} has only {n_channels} channels, "
                "counted from 0"
            )
        if self.n_channels is None and n_channels <= max(self.channels):
            raise InputError(
                f"array.channels names channel {max(self.channels)}, but {origin} has only "
                f"{n_channels} channels, counted from 0"
            )
        if self.n_channels not in (None, n_channels):
            raise InputError(
                f"{origin} has {n_channels} channel{'s' * (n_channels != 1)}, but this array of "
                f"{self.n_sensors} sensors expects {self.n_channels}; set array.channels (--channels) to the "
                "channels that are the sensors, in order"
            )
