"""A model of each source as the room delivers it, and each one's share of every bin of a frame.

A model is a covariance in each bin. Slot 0 holds the *rest*: whatever no source explains. Two cues share a
frame out. Direction is how well the source's plane wave fits (`rtbf.scene.wideband.field`). Likeness is the
complex angular central Gaussian density of the snapshot under the source's model, which also claims the
source's early reflections. Neither depends on level.
"""

import math

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import (
    Lanes,
    abs2,
    anywhere,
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
from rtbf.kernels.tiles import COMPLEX_SINGLE, REAL, WIDTH, Tiled, count_tiles, to_tiles, triangle_size, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.field import SHARPNESS, Field
from rtbf.scene.wideband.levels import Levels
from rtbf.solvers.bins.algorithm import workspace
from rtbf.solvers.bins.linalg import TINY, blend, factorise, forward, keep_only, norm2, trace
from rtbf.types import BoolArray, ComplexArray, IntArray, RealArray

N_SLOTS = 13
_SHORTEST_WAVE_M = 0.075
"""4.6 kHz in air. The bins below that have a say in every other."""
_LEVEL_S = 16.0
_REFIT_S, _REFIT_SHARE = 0.4, 0.15
"""A model is factorised anew after this long, or once it has aged by this share."""
_LOUDEST = 15.0
"""No frame counts for more than this many of average level."""
_BANG = 1000.0
"""What is this much louder than the level counts for nothing, until the level has risen to it."""
_FASTEST_RISE = 300.0
UNHEARD = 0.03
"""A source that is less present than this learns nothing, and so costs little."""

P = dict(
    prior=0.02,
    load=0.0051,
    load0=0.034,
    det=0.92,
    youth=0.01,
    warm=0.76,
    lately_s=0.075,
    carry=0.67,
    broad=0.12,
    rival=1.6,
    bin=5.8,
    band=7.6,
    o_lead=4.7,
    o_odds=0.44,
    o_bias=0.2,
    o_rise=-0.3,
    f_lead=-1.2,
    f_odds=-0.36,
    f_bias=-2.6,
    f_rise=-0.44,
    quiet=0.036,
    line=6.0,
    f_pres=0.37,
    cap=0.045,
    steady=3.6,
    white=0.047,
    young=1.5,
    even=1.5,
)
_KEYS = ["carry", "broad", "rival", "bin", "band", "o_lead", "o_odds", "o_bias", "o_rise", "f_lead", "f_odds", "f_bias", "f_rise", "line", "f_pres", "cap", "steady"]


class Mixture:
    """Arrays have the slot as their first axis, and are tiled. Powers are in units of each bin's mean level."""

    def __init__(self, bins: Bins, levels: Levels) -> None:
        n_tiles, n_sensors = count_tiles(len(bins.frequencies_hz)), len(bins.active)
        self.models, self._factors = zeros(2, N_SLOTS, n_tiles, triangle_size(n_sensors))
        self._filters = zeros(N_SLOTS, n_tiles, n_sensors)
        self._state = zeros(8, N_SLOTS, n_tiles, dtype=REAL)
        self.shares, self.foreign, self.usage, self.lately, self.heard = self._state[:5]
        """Of the latest frame: how far each bin is the source's own, and how far it surely is not. The
        source's weight over the memory, and of late. For how long each bin has heard it."""
        self._bias, self._fits, self._likeness = self._state[5:]
        self._level, self.unclaimed = zeros(2, n_tiles, dtype=REAL)
        """Like `usage`, of the sound that is no source's own."""
        self.presence, self.restless, self._age_s, self._fitted_s, self._trust = np.zeros((5, N_SLOTS))
        """0 to 1, to be kept up to date: whether each source is sounding, and whether it comes and goes."""
        self.powers = np.zeros((N_SLOTS, 2))
        """Each source's part of the latest frame's power, and of that above the floor in the band of speech."""
        self.weight = zeros(n_tiles, dtype=REAL)
        """What the latest frame's ``y y^H`` counts for as interference."""
        self.slots = np.zeros(1, np.intp)
        self.n_frames, self._heard_s = 0, 0.0
        self._level_mass = 0.0
        self._bins, self._levels, self._work = bins, levels, workspace(n_sensors)
        self._field = field = Field(bins, bins.frequencies_hz, P["white"])
        rows, columns = np.tril_indices(n_sensors)
        self._precision = to_tiles(field.precision[:, rows, columns], COMPLEX_SINGLE)
        self._scale = to_tiles(field.scale, REAL)
        self._n_speech_tiles = count_tiles(bins.bins_down_to(_SHORTEST_WAVE_M))
        self._w = np.array([P[k] for k in _KEYS + ["quiet"]])
        self._n_active = int(bins.active.sum())
        self.presence[0] = 1.0
        # These run now, so that they are not compiled in mid-stream when the first source is born.
        self._fit(0)
        _carry(self.models[0], self._filters[0], self._filters[0], 0.0, 0.0)

    @property
    def floor_power(self) -> float:
        """The steady power in the band of speech."""
        return float(self._levels.floor[: self._n_speech_tiles].sum())

    def add(self, steering: ComplexArray) -> int:
        """Return the slot of a new source, whose model starts as the plane wave `steering`."""
        slot = min(set(range(N_SLOTS)) - set(self.slots.tolist()))
        self.slots = np.append(self.slots, slot)
        self._state[:, slot] = self._age_s[slot] = self._fitted_s[slot] = self._trust[slot] = 0
        self.steer(slot, steering)
        self.move(slot, steering, steering, 0.0)
        self._fit(slot)
        return slot

    def remove(self, slot: int) -> None:
        self.slots = self.slots[self.slots != slot]

    def steer(self, slot: int, steering: ComplexArray) -> None:
        """Expect the source's direct sound to be `steering`, (n_bins, n_sensors)."""
        self._filters[slot] = to_tiles(self._field.filters(steering[:, None])[:, 0])

    def move(self, slot: int, old: ComplexArray, new: ComplexArray, keep: float) -> None:
        """Carry a model from one steering vector to another. Only `keep` of it holds in the new place."""
        turn = to_tiles(new / old if P.get("turn", 1) else new / new)
        prior = (1 - keep) * P["prior"]
        _carry(self.models[slot], turn, to_tiles(new * self._bins.active), keep, prior)
        self.heard[slot] *= keep

    def take_over(self, slot: int, old: "Mixture", old_slot: int) -> None:
        """Take on a model of `old`, which may have had more sensors."""
        self.models[slot], self._state[:, slot] = old.models[old_slot], old._state[:, old_slot]
        keep_only(self.models[slot], self._bins.active)
        self._age_s[slot], self._level[...] = old._age_s[old_slot], old._level
        self.unclaimed[...] = old.unclaimed
        self.n_frames, self._heard_s, self._level_mass = old.n_frames, old._heard_s, old._level_mass
        self._fit(slot)

    def forget_level(self) -> None:
        self._level[...] = self._level_mass = 0.0

    def is_young(self, slot: int) -> bool:
        return bool(self._age_s[slot] < P["young"])

    def judge(self, snapshots: Tiled) -> None:
        """Set `shares`, `foreign`, `powers` and `weight` for a frame that the levels have taken in."""
        levels, awake = self._levels, self.slots[self.presence[self.slots] > UNHEARD]
        if len(awake) > 1 or not self.n_frames:
            known = self._precision, self._scale, awake, self._filters, self._factors, self._bias
            _compare(snapshots, *known, self._fits, self._likeness, self._work)
        _share(
            awake,
            self._fits,
            self._likeness,
            levels.power,
            levels.floor,
            levels.lines,
            self._level,
            self._trust,
            self.restless,
            self.presence,
            self._n_speech_tiles,
            self._w,
            self.shares,
            self.foreign,
            self.powers,
            self.weight,
        )

    def learn(self, snapshots: Tiled, elapsed_s: float, memory_s: float) -> float:
        """Take in the frame that was judged, which stands for `elapsed_s`. Return its power over the level."""
        self._level_mass = math.exp(-elapsed_s / _LEVEL_S) * self._level_mass + elapsed_s
        self.n_frames, self._heard_s = self.n_frames + 1, self._heard_s + elapsed_s
        forgetting = min(elapsed_s / memory_s, 1.0)
        rates = (
            elapsed_s / self._level_mass,
            forgetting,
            max(forgetting, elapsed_s / self._heard_s),
            -math.expm1(-elapsed_s / P["lately_s"]),
            elapsed_s,
            P["quiet"],
            P["even"],
        )
        loudness, due = _learn(
            snapshots,
            self._levels.power,
            self.slots,
            self.presence,
            self.shares,
            self.foreign[0],
            rates,
            self._level,
            self.unclaimed,
            self.models,
            self.usage,
            self.lately,
            self.heard,
            self._age_s,
            self._fitted_s,
        )
        if due >= 0 and len(self.slots) > 1:
            self._fit(due)
        return loudness

    def gather(
        self, slots: IntArray, weights: tuple[float, float], out: Tiled, rest: Tiled | None = None
    ) -> None:
        """Set `out`, a tiled triangle, to the sum of some models, by `weights` on `usage` and `lately`."""
        _gather(
            self.models,
            self.usage,
            self.lately,
            self.usage[0] if rest is None else rest,
            slots,
            weights[0],
            weights[1],
            len(self._bins.active),
            out,
        )

    def _fit(self, slot: int) -> None:
        age_s = self._fitted_s[slot] = float(self._age_s[slot])
        loading = (P["load"] if slot else P["load0"]) + P["youth"] / (age_s + 0.01)
        _fit(
            self.models[slot],
            loading / self._n_active,
            P["det"] / self._n_active,
            self._bins.active,
            self._factors[slot],
            self._bias[slot],
        )
        self._trust[slot] = age_s / (age_s + P["warm"])


@kernel
def _carry(model: Tiled, turn: Tiled, steering: Tiled, keep: float, prior: float) -> None:
    for t in range(len(model)):
        s, d, a = lanes(model)[t], lanes(turn)[t], lanes(steering)[t]
        for i in range(len(a)):
            for j in range(i + 1):
                s[row(i) + j] = keep * d[i] * conj(d[j]) * s[row(i) + j] + prior * a[i] * conj(a[j])


@kernel
def _fit(model: Tiled, loading: float, power: float, active: BoolArray, factor: Tiled, bias: Tiled) -> None:
    """Factorise each bin's model at unit trace, and set `bias` to a root of its inverse determinant."""
    n = len(active)
    for t in range(len(model)):
        s, total = lanes(model)[t], 0.0
        factorise(s, 1.0 / (trace(s, n) + TINY), loading, lanes(factor)[t], n)
        product = 1.0
        for i in range(n):
            if active[i]:
                product *= real(lanes(factor)[t][row(i) + i])
            if i % 32 == 31 or i == n - 1:
                total, product = total + log(product), 1.0
        lanes(bias)[t] = exp(2.0 * power * total)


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
    """Set each source's `fits` to its direction's, and its `likeness` to its lead over the best other model."""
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
def _lead(value: Lanes, best: Lanes, second: Lanes) -> Lanes:
    """Return between -1 and 1: how far `value` leads the others, given the two largest of them all."""
    rival = where(value < best, best, second)
    return (value - rival) / (value + rival + TINY)


@kernel
def _logistic(x: Lanes) -> Lanes:
    """To within 1%, without an exponential, which has no vector instruction."""
    z = 0.125 * x
    z = z + sqrt(1.0 + z * z)
    z = z * z
    z = z * z
    return z * z / (1.0 + z * z)


@kernel
def _relative(power: Lanes, level: Lanes) -> Lanes:
    level = where(level > 0.0, level, power)
    return where(power < _BANG * level, minimum(power / level, _LOUDEST), 0.0)


@kernel
def _share(
    slots: IntArray,
    fits: Tiled,
    likeness: Tiled,
    power: Tiled,
    floor: Tiled,
    lines: Tiled,
    level: Tiled,
    trust: RealArray,
    restless: RealArray,
    presence: RealArray,
    n_speech_tiles: int,
    w: RealArray,
    shares: Tiled,
    foreign: Tiled,
    powers: RealArray,
    weight: Tiled,
) -> None:
    (
        carry,
        broad,
        rival,
        w_bin,
        band,
        o_lead,
        o_odds,
        o_bias,
        o_rise,
        f_lead,
        f_odds,
        f_bias,
        f_rise,
        line,
        f_pres,
        cap,
        w_steady,
        quiet,
    ) = w
    n_tiles, sources = len(power), slots[1:]
    for k in range(len(powers)):
        powers[k, 0] = powers[k, 1] = 0.0
    for k in sources:
        smooth = 0.0
        for b in range(n_tiles * WIDTH):
            fits[k, b // WIDTH, b % WIDTH] = smooth = fits[k, b // WIDTH, b % WIDTH] + carry * smooth
        smooth = 0.0
        for b in range(n_tiles * WIDTH - 1, -1, -1):
            fits[k, b // WIDTH, b % WIDTH] = smooth = fits[k, b // WIDTH, b % WIDTH] + carry * smooth
        fit = alike = 0.0
        for t in range(n_speech_tiles):
            fit, alike = fit + lanes(fits)[k][t], alike + lanes(likeness)[k][t]
        band_fit = broad * sum_across(fit) / (n_speech_tiles * WIDTH)
        band_odds = band * sum_across(alike) / (n_speech_tiles * WIDTH)
        for t in range(n_tiles):
            lanes(fits)[k][t] = (1.0 - carry) ** 2 / (1.0 + broad) * (lanes(fits)[k][t] + band_fit)
            lanes(likeness)[k][t] = trust[k] * (w_bin * lanes(likeness)[k][t] + band_odds)
    for t in range(n_tiles):
        p, steady = lanes(power)[t], w_steady * lanes(floor)[t]
        relative = _relative(p, lanes(level)[t])
        # Quiet sound counts for more than its power, because it masks the quiet parts of speech.
        lanes(weight)[t] = relative / ((p + TINY) * sqrt(relative + quiet))
        best, second, unexplained, unclaimed = rival + 0.0 * p, 0.0, cap, 1.0
        for k in sources:
            best, second = maximum(lanes(fits)[k][t], best), maximum(minimum(lanes(fits)[k][t], best), second)
        for k in sources:
            lead, alike = _lead(lanes(fits)[k][t], best, second), lanes(likeness)[k][t]
            rise = restless[k] * (p - steady) / (p + steady + TINY)
            tone = line * (1.0 - restless[k]) * lanes(lines)[t]
            own = _logistic(o_lead * lead + o_odds * alike + o_bias + o_rise * rise - tone)
            other = _logistic(
                f_lead * lead + f_odds * alike + f_bias + f_rise * rise + tone + f_pres * (1.0 - presence[k])
            )
            lanes(shares)[k][t], lanes(foreign)[k][t] = own, other
            unexplained, unclaimed = minimum(other, unexplained), minimum(1.0 - own, unclaimed)
            powers[k, 0] += sum_across(own * p)
            if t < n_speech_tiles:
                powers[k, 1] += sum_across(own * maximum(p - steady, 0.0))
        lanes(shares)[0][t], lanes(foreign)[0][t] = unexplained, unclaimed * unclaimed


@kernel
def _learn(
    snapshots: Tiled,
    power: Tiled,
    slots: IntArray,
    presence: RealArray,
    shares: Tiled,
    unclaimed_now: Tiled,
    rates: tuple[float, ...],
    level: Tiled,
    unclaimed: Tiled,
    models: Tiled,
    usage: Tiled,
    lately: Tiled,
    heard: Tiled,
    age_s: RealArray,
    fitted_s: RealArray,
) -> tuple[float, int]:
    """Return the frame's power relative to `level`, and a slot whose fit is due, or -1.

    A source is forgotten only as fast as its own sound arrives, so a pause costs it nothing.
    """
    level_rate, forgetting, usage_rate, lately_rate, elapsed_s, quiet, even = rates
    anyone, due, most = 0.0, -1, 1.0
    for k in slots:
        anyone = max(anyone, presence[k] if k else 0.0)
        age_s[k] += presence[k] * elapsed_s
        lag = (age_s[k] - fitted_s[k]) / min(_REFIT_S, _REFIT_SHARE * age_s[k] + 1e-3)
        if lag > most:
            due, most = k, lag
    total_power = total_level = 0.0
    for t in range(len(snapshots)):
        y, p = lanes(snapshots)[t], lanes(power)[t]
        mean = where(lanes(level)[t] > 0.0, lanes(level)[t], p)
        change = level_rate * (minimum(p, _FASTEST_RISE * mean) - mean)
        lanes(level)[t] = mean = mean + maximum(change, anyone * change)
        total_power, total_level = total_power + p, total_level + mean
        relative = _relative(p, mean)
        unit, boost = relative * len(y) / (p + TINY), 1.0 / sqrt(relative + quiet)
        lanes(unclaimed)[t] += usage_rate * (
            lanes(unclaimed_now)[t] * relative * boost + 1e-30 - lanes(unclaimed)[t]
        )
        soft = (1.0 + even) / (1.0 + even * sqrt(relative))
        for k in slots:
            share = (presence[k] if presence[k] > UNHEARD else 0.0) * lanes(shares)[k][t]
            used = share * relative * boost + 1e-30
            lanes(usage)[k][t] += usage_rate * (used - lanes(usage)[k][t])
            lanes(lately)[k][t] += lately_rate * (used - lanes(lately)[k][t])
            if not k or anywhere(share > UNHEARD):
                keep = 1.0 / (1.0 + forgetting * share * relative * soft) if k else 1.0 - usage_rate
                blend(
                    lanes(models)[k][t],
                    keep,
                    y,
                    share * unit * (elapsed_s * soft if k else usage_rate * boost),
                )
                lanes(heard)[k][t] += elapsed_s * share * minimum(relative, 1.0)
    return sum_across(total_power) / (sum_across(total_level) + TINY), due


@kernel
def _gather(
    models: Tiled,
    usage: Tiled,
    lately: Tiled,
    rest: Tiled,
    slots: IntArray,
    slow: float,
    quick: float,
    n: int,
    out: Tiled,
) -> None:
    for t in range(len(out)):
        total = lanes(out)[t]
        for e in range(len(total)):
            total[e] = 0.0
        for k in slots:
            s = lanes(models)[k][t]
            weight = (slow * lanes(usage)[k][t] + quick * lanes(lately)[k][t]) if k else lanes(rest)[t]
            weight /= trace(s, n) + 1e-100
            for e in range(len(total)):
                total[e] += weight * s[e]
