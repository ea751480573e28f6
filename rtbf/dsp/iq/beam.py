"""One beam: its problem (14) in each band, the steps towards the solution, and the certificate."""

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.beam import BeamReport, Proof, count_failure, report
from rtbf.dsp.cast import Cast
from rtbf.dsp.iq import matrices
from rtbf.dsp.iq.search import BelowNoise, ByCast, ByDirection, Search
from rtbf.dsp.iq.steps import General, make_steps
from rtbf.dsp.iq.tracking import Tracking
from rtbf.dsp.iq.tunings.default import Fitted
from rtbf.dsp.iq.tunings.published import Plain
from rtbf.errors import SolverError
from rtbf.events import Events
from rtbf.scene.narrowband.scene import Scene
from rtbf.scene.narrowband.watcher import Watcher
from rtbf.scene.roster import Source
from rtbf.solvers.closed_form import closed_form_weights
from rtbf.types import ComplexArray

_CONSTRAINED_REFRESH_S = 0.1
_REFRESHES_A_CERTIFICATE = 64
_REFRESHES_TO_SETTLE = 8
_STEPS_TO_CONVERGE = 12
_TRAP_DB = 0.1


class Beam:
    """Until its first refresh, a beam is delay-and-sum."""

    def __init__(self, config: BeamConfig, watcher: Watcher, cast: Cast, events: Events) -> None:
        self.config = self.aim = config
        """As configured, and as tracking has left it."""
        self.adapted = False
        self._sensors = sensors = watcher.sensors
        self._watcher, self._cast, self._events = watcher, cast, events
        n_bands = len(sensors.frequencies_hz)
        self.search = self._make_search()
        """None for a beam that does not read the scene."""
        self._tracking = Tracking(sensors, watcher.census.roster) if self.search and config.track else None
        self._scenes: list[Scene | None] = [None] * n_bands
        self._n_looks, self._is_new = 0, True
        self._source: Source | None = None
        self._steps = make_steps(sensors, config)
        distances_m = sensors.array.distances_m[np.ix_(sensors.used, sensors.used)]
        # Smears every source in A over the null's width (Mailloux, Zatman).
        taper = np.sinc(np.radians(config.null_width_deg) * distances_m / sensors.wavelength_m)
        self._taper = taper if config.null_width_deg else None
        self._proof = Proof(config, events, _TRAP_DB, min(n_bands, 8))
        # A general solver's step takes milliseconds, and more with the cube of the sensors.
        constrained_s = _CONSTRAINED_REFRESH_S * n_bands * max(1.0, len(sensors) / 16) ** 3
        self._period_s = config.refresh_s or (constrained_s if config.constraint else 0.0)
        self._age_s = self._due_s = 0.0
        self._to_certificate, self._certified_band = _REFRESHES_TO_SETTLE, 0

        self.weights = np.zeros((n_bands, sensors.array.n_sensors), complex)
        """For every sensor of the array, as they are applied. Written in place."""
        self.point(config)
        self._iterate = self._tuning.target.principal.copy()

    @property
    def offset(self) -> complex:
        """What the receivers' DC offsets add to the output."""
        offset = self._tuning.offset
        return 0j if offset is None else complex(np.vdot(self.weights[0, self._sensors.used], offset))

    def point(self, aim: BeamConfig) -> None:
        """Take on `aim`, which differs from the configuration in azimuth only."""
        self.aim, self._scenes, self._n_looks = aim, [None] * len(self._scenes), 0
        if isinstance(self.search, ByDirection):
            self.search.point(aim)
        self._tuning: Plain | Fitted = (
            Fitted(self._sensors, aim, self._watcher.flags)
            if self.search and aim.auto
            else Plain(self._sensors, aim, self._events)
        )
        if (self.adapted and aim.method != "delay-and-sum") or aim.target == "distinct":
            return
        if aim.covariance_file or aim.target != "direction":
            self._apply(self._tuning.target.principal)
        else:
            look = self._sensors.look(aim)
            self.weights[:, self._sensors.used] = look / np.vecdot(look, look).real[:, None]

    def check_constraints(self) -> None:
        """Raise `ConfigError` if some pattern constraints cannot be met."""
        if isinstance(self._steps, General):
            self._steps.check_constraints(self._tuning.target, self._tuning.eta)

    def start(self) -> None:
        """Meet the pattern constraints, if any, from the first sample on."""
        if self.config.constraint:
            self._solve(1)

    def read_scenes(self) -> None:
        """Pose the problem anew wherever the scene, or the beam's source, has changed."""
        watcher, source = self._watcher, self._cast.sources.get(self.config.name)
        recast = isinstance(self.search, ByCast) and source is not self._source
        if not self.search or (watcher.n_looks == self._n_looks and not recast):
            return
        if self._tracking and (aim := self._tracking.follow(self.aim, source)) is not self.aim:
            self.point(aim)
        for band, scene in enumerate(watcher.scenes):
            if scene and (recast or scene is not self._scenes[band]):
                split = self.search.split(band, scene)
                if isinstance(self._tuning, Fitted):
                    self._tuning.take(band, scene, *split)
        self.search.conclude()
        self._scenes, self._n_looks, self._source = list(watcher.scenes), watcher.n_looks, source
        self._is_new = True

    def refresh(self, covariances: ComplexArray, elapsed_s: float) -> None:
        """Move `weights` towards the optimum for `covariances`, `elapsed_s` after the last call."""
        if self._period_s:
            self._age_s += elapsed_s
            if self._age_s < self._due_s:
                return
            # The first refreshes come sooner, while each still has much to add.
            self._due_s = self._age_s + min(self._period_s, self._age_s)
        self.adapted = True
        if self.config.method == "delay-and-sum":
            return
        if self._source is None and self.config.target == "distinct":
            self.weights[:] = 0
            return
        has_changed = self._tuning.update(covariances)
        if self._taper is not None:
            self._tuning.loaded *= self._taper
        n_steps = self.config.steps_per_frame
        if self.config.backend == "native":
            # A new scene is a new problem. So is a beam that was just made, which may get no other step.
            is_new, self._is_new = (self._is_new and self.config.auto) or not elapsed_s, False
            n_steps = n_steps + _STEPS_TO_CONVERGE if is_new else n_steps * has_changed
        self._solve(n_steps)

    def report(self) -> BeamReport:
        state = self.search.state if self.search else None
        return report(self.aim, self._proof.gap_db, self._tuning.capped, state)

    def _make_search(self) -> Search | None:
        config, watcher = self.config, self._watcher
        if config.target != "direction":
            return (
                BelowNoise() if config.target == "below-noise" else ByCast(config.name, watcher, self._cast)
            )
        if not (config.auto or config.track):
            return None
        if watcher.is_located and not config.covariance_file:
            return ByDirection(config, watcher, self._cast, self._events)
        reason = "has a covariance_file" if config.covariance_file else "has no two sensors apart"
        message = f'beam "{config.name}" {reason}, so it adapts to the plain covariance and cannot track'
        self._events.count("unfitted_beams", message, subject=config.name)
        return None

    def _solve(self, n_steps: int) -> None:
        """With no steps to take, the weights are still certified in their turn."""
        tuning = self._tuning
        try:
            if self.config.method == "closed-form":
                self._iterate = closed_form_weights(tuning.loaded, tuning.target.signal, tuning.epsilon)
            elif n_steps:
                n_restarts = self._steps(tuning.loaded, tuning.target, tuning.eta, self._iterate, n_steps)
                if n_restarts:
                    self._events.count("restarts", n=int(n_restarts))
            self._to_certificate -= self._proof.wanted
            if self._to_certificate == 0:
                self._certify()
            elif not n_steps:
                return
        except SolverError as error:
            count_failure(self.config, self._events, error)
        else:
            self._apply(self._iterate)

    def _certify(self) -> None:
        """The bands take turns."""
        tuning, band = self._tuning, self._certified_band
        self._certified_band = (band + 1) % len(self._iterate)
        self._to_certificate = max(_REFRESHES_A_CERTIFICATE // len(self._iterate), _REFRESHES_TO_SETTLE)
        problem = tuning.loaded[band], tuning.target.signal[band], float(tuning.eta[band])
        if (best := self._proof.escape(*problem, self._iterate[band])) is not None:
            self._iterate[band], self._to_certificate = best, _REFRESHES_TO_SETTLE

    def _apply(self, directions: ComplexArray) -> None:
        target = self._tuning.target
        matrices.match_reference(target.signal, target.cross, directions, self._sensors.used, self.weights)
