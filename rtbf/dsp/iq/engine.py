"""The IQ engine. For each frame: the covariance, the scene, each beam's problem and step, and the output."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.beam import BeamReport, carried_aim
from rtbf.dsp.cast import Cast
from rtbf.dsp.iq.beam import Beam
from rtbf.dsp.iq.memory import Memory
from rtbf.dsp.iq.products import form_beams
from rtbf.dsp.iq.subbands import FilterBank
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.kernels.threads import Run
from rtbf.scene.narrowband.census import Census
from rtbf.scene.narrowband.watcher import Watcher
from rtbf.scene.roster import Roster
from rtbf.types import BoolArray, ComplexArray, IntArray, Samples

_ASSUMED_RATE_HZ = 1e6
"""Paces looks, the roster and constrained beams where the sample rate is unknown."""
_TICK_S = 0.05
_FEWEST_SENSORS_FOR_THREADS = 64
"""With fewer, a beam's step takes less time than waking a thread for it."""


@dataclass(frozen=True)
class _Plan:
    """All that depends on which sensors are in use."""

    watcher: Watcher
    beams: list[Beam]


class IqEngine:
    """See `rtbf.dsp.engine.Engine`."""

    def __init__(self, setup: Setup, events: Events, run: Run, roster: Roster, cast: Cast) -> None:
        self.refresh_every = 1
        self._setup, self._events, self._run = setup, events, run
        self._census, self._cast = Census(roster, setup.subbands), cast
        n_sensors = setup.array.n_sensors
        self._bank = (
            FilterBank(setup.subbands, n_sensors, setup.frame_samples) if setup.subbands > 1 else None
        )
        self._memory = Memory(setup, events, run)
        self._active = self._memory_covers = np.ones(n_sensors, bool)
        self._weights = self._applied = np.zeros((0, setup.subbands, n_sensors), complex)
        self._n_frames_waiting = self._n_snapshots_waiting = 0
        self._unticked_s = 0.0
        sensors = Sensors(setup.array, setup.bin_frequencies_hz, np.arange(n_sensors))
        self._plan = _Plan(Watcher(sensors, self._census, events), [])
        self.configure(setup)
        self._applied[:] = self._weights

    @property
    def weights(self) -> ComplexArray:
        return self._applied.copy()

    def process(self, hop: Samples, out: Samples, n_usable: int, learn: bool) -> None:
        if self._bank:
            spectra, usable = self._bank.split(hop, n_usable)
            if learn and usable.size:
                usable.setflags(write=False)
                self._learn(usable)
            self._applied[:] = self._weights
            self._bank.join(spectra, self._weights, out)
        else:
            if learn and n_usable:
                self._learn(hop[None] if n_usable == len(hop) else hop[None, :n_usable])
            form_beams(hop, self._applied_rows, self._weight_rows, out)
            if (scene := self._plan.watcher.scenes[0]) and scene.offset is not None:
                out -= np.array([beam.offset for beam in self._plan.beams], np.complex64) * hop[:1].any()
        self._unticked_s += len(hop) / self._rate_hz
        if self._unticked_s >= _TICK_S:
            self._tick()

    def restart_framing(self) -> None:
        if self._bank:
            self._bank.restart()

    def reset(self) -> None:
        self._forget()
        self._census.clear()
        self._replan(keep_aim=False)

    def configure(self, setup: Setup, steered: str | None = None) -> None:
        watcher, old = self._plan.watcher, self._plan.watcher.sensors
        if not (
            np.array_equal(setup.bin_frequencies_hz, old.frequencies_hz) and setup.array.same_as(old.array)
        ):
            watcher = Watcher(
                Sensors(setup.array, setup.bin_frequencies_hz, old.used), self._census, self._events
            )
        plan = self._make_plan(watcher, setup.beams, steered)
        for beam in plan.beams:
            if beam not in self._plan.beams:
                beam.check_constraints()
        self._keep_aims(plan, steered)

        # A new beam fades in from silence, and any other from what it was.
        names = [beam.config.name for beam in self._plan.beams]
        applied, silence = (
            dict(zip(names, self._applied, strict=True)),
            np.zeros(self._applied.shape[1:], complex),
        )
        self._applied = np.array([applied.get(beam.name, silence) for beam in setup.beams])
        if self._bank:
            self._bank.keep_beams(names, [beam.name for beam in setup.beams])
        for beam in filter(self._is_recast, plan.beams):
            self._cast.sources.pop(beam.config.name, None)
        before, self._setup = self._setup, setup
        self._rate_hz = setup.sample_rate_hz or _ASSUMED_RATE_HZ
        if before.window == setup.window == "exponential":
            self._memory.resize(setup)
        elif (before.window, before.memory_samples) != (setup.window, setup.memory_samples):
            self._forget()
        self._adopt(plan)

    def set_active(self, active: BoolArray) -> None:
        self._active = active
        self._replan(keep_aim=True)

    def reports(self) -> list[BeamReport]:
        return [beam.report() for beam in self._plan.beams]

    def covariances(self, bins: IntArray) -> ComplexArray:
        return self._memory.covariances[bins]

    def _learn(self, bands: Samples) -> None:
        if self._memory_covers is not self._active:
            # A sensor that returns has a hole in its rows of the covariance.
            if np.any(self._active & ~self._memory_covers):
                self._forget()
                self._replan(keep_aim=True)
            self._memory_covers = self._active
        if self._memory.add(bands, self._watches):
            self._n_frames_waiting += 1
            self._n_snapshots_waiting += bands.shape[1]
            if self._n_frames_waiting >= self.refresh_every:
                self._refresh(self._plan.beams, self._n_snapshots_waiting)
                self._n_frames_waiting = self._n_snapshots_waiting = 0

    def _refresh(self, beams: list[Beam], n_new: int) -> None:
        watcher = self._plan.watcher
        covariances = watcher.sensors.select(self._memory.covariances)
        elapsed_s = n_new * len(covariances) / self._rate_hz
        if self._watches:
            if (n_new or not watcher.n_looks) and watcher.update(covariances, self._memory, n_new, elapsed_s):
                self._tick()
            for beam in beams:
                beam.read_scenes()
        if self._setup.threads > 1 and covariances.shape[1] >= _FEWEST_SENSORS_FOR_THREADS:
            self._run([partial(beam.refresh, covariances, elapsed_s) for beam in beams])
        else:
            for beam in beams:
                beam.refresh(covariances, elapsed_s)

    def _tick(self) -> None:
        self._census.tick(self._unticked_s)
        self._cast.update(self._setup.beams)
        self._unticked_s = 0.0

    def _forget(self) -> None:
        self._memory = Memory(self._setup, self._events, self._run)
        self._memory_covers = self._active

    def _replan(self, keep_aim: bool) -> None:
        """Build every beam anew, for the sensors that are sound and that the covariance covers."""
        used = self._active & self._memory_covers
        sensors = replace(
            self._plan.watcher.sensors, used=np.flatnonzero(used if used.any() else self._active)
        )
        plan = self._make_plan(Watcher(sensors, self._census, self._events), self._setup.beams)
        if keep_aim:
            self._keep_aims(plan)
        self._adopt(plan)

    def _keep_aims(self, plan: _Plan, steered: str | None = None) -> None:
        """Point each beam to where tracking had taken it, but the one that is `steered`."""
        previous = {beam.config.name: beam for beam in self._plan.beams}
        for beam in plan.beams:
            old = None if beam.config.name == steered else previous.get(beam.config.name)
            if (aim := carried_aim(beam.config, old.config, old.aim) if old else beam.config) != beam.aim:
                beam.point(aim)

    def _is_recast(self, beam: Beam) -> bool:
        """Tell whether a beam must give up the source of its namesake."""
        if beam.config.target == "direction":
            return beam not in self._plan.beams
        return all(
            (old.name, old.target) != (beam.config.name, beam.config.target) for old in self._setup.beams
        )

    def _make_plan(
        self, watcher: Watcher, configs: tuple[BeamConfig, ...], steered: str | None = None
    ) -> _Plan:
        """Return a plan that keeps every beam that need not change."""
        old = self._plan.beams if watcher is self._plan.watcher else []
        # A file may have changed under the same name, and tracking starts anew for a beam that is steered.
        old = [
            b for b in old if not (b.config.covariance_file or (b.config.track and b.config.name == steered))
        ]
        kept = [next((beam for beam in old if beam.config == config), None) for config in configs]
        beams = zip(kept, configs, strict=True)
        return _Plan(
            watcher, [beam or Beam(config, watcher, self._cast, self._events) for beam, config in beams]
        )

    def _adopt(self, plan: _Plan) -> None:
        self._watches = any(beam.search for beam in plan.beams)
        if plan.watcher is not self._plan.watcher or not self._watches:
            plan.watcher.forget()
        self._plan = plan
        plan.watcher.serve(self._setup.beams)
        self._tick()
        self._weights = np.array([beam.weights for beam in plan.beams])
        self._applied_rows, self._weight_rows = self._applied[:, 0], self._weights[:, 0]
        for beam, rows in zip(plan.beams, self._weights, strict=True):
            beam.weights = rows
        new = [beam for beam in plan.beams if not beam.adapted]
        for beam in new:
            beam.start()
        # A new beam need not wait for more input, which it would not get while adaptation is frozen.
        if new and plan.watcher.sensors.select(self._memory.covariances).any():
            self._refresh(new, 0)
