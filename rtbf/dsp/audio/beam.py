"""One beam: what it learns, where it points, its weights and its output."""

import math
from collections.abc import Callable

import numpy as np

from rtbf.array.model import direction
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.stft import Synthesis
from rtbf.dsp.audio.tunings.default import Auto
from rtbf.dsp.audio.tunings.published import ClosedForm, DelayAndSum, Paper
from rtbf.dsp.audio.tunings.room import Learner
from rtbf.dsp.beam import BeamReport, report
from rtbf.kernels.threads import Run
from rtbf.kernels.tiles import REAL, count_tiles, zeros
from rtbf.scene.tracker import Tracker
from rtbf.scene.wideband.directions import half_width_deg
from rtbf.scene.wideband.sector import Sector
from rtbf.scene.wideband.steered import SteeredPower
from rtbf.types import Samples

_METHODS = {"delay-and-sum": DelayAndSum, "closed-form": ClosedForm, "mvdr": Paper, "inner-socp": Paper}
_SETTLING_STEPS = 8
_RESPONSE_S, _DEAD_BAND_DEG = 0.12, 1.5
_FADE_DEG = 4.0
"""What was learned of the target fades by a factor of e for each turn of this size."""


class Beam:
    """Building one changes nothing else, so that a new configuration can still be refused."""

    def __init__(
        self,
        context: Context,
        config: BeamConfig,
        aim: BeamConfig,
        map_at: Callable[[float | None], SteeredPower],
    ) -> None:
        """`aim` is `config` as tracking has left it. `map_at` returns the shared map for a range."""
        setup = context.setup
        self.config, self._context = config, context
        self.sector: Sector | None = None
        self.learner: Learner | None = None
        self._tracker = Tracker(_DEAD_BAND_DEG)
        # One place gives no direction, and its best beam is the plain mean.
        has_extent = np.ptp(setup.array.positions_m[context.active], axis=0).any()
        if has_extent and (config.auto or config.post_filter or config.track):
            self.sector = Sector(setup.n_bins, map_at(config.range_m), aim)
            if config.auto or config.post_filter:
                self.learner = Learner(context, self.sector)
        self.method: DelayAndSum | Auto
        if not config.auto:
            self.method = _METHODS[config.method](context, aim)
        else:
            self.method = Auto(context, aim, self.learner) if self.learner else DelayAndSum(context, aim)
        self.synthesis = Synthesis(setup.frame_samples, setup.hop_samples)
        self._gain = zeros(count_tiles(setup.n_bins), dtype=REAL) + 1
        self._unsettled = True

    def inherit(self, previous: "Beam") -> None:
        """Take over what `previous` has learned, if it points at the same talker."""
        old, new = previous.method.beam, self.method.beam
        turn_deg = _turn_deg(old, new)
        if self.learner and previous.learner and turn_deg < min(half_width_deg(old), half_width_deg(new)):
            self.learner.take_over(previous.learner)
            self.learner.fade_target(math.exp(-turn_deg / _FADE_DEG))

    def process(self, out: Samples, column: int, learn: bool, refresh: bool, run: Run) -> None:
        """Turn the latest frame into a hop of ``out[:, column]``. The shared maps have been updated."""
        if self.sector and (learn or self.config.post_filter):
            self.sector.update()
            if self.learner:
                self.learner.update(learn)
                if self.config.post_filter:
                    self.learner.post_filter(self._gain)
            if learn and self.config.track and self.sector.presence:
                self._follow(self.sector)
        if refresh:
            self.method.refresh(run)
        elif self._unsettled and self._context.covariance.n_frames:
            # A new beam that is frozen gets no later chance to converge.
            for _ in range(_SETTLING_STEPS):
                self.method.refresh(run)
        self._unsettled = False
        self.synthesis.push(self._context.analysis.snapshots, self.method.weights, self._gain, out, column)

    def _follow(self, sector: Sector) -> None:
        offset_deg, trust = sector.sighting()
        aim = self._tracker.follow(
            sector.aim, offset_deg, trust * (1 - self._context.bins.decay(_RESPONSE_S))
        )
        if aim is not sector.aim:
            if self.learner:
                self.learner.fade_target(math.exp(-_turn_deg(sector.aim, aim) / _FADE_DEG))
            sector.steer(aim)
            self.method.steer(aim)

    def report(self) -> BeamReport:
        return report(self.method.beam, self.method.gap_db, self.method.capped_bins)


def _turn_deg(old: BeamConfig, new: BeamConfig) -> float:
    cosine = direction(old.azimuth_deg, old.elevation_deg) @ direction(new.azimuth_deg, new.elevation_deg)
    return math.degrees(np.arccos(np.clip(cosine, -1, 1)))
