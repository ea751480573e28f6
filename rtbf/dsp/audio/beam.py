"""One beam: its sources, its weights and its post-filter."""

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.aim import Aim
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.tunings.default import Auto
from rtbf.dsp.audio.tunings.published import ClosedForm, DelayAndSum, Paper
from rtbf.dsp.beam import BeamReport, TargetState, report
from rtbf.dsp.cast import Cast
from rtbf.dsp.verdict import Verdict
from rtbf.kernels.threads import Run
from rtbf.kernels.tiles import REAL, count_tiles, zeros
from rtbf.scene.wideband.scene import Scene

_METHODS = {"delay-and-sum": DelayAndSum, "closed-form": ClosedForm, "mvdr": Paper, "inner-socp": Paper}
_SETTLING_STEPS = 8
_PATIENCE_S = 2.0
"""A target must be missed for this long before the log says so."""
_POST_FILTER, _LEAST_GAIN = 1.5, 0.2


def needs_scene(config: BeamConfig) -> bool:
    return config.auto or config.post_filter or config.track


class Beam:
    """Building one changes nothing else, so that a new configuration can still be refused."""

    def __init__(
        self, context: Context, scene: Scene | None, cast: Cast, config: BeamConfig, pointed: BeamConfig
    ) -> None:
        """`pointed` is `config` as tracking has left it."""
        self.config, self._context = config, context
        self.aim = Aim(scene, cast, config, pointed) if scene and needs_scene(config) else None
        self.method: DelayAndSum
        if not config.auto:
            self.method = _METHODS[config.method](context, pointed)
        else:
            self.method = Auto(context, self.aim) if self.aim else DelayAndSum(context, pointed)
        self.gain = zeros(count_tiles(context.setup.n_bins), dtype=REAL) + 1
        """Tiled real: the post-filter's."""
        self._stride = context.stride if config.auto else 1
        self._unsettled = True
        self._verdict = (
            Verdict(scene.roster, context.events) if scene and config.target == "direction" else None
        )
        self._state: TargetState = None
        self._state_since_s = 0.0

    @property
    def pointed(self) -> BeamConfig:
        return self.aim.pointed if self.aim else self.method.beam

    def take_sources(self) -> None:
        """Call after the scene and the cast have changed."""
        if self.aim:
            before = self.aim.pointed
            self.aim.update()
            if self.aim.pointed is not before:
                self.method.steer(self.aim.pointed)
            if self._verdict:
                self._tell(self.aim, self._verdict)

    def refresh(self, n_hops: int | None, every: int, run: Run) -> None:
        """Bring the weights and `gain` up to date with the latest frame.

        `n_hops` counts the frames, and is None if this one is not learned from. Of those that could refresh
        the weights, one in `every` does.
        """
        if n_hops is not None and n_hops % (self._stride * every) == 0:
            self.method.refresh(run)
        elif self._unsettled and self._context.covariance.n_frames:
            # A new beam that is frozen gets no later chance to converge.
            for _ in range(_SETTLING_STEPS):
                self.method.refresh(run)
        self._unsettled = False
        if self.config.post_filter and self.aim:
            self._post_filter(self.aim)

    def report(self) -> BeamReport:
        aim, shown = self.aim, self.pointed
        if (
            aim
            and self.config.auto
            and not self.config.given("elevation_deg")
            and len(aim.scene.view.axes) > 1
        ):
            shown = shown.model_copy(update={"elevation_deg": aim.located().elevation_deg})
        return report(shown, self.method.gap_db, self.method.capped_bins, aim.state if aim else None)

    def _tell(self, aim: Aim, verdict: Verdict) -> None:
        state, now_s = aim.state, aim.scene.roster.now_s
        if state != self._state:
            self._state, self._state_since_s = state, now_s
        if state == "found" or now_s - self._state_since_s > _PATIENCE_S * aim.scene.bins.tempo:
            verdict.say(aim.pointed, state, aim.source.source if aim.source else None)

    def _post_filter(self, aim: Aim) -> None:
        """Turn down what is surely not the target's; with no target, what is surely another source's."""
        mixture = aim.scene.mixture
        aim.scene.judge()
        if aim.own:
            foreign = mixture.foreign[mixture.sounding(aim.own_slots)].min(axis=0, initial=1.0)
        else:
            foreign = mixture.shares[mixture.sounding(aim.other_slots)].max(axis=0, initial=0.0)
        np.maximum(1 - _POST_FILTER * foreign, _LEAST_GAIN, out=self.gain)
