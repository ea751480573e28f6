"""Finds the directions from which sound is arriving now.

Each bin is weighed by what it can tell: by how well the array resolves directions at its frequency, and by
how much of it is an onset. The weightiest bins are fitted with a plane wave from every direction of a
grid, and the sum of those fits peaks at a source. The bins that this source explains are then set aside, so
that its sidelobes go with them, and the rest are searched for another.

Here a tile holds eight directions, not eight bins.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rtbf.array.model import angles_deg
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import abs2, lanes, max_across, maximum, sum_across
from rtbf.kernels.tiles import COMPLEX_SINGLE, REAL, WIDTH, Tiled, count_tiles, to_tiles, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.field import SHARPNESS, Field
from rtbf.scene.wideband.levels import Levels
from rtbf.scene.wideband.view import View
from rtbf.types import ComplexArray, IntArray, RealArray

_LOOK_S = 0.032
_BINS_A_LOOK = 80
_SIGHTINGS_A_LOOK = 3
_LEAST_STRENGTH = 0.9
_CHANCE = 2.6, 0.85
"""Noise reaches so many standard deviations in one look of a hundred: this, plus that times its bins' crest."""
_DIFFUSE_SHARE = 0.8
"""Diffuse sound favours some directions, and white noise none. This share of the favour is taken off."""
_EXPLAINED = 0.4
"""A source explains a bin whose fit there is this share of the bin's best."""
_STEPS = 0.04, 0.13, 0.2
"""Of the grid for a line, a plane and a solid."""
_MOST_PHASE = 1.2
"""Waves are left out once half a step of the grid turns their phase at the array's edge by this much."""
_GROUP_PHASE, _LARGEST_GROUP = 0.3, 4
_N_NEIGHBOURS = 3, 14, 12


class Sighting(NamedTuple):
    place: list[float]
    """See `rtbf.scene.wideband.view`."""
    range_m: float | None
    strength: float
    """The height of the peak, over that which noise reaches in one look of a hundred."""
    breadth: float
    """How many bins agree on it, in effect."""
    swell: float
    """0 to 1: the share of their power that lies above the steady floor."""


class Finder:
    """Needs two active sensors that lie apart."""

    def __init__(self, bins: Bins, ranges_m: Iterable[float] = ()) -> None:
        """Sources are sought far away, and at those of `ranges_m` that the array can tell from afar."""
        array = bins.array
        self.view, self.levels = View(array.positions_m[bins.active]), Levels(bins)
        step = _STEPS[len(self.view.axes) - 1]
        n_bins = bins.bins_down_to(math.pi * self.view.radius_m * step / _MOST_PHASE)
        shortest_m = max(array.speed_m_s / bins.frequencies_hz[n_bins - 1], self.view.radius_m / 6)
        self.ranges_m = [None, *sorted({r for r in ranges_m if array.aperture_m**2 / r > 4 * shortest_m})]

        # Neighbouring bins share their filters, which keeps the table within the CPU's cache.
        spread_s = array.aperture_m / array.speed_m_s + np.ptp(array.delays_s)
        group = int(np.clip(_GROUP_PHASE / (np.pi * bins.frequencies_hz[1] * spread_s), 1, _LARGEST_GROUP))
        frequencies_hz = (np.arange(0, n_bins, group) + (group - 1) / 2) * bins.frequencies_hz[1]
        field, directions = Field(bins, frequencies_hz), self.view.grid(step)
        steering = [array.steering(frequencies_hz, *angles_deg(directions), r) for r in self.ranges_m]
        filters = field.filters(np.concatenate(steering, axis=1))
        # Two tiles of directions are taken at a time.
        filters = np.pad(filters, ((0, 0), (0, -filters.shape[1] % (2 * WIDTH)), (0, 0)), "wrap")
        self._filters = zeros(
            len(filters), count_tiles(filters.shape[1]), array.n_sensors, dtype=COMPLEX_SINGLE
        )
        self._filters[...] = to_tiles(filters.swapaxes(0, 1), COMPLEX_SINGLE).swapaxes(0, 1)
        self._favour = zeros(*self._filters.shape[:2], dtype=REAL)
        self._favour.reshape(len(filters), -1)[...] = _DIFFUSE_SHARE * field.favour(filters)
        self._group, self._precision = group, field.precision
        self._worth = (1 - field.chance).repeat(group)[:n_bins]
        self._places = directions @ self.view.axes.T
        self._neighbours, self._slopes, self._tangents = _quadratic_fits(self._places)

        self._look_hops, self._n_frames, self._n_rows = bins.hops_in(_LOOK_S), 0, 0
        self._quota = -(-_BINS_A_LOOK // self._look_hops)
        self._rows = zeros((self._quota + 1) * self._look_hops, self._filters.shape[1], dtype=REAL)
        self._notes = np.zeros((len(self._rows), 3))
        self._sum = zeros(self._filters.shape[1], dtype=REAL)
        self._found = np.zeros((_SIGHTINGS_A_LOOK, 4 + len(self.view.axes)))
        self._heard = [a.ravel() for a in (self.levels.onset, self.levels.power, self.levels.floor)]
        self.power = 0.0
        """Of the latest frame, summed over its bins and sensors."""

    def listen(self, spectrum: ComplexArray) -> list[Sighting] | None:
        """Take in a frame, (n_sensors, n_bins). Every 32 ms, return what was seen: the clearest first."""
        self.power = self.levels.update(spectrum)
        self._n_rows = _map_bins(
            spectrum,
            *self._heard,
            self._worth,
            self._quota,
            self._group,
            self._precision,
            self._filters,
            self._favour,
            self._rows,
            self._notes,
            self._n_rows,
        )
        self._n_frames += 1
        if self._n_frames % self._look_hops:
            return None
        tables = self._places, self._neighbours, self._slopes, self._tangents
        n_found = _pick(self._rows, self._notes, self._n_rows, *tables, self._sum, self._found)
        self._n_rows = 0
        return [
            Sighting(self.view.confine(place), self.ranges_m[int(shell)], strength, breadth, swell)
            for shell, strength, breadth, swell, *place in self._found[:n_found].tolist()
        ]


def _quadratic_fits(places: RealArray) -> tuple[IntArray, RealArray, RealArray]:
    """Return what moves a peak off the grid.

    For each place: its neighbours; what turns their values into a slope and a curvature along each tangent,
    (n_tangents, 2, n_neighbours); and the tangents, (n_tangents, n_axes), as long as the longest move.
    """
    n_axes = places.shape[1]
    offsets = places - places[:, None]
    neighbours = np.argsort(np.sum(offsets**2, axis=-1), kind="stable")[:, : _N_NEIGHBOURS[n_axes - 1]]
    offsets = np.take_along_axis(offsets, neighbours[..., None], axis=1)
    tangents = np.linalg.svd(offsets)[2][:, :2]
    reach = 0.75 * _STEPS[n_axes - 1]
    x = offsets @ tangents.mT / reach
    weights = np.exp(-np.sum(x**2, axis=-1, keepdims=True) / 8)
    terms = np.concatenate([np.ones_like(weights), x, x**2], axis=-1)
    fits = (np.linalg.pinv(weights * terms) * weights.mT)[:, 1:]
    slopes = fits.reshape(len(places), 2, x.shape[-1], -1).swapaxes(1, 2)
    return (
        np.ascontiguousarray(neighbours),
        np.ascontiguousarray(slopes),
        np.ascontiguousarray(reach * tangents),
    )


@kernel
def _map_bins(
    spectrum: ComplexArray,
    onset: RealArray,
    power: RealArray,
    floor: RealArray,
    worth: RealArray,
    quota: int,
    group: int,
    precision: ComplexArray,
    filters: Tiled,
    favour: Tiled,
    rows: Tiled,
    notes: RealArray,
    n_rows: int,
) -> int:
    """Add about `quota` bins to the first `n_rows` of `rows`, and return how many there are then.

    Bins are drawn at even steps of their summed weight. A row is a bin's weighted fit in each direction,
    less its mean. Its notes are its peak, its variance and the bin's swell.
    """
    _, n_tiles, n_sensors = filters.shape
    step = 1e-9
    for k in range(len(worth)):
        step += worth[k] * onset[k] ** 2 / quota
    due = step / 2
    for k in range(len(worth)):
        weight = worth[k] * onset[k] ** 2
        due -= min(weight, step)
        if due > 0.0 or n_rows == len(rows):
            continue
        due += step
        energy, p = 0.0, precision[k // group]
        for i in range(n_sensors):
            total = 0.5 * p[i, i] * spectrum[i, k]
            for j in range(i):
                total += p[i, j] * spectrum[j, k]
            energy += 2.0 * (spectrum[i, k].conjugate() * total).real
        bank, fits, mean = lanes(filters)[k // group], lanes(rows)[n_rows], 0.0
        for d in range(0, n_tiles, 2):
            first = second = 0.0
            for i in range(n_sensors):
                first += bank[d][i] * spectrum[i, k]
                second += bank[d + 1][i] * spectrum[i, k]
            fits[d] = abs2(first) / (energy - SHARPNESS * abs2(first))
            fits[d + 1] = abs2(second) / (energy - SHARPNESS * abs2(second))
            mean += fits[d] + fits[d + 1]
        level, peak, variance = sum_across(mean) / (n_tiles * WIDTH), 0.0, 0.0
        for d in range(n_tiles):
            fits[d] = fit = max(weight, step) * (fits[d] - level - lanes(favour)[k // group][d])
            peak, variance = maximum(fit, peak), variance + fit * fit
        notes[n_rows, 0], notes[n_rows, 1] = max_across(peak), sum_across(variance) / (n_tiles * WIDTH)
        notes[n_rows, 2] = max(1.0 - 8.0 * floor[k] / power[k], 0.0)
        n_rows += 1
    return n_rows


@kernel
def _pick(
    rows: Tiled,
    notes: RealArray,
    n_rows: int,
    places: RealArray,
    neighbours: IntArray,
    slopes: RealArray,
    tangents: RealArray,
    total: Tiled,
    found: RealArray,
) -> int:
    """Fill rows of `found` with a range's index, strength, breadth, swell and place. Return how many.

    A bin that has been explained gets a variance of zero in `notes`.
    """
    for n_found in range(len(found)):
        variance = peaks = deviations = 1e-30
        for d in range(len(total)):
            lanes(total)[d] = 0.0
        for r in range(n_rows):
            if notes[r, 1] > 0.0:
                variance += notes[r, 1]
                peaks, deviations = peaks + notes[r, 0], deviations + math.sqrt(notes[r, 1])
                for d in range(len(total)):
                    lanes(total)[d] += lanes(rows)[r][d]
        best, height = 0, 0.0
        for d in range(len(total) * WIDTH // len(places) * len(places)):
            if total[d // WIDTH, d % WIDTH] > height:
                best, height = d, total[d // WIDTH, d % WIDTH]
        strength = height / math.sqrt(variance) / (_CHANCE[0] + _CHANCE[1] * peaks / deviations)
        if strength < _LEAST_STRENGTH:
            return n_found
        support = support2 = swell = 1e-30
        for r in range(n_rows):
            fit = rows[r, best // WIDTH, best % WIDTH]
            if notes[r, 1] > 0.0 and fit > _EXPLAINED * notes[r, 0]:
                support, support2, swell = support + fit, support2 + fit * fit, swell + fit * notes[r, 2]
                notes[r, 1] = 0.0
        shell, point, out = best // len(places), best % len(places), found[n_found]
        out[0], out[1], out[2], out[3] = shell, strength, support**2 / support2, swell / support
        for axis in range(places.shape[1]):
            out[4 + axis] = places[point, axis]
        for tangent in range(tangents.shape[1]):
            slope = curvature = 0.0
            for j in range(neighbours.shape[1]):
                d = best - point + neighbours[point, j]
                value = math.log(max(total[d // WIDTH, d % WIDTH] / height, 0.1))
                slope += slopes[point, tangent, 0, j] * value
                curvature += slopes[point, tangent, 1, j] * value
            move = slope / max(-2.0 * curvature, abs(slope), 1e-30)
            for axis in range(places.shape[1]):
                out[4 + axis] += move * tangents[point, tangent, axis]
    return len(found)
