"""The directions that an array can tell apart, and the peaks of a spectrum over them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.ndimage

from rtbf.array.model import Array, direction
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.types import RealArray

Spectrum: TypeAlias = Callable[[RealArray], RealArray]
"""From directions (n, 2), as azimuth and elevation in degrees, to positive values (n,)."""

_UPRIGHT = 0.999
_LEVEL = 0.02
_ZOOMS = 14


@dataclass(frozen=True, eq=False)
class Grid:
    """Every pairing of an azimuth and an elevation. One of the two may have a single value."""

    azimuths_deg: RealArray
    elevations_deg: RealArray
    step_deg: float

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.azimuths_deg), len(self.elevations_deg)

    @property
    def directions(self) -> RealArray:
        """(n_azimuths * n_elevations, 2)"""
        return np.stack(np.meshgrid(self.azimuths_deg, self.elevations_deg, indexing="ij"), -1).reshape(-1, 2)

    @property
    def goes_round(self) -> bool:
        return bool(np.ptp(self.azimuths_deg) > 270)

    def peaks(self, spectrum: Spectrum, values: RealArray, most: int) -> tuple[RealArray, RealArray]:
        """Return the directions (n, 2) and heights of the highest peaks, refined off the grid.

        `values` is `spectrum` at `directions`.
        """
        modes = ("wrap" if self.goes_round else "nearest", "nearest")
        tops = np.flatnonzero(
            values == scipy.ndimage.maximum_filter(values.reshape(self.shape), 3, mode=modes).ravel()
        )
        found = self.directions[tops[np.argsort(-values[tops], kind="stable")[:most]]]
        found = self._refined(spectrum, found)
        heights = spectrum(found)
        order = np.argsort(-heights, kind="stable")
        vectors = direction(*found[order].T)
        repeats = np.tril(vectors @ vectors.T > math.cos(math.radians(self.step_deg)), -1).any(axis=1)
        return found[order[~repeats]], heights[order[~repeats]]

    def _refined(self, spectrum: Spectrum, found: RealArray) -> RealArray:
        """Climb by a pattern search whose step shrinks."""
        across, up = ([0, -1, 1] if n > 1 else [0] for n in self.shape)
        pattern = np.array([(a, u) for a in across for u in up], float)
        reach = np.inf if self.goes_round else 0.0
        lowest = self.azimuths_deg[0] - reach, self.elevations_deg[0]
        highest = self.azimuths_deg[-1] + reach, self.elevations_deg[-1]
        for step_deg in self.step_deg * 0.7 ** np.arange(_ZOOMS):
            # Towards the zenith, the same angle on the sky spans more azimuth.
            stretch = 1 / np.maximum(np.cos(np.radians(found[:, 1])), math.radians(step_deg))
            steps = step_deg * np.column_stack([stretch, np.ones(len(found))])
            trials = np.clip(found[:, None] + pattern * steps[:, None], lowest, highest)
            best = spectrum(trials.reshape(-1, 2)).reshape(len(found), -1).argmax(axis=1)
            found = trials[np.arange(len(found)), best]
        return np.column_stack([180 - (180 - found[:, 0]) % 360, found[:, 1]])


def make_grid(array: Array, frequencies_hz: RealArray, elevation_deg: float | None, events: Events) -> Grid:
    """Cover all directions, or those at `elevation_deg`, without the half that only mirrors the other."""
    if not array.aperture_m:
        raise InputError("a direction can only be found with sensors in at least two places")
    front_deg, elevations_deg = _coverage(array, elevation_deg)
    width_deg = 360.0 if front_deg is None else 180.0
    height_deg = elevations_deg[1] - elevations_deg[0]
    if len(array.axes) == 1 and height_deg:
        width_deg = 0.0

    # Capon and MUSIC resolve far less than a beamwidth. A surface is coarser, and more so with many bins.
    beamwidth_deg = math.degrees(array.speed_m_s / frequencies_hz.max() / array.aperture_m)
    narrowband = len(frequencies_hz) == 1
    if width_deg and height_deg:
        step_deg = min(beamwidth_deg / 8, 1.0) if narrowband else min(beamwidth_deg / 3, 3.0)
        step_deg = max(step_deg, math.sqrt(width_deg * height_deg / (400_000 if narrowband else 20_000)))
    else:
        step_deg = max(min(beamwidth_deg / 20, 0.25 if narrowband else 0.5), 360 / 20_000)
    if step_deg > beamwidth_deg:
        message = (
            f"the beam is {beamwidth_deg:.2g} degrees wide but the search takes steps of {step_deg:.2g}, "
            "so it may miss sources; give --elevation, or use fewer --channels"
        )
        events.count("coarse_searches", message)

    def span(start_deg: float, length_deg: float) -> RealArray:
        return np.linspace(start_deg, start_deg + length_deg, math.ceil(length_deg / step_deg) + 1)

    azimuths_deg = span((front_deg or 0.0) - width_deg / 2, width_deg)
    return Grid(azimuths_deg[front_deg is None :], span(elevations_deg[0], height_deg), step_deg)


def _coverage(array: Array, elevation_deg: float | None) -> tuple[float | None, tuple[float, float]]:
    """Return the azimuth that the array faces if its back mirrors its front, and the range of elevations."""
    axes = array.axes
    chosen = None if elevation_deg is None else (elevation_deg, elevation_deg)
    if len(axes) == 3:
        return None, chosen or (-90.0, 90.0)
    if len(axes) == 1 and abs(axes[0, 2]) > _UPRIGHT:
        if chosen:
            raise InputError("--elevation leaves nothing to search: a vertical line tells only elevation")
        return 0.0, (-90.0, 90.0)
    normal = np.cross(axes[0], axes[1] if len(axes) == 2 else [0, 0, 1])
    if abs(normal[2]) > _UPRIGHT:
        return None, chosen or (0.0, 90.0)
    if abs(normal[2]) > _LEVEL:
        return None, chosen or (-90.0, 90.0)
    # Of the two sides, the front is the one towards +x, or towards +y if neither is.
    front_deg = (math.degrees(math.atan2(normal[1], normal[0])) + 89) % 180 - 89
    return front_deg, chosen or ((0.0, 0.0) if len(axes) == 1 else (-90.0, 90.0))
