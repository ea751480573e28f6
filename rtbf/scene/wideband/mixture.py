"""Shares each bin of a frame out among the sources that are sounding.

A share is a logistic function of the source's cues (`rtbf.scene.wideband.cues`) and of how the bin's power
is changing. The weights were fitted to raise the STOI of beams; `docs/tuning-audio.md` says on what.
"""

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import Lanes, lanes, maximum, minimum, sqrt, sum_across
from rtbf.kernels.tiles import REAL, WIDTH, Tiled, count_tiles, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.cues import FIT, LIKENESS, OVER_REST, POOLED_FIT, Cues, contrast, lead
from rtbf.scene.wideband.levels import Levels
from rtbf.scene.wideband.models import N_SLOTS, UNHEARD, Models, weigh
from rtbf.solvers.bins.linalg import TINY
from rtbf.types import IntArray, RealArray

# What each cue adds to the log odds that a bin is a source's own, and that it surely is not.
_ODDS = (
    (4.3, -2.2),  # The pooled fit leads the other sources', and chance.
    (-0.4, 0.35),  # The bin's own fit exceeds the pooled one.
    (-1.5, -0.2),  # The fit exceeds chance over the band of speech.
    (3.7, -3.6),  # The likeness leads the other models'.
    (-0.6, 1.5),  # The likeness exceeds the rest's.
    (3.3, -0.6),  # The likeness leads in the loud bins of the band of speech.
    (3.6, -2.4),  # The power exceeds its recent past, so the sound has met few walls.
    (-0.4, 0.6),  # The power exceeds the steady floor.
    (-1.5, 0.45),  # The power exceeds its mean level.
    (1.25, -2.9),  # The bin was the source's own a frame ago.
    (-2.1, -0.15),  # The array cannot tell directions apart in this bin.
)
_PRIOR_ODDS, _STEADY_PRIOR_ODDS = (-0.2, -3.1), (0.6, -3.1)
"""Where those start, for a restless source and for a steady one, whose changes of power count for nothing."""

_SHORTEST_WAVE_M = 0.075
"""4.6 kHz in air. The bins below that have a say in every other."""
_CHANCE_FIT = 3.6
"""The fit with which the rest competes."""
_STEADY = 3.6
"""Steady sound has about this many times the power of its floor, at most."""
_MOST_REST = 0.03
"""The rest learns slowly, or it would take the sound that its young rivals have yet to learn."""
_CLEAN_LEAD = 0.5, 0.8
"""A room scrambles a tone's direction, so a steady source gets a tone only as its lead rises over these."""


class Mixture:
    """Arrays are tiled. Those for each source have its slot in `models` as their first axis."""

    def __init__(self, bins: Bins, levels: Levels, models: Models, cues: Cues) -> None:
        n_tiles = count_tiles(len(bins.frequencies_hz))
        self.shares, self.foreign, self._shares_before = zeros(3, N_SLOTS, n_tiles, dtype=REAL)
        """0 to 1, for a sounding source: how far each bin is its own, and how far it surely is not."""
        self.unclaimed, self.weight = zeros(2, n_tiles, dtype=REAL)
        """How far each bin is no source's own, and what its ``y y^H`` counts for as interference."""
        self.powers = np.zeros((N_SLOTS, 2))
        """Each source's part of the frame's power, and of that above the floor in the band of speech."""
        self.restless, self._band = np.zeros(N_SLOTS), zeros(N_SLOTS, 2, dtype=REAL)
        """`restless` is to be kept at 1 for a source that comes and goes, and at 0 for a steady one."""
        self._levels, self._models, self._cues = levels, models, cues
        self.n_speech_tiles = count_tiles(bins.bins_down_to(_SHORTEST_WAVE_M))

    @property
    def floor_power(self) -> float:
        """The steady power in the band of speech."""
        return float(self._levels.floor[: self.n_speech_tiles].sum())

    def sounding(self, slots: IntArray) -> IntArray:
        """Return those of `slots` that have a share of the frame."""
        return slots.compress(self._models.presence[slots] > UNHEARD)

    def judge(self, snapshots: Tiled, remember: bool) -> None:
        """Share out the frame that the levels have taken in, tiled (n_sensors,), or its band of speech alone.

        Without `remember` it leaves no trace in later frames, so one beam's asking changes no other's sound.
        """
        levels, models, cues = self._levels, self._models, self._cues
        slots = self.sounding(models.slots)
        if len(slots) > 1 or not models.n_frames:
            cues.measure(snapshots, slots, remember)
        self.powers.fill(0.0)
        _share(
            slots,
            cues.values,
            cues.blur,
            levels.power[: len(snapshots)],
            levels.surge,
            levels.floor,
            levels.lines,
            models.level,
            self.restless,
            self.n_speech_tiles,
            self._shares_before,
            self._band,
            self.shares,
            self.foreign,
            self.unclaimed,
            self.weight,
            self.powers,
        )
        if remember:
            np.copyto(self._shares_before, self.shares)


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
    values: Tiled,
    blur: Tiled,
    power: Tiled,
    surge: Tiled,
    floor: Tiled,
    lines: Tiled,
    level: Tiled,
    restless: RealArray,
    n_speech_tiles: int,
    shares_before: Tiled,
    band: Tiled,
    shares: Tiled,
    foreign: Tiled,
    unclaimed: Tiled,
    weight: Tiled,
    powers: RealArray,
) -> None:
    """Turn the cues into the last six, adding to `powers`."""
    for i in range(1, len(slots)):
        measured, fit, likeness, mass = lanes(values)[slots[i]], 0.0, 0.0, TINY
        for t in range(n_speech_tiles):
            loud = 1.0 + contrast(lanes(power)[t], lanes(level)[t])
            fit, likeness = fit + measured[POOLED_FIT][t], likeness + loud * measured[LIKENESS][t]
            mass += loud
        mean_fit = sum_across(fit) / (n_speech_tiles * WIDTH)
        lanes(band)[i][0] = (mean_fit - _CHANCE_FIT) / (mean_fit + _CHANCE_FIT)
        lanes(band)[i][1] = sum_across(likeness) / sum_across(mass)
    for t in range(len(power)):
        p, steady = lanes(power)[t], _STEADY * lanes(floor)[t]
        rise, loudness = contrast(p, steady), contrast(p, lanes(level)[t])
        best, second, rest, nobodys = _CHANCE_FIT, 0.0, _MOST_REST, 1.0
        for i in range(1, len(slots)):
            fit = lanes(values)[slots[i]][POOLED_FIT][t]
            best, second = maximum(fit, best), maximum(minimum(fit, best), second)
        for i in range(1, len(slots)):
            k = slots[i]
            measured, talks = lanes(values)[k], restless[k]
            direction = lead(measured[POOLED_FIT][t], best, second)
            cues = (
                direction,
                contrast(measured[FIT][t], measured[POOLED_FIT][t]),
                lanes(band)[i][0],
                measured[LIKENESS][t],
                measured[OVER_REST][t],
                lanes(band)[i][1],
                talks * lanes(surge)[t],
                talks * rise,
                talks * loudness,
                lanes(shares_before)[k][t],
                lanes(blur)[t],
            )
            own, other = _PRIOR_ODDS if talks else _STEADY_PRIOR_ODDS
            for c in range(len(cues)):
                own, other = own + _ODDS[c][0] * cues[c], other + _ODDS[c][1] * cues[c]
            unclean = (_CLEAN_LEAD[1] - direction) * (1.0 / (_CLEAN_LEAD[1] - _CLEAN_LEAD[0]))
            # Nor is a tone that lies in the floor a talker's.
            unsure = steady / (p + TINY) if talks else maximum(unclean, 0.0)
            doubt = lanes(lines)[t] * minimum(unsure, 1.0)
            lanes(shares)[k][t] = own = (1.0 - doubt) * _logistic(own)
            lanes(foreign)[k][t] = other = _logistic(other)
            rest, nobodys = minimum(other + doubt, rest), minimum(1.0 - own, nobodys)
            powers[k, 0] += sum_across(own * p)
            if t < n_speech_tiles:
                powers[k, 1] += sum_across(own * maximum(p - steady, 0.0))
        lanes(shares)[0][t], lanes(unclaimed)[t] = rest, nobodys * nobodys
        lanes(weight)[t] = weigh(p, lanes(level)[t])[1] / (p + TINY)
