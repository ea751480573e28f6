"""Directions as an array sees them.

A *place* is a direction's unit vector projected on the axes along which the array extends: one number
for a line, two for a plane. Mirror images share a place, and errors are about as large in every part of
that space, which is not true of angles.
"""

import math
from collections.abc import Sequence
from operator import mul
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rtbf.array.grid import cover
from rtbf.array.model import angles_deg, direction
from rtbf.types import RealArray

Place: TypeAlias = Sequence[float]

_LEAST_EXTENT = 0.15
"""An extent below this share of the largest is too small to tell a direction from its mirror image."""
_FRONT = np.array([1e-3, 1e-6, 1.0])
"""Of mirror images, the one above is meant; or else that towards +x, or +y."""


class View:
    def __init__(self, positions_m: RealArray) -> None:
        offsets_m = positions_m - positions_m.mean(axis=0)
        _, extents, frame = np.linalg.svd(offsets_m)
        self.axes: RealArray = frame[: max(1, np.sum(extents > _LEAST_EXTENT * extents[0]))]
        self.radius_m = float(np.linalg.norm(offsets_m, axis=1).max())
        self._level = self.axes.T[:2].tolist()
        self._knows_azimuth = bool(np.sum(self.axes[:, :2] ** 2) > 1.8)
        self._front = _FRONT if len(self.axes) > 1 else np.array([1.0, 1e-3, 0.0])

    def places(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> RealArray:
        """Return (..., n_axes)."""
        return np.asarray(direction(azimuth_deg, elevation_deg) @ self.axes.T)

    def angles_deg(self, place: Place, near: RealArray | None = None) -> tuple[float, float]:
        """Return the azimuth and elevation of `place`: the image nearest to the vector `near`, if given."""
        seen = np.asarray(place) @ self.axes
        side = self._front if near is None else near + 1e-6 * self._front
        side = side - side @ self.axes.T @ self.axes
        if len(self.axes) < 3:
            seen += side * math.sqrt(max(1 - seen @ seen, 0.0) / (side @ side + 1e-300))
        azimuth_deg, elevation_deg = angles_deg(seen)
        return float(azimuth_deg), float(elevation_deg)

    def confine(self, place: Place) -> list[float]:
        """Return the nearest place that a direction can have."""
        length = math.hypot(*place)
        return [x / length for x in place] if length > 1 or (length and len(place) == 3) else list(place)

    def in_one_bearing(self, first: Place, second: Place, tolerance: float) -> bool:
        """Whether two places differ in elevation alone. A line or an upright plane never says so."""
        if not self._knows_azimuth:
            return False
        (x1, y1), (x2, y2) = (
            [sum(map(mul, place, axis)) for axis in self._level] for place in (first, second)
        )
        longer = max(math.hypot(x1, y1), math.hypot(x2, y2))
        return x1 * x2 + y1 * y2 > 0 and abs(x1 * y2 - x2 * y1) < 0.7 * tolerance * longer

    def grid(self, step: float) -> RealArray:
        """Return unit vectors (n, 3) whose places lie about `step` apart."""
        return cover(self.axes, step)
