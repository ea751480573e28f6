"""The directions from which a scene is built, and the sector that belongs to a beam."""

import math
from dataclasses import dataclass

import numpy as np

from rtbf.array.grid import cover
from rtbf.array.model import angles_deg
from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.types import BoolArray, ComplexArray, RealArray

DEFAULT_UNCERTAINTY_DEG = 5.0

_PER_BEAMWIDTH = 3
_COARSEST_STEP = 0.2
_MAX_RAYS = 6000
# A ray that the array can hardly tell from one in the sector belongs to it. This takes in mirror
# images and grating lobes, and widens the sector in proportion to the beamwidth.
_ALIKE = 0.9
_FAINT = 0.01


@dataclass(frozen=True)
class Sky:
    """A coarse grid over every direction that the array can tell apart."""

    rays: ComplexArray
    """(n_sensors, n_rays) steering vectors."""
    nudges: RealArray
    """(n_sensors, n_ways) phases that move a ray by one grid step, in directions all around it."""


def make_sky(sensors: Sensors, elevation_deg: float, range_m: float | None) -> Sky:
    """Lay a grid of far sources, and a ring at the elevation and range where sources are most likely."""
    array, axes = sensors.array, sensors.array.axes
    step = min(sensors.beamwidth / _PER_BEAMWIDTH, _COARSEST_STEP)
    step = max(step, 2 / _MAX_RAYS if len(axes) == 1 else math.sqrt(4 * math.pi / _MAX_RAYS))
    grid = cover(axes, step if len(axes) == 1 else 0.85 * step)
    rays = sensors.steering(*angles_deg(grid), None)
    if len(axes) > 1 or range_m:
        ring_deg = np.linspace(0, 360, math.ceil(2 * math.pi / step), endpoint=False)
        rays = np.concatenate([rays, sensors.steering(ring_deg, elevation_deg, range_m)])
    corners = np.linalg.svd(np.ones((1, len(axes) + 1)))[2][1:]
    corners /= np.linalg.norm(corners, axis=0)
    ways = corners if len(axes) == 1 else np.concatenate([corners, -corners], axis=1)
    offsets_m = array.positions_m[sensors.used] - array.positions_m[array.reference]
    nudges = 2 * np.pi * step / sensors.wavelength_m * offsets_m @ axes.T @ ways
    return Sky(np.ascontiguousarray(rays.T), nudges)


class Sector:
    """The directions from which power counts as a beam's target."""

    def __init__(self, sensors: Sensors, beam: BeamConfig, extra_deg: float = 0.0) -> None:
        unsure_deg = DEFAULT_UNCERTAINTY_DEG if beam.uncertainty_deg is None else beam.uncertainty_deg
        unsure_deg += extra_deg
        half_width_deg = unsure_deg + beam.spread_deg * (1.5 if beam.density == "gaussian" else 0.5)
        step_deg = math.degrees(0.15 * sensors.beamwidth)
        # Towards the zenith, the same angle on the sky spans more azimuth.
        across_deg = half_width_deg / max(math.cos(math.radians(beam.elevation_deg)), 1e-3)
        self.half_width_deg = min(across_deg, 180.0)
        azimuth_deg = beam.azimuth_deg + _span(self.half_width_deg, step_deg, 400)
        elevation_deg = beam.elevation_deg + _span(unsure_deg * (len(sensors.array.axes) > 1), step_deg, 25)
        rays = sensors.steering(azimuth_deg[:, None], elevation_deg, beam.range_m).reshape(-1, len(sensors))
        self.rays = rays.T
        """(n_sensors, n_rays) steering vectors that cover it."""
        self._matched = rays.conj() / np.linalg.norm(rays, axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(self._matched.conj().T @ self._matched)
        span = vectors[:, values > _FAINT * values[-1]]
        self._inside = span @ span.conj().T - _ALIKE * np.eye(len(sensors))

    def holds(self, rays: ComplexArray) -> BoolArray:
        """Return which of the steering vectors `rays`, (n_sensors, n_rays), belong to the sector."""
        likeness = np.abs(self._matched @ rays).max(axis=0) / np.linalg.norm(rays, axis=0)
        return np.asarray(likeness**2 > _ALIKE)

    def spans(self, vectors: ComplexArray) -> BoolArray:
        """Return which of `vectors`, (n_sensors, n_vectors), could be a mixture of the sector's rays."""
        return np.asarray(np.vecdot(vectors.T, (self._inside @ vectors).T).real > 0)


def _span(half_width: float, step: float, most: int) -> RealArray:
    return np.linspace(-half_width, half_width, 2 * min(math.ceil(half_width / step), most) + 1)
