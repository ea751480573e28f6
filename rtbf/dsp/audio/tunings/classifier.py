"""Judges each bin of a frame by what has been learned: does it look like the target or like the rest?"""

import numpy as np

from rtbf.dsp.audio.context import Context
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import Lanes, View, lanes, log, real, row, sqrt, sum_across
from rtbf.kernels.tiles import REAL, WIDTH, Tiled, count_tiles, triangle_size, zeros
from rtbf.solvers.bins.algorithm import workspace
from rtbf.solvers.bins.linalg import TINY, factorise, forward, norm2, trace
from rtbf.types import RealArray

_SHORTEST_WAVE_M = 0.085
"""4 kHz in air. The bins below that have a say in every other."""
_TARGET_LOADING = 0.02
_OTHERS_LOADING = 0.04
# The full weight would let the narrower of the two models claim ever more of the signal.
_DETERMINANT_WEIGHT = 0.8
_STEEPNESS = 1.65
_BIN_WEIGHT = 4.0
_BAND_WEIGHT = 3.7
_SMOOTHING_S = 0.015
_WARM_UP_S = 0.6
_YOUTH_S = 0.018
"""A model that has seen this much signal is loaded with its own trace; the loading falls as 1 / age."""


class Classifier:
    """Compares two complex angular central Gaussian densities, which ignore level."""

    def __init__(self, context: Context) -> None:
        n_tiles, n_sensors = count_tiles(context.setup.n_bins), len(context.active)
        self.log_odds = zeros(n_tiles, dtype=REAL)
        """Tiled real: in favour of the target."""
        self._snapshots, self._keep = context.analysis.snapshots, context.bins.decay(_SMOOTHING_S)
        self._shares = context.active / context.active.sum()
        self._n_speech_tiles = count_tiles(context.bins.bins_down_to(_SHORTEST_WAVE_M))
        self._factors = zeros(n_tiles, 2, triangle_size(n_sensors))
        self._bias, self._verdicts = zeros(2, n_tiles, dtype=REAL)
        self._scratch = workspace(n_sensors)
        self._trust = 0.0

    def fit(self, target: Tiled, others: Tiled, age_s: float) -> None:
        """Take on two covariances, tiled triangles, that have learned from `age_s` of signal."""
        loadings = (np.array([_TARGET_LOADING, _OTHERS_LOADING]) + _YOUTH_S / age_s) * self._shares.max()
        _fit(target, others, loadings, self._shares, self._factors, self._bias)
        self._trust = age_s / (age_s + _WARM_UP_S)

    def update(self) -> None:
        """Bring `log_odds` up to date with the latest frame."""
        if self._trust:
            band = _judge(
                self._factors,
                self._bias,
                self._snapshots,
                self._n_speech_tiles,
                self._verdicts,
                self._scratch,
            )
            _smooth(self._verdicts, band, self._keep, self._trust, self.log_odds)


@kernel
def _model(covariance: View, loading: float, shares: RealArray, factor: View) -> Lanes:
    """Factorise `covariance` at unit trace, and return the mean logarithm of the active sensors' pivots."""
    n, total = len(shares), 0.0
    factorise(covariance, 1.0 / (trace(covariance, n) + TINY), loading, factor, n)
    for i in range(n):
        total -= 2.0 * shares[i] * log(real(factor[row(i) + i]))
    return total


@kernel
def _fit(
    target: Tiled, others: Tiled, loadings: RealArray, shares: RealArray, factors: Tiled, bias: Tiled
) -> None:
    for t in range(len(target)):
        ours = _model(lanes(target)[t], loadings[0], shares, lanes(factors)[t][0])
        theirs = _model(lanes(others)[t], loadings[1], shares, lanes(factors)[t][1])
        lanes(bias)[t] = _DETERMINANT_WEIGHT * (theirs - ours)


@kernel
def _judge(
    factors: Tiled, bias: Tiled, snapshots: Tiled, n_speech_tiles: int, verdicts: Tiled, work: Tiled
) -> float:
    """Set `verdicts` to the log-likelihood ratio, squashed to within 1. Return its mean over speech."""
    ours, theirs, total = lanes(work)[0], lanes(work)[1], 0.0
    for t in range(len(snapshots)):
        y = lanes(snapshots)[t]
        forward(lanes(factors)[t][0], y, ours, len(y))
        forward(lanes(factors)[t][1], y, theirs, len(y))
        ratio = (norm2(theirs, len(y)) + TINY) / (norm2(ours, len(y)) + TINY)
        steep = _STEEPNESS * (log(ratio) + lanes(bias)[t])
        lanes(verdicts)[t] = steep / sqrt(1.0 + steep * steep)
        if t < n_speech_tiles:
            total += sum_across(lanes(verdicts)[t])
    return total / (n_speech_tiles * WIDTH)


@kernel
def _smooth(verdicts: Tiled, band: float, keep: float, trust: float, log_odds: Tiled) -> None:
    for t in range(len(verdicts)):
        fresh = trust * (_BIN_WEIGHT * lanes(verdicts)[t] + _BAND_WEIGHT * band)
        lanes(log_odds)[t] = keep * lanes(log_odds)[t] + (1.0 - keep) * fresh
