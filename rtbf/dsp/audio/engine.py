"""The audio engine: one STFT, one sample covariance and one scene, shared by any number of beams."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from rtbf.dsp.audio.beam import Beam, needs_scene
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.covariance import Covariance
from rtbf.dsp.audio.predict.cleaner import Cleaner
from rtbf.dsp.audio.stft import Analysis, Synthesis
from rtbf.dsp.beam import BeamReport, carried_aim
from rtbf.dsp.cast import Cast
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.kernels.threads import Run, run_in_turn
from rtbf.kernels.tiles import from_tiles, get, to_matrix
from rtbf.scene.roster import Roster
from rtbf.scene.wideband.scene import Scene
from rtbf.types import BoolArray, ComplexArray, IntArray, Samples

_LEAST_WORK_A_BEAM = 1_000_000
"""With fewer multiply-adds than this, beams on several threads mostly wait for each other."""


class AudioEngine:
    """See `rtbf.dsp.engine.Engine`."""

    def __init__(self, setup: Setup, events: Events, run: Run, roster: Roster, cast: Cast) -> None:
        self._roster, self._cast = roster, cast
        self.refresh_every = 1
        self._cleaner = Cleaner(setup, events) if setup.dereverberate or setup.array.playback else None
        self.echo = self._cleaner.echo if self._cleaner else None
        """Is to be given the playback channels of each hop, before `process`."""
        self._run = run
        n_sensors = setup.array.n_sensors
        self._threads_pay = setup.threads > 1 and setup.n_bins * n_sensors**3 >= _LEAST_WORK_A_BEAM
        analysis = Analysis(setup.frame_samples, n_sensors)
        self._context = Context(setup, events, np.ones(n_sensors, bool), analysis, Covariance(setup))
        self._scene: Scene | None = None
        self._beams: list[Beam] = []
        self._synthesis = Synthesis(setup.frame_samples, setup.hop_samples, 0)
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
        context, scene = self._context, self._scene
        analysis = context.analysis
        analysis.push(hop)
        self._n_spoilt = context.setup.frame_samples if n_usable < len(hop) else self._n_spoilt - len(hop)
        learn = learn and self._n_spoilt <= 0
        self._n_hops += 1
        if self._cleaner:
            self._cleaner.clean(analysis, learn)
        is_heard = self._n_hops % context.stride == 0
        if learn and (is_heard or self._samples_every_hop):
            context.covariance.update(analysis.snapshots, 1 if self._samples_every_hop else context.stride)
        if scene and is_heard:
            self._hear(scene, learn)
        self._refresh(self._n_hops if learn else None)
        for i, beam in enumerate(self._beams):
            self._synthesis.weigh(i, analysis.snapshots, beam.method.weights, beam.gain)
        self._synthesis.push(out)

    def restart_framing(self) -> None:
        self._context.analysis.restart()
        self._synthesis.tails[...] = 0
        if self._cleaner:
            self._cleaner.restart()
        self._n_spoilt = self._context.setup.frame_samples

    def reset(self) -> None:
        self._context.covariance.reset()
        self._rebuild(self._context, "nothing")
        if self._cleaner:
            self._cleaner.forget()

    def configure(self, setup: Setup, steered: str | None = None) -> None:
        self._rebuild(replace(self._context, setup=setup), "all", steered)
        self._context.covariance.configure(setup)

    def set_active(self, active: BoolArray) -> None:
        old = self._context
        # Nothing is known of how a sensor that returns relates to the others.
        returned = bool(np.any(active & ~old.active))
        if returned:
            old.covariance.reset()
        else:
            old.covariance.keep_only(active)
        self._rebuild(replace(old, active=active), "places" if returned else "all")
        self._n_spoilt = old.setup.frame_samples
        if self._cleaner:
            self._cleaner.set_active(active)

    def reports(self) -> list[BeamReport]:
        return [beam.report() for beam in self._beams]

    def covariances(self, bins: IntArray) -> ComplexArray:
        return np.stack([to_matrix(get(self._context.covariance.matrix, k)) for k in bins])

    def _refresh(self, n_hops: int | None) -> None:
        """Threads take a beam each; a single beam spreads its own bins over them."""
        if self._threads_pay and len(self._beams) > 1:
            if self._scene:
                self._scene.judge()
            self._run(
                [partial(beam.refresh, n_hops, self.refresh_every, run_in_turn) for beam in self._beams]
            )
        else:
            for beam in self._beams:
                beam.refresh(n_hops, self.refresh_every, self._run)

    def _hear(self, scene: Scene, learn: bool) -> None:
        analysis = self._context.analysis
        if not learn:
            scene.overhear(analysis.spectrum, analysis.snapshots)
            # Locks run out even while nothing is learned.
            self._roster.now_s += scene.bins.hop_s
        elif not scene.listen(
            analysis.spectrum, analysis.snapshots, bool(self.echo and self.echo.remains.only_echo)
        ):
            return
        self._give_out_sources()

    def _give_out_sources(self) -> None:
        self._cast.update(self._context.setup.beams)
        for beam in self._beams:
            beam.take_sources()

    def _rebuild(
        self, context: Context, inherit: Literal["nothing", "places", "all"], steered: str | None = None
    ) -> None:
        """Replace the scene and the beams where they have changed, or raise and change nothing."""
        setup, old = context.setup, self._context
        same_array = (
            inherit == "all" and context.active is old.active and setup.array.same_as(old.setup.array)
        )
        scene = self._scene_for(context, same_array)
        previous = {beam.config.name: beam for beam in self._beams}
        beams = []
        for config in setup.beams:
            was = None if inherit == "nothing" or config.name == steered else previous.get(config.name)
            pointed = carried_aim(config, was.config, was.pointed) if was else config
            same = was and same_array and was.config == config and (scene is self._scene or not was.aim)
            beams.append(was if was and same else Beam(context, scene, self._cast, config, pointed))

        if scene and self._scene and scene is not self._scene and inherit != "nothing":
            scene.take_over(self._scene, models=inherit == "all")
        elif scene is not self._scene:
            self._roster.clear()
        if scene:
            # Under water and in a very live room, every frame is needed.
            scene.may_settle = setup.array.in_air and not setup.dereverberate
            scene.memory_s = setup.memory_samples / (setup.sample_rate_hz or 1.0)
        synthesis = Synthesis(setup.frame_samples, setup.hop_samples, len(beams))
        for beam, tail in zip(beams, synthesis.tails, strict=True):
            if was := previous.get(beam.config.name):
                tail[...] = self._synthesis.tails[self._beams.index(was)]
                if was.config.target != beam.config.target:
                    self._cast.sources.pop(beam.config.name, None)
        self._context, self._scene, self._beams, self._synthesis = context, scene, beams, synthesis
        # The default tuning does not use the sample covariance, and a picture of it needs fewer frames.
        self._samples_every_hop = setup.window == "sliding" or not all(config.auto for config in setup.beams)
        self._give_out_sources()

    def _scene_for(self, context: Context, same_array: bool) -> Scene | None:
        """Sensors that lie in one place give no direction, and so no scene."""
        setup = context.setup
        if (
            not any(map(needs_scene, setup.beams))
            or not np.ptp(setup.array.positions_m[context.active], 0).any()
        ):
            return None
        return (
            self._scene if self._scene and same_array else Scene(context.bins, self._roster, context.events)
        )
