"""A model of each source as the room delivers it: a covariance in each bin.

Slot 0 holds the *rest*, which is whatever no source explains. Powers are in units of each bin's mean
level, and times are in `Bins.beat_s`.
"""

import math
from typing import NamedTuple

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import Lanes, anywhere, conj, lanes, maximum, minimum, row, sqrt, sum_across, where
from rtbf.kernels.tiles import REAL, Tiled, count_tiles, to_tiles, triangle_size, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.solvers.bins.linalg import TINY, blend, keep_only, trace
from rtbf.types import ComplexArray, IntArray, RealArray

N_SLOTS = 13
UNHEARD = 0.12
"""A source that is less present than this has no share of a frame, and so costs nothing."""
_LEAST_SHARE = 0.05
_PRIOR_S = 0.007
"""A source's plane wave counts for this much of its sound."""
_LEVEL_S, _LATELY_S = 16.0, 0.07
_LOUDEST = 15.0
"""No frame counts for more than this many of average level."""
_BANG = 1000.0
"""What is this much louder than the level counts for nothing, until the level has risen to it."""
_FASTEST_RISE = 300.0
_QUIETEST = 0.021
_EVENNESS = 1.6
"""Loud frames count for less than their power, or a model would rest on a few of them."""


class _Rates(NamedTuple):
    """What one frame counts for."""

    elapsed_s: float
    level: float
    forgetting: float
    usage: float
    lately: float


class Models:
    """Arrays are tiled, and most have the slot as their first axis."""

    def __init__(self, bins: Bins) -> None:
        n_tiles, n_sensors = count_tiles(len(bins.frequencies_hz)), len(bins.active)
        self.slots = np.zeros(1, np.intp)
        """Those in use."""
        self.covariances = zeros(N_SLOTS, n_tiles, triangle_size(n_sensors))
        self._tallies = zeros(3, N_SLOTS, n_tiles, dtype=REAL)
        self.usage, self.lately, self.heard_s = self._tallies
        """How much each source has sounded over the memory, and of late; and for how long in all."""
        self.level, self.unclaimed = zeros(2, n_tiles, dtype=REAL)
        """`unclaimed` is like `usage`, for the sound that is no source's own."""
        self.presence = np.eye(N_SLOTS)[0]
        """0 to 1, to be kept up to date: whether each source is sounding."""
        self.age_s = np.zeros(N_SLOTS)
        """For how long each has been present."""
        self.n_frames = 0
        self._active, self._level_s = bins.active, 0.0
        # This runs now, so that it is not compiled in mid-stream when the first source is born.
        _carry(self.covariances[0], zeros(n_tiles, n_sensors), zeros(n_tiles, n_sensors), 0.0)

    def add(self, steering: ComplexArray) -> int:
        """Return the slot of a new source, whose model starts as the plane wave `steering`."""
        slot = min(set(range(N_SLOTS)) - set(self.slots.tolist()))
        self.slots = np.append(self.slots, slot)
        self._tallies[:, slot] = self.age_s[slot] = self.presence[slot] = 0
        self.move(slot, steering, steering, 0.0)
        return slot

    def remove(self, slot: int) -> None:
        self.slots = self.slots[self.slots != slot]

    def move(self, slot: int, old: ComplexArray, new: ComplexArray, keep: float) -> None:
        """Carry a model between steering vectors, (n_bins, n_sensors). Only `keep` of it holds."""
        _carry(self.covariances[slot], to_tiles(new / old), to_tiles(new * self._active), keep)
        self.heard_s[slot] *= keep

    def take_over(self, slot: int, old: "Models", old_slot: int) -> None:
        """Take on a model of `old`, which may have had more sensors."""
        self.covariances[slot], self._tallies[:, slot] = old.covariances[old_slot], old._tallies[:, old_slot]
        keep_only(self.covariances[slot], self._active)
        self.age_s[slot], self.presence[slot] = old.age_s[old_slot], old.presence[old_slot]
        self.level[...], self.unclaimed[...] = old.level, old.unclaimed
        self.n_frames, self._level_s = old.n_frames, old._level_s

    def forget_level(self) -> None:
        self.level[...] = self._level_s = 0.0

    def learn(
        self,
        snapshots: Tiled,
        power: Tiled,
        shares: Tiled,
        unclaimed: Tiled,
        elapsed_s: float,
        memory_s: float,
    ) -> float:
        """Take in a frame that stands for `elapsed_s`, and return its power relative to the level."""
        self._level_s = math.exp(-elapsed_s / _LEVEL_S) * self._level_s + elapsed_s
        self.n_frames += 1
        self.age_s += elapsed_s * self.presence
        forgetting = min(elapsed_s / memory_s, 1.0)
        usage = max(forgetting, elapsed_s / float(self.age_s[0]))
        rates = _Rates(
            elapsed_s, elapsed_s / self._level_s, forgetting, usage, -math.expm1(-elapsed_s / _LATELY_S)
        )
        frame = snapshots, power, shares, unclaimed, self.slots, self.presence, tuple(rates)
        return _learn(
            *frame, self.level, self.unclaimed, self.covariances, self.usage, self.lately, self.heard_s
        )

    def gather(self, slots: IntArray, quick: float, rest: Tiled, out: Tiled) -> None:
        """Set `out`, a tiled triangle, to a sum of models.

        Each has the trace ``usage + quick * lately``, except that the rest has the trace `rest`.
        """
        _gather(self.covariances, self.usage, self.lately, rest, slots, quick, len(self._active), out)


@kernel
def weigh(power: Lanes, level: Lanes) -> tuple[Lanes, Lanes]:
    """Return a frame's power relative to the level, and what that counts for as interference.

    Quiet sound counts for more than its power, because it masks the quiet parts of speech.
    """
    level = where(level > 0.0, level, power)
    relative = where(power < _BANG * level, minimum(power / level, _LOUDEST), 0.0)
    return relative, relative / sqrt(relative + _QUIETEST)


@kernel
def _carry(model: Tiled, turn: Tiled, steering: Tiled, keep: float) -> None:
    for t in range(len(model)):
        s, d, a = lanes(model)[t], lanes(turn)[t], lanes(steering)[t]
        for i in range(len(a)):
            kept, prior = keep * d[i], (1.0 - keep) * _PRIOR_S * a[i]
            for j in range(i + 1):
                s[row(i) + j] = kept * conj(d[j]) * s[row(i) + j] + prior * conj(a[j])


@kernel
def _learn(
    snapshots: Tiled,
    power: Tiled,
    shares: Tiled,
    unclaimed_share: Tiled,
    slots: IntArray,
    presence: RealArray,
    rates: tuple[float, ...],
    level: Tiled,
    unclaimed: Tiled,
    covariances: Tiled,
    usage: Tiled,
    lately: Tiled,
    heard_s: Tiled,
) -> float:
    """A source is forgotten only as fast as its own sound arrives, so a pause costs it nothing.

    Nor does the level fall in a pause. The sums stay above 1e-30, so as never to turn subnormal.
    """
    elapsed_s, level_rate, forgetting, usage_rate, lately_rate = rates
    anyone = 0.0
    for i in range(1, len(slots)):
        anyone = max(anyone, presence[slots[i]])
    total_power = total_level = 0.0
    for t in range(len(snapshots)):
        y, p = lanes(snapshots)[t], lanes(power)[t]
        mean = where(lanes(level)[t] > 0.0, lanes(level)[t], p)
        change = level_rate * (minimum(p, _FASTEST_RISE * mean) - mean)
        lanes(level)[t] = mean = mean + maximum(change, anyone * change)
        total_power, total_level = total_power + p, total_level + mean
        relative, masking = weigh(p, mean)
        even, unit = relative * (1.0 + _EVENNESS) / (1.0 + _EVENNESS * sqrt(relative)), len(y) / (p + TINY)
        lanes(unclaimed)[t] += usage_rate * (
            lanes(unclaimed_share)[t] * masking + 1e-30 - lanes(unclaimed)[t]
        )
        for k in slots:
            share = (presence[k] if presence[k] > UNHEARD else 0.0) * lanes(shares)[k][t]
            used = share * masking + 1e-30
            lanes(usage)[k][t] += usage_rate * (used - lanes(usage)[k][t])
            lanes(lately)[k][t] += lately_rate * (used - lanes(lately)[k][t])
            if k == 0 or anywhere(share > _LEAST_SHARE):
                keep = 1.0 / (1.0 + forgetting * share * even) if k else 1.0 - usage_rate
                weight = share * unit * (elapsed_s * even if k else usage_rate * masking)
                blend(lanes(covariances)[k][t], keep, y, weight)
                lanes(heard_s)[k][t] += elapsed_s * share * minimum(relative, 1.0)
    return float(sum_across(total_power) / (sum_across(total_level) + TINY))


@kernel
def _gather(
    covariances: Tiled,
    usage: Tiled,
    lately: Tiled,
    rest: Tiled,
    slots: IntArray,
    quick: float,
    n: int,
    out: Tiled,
) -> None:
    for t in range(len(out)):
        total = lanes(out)[t]
        for e in range(len(total)):
            total[e] = 0.0
        for k in slots:
            s = lanes(covariances)[k][t]
            weight = lanes(usage)[k][t] + quick * lanes(lately)[k][t] if k else lanes(rest)[t]
            weight /= trace(s, n) + 1e-100
            for e in range(len(total)):
                total[e] += weight * s[e]
