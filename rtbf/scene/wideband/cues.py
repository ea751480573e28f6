"""What the snapshot in each bin says of the source that it came from. No cue depends on level.

*Direction* is how well the source's plane wave fits (`rtbf.scene.wideband.field`). *Likeness* is the complex
angular central Gaussian density of the snapshot under the source's model, which also claims the source's
early reflections.
"""

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import (
    Lanes,
    abs2,
    conj,
    exp,
    lanes,
    log,
    maximum,
    minimum,
    real,
    row,
    sum_across,
    where,
)
from rtbf.kernels.tiles import COMPLEX_SINGLE, REAL, WIDTH, Tiled, count_tiles, to_tiles, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.field import SHARPNESS, Field
from rtbf.scene.wideband.levels import Levels
from rtbf.scene.wideband.models import N_SLOTS, Models
from rtbf.solvers.bins.algorithm import workspace
from rtbf.solvers.bins.linalg import TINY, factorise, forward, norm2, trace
from rtbf.types import BoolArray, ComplexArray, IntArray, RealArray

# The rows of `Cues.values`.
FIT, POOLED_FIT, BAND_FIT = 0, 1, 2
"""For the source's direction: in the bin; with the neighbouring bins and frames; in the band of speech."""
LIKENESS, OVER_REST, BAND_LIKENESS = 3, 4, 5
"""Its lead over the best other model's; over the rest's; and the first in the loud bins of that band."""
_FIT_BEFORE, SHARE_BEFORE = 6, 7
"""From the last frame that was remembered while the source sounded. The mixture keeps the second."""

_SHORTEST_WAVE_M = 0.075
"""The band of speech ends here, at 4.6 kHz in air. Its bins have a say in every other."""
_WHITE_SHARE = 0.05
_ACROSS_BINS, _ACROSS_FRAMES = 0.55, 0.4
"""A pooled fit takes in its neighbours', which fall off by these."""
_SOURCE_LOADING, _REST_LOADING, _YOUTH_S = 0.002, 0.007, 0.0015
"""A model that has heard the third is also loaded with its own trace; that loading falls as 1 / age."""
_DETERMINANT = 0.99
"""The full weight would let the narrowest model claim ever more of the sound."""
_WARM_UP_S = 0.75
"""The likeness to a model of this age counts for half."""
_REFIT_S, _REFIT_SHARE = 0.8, 0.15
"""A model is factorised anew after this long, or once it has aged by this share."""


class Cues:
    """Arrays are tiled. Those for each source have its slot in `models` as their first axis."""

    def __init__(self, bins: Bins, levels: Levels, models: Models) -> None:
        n_tiles, n_sensors = count_tiles(len(bins.frequencies_hz)), len(bins.active)
        self.values = zeros(N_SLOTS, 8, n_tiles, dtype=REAL)
        self.n_speech_tiles = count_tiles(bins.bins_down_to(_SHORTEST_WAVE_M))
        self._bias = zeros(N_SLOTS, n_tiles, dtype=REAL)
        self._fitted_s, self._trust = np.zeros((2, N_SLOTS))
        self._factors, self._filters = zeros(*models.covariances.shape), zeros(N_SLOTS, n_tiles, n_sensors)
        self._levels, self._models, self._active = levels, models, bins.active
        self._field = field = Field(bins, bins.frequencies_hz, _WHITE_SHARE)
        self.blur = to_tiles(field.chance, REAL)
        """0 to 1: how little each bin can tell one direction from another."""
        rows, columns = np.tril_indices(n_sensors)
        self._precision = to_tiles(field.precision[:, rows, columns], COMPLEX_SINGLE)
        self._scale, self._work = to_tiles(field.scale, REAL), workspace(n_sensors)
        self.fit(0)

    def steer(self, slot: int, steering: ComplexArray) -> None:
        """Expect the source's direct sound to be `steering`, (n_bins, n_sensors)."""
        self._filters[slot] = to_tiles(self._field.filters(steering[:, None])[:, 0])

    def fit(self, slot: int) -> None:
        """Take on the source's model as it is now."""
        age_s = self._fitted_s[slot] = float(self._models.age_s[slot])
        loading = (_SOURCE_LOADING if slot else _REST_LOADING) + _YOUTH_S / (age_s + _YOUTH_S)
        n, model = int(np.count_nonzero(self._active)), self._models.covariances[slot]
        _fit(model, loading / n, _DETERMINANT / n, self._active, self._factors[slot], self._bias[slot])
        self._trust[slot] = age_s / (age_s + _WARM_UP_S)

    def refit(self) -> None:
        """Take on the one model that has learned most since it was last, if that is enough."""
        age_s, fitted_s = self._models.age_s.tolist(), self._fitted_s.tolist()
        lag, slot = max(
            ((age_s[k] - fitted_s[k]) / min(_REFIT_S, _REFIT_SHARE * age_s[k] + 1e-3), k)
            for k in self._models.slots.tolist()
        )
        if lag > 1:
            self.fit(slot)

    def measure(self, snapshots: Tiled, slots: IntArray, remember: bool) -> None:
        """Set the `values` of `slots`, of which the rest is the first, from a frame, tiled (n_sensors,)."""
        known = self._precision, self._scale, slots, self._filters, self._factors, self._bias, self._trust
        _compare(snapshots, *known, self.values, self._work)
        _pool(slots, self._levels.power, self._models.level, self.n_speech_tiles, remember, self.values)


@kernel
def contrast(value: Lanes, other: Lanes) -> Lanes:
    """Return between -1 and 1: how far `value` exceeds `other`. Neither is negative."""
    return (value - other) / (value + other + TINY)


@kernel
def lead(value: Lanes, best: Lanes, second: Lanes) -> Lanes:
    """Return the contrast of `value` with its best rival, given the two largest of them all."""
    return contrast(value, where(value < best, best, second))


@kernel
def _fit(model: Tiled, loading: float, root: float, active: BoolArray, factor: Tiled, bias: Tiled) -> None:
    """Factorise each bin's model at unit trace, and set `bias` to a root of its inverse determinant."""
    n = len(active)
    for t in range(len(model)):
        s, total = lanes(model)[t], 0.0
        factorise(s, 1.0 / (trace(s, n) + TINY), loading, lanes(factor)[t], n)
        product = 1.0
        for i in range(n):
            if active[i]:
                product *= real(lanes(factor)[t][row(i) + i])
            # One logarithm serves as many factors as cannot overflow.
            if i % 16 == 15 or i == n - 1:
                total, product = total + log(product), 1.0
        lanes(bias)[t] = exp(2.0 * root * total)


@kernel
def _compare(
    snapshots: Tiled,
    precision: Tiled,
    scale: Tiled,
    slots: IntArray,
    filters: Tiled,
    factors: Tiled,
    bias: Tiled,
    trust: RealArray,
    values: Tiled,
    work: Tiled,
) -> None:
    """Set those of `values` that rest on one bin alone."""
    cues, whitened = lanes(values), lanes(work)[0]
    for t in range(len(snapshots)):
        p, y, energy = lanes(precision)[t], lanes(snapshots)[t], TINY
        for i in range(len(y)):
            total = 0.5 * real(p[row(i) + i]) * y[i]
            for j in range(i):
                total += p[row(i) + j] * y[j]
            energy += 2.0 * real(conj(y[i]) * total)
        best = second = 0.0
        for k in slots:
            steered = 0.0
            for i in range(len(y)):
                steered += lanes(filters)[k][t][i] * y[i]
            cues[k][FIT][t] = lanes(scale)[t] * abs2(steered) / (energy - SHARPNESS * abs2(steered))
            forward(lanes(factors)[k][t], y, whitened, len(y))
            root = lanes(bias)[k][t] * energy / (norm2(whitened, len(y)) + TINY)
            cues[k][LIKENESS][t] = density = root * root * root
            best, second = maximum(density, best), maximum(minimum(density, best), second)
        rest = cues[0][LIKENESS][t]
        for k in slots:
            density = cues[k][LIKENESS][t]
            cues[k][LIKENESS][t] = trust[k] * lead(density, best, second)
            cues[k][OVER_REST][t] = trust[k] * contrast(density, rest)


@kernel
def _pool(
    slots: IntArray, power: Tiled, level: Tiled, n_speech_tiles: int, remember: bool, values: Tiled
) -> None:
    """Set those of `values` that rest on several bins. Fits are smoothed up the bins and down again."""
    n_bins = len(power) * WIDTH
    for i in range(1, len(slots)):
        k, smooth = slots[i], 0.0
        for turn in range(2 * n_bins):
            b, given = (turn, FIT) if turn < n_bins else (2 * n_bins - 1 - turn, POOLED_FIT)
            smooth = (1.0 - _ACROSS_BINS) * values[k, given, b // WIDTH, b % WIDTH] + _ACROSS_BINS * smooth
            values[k, POOLED_FIT, b // WIDTH, b % WIDTH] = smooth
        cues, fit, likeness, mass = lanes(values)[k], 0.0, 0.0, TINY
        for t in range(len(power)):
            pooled = (1.0 - _ACROSS_FRAMES) * cues[POOLED_FIT][t] + _ACROSS_FRAMES * cues[_FIT_BEFORE][t]
            cues[POOLED_FIT][t] = pooled + TINY
            if remember:
                cues[_FIT_BEFORE][t] = pooled + TINY
            if t < n_speech_tiles:
                loud = 1.0 + contrast(lanes(power)[t], lanes(level)[t])
                fit, likeness, mass = fit + pooled, likeness + loud * cues[LIKENESS][t], mass + loud
        band_fit = sum_across(fit) / (n_speech_tiles * WIDTH)
        band_likeness = sum_across(likeness) / sum_across(mass)
        for t in range(len(power)):
            cues[BAND_FIT][t], cues[BAND_LIKENESS][t] = band_fit, band_likeness
