"""Shares each bin of a frame out among the sources that are sounding.

A share is a logistic function of the source's cues (`rtbf.scene.wideband.cues`) and of how the bin's power
is changing. The weights were fitted to raise the STOI of beams; `docs/tuning-audio.md` says on what.
"""

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import Lanes, lanes, maximum, minimum, sqrt, sum_across
from rtbf.kernels.tiles import REAL, Tiled, count_tiles, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.cues import (
    BAND_FIT,
    BAND_LIKENESS,
    FIT,
    LIKENESS,
    OVER_REST,
    POOLED_FIT,
    SHARE_BEFORE,
    Cues,
    contrast,
    lead,
)
from rtbf.scene.wideband.levels import Levels
from rtbf.scene.wideband.models import N_SLOTS, UNHEARD, Models, weigh
from rtbf.solvers.bins.linalg import TINY
from rtbf.types import IntArray, RealArray

# The log odds that a bin is a source's own, and that it surely is not: where they start, and what a cue adds.
_RESTLESS, _STEADY = (-0.2, -3.1), (0.6, -3.1)
_DIRECTION = 4.3, -2.2  # The pooled fit leads the other sources', and chance.
_PEAK = -0.4, 0.35  # The bin's own fit exceeds the pooled one.
_BAND_DIRECTION = -1.5, -0.2  # The fit exceeds chance in the whole band, so this bin's says less.
_BLUR = -2.1, -0.15  # The array cannot tell directions apart in this bin.
_LIKENESS = 3.7, -3.6
_OVER_REST = -0.6, 1.5
_BAND_LIKENESS = 3.3, -0.6
_BEFORE = 1.25, -2.9  # The bin was the source's own a frame ago.
# These count only for a restless source.
_SURGE = 3.6, -2.4  # The power exceeds its recent past, so the sound has met few walls.
_RISE = -0.4, 0.6  # It exceeds the steady floor.
_LOUDNESS = -1.5, 0.45  # It exceeds its mean level.

_CHANCE_FIT = 3.6
"""The fit with which the rest competes."""
_OVER_FLOOR = 3.6
"""Steady sound has about this many times the power of its floor, at most."""
_MOST_REST = 0.03
"""The rest learns slowly, or it would take the sound that its young rivals have yet to learn."""
_CLEAN_LEAD = 0.5, 0.8
"""A room scrambles a tone's direction, so a steady source gets a tone only as its lead rises over these."""


class Mixture:
    """Arrays are tiled. Those for each source have its slot in `models` as their first axis."""

    def __init__(self, bins: Bins, levels: Levels, models: Models, cues: Cues) -> None:
        n_tiles = count_tiles(len(bins.frequencies_hz))
        self.shares, self.foreign = zeros(2, N_SLOTS, n_tiles, dtype=REAL)
        """0 to 1, for a sounding source: how far each bin is its own, and how far it surely is not."""
        self.unclaimed, self.weight = zeros(2, n_tiles, dtype=REAL)
        """How far each bin is no source's own, and what its ``y y^H`` counts for as interference."""
        self.powers = np.zeros((N_SLOTS, 2))
        """Each source's part of the frame's power, and of that above the floor in the band of speech."""
        self.restless = np.zeros(N_SLOTS)
        """To be kept at 1 for a source that comes and goes, and at 0 for a steady one."""
        self._levels, self._models, self._cues = levels, models, cues

    @property
    def floor_power(self) -> float:
        """The steady power in the band of speech."""
        return float(self._levels.floor[: self._cues.n_speech_tiles].sum())

    def sounding(self, slots: IntArray) -> IntArray:
        """Return those of `slots` that have a share of the frame."""
        return slots.compress(self._models.presence[slots] > UNHEARD)

    def judge(self, snapshots: Tiled, remember: bool) -> None:
        """Share out the frame that the levels have taken in, tiled (n_sensors,).

        Without `remember` it leaves no trace in later frames, so one beam's asking changes no other's sound.
        """
        levels, models, cues = self._levels, self._models, self._cues
        slots = self.sounding(models.slots)
        if len(slots) > 1 or not models.n_frames:
            cues.measure(snapshots, slots, remember)
        self.powers.fill(0.0)
        heard = levels.power, levels.surge, levels.floor, levels.lines, models.level
        results = self.shares, self.foreign, self.unclaimed, self.weight, self.powers
        _share(slots, self.restless, cues.values, cues.blur, cues.n_speech_tiles, remember, *heard, *results)


@kernel
def _logistic(log_odds: Lanes) -> Lanes:
    """It is only near the true function, because an exponential has no vector instruction."""
    x = 0.125 * log_odds
    odds = x + sqrt(1.0 + x * x)
    for _ in range(3):
        odds = odds * odds
    return odds / (1.0 + odds)


@kernel
def _share(
    slots: IntArray,
    restless: RealArray,
    values: Tiled,
    blur: Tiled,
    n_speech_tiles: int,
    remember: bool,
    power: Tiled,
    surge: Tiled,
    floor: Tiled,
    lines: Tiled,
    level: Tiled,
    shares: Tiled,
    foreign: Tiled,
    unclaimed: Tiled,
    weight: Tiled,
    powers: RealArray,
) -> None:
    """Turn the cues into the last five, adding to `powers`."""
    for t in range(len(power)):
        p, steady = lanes(power)[t], _OVER_FLOOR * lanes(floor)[t]
        rise, loudness = contrast(p, steady), contrast(p, lanes(level)[t])
        best, second, rest, nobodys = _CHANCE_FIT, 0.0, _MOST_REST, 1.0
        for i in range(1, len(slots)):
            fit = lanes(values)[slots[i]][POOLED_FIT][t]
            best, second = maximum(fit, best), maximum(minimum(fit, best), second)
        for i in range(1, len(slots)):
            k = slots[i]
            cues, talks = lanes(values)[k], restless[k]
            direction = lead(cues[POOLED_FIT][t], best, second)
            for_it, against_it = _RESTLESS if talks else _STEADY
            for odds, cue in (
                (_DIRECTION, direction),
                (_PEAK, contrast(cues[FIT][t], cues[POOLED_FIT][t])),
                (_BAND_DIRECTION, contrast(cues[BAND_FIT][t], _CHANCE_FIT)),
                (_BLUR, lanes(blur)[t]),
                (_LIKENESS, cues[LIKENESS][t]),
                (_OVER_REST, cues[OVER_REST][t]),
                (_BAND_LIKENESS, cues[BAND_LIKENESS][t]),
                (_BEFORE, cues[SHARE_BEFORE][t]),
                (_SURGE, talks * lanes(surge)[t]),
                (_RISE, talks * rise),
                (_LOUDNESS, talks * loudness),
            ):
                for_it, against_it = for_it + odds[0] * cue, against_it + odds[1] * cue
            unclean = (_CLEAN_LEAD[1] - direction) * (1.0 / (_CLEAN_LEAD[1] - _CLEAN_LEAD[0]))
            # Nor is a tone that lies in the floor a talker's.
            unsure = steady / (p + TINY) if talks else maximum(unclean, 0.0)
            doubt = lanes(lines)[t] * minimum(unsure, 1.0)
            lanes(shares)[k][t] = own = (1.0 - doubt) * _logistic(for_it)
            lanes(foreign)[k][t] = other = _logistic(against_it)
            if remember:
                cues[SHARE_BEFORE][t] = own
            rest, nobodys = minimum(other + doubt, rest), minimum(1.0 - own, nobodys)
            powers[k, 0] += sum_across(own * p)
            if t < n_speech_tiles:
                powers[k, 1] += sum_across(own * maximum(p - steady, 0.0))
        lanes(shares)[0][t], lanes(unclaimed)[t] = rest, nobodys * nobodys
        lanes(weight)[t] = weigh(p, lanes(level)[t])[1] / (p + TINY)
