"""The stage between the STFT and the scene, which all beams share. It adds no latency."""

from rtbf.dsp.audio.predict.echo import EchoCanceller
from rtbf.dsp.audio.predict.reverberation import Dereverberator
from rtbf.dsp.audio.stft import Analysis
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.types import BoolArray


class Cleaner:
    """Echo goes first, so that the loudspeakers' sound takes none of the dereverberator's taps."""

    def __init__(self, setup: Setup, events: Events) -> None:
        self.echo = EchoCanceller(setup, events) if setup.array.playback else None
        self._reverberation = Dereverberator(setup) if setup.dereverberate else None
        self._parts = [part for part in (self.echo, self._reverberation) if part]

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
