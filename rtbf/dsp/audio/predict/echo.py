"""Cancels what the loudspeakers play from every microphone."""

import math

import numpy as np

from rtbf.dsp.audio.predict.delay import DelayFinder
from rtbf.dsp.audio.predict.guard import Guard
from rtbf.dsp.audio.predict.predictor import Predictor, Tuning
from rtbf.dsp.audio.predict.remains import Remains
from rtbf.dsp.audio.stft import Analysis
from rtbf.dsp.screen.screen import LARGEST_SAMPLE
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.kernels.tiles import count_tiles
from rtbf.types import BoolArray, Samples

_N_LAGS = 20
"""A quarter of a frame apart, so that they span 0.32 s of the room's response by default."""
_LEAD_LAGS = 2
"""Frames overlap, so the taps start this far ahead of the strongest path."""
_LONGEST_DELAY_S = 0.3
_MEMORY_S = 32.0
_FLOOR, _LINGERING = 1e-5, 0.7
_FIRST_PRIOR, _PRIOR = 100.0, 2.0
"""Once the playback has been heard, the prior is the second times the most gain that its path can have."""
_SPEECH_HZ = 4000.0


class EchoCanceller:
    def __init__(self, setup: Setup, events: Events) -> None:
        frame, hop, rate_hz = setup.frame_samples, setup.hop_samples, setup.sample_rate_hz or 1.0
        n_sensors, n_playback = setup.array.n_sensors, len(setup.array.playback)
        n_tiles, hop_s, stride = count_tiles(setup.n_bins), hop / rate_hz, max(1, round(frame / 4 / hop))
        self._events, self._rate_hz, self._lag_samples = events, rate_hz, stride * hop
        self._active, self._missed = np.ones(n_sensors, bool), False

        n_hops = math.ceil(_LONGEST_DELAY_S / hop_s) + 1
        n_low = max(2, min(setup.n_bins - 1, round(_SPEECH_HZ * frame / rate_hz)))
        self._finder = DelayFinder(n_low, n_playback, n_hops, frame, hop, rate_hz)
        self._line = np.zeros(((n_hops + 2) * hop, n_playback), np.float32)
        self._held_back: int | None = None
        """By how many samples the playback is delayed, once that has been settled."""
        self._played, self._aligned = Analysis(frame, n_playback), Analysis(frame, n_playback)

        tuning = Tuning(math.exp(-hop_s / _MEMORY_S), _FIRST_PRIOR, _FLOOR, _LINGERING)
        self._predictor = Predictor(
            n_tiles, n_playback, n_sensors, range(0, _N_LAGS * stride, stride), tuning
        )
        self._guard = Guard(n_tiles, hop_s, spare_held=False)
        self.remains = Remains(count_tiles(n_low), n_sensors, hop_s)

    def play(self, hop: Samples) -> bool:
        """Take in the playback channels' hop for the next frame. Return whether it is fit to learn from."""
        finite = np.abs(hop) < LARGEST_SAMPLE
        if not (sound := bool(finite.all())):
            message = "NaN or infinity on a playback channel: read as zero, and not learned from"
            self._events.count("non_finite_frames", message)
        self._line[: -len(hop)] = self._line[len(hop) :]
        self._line[-len(hop) :] = np.where(finite, hop, 0)
        for analysis, n_samples in (self._played, 0), (self._aligned, self._held_back or 0):
            end = len(self._line) - n_samples
            delayed = self._line[end - len(hop) : end]
            delayed.setflags(write=False)
            analysis.push(delayed)
        return sound

    def clean(self, analysis: Analysis, learn: bool) -> None:
        """Take the echo out of `analysis.snapshots`."""
        predictor, played = self._predictor, self._aligned
        # While the loudspeakers cannot be heard, nothing could replace what would be forgotten.
        predictor.step(played.snapshots, analysis.snapshots, learn, age=self.remains.audible)
        power = float(np.vdot(played.spectrum, played.spectrum).real)
        self.remains.update(power, analysis.snapshots, predictor.predicted)
        self._guard.subtract(analysis.snapshots, predictor.predicted, self.remains.trust)
        if learn:
            self._finder.listen(self._played.spectrum, analysis.spectrum[self._active.argmax()])
            self._follow_delay()
            self._follow_path()

    def status(self) -> dict[str, float | None]:
        return {"removed_db": self.remains.removed_db, "delay_s": self._finder.delay_s}

    def restart(self) -> None:
        self._line[:] = 0
        for part in self._played, self._aligned, self._predictor, self._finder:
            part.restart()

    def forget(self) -> None:
        self._predictor.forget(_PRIOR * self.remains.most_gain)
        self._finder.forget()
        self.remains.forget()

    def set_active(self, active: BoolArray) -> None:
        self._predictor.keep_only(active)
        if np.any(active & ~self._active):
            self.forget()
        self._active = active

    def _follow_path(self) -> None:
        """Filters that have learned of no echo would take minutes to learn of one, so they start anew."""
        remains = self.remains
        if remains.path_changed or (remains.is_stuck and self._finder.is_clear):
            self._events.count("echo_path_changes", "the echo's path has changed, and is learned anew")
            self.forget()
        elif remains.has_failed and not self._missed:
            self._missed = True
            message = (
                f"no echo of the playback comes within {_LONGEST_DELAY_S:g} s, so nothing is subtracted; "
                "unless the loudspeakers are silent, check echo.channels"
            )
            self._events.count("echoes_unheard", message)
        self._missed &= remains.trust < 1

    def _follow_delay(self) -> None:
        """Put the strongest path exactly on a tap, which then models it with no leak between bins."""
        if (delay_s := self._finder.delay_s) is None:
            return
        n_samples, lag = max(round(delay_s * self._rate_hz), 0), self._lag_samples
        lead = min(n_samples // lag, _LEAD_LAGS) * lag
        if self._held_back is None or not lead - lag <= n_samples - self._held_back <= lead + 3 * lag:
            self._held_back = n_samples - lead
            self._predictor.restart()
            self.forget()
            self._events.count("echo_delays", f"the echo comes {1000 * delay_s:.1f} ms after the playback")
