"""Weighted recursive least squares in every bin, from past frames of any input to all microphones.

The inverse covariance of the taps is kept as ``U D U^H`` (Bierman), with U unit triangular. An update
multiplies D by positive numbers only, so no rounding can make it indefinite, and D is capped, so
taps that nothing excites cannot wind up. That is why it can run for months.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import Lanes, View, abs2, conj, lanes, maximum, minimum, real, row, where
from rtbf.kernels.tiles import REAL, Tiled, triangle_size, zeros
from rtbf.solvers.bins.linalg import TINY, norm2
from rtbf.types import BoolArray, IntArray


class Tuning(NamedTuple):
    keep: float
    """What is remembered from one frame to the next."""
    prior: float
    """The variance of a tap of which nothing is known."""
    floor: float
    """No frame is taken to be predictable to less than this share of its power."""
    lingering: float = 0.0
    """Nor to leave less than this share of what the frame before left. A frame that the filters fit by chance
    would otherwise count for so much that they stuck where they were."""


class Predictor:
    """Each frame counts by the inverse of its own residual power, so talk slows the learning."""

    def __init__(
        self, n_tiles: int, n_inputs: int, n_outputs: int, lags: Sequence[int], tuning: Tuning
    ) -> None:
        """The taps are the inputs of `lags` frames ago."""
        n_taps = n_inputs * len(lags)
        self.predicted = zeros(n_tiles, n_outputs)
        """Tiled (n_outputs,): the prediction of the latest frame, from before that was learned from."""
        self._tuning, self._span = tuning, max(lags) + 1
        self._history = zeros(n_tiles, self._span, n_inputs)
        self._filters, self._factors = (
            zeros(n_tiles, n_outputs, n_taps),
            zeros(n_tiles, triangle_size(n_taps)),
        )
        self._variances = zeros(n_tiles, dtype=REAL)
        self._work = zeros(3, max(n_taps, n_outputs))
        self._diagonal = np.cumsum(np.arange(1, n_taps + 1)) - 1
        self._lags = np.array(lags)
        self._newest = self._n_sound = 0
        self.forget()

    def step(self, inputs: Tiled, heard: Tiled, learn: bool, age: bool = True) -> None:
        """Take in a frame of `inputs`, set `predicted`, and with `learn` fit it better to `heard`.

        Learning resumes only once no tap holds a frame that came without `learn`. Without `age`,
        nothing is forgotten.
        """
        self._newest = (self._newest + 1) % self._span
        self._n_sound = self._n_sound + 1 if learn else 0
        slots = (self._newest - self._lags) % self._span
        _step(
            inputs,
            heard,
            self._history,
            self._newest,
            slots,
            self._n_sound >= self._span,
            self._tuning if age else self._tuning._replace(keep=1.0),
            self._filters,
            self._factors,
            self._variances,
            self.predicted,
            self._work,
        )

    def restart(self) -> None:
        """Forget past frames, but not what has been learned."""
        self._history[...] = self._n_sound = 0

    def forget(self, prior: float = 0.0) -> None:
        """Start anew, with another `Tuning.prior` if one is given."""
        self._tuning = self._tuning._replace(prior=prior or self._tuning.prior)
        self._filters[...] = self._factors[...] = 0
        self._factors["real"][:, self._diagonal] = self._tuning.prior

    def keep_only(self, outputs: BoolArray) -> None:
        """Predict silence for the other outputs."""
        self._filters[:, ~outputs] = 0


@kernel
def _update(factor: View, x: View, n: int, variance: Lanes, keep: Lanes, prior: float, gain: View) -> Lanes:
    """Take the taps `x` into `factor`, and set `gain` to the Kalman gain times the value returned.

    Row j of the triangle `factor` is column j of U, with D in place of its diagonal. While one row is
    updated, the next is multiplied by `x`, which hides the wait for it to arrive from memory.
    """
    total, growth = variance * keep, 1.0 / keep
    inverse, f = 1.0 / total, x[0]
    for j in range(n):
        start, after = row(j), min(j + 1, n - 1)
        d = real(factor[start + j])
        before, turn, v = total, inverse * conj(f), d * f
        total += d * abs2(f)
        inverse = 1.0 / total
        factor[start + j] = minimum(d * growth * before * inverse, prior)
        f = x[after] + conj(factor[row(after) + j]) * x[j]
        for i in range(j):
            f += conj(factor[row(after) + i]) * x[i]
            u, k = factor[start + i], gain[i]
            factor[start + i], gain[i] = u - k * turn, k + u * v
        gain[j] = v
    return total


@kernel
def _step(
    inputs: Tiled,
    heard: Tiled,
    history: Tiled,
    newest: int,
    slots: IntArray,
    learn: bool,
    tuning: Tuning,
    filters: Tiled,
    factors: Tiled,
    variances: Tiled,
    predicted: Tiled,
    work: Tiled,
) -> None:
    n_tiles, n_outputs, n_taps = filters.shape
    n_inputs = inputs.shape[1]
    x, gain, error = lanes(work)[0], lanes(work)[1], lanes(work)[2]
    for t in range(n_tiles):
        past, y, g = lanes(history)[t], lanes(heard)[t], lanes(filters)[t]
        for i in range(n_inputs):
            past[newest][i] = lanes(inputs)[t][i]
        for k in range(len(slots)):
            for i in range(n_inputs):
                x[k * n_inputs + i] = past[slots[k]][i]
        for m in range(n_outputs):
            total = 0.0
            for i in range(n_taps):
                total += conj(g[m][i]) * x[i]
            lanes(predicted)[t][m], error[m] = total, y[m] - total
        if not learn:
            continue
        power = norm2(y, n_outputs)
        variance = (norm2(error, n_outputs) + tuning.floor * power) / n_outputs + TINY
        lanes(variances)[t] = variance = maximum(variance, tuning.lingering * lanes(variances)[t])
        # Digital silence teaches nothing, and makes nothing old.
        variance = where(power > 0.0, variance, 1.0 / TINY)
        keep = where(power > 0.0, tuning.keep, 1.0)
        scale = 1.0 / _update(lanes(factors)[t], x, n_taps, variance, keep, tuning.prior, gain)
        for m in range(n_outputs):
            step = scale * conj(error[m])
            for i in range(n_taps):
                g[m][i] += gain[i] * step
