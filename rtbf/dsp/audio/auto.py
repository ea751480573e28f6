"""The default tuning."""

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.geometric import Geometric
from rtbf.dsp.audio.learned import Learned
from rtbf.dsp.audio.learner import Learner
from rtbf.dsp.engine import Run
from rtbf.solvers.bins_layout import Tiled


class Auto:
    """Goes by what `learner` knows where there are talkers, and by the geometry where all sound is steady.

    It is used like the methods of `rtbf.dsp.audio.methods`.
    """

    capped_bins = 0

    def __init__(self, context: Context, beam: BeamConfig, learner: Learner) -> None:
        self.beam, self._learner = beam, learner
        self._learned, self._geometric = Learned(context, beam, learner), Geometric(context, beam, learner)
        self._current: Learned | Geometric = self._geometric

    @property
    def weights(self) -> Tiled:
        return self._current.weights

    @property
    def gap_db(self) -> float | None:
        return self._current.gap_db

    def steer(self, beam: BeamConfig) -> None:
        self.beam = beam

    def refresh(self, run: Run) -> None:
        steady = self._learner.steadiness.steady
        # Steering is slow, and only the geometric beam depends on it.
        if steady and self._geometric.beam is not self.beam:
            self._geometric.steer(self.beam)
        self._current = self._geometric if steady else self._learned
        self._current.refresh(run)
