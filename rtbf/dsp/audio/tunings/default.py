"""The default tuning."""

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.tunings.room import Learner
from rtbf.dsp.audio.tunings.steady import Geometric
from rtbf.dsp.audio.tunings.talkers import Learned
from rtbf.kernels.threads import Run
from rtbf.kernels.tiles import Tiled, count_tiles

_TREBLE_WAVE_M, _TREBLE_EVERY = 0.042, 4
"""Bins above 8 kHz, in air, hold little speech but most of the work, so they sit out some refreshes."""


class Auto:
    """Goes by what `learner` knows where there are talkers, and by the geometry where all sound is steady.

    It is used like the methods of `rtbf.dsp.audio.tunings.published`.
    """

    capped_bins = 0

    def __init__(self, context: Context, beam: BeamConfig, learner: Learner) -> None:
        self.beam, self._learner = beam, learner
        self._learned, self._geometric = Learned(context, beam, learner), Geometric(context, beam, learner)
        self._current: Learned | Geometric = self._geometric
        self._n_low_tiles = count_tiles(context.bins.bins_down_to(_TREBLE_WAVE_M))
        self._n_refreshes = 0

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
        chosen = self._geometric if steady else self._learned
        if chosen is not self._current:
            self._current, self._n_refreshes = chosen, 0
        chosen.refresh(run, self._n_low_tiles if self._n_refreshes % _TREBLE_EVERY else None)
        self._n_refreshes += 1
