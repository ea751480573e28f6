"""The default tuning."""

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.geometric import Geometric
from rtbf.dsp.audio.learned import Learned
from rtbf.dsp.audio.learner import Learner
from rtbf.dsp.audio.methods import DelayAndSum
from rtbf.dsp.engine import Run


class Auto(DelayAndSum):
    """Goes by what `learner` knows where there are talkers, and by the geometry where all sound is steady."""

    def __init__(self, context: Context, beam: BeamConfig, learner: Learner) -> None:
        self._learner = learner
        self._learned, self._geometric = Learned(context, beam, learner), Geometric(context, beam, learner)
        self._current: DelayAndSum = self._geometric
        self.context, self.beam, self.weights = context, beam, self._current.weights

    @property
    def gap_db(self) -> float | None:
        return self._current.gap_db

    def steer(self, beam: BeamConfig) -> None:
        self.beam = beam

    def refresh(self, run: Run) -> None:
        self._current = current = self._geometric if self._learner.steadiness.steady else self._learned
        if current is self._geometric and current.beam is not self.beam:
            current.steer(self.beam)
        current.refresh(run)
        self.weights = current.weights
