"""The stage between the STFT and the scene, which all beams share. It adds no latency."""

import numpy as np

from rtbf.dsp.audio.predict.echo import EchoCanceller
from rtbf.dsp.audio.predict.reverberation import Dereverberator
from rtbf.dsp.audio.stft import Analysis
from rtbf.dsp.screen.screen import LARGEST_SAMPLE
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.types import BoolArray, Samples


class Cleaner:
    """Echo goes first, so that the loudspeakers' sound takes none of the dereverberator's taps."""

    def __init__(self, setup: Setup, events: Events) -> None:
        self.echo = EchoCanceller(setup, events) if setup.array.playback else None
        self._reverberation = Dereverberator(setup) if setup.dereverberate else None
        self._parts = [part for part in (self.echo, self._reverberation) if part]
        self._events = events

    @property
    def hears_only_echo(self) -> bool:
        """Whether what is left of the latest frame is mostly what could not be cancelled of the echo."""
        return bool(self.echo and self.echo.remains.only_echo)

    def play(self, hop: Samples) -> bool:
        """Take in a hop of the playback channels, and return whether it is fit to learn from."""
        finite = np.abs(hop) < LARGEST_SAMPLE
        if not (sound := bool(finite.all())):
            message = "NaN or infinity on a playback channel: read as zero, and not learned from"
            self._events.count("non_finite_frames", message)
        if self.echo:
            self.echo.play(np.where(finite, hop, 0))
        return sound

    def clean(self, analysis: Analysis, learn: bool) -> None:
        """Replace the latest frame of `analysis` by what cannot be predicted of it."""
        if self.echo:
            self.echo.clean(analysis, learn)
        if self._reverberation:
            self._reverberation.clean(analysis.snapshots, learn)
        analysis.untile()

    def restart(self) -> None:
        """Forget past frames, as after a gap, but keep what has been learned."""
        for part in self._parts:
            part.restart()

    def forget(self) -> None:
        for part in self._parts:
            part.forget()

    def set_active(self, active: BoolArray) -> None:
        if self.echo:
            self.echo.set_active(active)
        # Every microphone's prediction leant on the one that has gone.
        if self._reverberation:
            self._reverberation.forget()
            self._reverberation.restart()
