"""The default tuning: A, Rs and eta from the scene."""

import math

import numpy as np

from rtbf.array.sensors import Sensors, Target
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.iq import matrices
from rtbf.dsp.iq.tunings.split import split_scene
from rtbf.events import Events
from rtbf.scene.narrowband.rays import Scene, ray_covariance
from rtbf.scene.narrowband.sky import DEFAULT_UNCERTAINTY_DEG, Sector
from rtbf.scene.narrowband.watcher import Watcher
from rtbf.types import BoolArray, ComplexArray

_AUTO_ETA = 0.05
_REACH = 0.35
FEWEST_SENSORS_TO_FIT = 3


class Fitted:
    """Rs from the scene's rays inside the beam's sector, and A from everything else."""

    capped = False
    epsilon = 0.0

    def __init__(
        self, sensors: Sensors, beam: BeamConfig, sector: Sector, watcher: Watcher, events: Events
    ) -> None:
        self.target = self._presumed = sensors.presumed(beam)
        self.loaded, self._base, self._gain, self._product = (
            np.eye(len(sensors), dtype=complex) for _ in range(4)
        )
        self._modelled: ComplexArray = self._base
        self.eta = _AUTO_ETA * math.sqrt(self.target.largest)
        self._reference = sensors.reference
        self._sector = sector
        # Unless the user has said how wide it should be, an empty sector reaches out over the main lobe.
        extra_deg = min(DEFAULT_UNCERTAINTY_DEG, _REACH * math.degrees(sensors.beamwidth))
        sized = beam.uncertainty_deg is not None or beam.spread_deg
        self._outskirts = None if sized else Sector(sensors, beam, extra_deg)
        self._name, self._watcher, self._events = beam.name, watcher, events
        self._scene: Scene | None = None

    def update(self, covariance: ComplexArray) -> None:
        """Bring `loaded` up to date, and after a new fit replace `target` and `eta`."""
        scene, excess = self._watcher.scene, self._watcher.excess
        if scene is not None and scene is not self._scene:
            self._take(scene)
        if excess is None:
            matrices.sandwich(self._base, self._gain, covariance, self._product, self.loaded)
        else:
            # The split no longer holds. Until the next fit, null whatever cannot be the target.
            foreign = excess[:, ~self._sector.spans(excess)]
            np.add(self._modelled, foreign @ foreign.conj().T, out=self.loaded)

    def _choose(self, scene: Scene) -> BoolArray:
        """Return which of the scene's rays are the target."""
        ours = self._sector.holds(scene.model.rays)
        if self._outskirts and not scene.shows(ours):
            near = self._outskirts.holds(scene.model.rays)
            if scene.shows(near & ~ours):
                message = (
                    f'beam "{self._name}" finds no source where it points, and takes one a little further '
                    "out as its target; point it better, or set uncertainty_deg to forbid this"
                )
                self._events.count("sector_widened", message, subject=self._name)
                return near
        return ours

    def _take(self, scene: Scene) -> None:
        self._scene = scene
        model, n = scene.model, len(self.loaded)
        split = split_scene(scene, self._choose(scene), self._sector)
        wanted = ray_covariance(split.responses, split.powers)
        self._modelled = unwanted = split.unwanted

        # Given the model C and the snapshots, the unwanted part is expected to have the covariance
        # `unwanted + G (R - C) G^H`, where G is its Wiener filter. That follows R between fits. The
        # correction is shrunk because it also brings back R's own estimation error.
        wiener = np.linalg.solve(wanted + unwanted, unwanted).conj().T
        trust = scene.n_snapshots / (scene.n_snapshots + 4 * n)
        self._base = unwanted - trust * wiener @ unwanted
        self._gain = np.ascontiguousarray(math.sqrt(trust / scene.noise_power) * wiener)

        # The presumed target, at the least power that the fit could have found, stands in for a
        # source that is too weak or absent.
        faint = 2 / math.sqrt(scene.n_snapshots * n)
        signal = wanted + faint * self._presumed.signal * np.outer(model.gains, model.gains.conj())
        cross: ComplexArray
        if self._reference is None:
            cross = split.responses @ split.powers + faint * model.gains * self._presumed.cross
        else:
            cross = signal[:, self._reference].copy()
        self.target = Target(signal, cross)
        self.eta = _AUTO_ETA * math.sqrt(self.target.largest)


def report_no_fit(sensors: Sensors, beam: BeamConfig, events: Events) -> None:
    """Say why a beam that would use a fitted scene has to do without."""
    reason = (
        "has a covariance_file" if beam.covariance_file else f"has fewer than {FEWEST_SENSORS_TO_FIT} sensors"
    )
    message = f'beam "{beam.name}" {reason}, so it adapts to the plain covariance and cannot track'
    events.count("unfitted_beams", message, subject=beam.name)
