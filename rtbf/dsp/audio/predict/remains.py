"""Judges what an echo canceller leaves: is it talk, the usual leak, or a sign that the path has changed?"""

import math

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import abs2, conj, lanes, sqrt, sum_across
from rtbf.kernels.tiles import WIDTH, Tiled, zeros
from rtbf.solvers.bins.linalg import TINY, norm2
from rtbf.types import RealArray

_LOUD, _LOUDEST_S = 1e-3, 60.0
"""Playback is loud within this share of its loudest frame, which fades in this time."""
_YOUNG_S, _GROWN_S = 1.0, 2.5
"""Of loud playback. Young filters may leave all of the echo, and until grown they fit noise too."""
_AGREEMENT_S = 0.25
_MOVED = 0.2
"""Talk leaves a coherence of about 0.06 between the residual and the prediction, by chance."""
_AUDIBLE = 0.1
_TAIL_S = 0.1
_LEAK_RISE_DB_S, _LEAK_FALL_DB_S, _LEAK_MARGIN = 0.3, 12.0, 30.0
_METER_S, _METER_MARGIN = 1.0, 8.0
_SAME_PATH = 0.8
"""What a loudspeaker distorts cannot be predicted, but it comes by the same path as what can."""


class Remains:
    def __init__(self, n_tiles: int, n_sensors: int, hop_s: float) -> None:
        """A changed path is looked for in the lowest `n_tiles` tiles."""
        self.only_echo = False
        """Whether the latest frame left no more than the echo is expected to leave."""
        self._hop_s = hop_s
        self._agreement, self._coherence = zeros(n_tiles, n_sensors), np.zeros(n_sensors)
        self._powers, self._meter = np.zeros((2, 3))
        """Of what is heard, predicted and left: in the latest frame, and over those of only echo."""
        self._leak, self._tail, self._loudest, self._age_s = 1.0, 0.0, 0.0, 0.0

    @property
    def audible(self) -> bool:
        """Whether the loudspeakers were heard in the latest frame."""
        return bool(self._powers[1] > _AUDIBLE * self._powers[2])

    @property
    def path_changed(self) -> bool:
        """A residual that follows the prediction, as talk does not, shows a change of path.

        The predictor cannot see that itself, since it distrusts every frame that it predicts badly.
        """
        # Filters that have never cancelled anything predict noise, and the residual follows that too.
        telling = self._leak < _AUDIBLE or not self.audible
        return telling and self._age_s > _GROWN_S and bool(self._coherence.max() > _MOVED)

    @property
    def removed_db(self) -> float | None:
        heard, _, left = self._meter
        return 10 * math.log10(heard / left) if left else None

    def update(self, played: float, heard: Tiled, predicted: Tiled) -> None:
        """Take in a frame, and the power of the playback that goes with it."""
        hop_s = self._hop_s
        _compare(
            heard, predicted, math.exp(-hop_s / _AGREEMENT_S), self._agreement, self._coherence, self._powers
        )
        _, expected, left = self._powers
        if _LOUD * played > self._loudest:
            self._age_s = 0.0
        self._loudest = max(self._loudest * math.exp(-hop_s / _LOUDEST_S), played)
        is_loud = played > _LOUD * self._loudest
        self._age_s += is_loud * hop_s
        self._tail = max(expected, self._tail * math.exp(-hop_s / _TAIL_S))
        if is_loud:
            # A low quantile of the share that is left, which talk does not raise for a long time.
            rate_db_s = _LEAK_RISE_DB_S if left > self._leak * self._tail else -_LEAK_FALL_DB_S
            self._leak = min(self._leak * 10 ** (rate_db_s * hop_s / 10), 1.0)
        as_expected = bool(left < min(_LEAK_MARGIN * self._leak, 1.0) * self._tail)
        self.only_echo = (
            as_expected
            or (is_loud and self._age_s < _YOUNG_S)
            or (left < self._tail and _likeness(heard, predicted, len(self._agreement)) > _SAME_PATH)
        )
        if left < _METER_MARGIN * self._leak * self._tail and expected > left and self._age_s > _YOUNG_S:
            self._meter += min(hop_s / _METER_S, 1.0) * (self._powers - self._meter)

    def forget(self) -> None:
        """The filters start anew."""
        self._agreement[...] = self._coherence[:] = self._meter[:] = self._age_s = 0
        self._leak = 1.0


@kernel
def _compare(
    heard: Tiled, predicted: Tiled, keep: float, agreement: Tiled, coherence: RealArray, powers: RealArray
) -> None:
    """Blend the phase between residual and prediction into `agreement`, which covers the lowest tiles.

    Sets `coherence`, (n_sensors,), to its mean square, and `powers` to those heard, predicted and left.
    """
    total_heard = total_predicted = total_left = 0.0
    for i in range(len(coherence)):
        total = TINY
        for t in range(len(heard)):
            y, guess = lanes(heard)[t][i], lanes(predicted)[t][i]
            total_heard += abs2(y)
            total_predicted += abs2(guess)
            total_left += abs2(y - guess)
            if t < len(agreement):
                product = (y - guess) * conj(guess)
                mean = keep * lanes(agreement)[t][i] + (1.0 - keep) / sqrt(abs2(product) + TINY) * product
                lanes(agreement)[t][i] = mean = mean + 1e-30
                total += abs2(mean)
        coherence[i] = sum_across(total) / (len(agreement) * WIDTH)
    powers[0], powers[1], powers[2] = (
        sum_across(total_heard),
        sum_across(total_predicted),
        sum_across(total_left),
    )


@kernel
def _likeness(heard: Tiled, predicted: Tiled, n_tiles: int) -> float:
    """Return the mean squared cosine between residual and prediction, in the upper 3/4 of `n_tiles` tiles.

    At the lowest frequencies, sound from anywhere looks alike.
    """
    total = TINY
    for t in range(n_tiles // 4, n_tiles):
        y, guess, product, left = lanes(heard)[t], lanes(predicted)[t], 0.0, 0.0
        for i in range(len(y)):
            product += (y[i] - guess[i]) * conj(guess[i])
            left += abs2(y[i] - guess[i])
        total += abs2(product) / (left * norm2(guess, len(y)) + TINY)
    return float(sum_across(total) / ((n_tiles - n_tiles // 4) * WIDTH))
