"""Shares each bin of a frame out among the sources that are sounding.

There are two cues, and neither depends on level. *Direction* is how well the source's plane wave fits
(`rtbf.scene.wideband.field`). *Likeness* is the complex angular central Gaussian density of the snapshot
under the source's model, which also claims the source's early reflections.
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
    sqrt,
    sum_across,
    where,
)
from rtbf.kernels.tiles import COMPLEX_SINGLE, REAL, WIDTH, Tiled, count_tiles, to_tiles, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.field import SHARPNESS, Field
from rtbf.scene.wideband.levels import Levels
from rtbf.scene.wideband.models import N_SLOTS, UNHEARD, Models, weigh
from rtbf.solvers.bins.algorithm import workspace
from rtbf.solvers.bins.linalg import TINY, factorise, forward, norm2, trace
from rtbf.types import BoolArray, ComplexArray, IntArray, RealArray

_SHORTEST_WAVE_M = 0.075
"""4.6 kHz in air. The bins below that have a say in every other."""
_WHITE_SHARE = 0.05
_ACROSS_BINS, _BAND_FIT = 0.66, 0.13
"""A bin's fit takes in its neighbours', which fall off by the first, and the band's."""
_CHANCE_FIT = 1.55
"""The fit with which the rest competes."""
_SOURCE_LOADING, _REST_LOADING, _YOUTH_S = 0.005, 0.032, 0.011
"""A model that has heard the third is also loaded with its own trace; that loading falls as 1 / age."""
_DETERMINANT = 0.9
"""The full weight would let the narrowest model claim ever more of the sound."""
_WARM_UP_S = 0.76
_REFIT_S, _REFIT_SHARE = 0.4, 0.15
"""A model is factorised anew after this long, or once it has aged by this share."""
_BIN_LIKENESS, _BAND_LIKENESS = 6.5, 6.0
_STEADY = 3.6
"""Steady sound has about this many times the power of its floor, at most."""
# Log odds, as weights on the lead in direction, on likeness, on the rise above the floor, and on 1.
_OWN_ODDS = 4.7, 0.42, 0.0, 0.1
_FOREIGN_ODDS = -1.25, -0.38, -0.46, -2.4
_MOST_REST = 0.045
"""The rest learns slowly, or it would take the sound that its young rivals have yet to learn."""
_CLEAN_LEAD = 0.75, 0.9
"""A room scrambles a tone's direction, so a steady source gets a tone only as its lead rises over these."""


class Mixture:
    """Arrays are tiled. Those for each source have its slot in `models` as their first axis."""

    def __init__(self, bins: Bins, levels: Levels, models: Models) -> None:
        n_tiles, n_sensors = count_tiles(len(bins.frequencies_hz)), len(bins.active)
        self.shares, self.foreign, self._bias, self._fits, self._likeness = zeros(
            5, N_SLOTS, n_tiles, dtype=REAL
        )
        """0 to 1, for a sounding source: how far each bin is its own, and how far it surely is not."""
        self.unclaimed, self.weight = zeros(2, n_tiles, dtype=REAL)
        """How far each bin is no source's own, and what its ``y y^H`` counts for as interference."""
        self.powers = np.zeros((N_SLOTS, 2))
        """Each source's part of the frame's power, and of that above the floor in the band of speech."""
        self.restless, self._fitted_s, self._trust = np.zeros((3, N_SLOTS))
        """`restless` is to be kept at 1 for a source that comes and goes, and at 0 for a steady one."""
        self._factors, self._filters = zeros(*models.covariances.shape), zeros(N_SLOTS, n_tiles, n_sensors)
        self._levels, self._models, self._active = levels, models, bins.active
        self._field = field = Field(bins, bins.frequencies_hz, _WHITE_SHARE)
        rows, columns = np.tril_indices(n_sensors)
        self._precision = to_tiles(field.precision[:, rows, columns], COMPLEX_SINGLE)
        self._scale, self._work = to_tiles(field.scale, REAL), workspace(n_sensors)
        self._n_speech_tiles = count_tiles(bins.bins_down_to(_SHORTEST_WAVE_M))
        self.fit(0)

    @property
    def floor_power(self) -> float:
        """The steady power in the band of speech."""
        return float(self._levels.floor[: self._n_speech_tiles].sum())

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

    def sounding(self, slots: IntArray) -> IntArray:
        """Return those of `slots` that have a share of the frame."""
        return slots.compress(self._models.presence[slots] > UNHEARD)

    def judge(self, snapshots: Tiled) -> None:
        """Share out a frame, tiled (n_sensors,), that the levels have taken in."""
        levels, models, cues = self._levels, self._models, (self._fits, self._likeness)
        slots = self.sounding(models.slots)
        if len(slots) > 1 or not models.n_frames:
            known = self._precision, self._scale, slots, self._filters, self._factors, self._bias
            _compare(snapshots, *known, *cues, self._work)
            _pool(slots, self._trust, self._n_speech_tiles, *cues)
        self.powers.fill(0.0)
        heard = levels.power, levels.floor, levels.lines, models.level, self.restless, self._n_speech_tiles
        _share(
            slots,
            self._fits,
            self._likeness,
            *heard,
            self.shares,
            self.foreign,
            self.unclaimed,
            self.weight,
            self.powers,
        )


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
    fits: Tiled,
    likeness: Tiled,
    work: Tiled,
) -> None:
    """Set each source's `fits` for its direction, and its `likeness` to its model's lead over the others."""
    whitened = lanes(work)[0]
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
            lanes(fits)[k][t] = lanes(scale)[t] * abs2(steered) / (energy - SHARPNESS * abs2(steered))
            forward(lanes(factors)[k][t], y, whitened, len(y))
            root = lanes(bias)[k][t] * energy / (norm2(whitened, len(y)) + TINY)
            lanes(likeness)[k][t] = density = root * root * root
            best, second = maximum(density, best), maximum(minimum(density, best), second)
        for k in slots:
            lanes(likeness)[k][t] = _lead(lanes(likeness)[k][t], best, second)


@kernel
def _pool(slots: IntArray, trust: RealArray, n_speech_tiles: int, fits: Tiled, likeness: Tiled) -> None:
    """Let each bin's cues take in those of its neighbours, and of the band of speech."""
    n_bins = fits.shape[1] * WIDTH
    for i in range(1, len(slots)):
        k, smooth = slots[i], 0.0
        for turn in range(2 * n_bins):
            b = turn if turn < n_bins else 2 * n_bins - 1 - turn
            smooth = (1.0 - _ACROSS_BINS) * fits[k, b // WIDTH, b % WIDTH] + _ACROSS_BINS * smooth
            fits[k, b // WIDTH, b % WIDTH] = smooth
        fit = alike = 0.0
        for t in range(n_speech_tiles):
            fit, alike = fit + lanes(fits)[k][t], alike + lanes(likeness)[k][t]
        band_fit = _BAND_FIT * sum_across(fit) / (n_speech_tiles * WIDTH)
        band_likeness = _BAND_LIKENESS * sum_across(alike) / (n_speech_tiles * WIDTH)
        for t in range(fits.shape[1]):
            lanes(fits)[k][t] = (1.0 - _BAND_FIT) * lanes(fits)[k][t] + band_fit
            lanes(likeness)[k][t] = trust[k] * (_BIN_LIKENESS * lanes(likeness)[k][t] + band_likeness)


@kernel
def _lead(value: Lanes, best: Lanes, second: Lanes) -> Lanes:
    """Return between -1 and 1: how far `value` leads the others, given the two largest of them all."""
    rival = where(value < best, best, second)
    return (value - rival) / (value + rival + TINY)


@kernel
def _chance(weights: tuple[float, float, float, float], lead: Lanes, likeness: Lanes, rise: Lanes) -> Lanes:
    """Return the logistic function of the log odds, roughly. An exponential has no vector instruction."""
    x = 0.125 * (weights[0] * lead + weights[1] * likeness + weights[2] * rise + weights[3])
    odds = x + sqrt(1.0 + x * x)
    for _ in range(3):
        odds = odds * odds
    return odds / (1.0 + odds)


@kernel
def _share(
    slots: IntArray,
    fits: Tiled,
    likeness: Tiled,
    power: Tiled,
    floor: Tiled,
    lines: Tiled,
    level: Tiled,
    restless: RealArray,
    n_speech_tiles: int,
    shares: Tiled,
    foreign: Tiled,
    unclaimed: Tiled,
    weight: Tiled,
    powers: RealArray,
) -> None:
    """Turn the cues into the last five, adding to `powers`."""
    for t in range(len(power)):
        p, steady = lanes(power)[t], _STEADY * lanes(floor)[t]
        best, second, rest, nobodys = _CHANCE_FIT, 0.0, _MOST_REST, 1.0
        for i in range(1, len(slots)):
            fit = lanes(fits)[slots[i]][t]
            best, second = maximum(fit, best), maximum(minimum(fit, best), second)
        for i in range(1, len(slots)):
            k = slots[i]
            lead, alike = _lead(lanes(fits)[k][t], best, second), lanes(likeness)[k][t]
            rise = restless[k] * (p - steady) / (p + steady + TINY)
            unclean = minimum(maximum((_CLEAN_LEAD[1] - lead) / (_CLEAN_LEAD[1] - _CLEAN_LEAD[0]), 0.0), 1.0)
            # Nor is a tone that lies in the floor a talker's.
            held = restless[k] * lanes(lines)[t] * minimum(steady / (p + TINY), 1.0)
            doubt = held + (1.0 - restless[k]) * lanes(lines)[t] * unclean
            lanes(shares)[k][t] = own = (1.0 - doubt) * _chance(_OWN_ODDS, lead, alike, rise)
            lanes(foreign)[k][t] = other = _chance(_FOREIGN_ODDS, lead, alike, rise)
            rest, nobodys = minimum(other + doubt, rest), minimum(1.0 - own, nobodys)
            powers[k, 0] += sum_across(own * p)
            if t < n_speech_tiles:
                powers[k, 1] += sum_across(own * maximum(p - steady, 0.0))
        lanes(shares)[0][t], lanes(unclaimed)[t] = rest, nobodys * nobodys
        lanes(weight)[t] = weigh(p, lanes(level)[t])[1] / (p + TINY)
