"""A grid of the directions that an array can tell apart, and the sector of it that belongs to a beam."""

import numpy as np

from rtbf.array.grid import cover
from rtbf.array.model import direction
from rtbf.config.beamformer import BeamConfig
from rtbf.kernels.tiles import WIDTH
from rtbf.types import BoolArray, RealArray

_DEFAULT_UNCERTAINTY_DEG = 10.0
# Reflections scatter the apparent direction of a talker by about this much.
_MARGIN_DEG = 3.0
# An extent below this share of the largest is too small to tell a direction from its mirror image.
_LEAST_EXTENT = 0.15
_SMALL_WAVELENGTHS = 2.0
_CONE_STEP, _SMALL_STEP, _LARGE_STEP = 0.067, 0.197, 0.14
_PATCH_STEP_DEG = 2.5


class Grid:
    """`directions`, (n_directions, 3), covers the sphere but holds no mirror images."""

    def __init__(self, positions_m: RealArray, wavelength_m: float) -> None:
        offsets_m = positions_m - positions_m.mean(axis=0)
        _, extents, frame = np.linalg.svd(offsets_m)
        self._axes = frame[: max(1, np.sum(extents > _LEAST_EXTENT * extents[0]))]
        small = 2 * np.linalg.norm(offsets_m, axis=1).max() < _SMALL_WAVELENGTHS * wavelength_m
        step = (_CONE_STEP, _SMALL_STEP if small else _LARGE_STEP, _SMALL_STEP)[len(self._axes) - 1]
        directions = cover(self._axes, step)
        # The steered map takes two tiles of directions at a time.
        self.directions = np.pad(directions, ((0, -len(directions) % (2 * WIDTH)), (0, 0)), "edge")

    def sector(self, beam: BeamConfig) -> BoolArray:
        """Return which of `directions` count as the target's."""
        width_deg = half_width_deg(beam)
        up = direction(beam.azimuth_deg, beam.elevation_deg + 90)
        # Users know elevation less well than azimuth, and an array resolves it worst near its own plane.
        # A line would mistake the extra height for azimuth.
        stretch = 1 if len(self._axes) == 1 else 3 - np.linalg.norm(self._axes @ up)
        across_deg, above_deg = np.meshgrid(_span(width_deg), _span(min(stretch * width_deg, 90)))
        basis = [direction(beam.azimuth_deg, beam.elevation_deg), direction(beam.azimuth_deg + 90), up]
        patch = direction(across_deg.ravel(), above_deg.ravel()) @ np.array(basis)
        distances = self._distances(patch)
        return np.asarray((distances < distances.min(axis=1, keepdims=True) + 1e-12).any(axis=0))

    def offsets_deg(self, beam: BeamConfig) -> RealArray:
        """Return the turn in azimuth that would point `beam` at each of the `directions` near its sector."""
        reach_deg = 2 * half_width_deg(beam)
        turns_deg = np.linspace(-reach_deg, reach_deg, 101)
        # Of two turns that look alike to the array, the smaller wins.
        distances = self._distances(direction(beam.azimuth_deg + turns_deg, beam.elevation_deg))
        return np.asarray(turns_deg[np.argmin(distances + 1e-6 * np.abs(turns_deg)[:, None], axis=0)])

    def _distances(self, towards: RealArray) -> RealArray:
        """Return how far, squared, each of `towards` (n, 3) is from each direction, as the array sees it."""
        ours, theirs = self.directions @ self._axes.T, towards @ self._axes.T
        return np.asarray((theirs**2).sum(axis=1)[:, None] - 2 * theirs @ ours.T + (ours**2).sum(axis=1))


def uncertainty_deg(beam: BeamConfig) -> float:
    return _DEFAULT_UNCERTAINTY_DEG if beam.uncertainty_deg is None else beam.uncertainty_deg


def half_width_deg(beam: BeamConfig) -> float:
    """Return how far the sector reaches to either side of the look direction."""
    spread_deg = beam.spread_deg * (1.0 if beam.density == "gaussian" else 0.5)
    return min(_MARGIN_DEG + float(np.hypot(uncertainty_deg(beam), spread_deg)), 180.0)


def _span(half_deg: float) -> RealArray:
    return np.linspace(-half_deg, half_deg, 1 + 2 * int(np.ceil(half_deg / _PATCH_STEP_DEG)))
