"""One beam: its problem (14), the steps towards its solution, and the certificate."""

import numpy as np

from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.beam import BeamReport, Proof, count_failure, report
from rtbf.dsp.iq import matrices
from rtbf.dsp.iq.constraints import make_mask
from rtbf.dsp.iq.tunings.default import FEWEST_SENSORS_TO_FIT, Fitted, report_no_fit
from rtbf.dsp.iq.tunings.published import Plain
from rtbf.errors import ConfigError, SolverError
from rtbf.events import Events
from rtbf.scene.narrowband.lookout import Lookout
from rtbf.scene.narrowband.sky import Sector
from rtbf.scene.narrowband.watcher import Watcher
from rtbf.solvers.backends import make_step, unmet_constraints
from rtbf.solvers.closed_form import closed_form_weights
from rtbf.solvers.warm import FAILED, RESTARTED, warm_steps
from rtbf.types import ComplexArray

_CONSTRAINED_REFRESH_S = 0.1
_REFRESHES_A_CERTIFICATE = 64
_REFRESHES_TO_SETTLE = 8
_STEPS_TO_CONVERGE = 12
_TRAP_DB = 0.1


def needs_scene(sensors: Sensors, config: BeamConfig) -> bool:
    """Tell whether a beam takes a `Watcher`."""
    fits = len(sensors) >= FEWEST_SENSORS_TO_FIT and not config.covariance_file
    return fits and (config.auto or config.track)


class Beam:
    """Until its first refresh, a beam is delay-and-sum."""

    def __init__(self, sensors: Sensors, config: BeamConfig, watcher: Watcher | None, events: Events) -> None:
        self.config = self.aim = config
        """As configured, and as tracking has left it."""
        self.adapted = False
        self._sensors, self._watcher, self._events = sensors, watcher, events
        if watcher is None and (config.auto or config.track):
            report_no_fit(sensors, config, events)
        self._lookout = Lookout(sensors, watcher) if watcher and config.track else None
        self._mask = make_mask(sensors, config) if config.constraint else None
        self._step = (
            None if config.backend == "native" else make_step(config.backend, len(sensors), self._mask)
        )
        distances_m = sensors.array.distances_m[np.ix_(sensors.used, sensors.used)]
        # Smears every source in A over the null's width (Mailloux, Zatman).
        taper = np.sinc(np.radians(config.null_width_deg) * distances_m / sensors.wavelength_m)
        self._taper = taper if config.null_width_deg else None
        self._proof = Proof(config, events, _TRAP_DB)
        # A general solver's step takes milliseconds, and more with the cube of the sensors.
        constrained_s = _CONSTRAINED_REFRESH_S * max(1.0, len(sensors) / 16) ** 3
        self._period_s = config.refresh_s or (constrained_s if config.constraint else 0.0)
        self._age_s = self._due_s = 0.0
        self._n_windows = 0.0
        self._to_certificate = _REFRESHES_TO_SETTLE
        self._mu = 0.0

        self.weights = np.zeros(sensors.array.n_sensors, complex)
        """For every sensor of the array, as they are applied. Written in place."""
        self.point(config)
        self._iterate = np.linalg.eigh(self._tuning.target.signal)[1][:, -1].copy()

    def point(self, aim: BeamConfig) -> None:
        """Take on `aim`, which differs from the configuration in azimuth only."""
        self.aim, self._sector = aim, Sector(self._sensors, aim)
        self._tuning: Plain | Fitted = (
            Fitted(self._sensors, aim, self._sector, self._watcher, self._events)
            if self._watcher and aim.auto
            else Plain(self._sensors, aim, self._events)
        )
        if not self.adapted or aim.method == "delay-and-sum":
            target = self._tuning.target
            if aim.covariance_file:
                self._apply(np.linalg.eigh(target.signal)[1][:, -1].copy())
            else:
                look = self._sensors.steering(aim.azimuth_deg, aim.elevation_deg, aim.range_m)
                self.weights[self._sensors.used] = look / np.vdot(look, look).real

    def check_constraints(self) -> None:
        """Raise `ConfigError`, with their names, if some pattern constraints cannot be met."""
        signal, eta = self._tuning.target.signal, self._tuning.eta
        if self._mask and (unmet := unmet_constraints(signal, eta, self._mask)):
            names = " and ".join(f'"{name}"' for name in unmet)
            raise ConfigError(
                f'beam "{self.config.name}": no weights meet the constraint {names} while keeping the '
                "target; ask for less attenuation, over less of the sky or further from the beam"
            )

    def start(self) -> None:
        """Meet the pattern constraints, if any, from the first sample on."""
        if self._mask:
            self._solve(1)

    def refresh(self, covariance: ComplexArray, elapsed_s: float, n_windows: float) -> None:
        """Move `weights` towards the optimum for `covariance`.

        `elapsed_s` of the stream, or `n_windows` of the covariance's memory, have passed since the last call.
        """
        if self._period_s:
            self._age_s += elapsed_s
            self._n_windows += n_windows
            if self._age_s < self._due_s:
                return
            # The first refreshes come sooner, while each still has much to add.
            self._due_s = self._age_s + min(self._period_s, self._age_s)
            n_windows, self._n_windows = self._n_windows, 0.0
        if self._lookout and (aim := self._lookout.follow(self.aim, self._sector, n_windows)) is not self.aim:
            self.point(aim)
        self.adapted = True
        if self.config.method == "delay-and-sum":
            return
        target = self._tuning.target
        self._tuning.update(covariance)
        if self._taper is not None:
            self._tuning.loaded *= self._taper
        # A new Rs is a new problem. So is a beam that was just made, which may get no other step.
        is_new = self._tuning.target is not target or not elapsed_s
        extra = _STEPS_TO_CONVERGE if is_new and not self._step else 0
        self._solve(self.config.steps_per_frame + extra)

    def report(self) -> BeamReport:
        return report(self.aim, self._proof.gap_db, int(self._tuning.capped))

    def _solve(self, n_steps: int) -> None:
        tuning = self._tuning
        loaded, signal = tuning.loaded, tuning.target.signal
        try:
            if self._step:
                for _ in range(n_steps):
                    self._iterate = self._step(loaded, signal, tuning.eta, self._iterate)
            elif self.config.method == "closed-form":
                self._iterate = closed_form_weights(loaded, signal, tuning.epsilon)
            else:
                status, _, self._mu = warm_steps(loaded, signal, tuning.eta, self._iterate, self._mu, n_steps)
                if status == FAILED:
                    raise SolverError("the loaded covariance is not positive definite")
                if status == RESTARTED:
                    self._events.count("restarts")
            self._to_certificate -= self._proof.wanted
            if self._to_certificate == 0:
                self._to_certificate = _REFRESHES_A_CERTIFICATE
                if (best := self._proof.escape(loaded, signal, tuning.eta, self._iterate)) is not None:
                    self._iterate, self._to_certificate = best, _REFRESHES_TO_SETTLE
        except SolverError as error:
            count_failure(self.config, self._events, error)
        else:
            self._apply(self._iterate)

    def _apply(self, direction: ComplexArray) -> None:
        target = self._tuning.target
        matrices.match_reference(target.signal, target.cross, direction, self._sensors.used, self.weights)
