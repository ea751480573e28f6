"""The narrowband engine: one covariance, one problem for each beam."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.beam import BeamReport, carried_aim
from rtbf.dsp.cast import Cast
from rtbf.dsp.iq.beam import Beam, needs_scene
from rtbf.dsp.iq.covariance import ExponentialWindow, make_window
from rtbf.dsp.iq.products import form_beams
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.kernels.threads import Run
from rtbf.scene.narrowband.watcher import Watcher
from rtbf.scene.roster import Roster
from rtbf.types import BoolArray, ComplexArray, IntArray, Samples

_ASSUMED_RATE_HZ = 1e6
"""Paces scene fits and constrained beams where the sample rate is unknown."""
_FEWEST_SENSORS_FOR_THREADS = 64
"""With fewer, a beam's step takes less time than waking a thread for it."""

_Outlook: TypeAlias = tuple[float, float | None, bool]
"""Beams with the same elevation, range and `track` share a fitted scene."""


@dataclass(frozen=True)
class _Plan:
    """All that depends on which sensors are in use."""

    sensors: Sensors
    watchers: dict[_Outlook, Watcher]
    beams: list[Beam]


class IqEngine:
    """See `rtbf.dsp.engine.Engine`."""

    def __init__(self, setup: Setup, events: Events, run: Run, roster: Roster, cast: Cast) -> None:
        self._roster, self._cast = roster, cast
        self.refresh_every = 1
        self._setup, self._events, self._run = setup, events, run
        n_sensors = setup.array.n_sensors
        self._window = make_window(setup, events, run)
        self._active = np.ones(n_sensors, bool)
        self._weights = self._applied = np.zeros((0, n_sensors), complex)
        self._n_frames_waiting = self._n_samples_waiting = 0
        self._plan = _Plan(Sensors(setup.array, setup.carrier_hz, np.arange(n_sensors)), {}, [])
        self._window_covers = self._active
        self.configure(setup)
        self._applied[:] = self._weights

    @property
    def weights(self) -> ComplexArray:
        return self._applied[:, None].copy()

    def process(self, hop: Samples, out: Samples, n_usable: int, learn: bool) -> None:
        if learn and n_usable:
            self._learn(hop if n_usable == len(hop) else hop[:n_usable])
        form_beams(hop, self._applied, self._weights, out)

    def restart_framing(self) -> None:
        """A frame depends on no earlier sample."""

    def reset(self) -> None:
        self._forget()
        self._replan(keep_aim=False)

    def configure(self, setup: Setup, steered: str | None = None) -> None:
        old = self._plan.sensors
        same = setup.carrier_hz == old.carrier_hz and setup.array.same_as(old.array)
        sensors = Sensors(setup.array, setup.carrier_hz, old.used)
        plan = self._make_plan(sensors, setup.beams, self._plan if same else None)
        for beam in plan.beams:
            if beam not in self._plan.beams:
                beam.check_constraints()
        self._keep_aims(plan, steered)

        # A new beam fades in from silence, and any other from what it was.
        applied = dict(zip((beam.config.name for beam in self._plan.beams), self._applied, strict=True))
        silence = np.zeros(setup.array.n_sensors, complex)
        self._applied = np.array([applied.get(beam.name, silence) for beam in setup.beams])
        before, self._setup = self._setup, setup
        if isinstance(self._window, ExponentialWindow) and setup.window == "exponential":
            self._window.memory_samples = setup.memory_samples
        elif (before.window, before.memory_samples) != (setup.window, setup.memory_samples):
            self._forget()
        self._adopt(plan)

    def set_active(self, active: BoolArray) -> None:
        self._active = active
        self._replan(keep_aim=True)

    def reports(self) -> list[BeamReport]:
        return [beam.report() for beam in self._plan.beams]

    def covariances(self, bins: IntArray) -> ComplexArray:
        return self._window.covariance[None]

    def _learn(self, samples: Samples) -> None:
        if self._window_covers is not self._active:
            # A sensor that returns has a hole in its rows of the covariance.
            if np.any(self._active & ~self._window_covers):
                self._forget()
                self._replan(keep_aim=True)
            self._window_covers = self._active
        if self._window.add(samples):
            self._n_frames_waiting += 1
            self._n_samples_waiting += len(samples)
            if self._n_frames_waiting >= self.refresh_every:
                self._refresh(self._plan.beams, self._n_samples_waiting)
                self._n_frames_waiting = self._n_samples_waiting = 0

    def _refresh(self, beams: list[Beam], n_new: int) -> None:
        plan, window = self._plan, self._window
        covariance = plan.sensors.select(window.covariance)
        elapsed_s = n_new / (self._setup.sample_rate_hz or _ASSUMED_RATE_HZ)
        n_windows = n_new / self._setup.memory_samples
        for watcher in plan.watchers.values():
            if n_new or watcher.scene is None:
                watcher.update(covariance, window.n_snapshots, n_new, elapsed_s)
        if self._setup.threads > 1 and len(covariance) >= _FEWEST_SENSORS_FOR_THREADS:
            self._run([partial(beam.refresh, covariance, elapsed_s, n_windows) for beam in beams])
        else:
            for beam in beams:
                beam.refresh(covariance, elapsed_s, n_windows)

    def _forget(self) -> None:
        self._window = make_window(self._setup, self._events, self._run)
        self._window_covers = self._active

    def _replan(self, keep_aim: bool) -> None:
        """Build every beam anew, for the sensors that are sound and that the covariance covers."""
        used = self._active & self._window_covers
        sensors = replace(self._plan.sensors, used=np.flatnonzero(used if used.any() else self._active))
        plan = self._make_plan(sensors, self._setup.beams, None)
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

    def _make_plan(self, sensors: Sensors, configs: tuple[BeamConfig, ...], old: _Plan | None) -> _Plan:
        """Return a plan that shares with `old` every beam and watcher that need not change."""
        watchers: dict[_Outlook, Watcher] = {}
        beams = []
        for config in configs:
            watcher = None
            if needs_scene(sensors, config):
                any_elevation = len(sensors.array.axes) == 1 and config.range_m is None
                outlook = 0.0 if any_elevation else config.elevation_deg, config.range_m, config.track
                watcher = watchers.get(outlook) or (old.watchers.get(outlook) if old else None)
                watchers[outlook] = watcher = watcher or Watcher(sensors, *outlook, self._events)
            same = [beam for beam in old.beams if beam.config == config] if old else []
            # A file may have changed under the same name.
            beams.append(
                same[0]
                if same and not config.covariance_file
                else Beam(sensors, config, watcher, self._events)
            )
        return _Plan(sensors, watchers, beams)

    def _adopt(self, plan: _Plan) -> None:
        self._plan = plan
        self._weights = np.array([beam.weights for beam in plan.beams])
        for beam, row in zip(plan.beams, self._weights, strict=True):
            beam.weights = row
        new = [beam for beam in plan.beams if not beam.adapted]
        for beam in new:
            beam.start()
        # A new beam need not wait for more input, which it would not get while adaptation is frozen.
        if new and plan.sensors.select(self._window.covariance).any():
            self._refresh(new, 0)
