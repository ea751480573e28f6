"""Learns, for one beam, the covariance of its target in the room and that of everything else."""

from typing import NamedTuple

from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.covariance import Covariance, blend, keep_only
from rtbf.dsp.audio.tunings.classifier import Classifier
from rtbf.dsp.audio.tunings.steadiness import Steadiness
from rtbf.dsp.setup import Setup
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import Lanes, exp, lanes, maximum, minimum, sqrt, sum_across, where
from rtbf.kernels.tiles import REAL, Tiled, count_tiles, split, to_triangles, zeros
from rtbf.scene.wideband.sector import Sector
from rtbf.solvers.bins.linalg import TINY, norm2

_PRIOR_S = 0.01
"""The presumed covariance counts for this much signal."""
_RECENT_S = 0.04
_LEVEL_S = 16.0
_HOLD_S = 0.8
_SETTLED_S = 1.3
"""Once a bin has heard this much of the target, it learns more only while the target is present."""
_REFIT_S = 0.125
_LOUDEST = 15.0
"""No frame counts for more than this many of average level."""
_BANG = 1000.0
"""What is this much louder than the level counts for nothing, until the level has risen to it."""
_FASTEST_RISE = 300.0
_FAINT, _FAINT_S = 0.01, 0.5
"""A target that stays below this share of the level for this long means that the gain has dropped."""
_QUIETEST = 0.03
_LEAST_GAIN = 0.2
# Log odds, as weights on the sector's contrast, on the classifier's log odds, and on 1.
_TARGET_ODDS = 4.4, 0.74, -1.4
_OTHERS_ODDS = -0.45, -0.37, -2.4
_PASSING_ODDS = 0.6, 0.4, 1.5


class _Rates(NamedTuple):
    """What one frame counts for."""

    level: float
    target: float
    recent: float
    settled: float


class Learner:
    """The covariances are tiled triangles, in units of each bin's mean level."""

    def __init__(self, context: Context, sector: Sector) -> None:
        n_tiles = count_tiles(context.setup.n_bins)
        self.target = to_triangles(context.presumed(sector.aim) * (_PRIOR_S / context.bins.hop_s))
        self.others = Covariance(context.setup)
        self.recent = zeros(*self.target.shape)
        """Like `others`, over the last few frames."""
        self.mixture = Covariance(context.setup)
        """The plain covariance since the sound became steady, so that a past bang is not in it."""
        self.mixture.copy_from(context.covariance)
        self.steadiness = Steadiness(context, sector.map.n_bins)
        self.age_s = 0.0
        self._weighted = zeros(n_tiles, len(context.active))
        self._level, self._heard = zeros(2, n_tiles, dtype=REAL)
        self.solo = 0.0
        """0 to 1: the share of the sound that came while the target was clearly the loudest source."""
        self._solo_mass = 0.0
        self.presence = 0.0
        """The sector's, held through the gaps between words."""
        self._level_mass = self._faint_s = 0.0
        self._context, self._sector = context, sector
        self._classifier = Classifier(context)
        self._fitted_at_s = -_REFIT_S
        self._keep = [context.bins.decay(time_s) for time_s in (_LEVEL_S, _RECENT_S, _HOLD_S)]
        self.configure(context.setup)

    def configure(self, setup: Setup) -> None:
        """Take on another memory."""
        self.others.configure(setup)
        self.mixture.configure(setup)
        self._forgetting = setup.hop_samples / setup.memory_samples

    def take_over(self, old: "Learner") -> None:
        """Carry on from `old`, which may have had more sensors and is of no use afterwards."""
        self.target, self.others, self.recent, self.age_s = old.target, old.others, old.recent, old.age_s
        self._level, self._level_mass, self._heard = old._level, old._level_mass, old._heard
        self.steadiness, self.solo, self._solo_mass = old.steadiness, old.solo, old._solo_mass
        self.others.keep_only(self._context.active)
        keep_only(self.target, self._context.active)
        keep_only(self.recent, self._context.active)

    def fade_target(self, keep: float) -> None:
        """Let what comes next outweigh what has been learned of the target."""
        split(self.target)[...] *= keep
        self._heard *= keep

    def update(self, learn: bool) -> None:
        """Judge the latest frame, of which the sector has been told, and with `learn` take it in."""
        if self.age_s and self.age_s - self._fitted_at_s >= _REFIT_S:
            self._classifier.fit(self.target, self.others.matrix, self.age_s)
            self._fitted_at_s = self.age_s
        self._classifier.update()
        if learn:
            self._learn()

    def post_filter(self, gain: Tiled) -> None:
        """Set `gain`, tiled real, to the share of each bin of the latest frame that should pass."""
        _post_filter(self._sector.contrast, self._classifier.log_odds, gain)

    def _learn(self) -> None:
        hop_s, sector = self._context.bins.hop_s, self._sector
        keep_level, keep_recent, keep_presence = self._keep
        self.presence = max(keep_presence * self.presence, sector.presence)
        mass = keep_level * self._level_mass + 1
        loudness = _learn(
            self._context.analysis.snapshots,
            sector.contrast,
            self._classifier.log_odds,
            self.presence,
            _Rates(1 / mass, self._forgetting, 1 - keep_recent, hop_s / _SETTLED_S),
            self._level,
            self._heard,
            self.target,
            self.recent,
            self._weighted,
        )
        if not loudness:
            return
        # Whoever spoke before a quiet pause is likely to speak after it.
        if loudness > _FAINT or self.presence > _FAINT:
            self.others.update(self._weighted)
        self.steadiness.update(sector.presence)
        if self.steadiness.steady:
            self.mixture.update(self._context.analysis.snapshots)
        elif self.mixture.n_frames:
            self.mixture.reset()
        self.age_s, self._level_mass = self.age_s + hop_s, mass
        self._note_loudness(loudness)

    def _note_loudness(self, loudness: float) -> None:
        presence, energy = self._sector.presence, min(loudness, _LOUDEST)
        self._solo_mass = self._solo_mass / (1 + self._forgetting * energy) + energy
        self.solo += energy / self._solo_mass * (presence - self.solo)
        if loudness > 10 * _FAINT:
            self._faint_s = 0.0
        elif loudness < _FAINT:
            self._faint_s += self._context.bins.hop_s * presence
        if self._faint_s > _FAINT_S:
            name = self._sector.aim.name
            message = f'the input\'s level fell, so beam "{name}" measures it anew'
            self._context.events.count("level_drops", message, subject=name)
            self._level[...] = self._level_mass = self._faint_s = 0.0


@kernel
def _share(weights: tuple[float, float, float], contrast: Lanes, log_odds: Lanes) -> Lanes:
    return 1.0 / (1.0 + exp(-weights[0] * contrast - weights[1] * log_odds - weights[2]))


@kernel
def _learn(
    snapshots: Tiled,
    contrast: Tiled,
    log_odds: Tiled,
    presence: float,
    rates: _Rates,
    level: Tiled,
    heard: Tiled,
    target: Tiled,
    recent: Tiled,
    weighted: Tiled,
) -> float:
    """Share a frame between the target and the others, and return its power relative to `level`.

    `weighted` gets the others' share of the snapshots. The target is forgotten only as fast as new
    target energy arrives, so a pause costs it nothing. Direction weighs most in what is target, since
    a learned model would feed on its own mistakes.
    """
    total_power = total_level = 0.0
    for t in range(len(snapshots)):
        y = lanes(snapshots)[t]
        power = norm2(y, len(y))
        mean = where(lanes(level)[t] > 0.0, lanes(level)[t], power)
        change = rates.level * (minimum(power, _FASTEST_RISE * mean) - mean)
        lanes(level)[t] = mean = mean + maximum(change, presence * change)
        total_power, total_level = total_power + sum_across(power), total_level + sum_across(mean)
        relative = where(power < _BANG * mean, minimum(power / mean, _LOUDEST), 0.0)
        unit = relative * len(y) / (power + TINY)

        lead, odds = lanes(contrast)[t], lanes(log_odds)[t]
        ours = _share(_TARGET_ODDS, lead, odds) * maximum(1.0 - lanes(heard)[t], presence)
        lanes(heard)[t] = minimum(lanes(heard)[t] + rates.settled * ours, 1.0)
        blend(lanes(target)[t], 1.0 / (1.0 + rates.target * ours * relative), y, ours * unit)

        theirs = _share(_OTHERS_ODDS, lead, odds)
        # Quiet sound counts for more than its power, because it masks the quiet parts of speech.
        weight = theirs * unit / sqrt(relative + _QUIETEST)
        blend(lanes(recent)[t], 1.0 - rates.recent, y, rates.recent * theirs * weight)
        for i in range(len(y)):
            lanes(weighted)[t][i] = sqrt(weight) * y[i]
    return total_power / (total_level + TINY)


@kernel
def _post_filter(contrast: Tiled, log_odds: Tiled, gain: Tiled) -> None:
    for t in range(len(gain)):
        share = _share(_PASSING_ODDS, lanes(contrast)[t], lanes(log_odds)[t])
        lanes(gain)[t] = maximum(share, _LEAST_GAIN)
