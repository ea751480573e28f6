"""The directions that count as a beam's target."""

import numpy as np

from rtbf.array.model import direction
from rtbf.config.beamformer import BeamConfig
from rtbf.scene.wideband.view import Place, View
from rtbf.types import RealArray

_DEFAULT_UNCERTAINTY_DEG = 10.0
_SCATTER = 0.052
"""Reflections shift the place of a talker by about this much, which is 3 degrees at best."""
_STEP_DEG = 3.0


class Sector:
    def __init__(self, view: View, aim: BeamConfig, any_elevation: bool) -> None:
        """With `any_elevation` it reaches from pole to pole, unless the array is a line and cannot tell."""
        width_deg = half_width_deg(aim)
        self._width = np.radians(width_deg) + _SCATTER
        if any_elevation and len(view.axes) > 1:
            azimuths_deg, elevations_deg = np.meshgrid(aim.azimuth_deg + _span(width_deg), _span(90))
            self._places = view.places(azimuths_deg.ravel(), elevations_deg.ravel())
            return
        up = direction(aim.azimuth_deg, aim.elevation_deg + 90)
        # Users know elevation less well than azimuth, and an array resolves it worst near its own plane.
        # A line would mistake the extra height for azimuth.
        stretch = 1 if len(view.axes) == 1 else 3 - np.linalg.norm(view.axes @ up)
        across_deg, above_deg = np.meshgrid(_span(width_deg), _span(min(stretch * width_deg, 90)))
        basis = [direction(aim.azimuth_deg, aim.elevation_deg), direction(aim.azimuth_deg + 90), up]
        self._places = direction(across_deg.ravel(), above_deg.ravel()) @ np.array(basis) @ view.axes.T

    def remoteness(self, place: Place) -> float:
        """Return how far `place` lies outside, in half widths; 0 or less inside."""
        distance = np.sqrt(np.square(self._places - place).sum(axis=1).min())
        return float((distance - _SCATTER) / self._width)


def uncertainty_deg(beam: BeamConfig) -> float:
    return _DEFAULT_UNCERTAINTY_DEG if beam.uncertainty_deg is None else beam.uncertainty_deg


def half_width_deg(beam: BeamConfig) -> float:
    """Return how far from the look direction the target may be."""
    spread_deg = beam.spread_deg * (1.0 if beam.density == "gaussian" else 0.5)
    return min(float(np.hypot(uncertainty_deg(beam), spread_deg)), 180.0)


def _span(half_deg: float) -> RealArray:
    return np.linspace(-half_deg, half_deg, 1 + 2 * int(np.ceil(half_deg / _STEP_DEG)))
