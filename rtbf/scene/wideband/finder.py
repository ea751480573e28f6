"""Finds the directions from which sound is arriving now.

Each bin is weighed by what it can tell: by how well the array resolves directions at its frequency, and by
how much of it is an onset. The weightiest bins are fitted with a plane wave from every direction of a
grid, and the sum of those fits peaks at a source. The bins that this source explains are then set aside, so
that its sidelobes go with them, and the rest are searched for another.

Here a tile holds eight directions, not eight bins.
"""

import math
from typing import NamedTuple

import numpy as np

from rtbf.array.model import angles_deg
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import abs2, lanes, max_across, maximum, sum_across
from rtbf.kernels.tiles import COMPLEX_SINGLE, REAL, WIDTH, Tiled, count_tiles, to_tiles, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.field import SHARPNESS, Field
from rtbf.scene.wideband.levels import Levels
from rtbf.scene.wideband.view import Place, View
from rtbf.types import ComplexArray, IntArray, RealArray

_LOOK_S = 0.032
_BINS_A_LOOK = 64
_MOST_RESTS = 2
_STARTLING, _LEAST_STARTLING = 2.0, 0.06
"""A sound is new if its onsets weigh this many times those of the last look, plus this share of all bins."""
_SWOLLEN = 10.0
"""Steady noise seldom has this many times the power of its floor. Bins that do weigh more, and swell."""
_SIGHTINGS_A_LOOK = 2, 3
"""Among the steady bins, and among those that swell."""
_LEAST_STRENGTH = 0.85
_CHANCE = 2.6, 0.85
"""The standard deviations that noise seldom reaches: this, plus that times the crest factor of its fits."""
_DIFFUSE_SHARE = 0.8
"""Diffuse sound favours some directions, and white noise none. This share of the favour is taken off."""
_WHITE_SHARE = 0.3
_EXPLAINED = 0.4
"""A source explains a bin whose fit there is this share of the bin's best."""
_STEPS = 0.04, 0.15, 0.2
"""Of the grid for a line, a plane and a solid."""
_MOST_PHASE = 1.2
"""Waves are left out once half a step of the grid turns their phase at the array's edge by this much."""
_SAG, _NEAREST_M, _MOST_BENDS = 0.45, 0.25, 9
"""A large array also tries near sources, whose waves each sag by this many of its shortest waves more."""
_GROUP_PHASE, _LARGEST_GROUP = 0.3, 4
_N_NEIGHBOURS = 3, 14, 12


class Sighting(NamedTuple):
    place: list[float]
    """See `rtbf.scene.wideband.view`."""
    bend: float
    """How curved the wave is: 0 from afar, and 1 more for each step that the array can tell."""
    strength: float
    """The height of the peak, over that which noise reaches in one look of a hundred."""
    breadth: float
    """How many bins agree on it, in effect."""
    swell: float
    """0 to 1: the share of their power that lies above the steady floor."""
    leads: bool = True
    """Whether it is the clearest among the bins that swell, or among the others."""


class Finder:
    """Needs two active sensors that lie apart."""

    def __init__(self, bins: Bins) -> None:
        array = bins.array
        self.view, self.levels = View(array.positions_m[bins.active]), Levels(bins)
        step = _STEPS[len(self.view.axes) - 1]
        n_bins = bins.bins_down_to(math.pi * self.view.radius_m * step / _MOST_PHASE)
        shortest_m = max(array.speed_m_s / bins.frequencies_hz[n_bins - 1], self.view.radius_m / 6)
        self.first_range_m = array.aperture_m**2 / (8 * _SAG * shortest_m)
        """Where a source has a bend of 1."""
        self.n_bends = 1 + min(int(self.first_range_m / max(array.aperture_m / 2, _NEAREST_M)), _MOST_BENDS)

        # Neighbouring bins share their filters, which keeps the table within the CPU's cache.
        spread_s = array.aperture_m / array.speed_m_s + np.ptp(array.delays_s)
        group = int(np.clip(_GROUP_PHASE / (np.pi * bins.frequencies_hz[1] * spread_s), 1, _LARGEST_GROUP))
        frequencies_hz = (np.arange(0, n_bins, group) + (group - 1) / 2) * bins.frequencies_hz[1]
        field, directions = Field(bins, frequencies_hz, _WHITE_SHARE), self.view.grid(step)
        steering = [
            array.steering(frequencies_hz, *angles_deg(directions), self.range_m(bend))
            for bend in range(self.n_bends)
        ]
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
        self.worth = (1 - field.chance).repeat(group)[:n_bins]
        self._weights = np.zeros(n_bins)
        self._places = directions @ self.view.axes.T
        self._neighbours, self._slopes, self._tangents = _quadratic_fits(self._places)

        self._look_hops, self._n_frames, self._n_rows = bins.hops_in(_LOOK_S), 0, 0
        self._quota = -(-_BINS_A_LOOK // self._look_hops)
        self._rows = zeros((self._quota + 1) * self._look_hops, self._filters.shape[1], dtype=REAL)
        self._notes = np.zeros((len(self._rows), 3))
        self._sum = zeros(self._filters.shape[1], dtype=REAL)
        self._found = np.zeros((max(_SIGHTINGS_A_LOOK), 4 + len(self.view.axes)))
        levels = self.levels
        self._onset, self._power, self._floor = (
            a.ravel()[:n_bins] for a in (levels.onset, levels.power, levels.floor)
        )
        self.rested, self._startling, self._least_startling = (
            0,
            0.0,
            _LEAST_STARTLING * float(self.worth.sum()),
        )
        self.power = 0.0
        """Of the latest frame, summed over its bins and sensors."""

    def range_m(self, bend: float) -> float | None:
        """Return the range of a source with this `Sighting.bend`; None is far away."""
        return self.first_range_m / bend if bend > 0.2 else None

    def listen(self, spectrum: ComplexArray, may_rest: bool = False) -> list[Sighting] | None:
        """Take in a frame, (n_sensors, n_bins). Every 32 ms, return what was seen: the clearest first.

        With `may_rest`, two looks in three are left out unless a new sound has begun.
        """
        self.power = self.levels.update(spectrum)
        weights = self._weights
        novelty = _weigh(self.worth, self._onset, self._power, self._floor, weights)
        rests = may_rest and self._look_hops == 1 and self.rested < _MOST_RESTS and novelty <= self._startling
        self.rested = self.rested + 1 if rests else 0
        if rests:
            return None
        self._startling = _STARTLING * novelty + self._least_startling
        self._n_rows = self._map(spectrum, weights, novelty / self._quota, self._n_rows)
        self._n_frames += 1
        if self._n_frames % self._look_hops:
            return None
        tables = self._places, self._neighbours, self._slopes, self._tangents
        sightings = []
        for swollen in True, False:
            found = self._found[: _SIGHTINGS_A_LOOK[swollen]]
            n_found = _pick(self._rows, self._notes, self._n_rows, swollen, *tables, self._sum, found)
            for rank, (bend, strength, breadth, swell, *place) in enumerate(found[:n_found].tolist()):
                sightings.append(Sighting(self.view.confine(place), bend, strength, breadth, swell, not rank))
        self._n_rows = 0
        return sorted(sightings, key=lambda sighting: -sighting.strength)

    def support(self, spectrum: ComplexArray, weights: RealArray, places: list[Place]) -> RealArray:
        """Return how well each of `places` explains the lowest bins, by their `weights`. The best has 1.

        Call this only after `listen` has returned a list.
        """
        weights = weights[: len(self.worth)] * self.worth[: len(weights)]
        n_rows = self._map(spectrum, weights, 2 * float(weights.sum()) / _BINS_A_LOOK, 0)
        total = self._rows[:n_rows].sum(axis=0).ravel()[: self.n_bends * len(self._places)]
        nearest = np.square(self._places - np.array(places)[:, None]).sum(axis=2).argmin(axis=1)
        return np.asarray(total.reshape(self.n_bends, -1)[:, nearest].max(axis=0) / (total.max() + 1e-30))

    def _map(self, spectrum: ComplexArray, weights: RealArray, step: float, n_rows: int) -> int:
        tables = self._group, self._precision, self._filters, self._favour
        return _map_bins(
            spectrum, weights, step + 1e-9, self._power, self._floor, *tables, self._rows, self._notes, n_rows
        )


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
    weights = np.exp(-np.sum(x**2, axis=-1, keepdims=True) / 4)
    terms = np.concatenate([np.ones_like(weights), x, x**2], axis=-1)
    fits = (np.linalg.pinv(weights * terms) * weights.mT)[:, 1:]
    slopes = fits.reshape(len(places), 2, x.shape[-1], -1).swapaxes(1, 2)
    return (
        np.ascontiguousarray(neighbours),
        np.ascontiguousarray(slopes),
        np.ascontiguousarray(reach * tangents),
    )


@kernel
def _weigh(worth: RealArray, onset: RealArray, power: RealArray, floor: RealArray, out: RealArray) -> float:
    """Set `out` to what each bin of the latest frame can tell, and return the sum."""
    total = 0.0
    for k in range(len(out)):
        new = onset[k] * power[k] / (power[k] + _SWOLLEN / 2 * floor[k])
        out[k] = worth[k] * new * new
        total += out[k]
    return total


@kernel
def _map_bins(
    spectrum: ComplexArray,
    weights: RealArray,
    step: float,
    power: RealArray,
    floor: RealArray,
    group: int,
    precision: ComplexArray,
    filters: Tiled,
    favour: Tiled,
    rows: Tiled,
    notes: RealArray,
    n_rows: int,
) -> int:
    """Add bins to the first `n_rows` of `rows`, and return how many there are then.

    Bins are drawn at each `step` of their summed `weights`. A row is a bin's weighted fit in each direction,
    less its mean. Its notes are its peak, its variance and the bin's swell.
    """
    _, n_tiles, n_sensors = filters.shape
    due = step / 2
    for k, weight in enumerate(weights):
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
        notes[n_rows, 2] = max(1.0 - _SWOLLEN * floor[k] / power[k], 0.0)
        n_rows += 1
    return n_rows


@kernel
def _pick(
    rows: Tiled,
    notes: RealArray,
    n_rows: int,
    swollen: bool,
    places: RealArray,
    neighbours: IntArray,
    slopes: RealArray,
    tangents: RealArray,
    total: Tiled,
    found: RealArray,
) -> int:
    """Fill rows of `found` with bend, strength, breadth, swell and place. Return how many.

    A bin that has been explained gets a variance of zero in `notes`.
    """
    for n_found in range(len(found)):
        variance = peaks = deviations = 1e-30
        for d in range(len(total)):
            lanes(total)[d] = 0.0
        for r in range(n_rows):
            if notes[r, 1] > 0.0 and (notes[r, 2] > 0.0) == swollen:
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
            if notes[r, 1] > 0.0 and (notes[r, 2] > 0.0) == swollen and fit > _EXPLAINED * notes[r, 0]:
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
                # The inverse of a peak is close to a parabola.
                value = -1.0 / max(total[d // WIDTH, d % WIDTH] / height + 0.15, 0.2)
                slope += slopes[point, tangent, 0, j] * value
                curvature += slopes[point, tangent, 1, j] * value
            move = slope / max(-2.0 * curvature, abs(slope), 1e-30)
            for axis in range(places.shape[1]):
                out[4 + axis] += move * tangents[point, tangent, axis]
    return len(found)
