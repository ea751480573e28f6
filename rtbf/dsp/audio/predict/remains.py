"""Judges what an echo canceller leaves: is it talk, the usual leak, or a sign that the path has changed?"""

import math

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import abs2, conj, lanes, sqrt, sum_across
from rtbf.kernels.tiles import WIDTH, Tiled, zeros
from rtbf.solvers.bins.linalg import TINY, inner, norm2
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
_MOST_LEAK = 0.02
"""Steady noise passes for a leak too, and must not hide the talkers who are louder than this."""
_METER_S, _METER_MARGIN = 1.0, 8.0
_PROOF_S = 0.5
_UNFOUNDED, _FOUNDED, _OUTGROWN = 0.08, 0.25, 1.3
"""So much of the prediction is found in the input: with no echo, with a faint one, and with one that grew."""
_SAME_PATH = 0.3
"""What a loudspeaker distorts cannot be predicted, but it comes by the same path as what can. This is
the likeness of the two, from 0 for chance to 1."""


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
        self._proof = np.zeros(2)
        """The product of the prediction with the input, and with itself. Each bin counts alike."""
        self._patience_s = _YOUNG_S
        self._heard = self._played = 0.0

    @property
    def _found(self) -> float:
        """How much of the prediction has lately been found in the input."""
        return float(self._proof[0] / (self._proof[1] + TINY))

    @property
    def trust(self) -> float:
        """0 to 1. With no echo, as with headphones, the filters fit noise, and would only add to it."""
        return min(max((self._found - _UNFOUNDED) / (_FOUNDED - _UNFOUNDED), 0.0), 1.0)

    @property
    def has_failed(self) -> bool:
        """Whether the filters have had their time, and predict next to nothing."""
        return self._age_s > _GROWN_S and self.trust < 0.5

    @property
    def is_stuck(self) -> bool:
        """Whether the filters are worth starting anew, if there is an echo. Each time, they get longer."""
        return self._age_s > self._patience_s and self.trust < 1

    @property
    def most_gain(self) -> float:
        """The power gain from the playback to a microphone, if all sound were echo; 0 while unknown."""
        return self._heard / self._played if self._played else 0.0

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
        telling = self._leak < _AUDIBLE or self._found > _OUTGROWN
        return telling and self._age_s > _GROWN_S and bool(self._coherence.max() > _MOVED)

    @property
    def removed_db(self) -> float | None:
        heard, _, left = self._meter
        return 10 * math.log10(heard / left) if left else None

    def update(self, played: float, heard: Tiled, predicted: Tiled) -> None:
        """Take in a frame, and the power of the playback that goes with it."""
        hop_s = self._hop_s
        keep, meter_rate = math.exp(-hop_s / _AGREEMENT_S), min(hop_s / _METER_S, 1.0)
        proof = _compare(heard, predicted, keep, self._agreement, self._coherence, self._powers)
        loudness, expected, left = self._powers.tolist()
        if _LOUD * played > self._loudest:
            self._age_s = 0.0
        self._loudest = max(self._loudest * math.exp(-hop_s / _LOUDEST_S), played)
        is_loud = played > _LOUD * self._loudest
        self._age_s += is_loud * hop_s
        self._tail = max(expected, self._tail * math.exp(-hop_s / _TAIL_S))
        if is_loud:
            self._proof += min(hop_s / _PROOF_S, 1.0) * (np.array(proof) - self._proof)
            self._heard += meter_rate * (loudness / len(self._coherence) - self._heard)
            self._played += meter_rate * (played - self._played)
            # A low quantile of the share that is left, which talk does not raise for a long time.
            rate_db_s = _LEAK_RISE_DB_S if left > self._leak * self._tail else -_LEAK_FALL_DB_S
            self._leak = min(self._leak * 10 ** (rate_db_s * hop_s / 10), 1.0)
        as_expected = left < min(_LEAK_MARGIN * self._leak, _MOST_LEAK) * self._tail * self.trust
        same_path = _likeness(heard, predicted, len(self._agreement)) > _SAME_PATH and left < self._tail
        self.only_echo = as_expected or same_path or (is_loud and self._age_s < _YOUNG_S)
        if self.has_failed:
            self._meter[:] = 0
        elif (
            left < _METER_MARGIN * self._leak * self._tail
            and min(expected, loudness) > left
            and self._age_s > _YOUNG_S
        ):
            self._meter += meter_rate * (self._powers - self._meter)

    def forget(self) -> None:
        """The filters start anew."""
        self._patience_s = 2 * self._patience_s if self.is_stuck else _YOUNG_S
        self._agreement[...] = self._coherence[:] = self._meter[:] = self._proof[:] = 0
        self._age_s, self._leak = 0.0, 1.0


@kernel
def _compare(
    heard: Tiled, predicted: Tiled, keep: float, agreement: Tiled, coherence: RealArray, powers: RealArray
) -> tuple[float, float]:
    """Blend the phase between residual and prediction into `agreement`, which covers the lowest tiles.

    Sets `coherence`, (n_sensors,), to its mean square, and `powers` to those heard, predicted and left.
    Returns the frame's part of `Remains._proof`.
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
    found, claimed = 0.0, TINY
    for t in range(len(agreement)):
        y, guess = lanes(heard)[t], lanes(predicted)[t]
        power = norm2(guess, len(y))
        scale = 1.0 / (power + norm2(y, len(y)) + TINY)
        found, claimed = found + scale * inner(y, guess, len(y)), claimed + scale * power
    return float(sum_across(found)) + TINY, float(sum_across(claimed))


@kernel
def _likeness(heard: Tiled, predicted: Tiled, n_tiles: int) -> float:
    """Return the mean squared cosine between residual and prediction, in the upper 3/4 of `n_tiles` tiles.

    At the lowest frequencies, sound from anywhere looks alike. What chance would give is taken off.
    """
    total = TINY
    for t in range(n_tiles // 4, n_tiles):
        y, guess, product, left = lanes(heard)[t], lanes(predicted)[t], 0.0, 0.0
        for i in range(len(y)):
            product += (y[i] - guess[i]) * conj(guess[i])
            left += abs2(y[i] - guess[i])
        total += abs2(product) / (left * norm2(guess, len(y)) + TINY)
    mean, n = sum_across(total) / ((n_tiles - n_tiles // 4) * WIDTH), heard.shape[1]
    return float((n * mean - 1) / max(n - 1, 1))
