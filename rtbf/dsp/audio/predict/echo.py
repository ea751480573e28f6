"""Cancels what the loudspeakers play from every microphone."""

import math

import numpy as np

from rtbf.dsp.audio.predict.delay import DelayFinder
from rtbf.dsp.audio.predict.guard import Guard
from rtbf.dsp.audio.predict.predictor import Predictor, Tuning
from rtbf.dsp.audio.stft import Analysis
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import abs2, conj, lanes, sqrt, sum_across
from rtbf.kernels.tiles import WIDTH, Tiled, count_tiles, zeros
from rtbf.solvers.bins.linalg import TINY
from rtbf.types import BoolArray, RealArray, Samples

_N_LAGS = 20
"""A quarter of a frame apart, so that they span 0.32 s of the room's response by default."""
_LEAD_LAGS = 2
"""Frames overlap, so the taps start this far ahead of the strongest path."""
_LONGEST_DELAY_S = 0.3
_MEMORY_S = 32.0
_PRIOR, _FLOOR = 100.0, 1e-5
_SPEECH_HZ = 4000.0
_WATCH_FRAMES = 4.0
_MOVED = 0.2
"""Talk leaves a coherence of about 0.06 between the residual and the prediction, by chance."""
_METER_S = 1.0
_AUDIBLE = 0.1
_LOUDEST_S = 60.0
_TAIL_S, _LEAK_MARGIN, _LEAK_RISE_DB_S, _LEAK_FALL_DB_S = 0.1, 8.0, 0.3, 12.0
_YOUTH_S, _LOUD = 1.0, 0.01


class EchoCanceller:
    def __init__(self, setup: Setup, events: Events) -> None:
        frame, hop, rate_hz = setup.frame_samples, setup.hop_samples, setup.sample_rate_hz or 1.0
        n_tiles, n_sensors, n_playback = (
            count_tiles(setup.n_bins),
            setup.array.n_sensors,
            len(setup.array.playback),
        )
        self._events, self._hop_s = events, hop / rate_hz
        self._stride = max(1, round(frame / 4 / hop))
        self._played, self._aligned = Analysis(frame, n_playback), Analysis(frame, n_playback)
        reach = math.ceil(_LONGEST_DELAY_S / self._hop_s)
        self._line = np.zeros(((reach + 2) * hop, n_playback), np.float32)
        self._held_back: int | None = None
        """By how many samples the playback is delayed, once that has been settled."""
        self._hop, self._rate_hz = hop, rate_hz
        tuning = Tuning(math.exp(-self._hop_s / _MEMORY_S), _PRIOR, _FLOOR)
        lags = range(0, _N_LAGS * self._stride, self._stride)
        self._predictor = Predictor(n_tiles, n_playback, n_sensors, lags, tuning)
        self._guard = Guard(n_tiles, self._hop_s, spare_held=False)
        n_low = max(2, min(setup.n_bins - 1, round(_SPEECH_HZ * frame / rate_hz)))
        self._finder = DelayFinder(n_low, n_playback, reach + 1, frame, hop, rate_hz)
        self._active = np.ones(n_sensors, bool)

        self._agreement = zeros(count_tiles(n_low), n_sensors)
        self._keep_agreement = math.exp(-hop / (_WATCH_FRAMES * frame))
        self._coherence = np.zeros(n_sensors)
        self.is_alone = False
        """Whether what is left of the latest frame is no more than the echo is expected to leave."""
        self._has_settled = False
        self._leak, self._tail, self._loudest, self._age_s = 1.0, 0.0, 0.0, 0.0
        self._powers, self._meter = np.zeros((2, 3))
        """Of what is heard, predicted and left: in the latest frame, and while the loudspeakers play."""

    def play(self, hop: Samples) -> None:
        """Take in the hop of the playback channels that goes with the next frame."""
        self._line[: -len(hop)], self._line[-len(hop) :] = self._line[len(hop) :], hop
        for analysis, n_samples in (self._played, 0), (self._aligned, self._held_back or 0):
            end = len(self._line) - n_samples
            delayed = self._line[end - len(hop) : end]
            delayed.setflags(write=False)
            analysis.push(delayed)

    def clean(self, analysis: Analysis, learn: bool) -> None:
        """Take the echo out of `analysis.snapshots`."""
        predictor = self._predictor
        if learn:
            self._finder.listen(self._played.spectrum, analysis.spectrum[self._active.argmax()])
            self._follow_delay()
        # While the loudspeakers cannot be heard, nothing could replace what would be forgotten.
        audible = bool(self._powers[1] > _AUDIBLE * self._powers[2])
        predictor.step(self._aligned.snapshots, analysis.snapshots, learn, audible)
        _compare(
            analysis.snapshots,
            predictor.predicted,
            self._keep_agreement,
            self._agreement,
            self._coherence,
            self._powers,
        )
        self._guard.subtract(analysis.snapshots, predictor.predicted)
        self._judge_remains()
        if learn:
            self._watch()

    def status(self) -> dict[str, float | None]:
        heard, _, left = self._meter
        return {
            "removed_db": 10 * math.log10(heard / left) if left else None,
            "delay_s": self._finder.delay_s,
        }

    def restart(self) -> None:
        for part in self._played, self._aligned, self._predictor, self._finder:
            part.restart()
        self._line[:] = 0

    def forget(self) -> None:
        self._predictor.forget()
        self._leak, self._age_s = 1.0, 0.0
        self._agreement[...] = self._meter[:] = self._has_settled = False

    def set_active(self, active: BoolArray) -> None:
        self._predictor.keep_only(active)
        if np.any(active & ~self._active):
            self._predictor.doubt()
        self._active = active

    def _follow_delay(self) -> None:
        """Put the strongest path exactly on a tap, which alone models it with no leak between bins."""
        if (delay_s := self._finder.delay_s) is None:
            return
        n_samples, lag = max(round(delay_s * self._rate_hz), 0), self._stride * self._hop
        most = min(n_samples // lag, _LEAD_LAGS) * lag
        if self._held_back is None or not most - lag <= n_samples - self._held_back <= most + 3 * lag:
            self._held_back = n_samples - most
            self.forget()
            self._events.count("echo_delays", f"the echo comes {1000 * delay_s:.1f} ms after the playback")

    def _judge_remains(self) -> None:
        _, predicted, left = self._powers
        played = float(np.vdot(self._played.spectrum, self._played.spectrum).real)
        # Filters that have heard little of anything so loud may leave all of it.
        if _LOUD * played > self._loudest:
            self._age_s = 0.0
        self._loudest = max(self._loudest * math.exp(-self._hop_s / _LOUDEST_S), played)
        is_loud = played > _LOUD * self._loudest
        self._age_s += is_loud * self._hop_s
        self._tail = max(predicted, self._tail * math.exp(-self._hop_s / _TAIL_S))
        if is_loud and self._tail:
            # A low quantile of the share that is left, which talk does not raise for a long time.
            rate_db_s = _LEAK_RISE_DB_S if left > self._leak * self._tail else -_LEAK_FALL_DB_S
            self._leak = min(self._leak * 10 ** (rate_db_s * self._hop_s / 10), 1.0)
        is_young = 0 < self._age_s < _YOUTH_S and is_loud
        self.is_alone = bool(is_young or left < min(_LEAK_MARGIN * self._leak, 1.0) * self._tail)

    def _watch(self) -> None:
        """A residual that follows the prediction means that the path has changed; talk does not do that.

        The predictor cannot see this itself, since it distrusts every frame that it predicts badly.
        """
        heard, predicted, left = self._powers
        if self._coherence.max() > _MOVED:
            if self._has_settled:
                self._events.count("echo_path_changes", "the echo's path has changed, and is learned anew")
            self._predictor.doubt()
            self._leak, self._age_s = 1.0, 0.0
            self._agreement[...] = self._has_settled = False
        # While someone talks, what is left is not echo.
        if self.is_alone and predicted > left and self._age_s >= _YOUTH_S / 2:
            self._meter += min(self._hop_s / _METER_S, 1.0) * (self._powers - self._meter)
            self._has_settled |= bool(self._meter[0] > 10 * self._meter[2] and heard > 10 * left)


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
