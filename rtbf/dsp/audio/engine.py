"""The audio engine: one STFT and one sample covariance, shared by any number of beams."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from rtbf.dsp.audio.beam import Beam
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.covariance import Covariance
from rtbf.dsp.audio.predict.cleaner import Cleaner
from rtbf.dsp.audio.stft import Analysis
from rtbf.dsp.beam import BeamReport, carried_aim
from rtbf.dsp.cast import Cast
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.kernels.threads import Run, run_in_turn
from rtbf.kernels.tiles import from_tiles, get, to_matrix
from rtbf.scene.roster import Roster
from rtbf.scene.wideband.steered import SteeredPower
from rtbf.types import BoolArray, ComplexArray, IntArray, Samples

_LEAST_WORK_A_BEAM = 1_000_000
"""With fewer multiply-adds than this, beams on several threads mostly wait for each other."""


class AudioEngine:
    """See `rtbf.dsp.engine.Engine`."""

    def __init__(self, setup: Setup, events: Events, run: Run, roster: Roster, cast: Cast) -> None:
        self._roster, self._cast = roster, cast
        self.refresh_every = 1
        self.cleaner: Cleaner | None = None
        self._run = run
        n_sensors = setup.array.n_sensors
        self._run_beams = run if setup.n_bins * n_sensors**3 >= _LEAST_WORK_A_BEAM else run_in_turn
        analysis = Analysis(setup.frame_samples, n_sensors)
        self._context = Context(setup, events, np.ones(n_sensors, bool), analysis, Covariance(setup))
        self._beams: list[Beam] = []
        self._maps: dict[float | None, SteeredPower] = {}
        self._rebuild(self._context, "nothing")
        self._n_hops = 0
        self._n_spoilt = setup.frame_samples
        """How many more samples must pass before a frame holds only sound ones."""

    @property
    def weights(self) -> ComplexArray:
        return np.stack(
            [from_tiles(beam.method.weights)[: self._context.setup.n_bins] for beam in self._beams]
        )

    def process(self, hop: Samples, out: Samples, n_usable: int, learn: bool) -> None:
        context = self._context
        context.analysis.push(hop)
        self._n_spoilt = context.setup.frame_samples if n_usable < len(hop) else self._n_spoilt - len(hop)
        learn = learn and self._n_spoilt <= 0
        if self.cleaner:
            self.cleaner.clean(context.analysis, learn)
        refresh = learn and self._n_hops % self.refresh_every == 0
        self._n_hops += 1
        if learn:
            context.covariance.update(context.analysis.snapshots)
        if learn or self._post_filters:
            for steered in self._maps.values():
                steered.update(context.analysis.spectrum, context.analysis.snapshots)
        if len(self._beams) == 1:
            self._beams[0].process(out, 0, learn, refresh, self._run)
        else:
            beams = enumerate(self._beams)
            self._run_beams([partial(beam.process, out, i, learn, refresh, run_in_turn) for i, beam in beams])

    def restart_framing(self) -> None:
        self._context.analysis.restart()
        for beam in self._beams:
            beam.synthesis.restart()
        self._n_spoilt = self._context.setup.frame_samples

    def reset(self) -> None:
        self._context.covariance.reset()
        self._rebuild(self._context, "nothing")

    def configure(self, setup: Setup, steered: str | None = None) -> None:
        old = self._context
        same_array = setup.array.same_as(old.setup.array)
        unchanged = {
            beam.config.name: beam for beam in self._beams if same_array and beam.config in setup.beams
        }
        self._rebuild(replace(old, setup=setup), "all", unchanged, same_array, steered)
        self._context.covariance.configure(setup)
        for beam in self._beams:
            if beam.learner:
                beam.learner.configure(setup)

    def set_active(self, active: BoolArray) -> None:
        old = self._context
        # Nothing is known of how a sensor that returns relates to the others.
        returned = bool(np.any(active & ~old.active))
        if returned:
            old.covariance.reset()
        else:
            old.covariance.keep_only(active)
        self._rebuild(replace(old, active=active), "aim" if returned else "all")
        self._n_spoilt = old.setup.frame_samples

    def _rebuild(
        self,
        context: Context,
        inherit: Literal["nothing", "aim", "all"],
        kept: dict[str, Beam] | None = None,
        same_maps: bool = False,
        steered: str | None = None,
    ) -> None:
        """Replace every beam but those `kept`, or raise and change nothing."""
        maps = dict(self._maps) if same_maps else {}

        def map_at(range_m: float | None) -> SteeredPower:
            if range_m not in maps:
                maps[range_m] = SteeredPower(context.bins, range_m)
            return maps[range_m]

        previous = {beam.config.name: beam for beam in self._beams}
        beams = []
        for config in context.setup.beams:
            old = None if inherit == "nothing" or config.name == steered else previous.get(config.name)
            aim = carried_aim(config, old.config, old.method.beam) if old else config
            same = (kept or {}).get(config.name)
            beams.append(same if same and same.method.beam == aim else Beam(context, config, aim, map_at))
        for beam in beams:
            old = previous.get(beam.config.name)
            if old and old is not beam:
                beam.synthesis = old.synthesis
                if inherit == "all":
                    beam.inherit(old)
        self._context, self._beams = context, beams
        self._maps = {beam.config.range_m: beam.sector.map for beam in beams if beam.sector}
        self._post_filters = any(config.post_filter for config in context.setup.beams)

    def reports(self) -> list[BeamReport]:
        return [beam.report() for beam in self._beams]

    def covariances(self, bins: IntArray) -> ComplexArray:
        return np.stack([to_matrix(get(self._context.covariance.matrix, k)) for k in bins])
