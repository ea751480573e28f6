"""Every direction that an array can tell apart, and the sector that belongs to a beam."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rtbf.array.grid import cover
from rtbf.array.model import angles_deg, direction
from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.types import BoolArray, ComplexArray, RealArray

DEFAULT_UNCERTAINTY_DEG = 5.0

_PER_BEAMWIDTH = 3
_COARSEST_STEP = 0.2
_MAX_RAYS = 6000
_ZOOM_POINTS = {1: 25, 2: 9, 3: 5}
_FINEST_STEP = 0.01
_SECTOR_STEP = 0.05
_HIGHEST_DEG = 78.0
"""Higher still, all azimuths look alike."""
# A ray that the array can hardly tell from one in the sector belongs to it. This takes in mirror
# images and grating lobes, and widens the sector in proportion to the beamwidth.
ALIKE = 0.9


@dataclass(frozen=True)
class Place:
    """The direction that fits a signature best."""

    towards: RealArray
    """(3,) a unit vector."""
    ray: ComplexArray
    match: float
    position: RealArray
    """As the array sees it, in beamwidths along each of its axes."""


class Sky:
    """A coarse grid of far sources, and a ring at each elevation and range that a beam expects."""

    def __init__(self, sensors: Sensors, rings: Sequence[tuple[float, float | None]]) -> None:
        array = sensors.array
        self._axes = axes = array.axes
        self._beamwidth = sensors.beamwidth
        step = min(sensors.beamwidth / _PER_BEAMWIDTH, _COARSEST_STEP)
        step = max(step, 2 / _MAX_RAYS if len(axes) == 1 else math.sqrt(4 * math.pi / _MAX_RAYS))
        grids = [cover(axes, step if len(axes) == 1 else 0.85 * step)]
        rays = [sensors.steering(*angles_deg(grids[0]), None)]
        ring_deg = np.linspace(0, 360, math.ceil(2 * math.pi / step), endpoint=False)
        for elevation_deg, range_m in rings:
            if len(axes) > 1 or range_m:
                grids.append(direction(ring_deg, elevation_deg))
                rays.append(sensors.steering(ring_deg, elevation_deg, range_m))
        self.rays = np.ascontiguousarray(np.concatenate(rays).T)
        """(n_sensors, n_rays) steering vectors."""
        self._cosines, self._step = np.concatenate(grids) @ axes.T, step

        offsets_m = array.positions_m[sensors.used] - array.positions_m[array.reference]
        self._phases = 2 * np.pi / sensors.wavelength_m * offsets_m @ axes.T
        corners = np.linalg.svd(np.ones((1, len(axes) + 1)))[2][1:]
        corners /= np.linalg.norm(corners, axis=0)
        ways = corners if len(axes) == 1 else np.concatenate([corners, -corners], axis=1)
        self.nudges = step * self._phases @ ways
        """(n_sensors, n_ways) phases that move a ray by one grid step, in directions all around it."""
        ticks = np.linspace(-1, 1, _ZOOM_POINTS[len(axes)])
        self._zoom, self._shrink = np.array(list(itertools.product(ticks, repeat=len(axes)))), ticks[1] + 1
        # Of the directions that look alike, a plane reports the one above it, and a line the level one
        # that lies towards +x.
        sides = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]] if len(axes) == 2 else np.eye(3))
        sides = sides - sides @ axes.T @ axes
        lengths = np.linalg.norm(sides, axis=1)
        self._side = sides[np.argmax(lengths > 0.1)] / max(lengths[np.argmax(lengths > 0.1)], 0.1)

    def locate(self, match: Callable[[ComplexArray], RealArray]) -> Place:
        """Return the direction whose steering vector gets the highest `match`."""
        start = np.argmax(match(self.rays))
        best, reach = self._cosines[start], self._step
        while True:
            cosines = best + reach * self._zoom
            lengths = np.sqrt(np.vecdot(cosines, cosines))[:, None]
            cosines /= lengths if len(self._axes) == 3 else np.maximum(lengths, 1)
            turns = self._phases @ (cosines - self._cosines[start]).T
            rays = self.rays[:, start, None] * np.exp(1j * turns)
            matches = match(rays)
            i = np.argmax(matches)
            best, reach = cosines[i], reach * self._shrink
            if reach < 2 * _FINEST_STEP * self._step:
                towards = best @ self._axes + math.sqrt(max(1 - best @ best, 0.0)) * self._side
                return Place(towards, rays[:, i], float(matches[i]), best / self._beamwidth)


class Sector:
    """The directions from which a beam expects its target."""

    def __init__(self, sensors: Sensors, beam: BeamConfig, extra_deg: float = 0.0) -> None:
        unsure_deg = DEFAULT_UNCERTAINTY_DEG if beam.uncertainty_deg is None else beam.uncertainty_deg
        unsure_deg += extra_deg
        half_width_deg = unsure_deg + beam.spread_deg * (1.5 if beam.density == "gaussian" else 0.5)
        axes, step = sensors.array.axes, _SECTOR_STEP * min(sensors.beamwidth, 1.0)
        # Towards the zenith, the same angle on the sky spans more azimuth.
        across_deg = min(half_width_deg / max(math.cos(math.radians(beam.elevation_deg)), 1e-3), 180.0)
        azimuth_deg = beam.azimuth_deg + _span(across_deg, step, 400 if len(axes) == 1 else 60)

        def cover_rows(elevation_deg: RealArray) -> ComplexArray:
            rays = sensors.steering(azimuth_deg[:, None], elevation_deg, beam.range_m)
            return np.ascontiguousarray(rays.reshape(-1, len(sensors)).T)

        self.rays = cover_rows(beam.elevation_deg + _span(unsure_deg * (len(axes) > 1), step, 8))
        """(n_sensors, n_rays) steering vectors that cover it."""
        is_flat = len(axes) == 2 and np.abs(axes[:, 2]).max() < 0.2
        lowest = math.cos(math.radians(_HIGHEST_DEG)) if is_flat and not beam.given("elevation_deg") else 1.0
        cosines = np.linspace(1, lowest, min(math.ceil((1 - lowest) / step), 60) + 1)[1:]
        self.raised = cover_rows(np.degrees(np.arccos(cosines)))
        """The same azimuths at all elevations, if the array is flat and the beam was given none."""

    def holds(self, rays: ComplexArray) -> BoolArray:
        """Return which of the steering vectors `rays`, (n_sensors, n_rays), belong to the sector."""
        ours, theirs = (vectors / np.linalg.norm(vectors, axis=0) for vectors in (self.rays, rays))
        return np.asarray(np.abs(ours.conj().T @ theirs).max(axis=0) ** 2 > ALIKE)


def _span(half_width_deg: float, step: float, most: int) -> RealArray:
    n_steps = min(math.ceil(math.radians(half_width_deg) / step), most)
    return np.linspace(-half_width_deg, half_width_deg, 2 * n_steps + 1)
