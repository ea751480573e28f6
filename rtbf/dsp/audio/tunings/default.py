"""The default tuning."""

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.aim import Aim
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.problem import Problem
from rtbf.dsp.audio.tunings.published import DelayAndSum
from rtbf.dsp.audio.tunings.steady import Geometric
from rtbf.dsp.audio.tunings.talkers import Learned
from rtbf.kernels.threads import Run
from rtbf.kernels.tiles import count_tiles, to_tiles, triangle_size, zeros
from rtbf.scene.wideband.scene import Known

_TREBLE_WAVE_M = 0.042
"""Bins above 8 kHz, in air, hold little speech but most of the work, so they step only on a new problem.
While the finder rests, nor do those above the band of speech."""
_POSE_S = 0.064, 0.256, 0.512
"""How often the problem is posed: while the scene changes, once it has settled, and in a pause."""
_SOUNDING = 0.13
"""A source that is less present than this needs no step but on a new problem."""


class Auto(DelayAndSum):
    """Goes by what the scene has learned where the beam's source is a talker, and else by the geometry."""

    def __init__(self, context: Context, aim: Aim) -> None:
        super().__init__(context, aim.pointed)
        covariance = zeros(len(self.weights), triangle_size(len(context.active)))
        self._aim, self._problem = aim, Problem(context, aim.pointed, covariance)
        self._problem.weights[...] = self.weights
        self.learned = Learned(context, aim, self._problem)
        self.geometric = Geometric(context, aim, self._problem)
        self._posed_for: tuple[Learned | Geometric, list[Known]] | None = None
        self._pose_every, self._n_refreshes = [context.bins.hops_in(time_s) for time_s in _POSE_S], 0
        self._n_low_tiles = count_tiles(context.bins.bins_down_to(_TREBLE_WAVE_M))
        if aim.pointed.target != "direction":
            self._idle()

    def steer(self, beam: BeamConfig) -> None:
        # The steering vectors are slow to make, and once adapted only a missing reference needs them.
        if self._adapted and self.context.anchor == self.context.setup.array.reference:
            self.beam = beam
        else:
            super().steer(beam)

    def refresh(self, run: Run) -> None:
        aim, problem, scene = self._aim, self._problem, self._aim.scene
        if aim.is_idle:
            if self._posed_for:
                self._idle()
            return
        talks = aim.source and aim.source.restless
        tuning = self.learned if talks else self.geometric
        if afresh := self._posed_for != (tuning, aim.own):
            self._posed_for = tuning, aim.own
            self.steer(aim.pointed if self.beam.target == "direction" else aim.located())
        sounds = bool(aim.source and scene.models.presence[aim.source.slot] > _SOUNDING)
        pace = 0 if not scene.is_settled else 2 if talks and not sounds else 1
        posing = afresh or self._n_refreshes >= self._pose_every[pace]
        self._n_refreshes = 1 if posing else self._n_refreshes + 1
        if posing:
            tuning.pose(afresh)
        if afresh:
            problem.weights[...] = problem.restart
        n_quick = scene.cues.n_speech_tiles if scene.finder.rested else self._n_low_tiles
        if talks and sounds:
            self.learned.update(n_quick)
        elif not posing:
            return
        n_tiles = None if posing else n_quick
        problem.step(run, n_tiles)
        self._apply(problem, tuning.target[:n_tiles], None if talks else self.geometric.lift)

    def _idle(self) -> None:
        """With no source, a distinct beam is silent. An active one is a microphone, and misses no word."""
        passed = (np.arange(len(self.context.active)) == self.context.anchor) * (self.beam.target == "active")
        self.weights[...] = to_tiles(passed[None])
        self._posed_for = None
