"""The published tunings: the sample covariance and the presumed target."""

import math

import numpy as np

from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp import textbook
from rtbf.dsp.iq import matrices
from rtbf.events import Events
from rtbf.types import ComplexArray

_LEAST_GAMMA = 1e-12
"""As a share of ||R||. Without it, a covariance of fewer snapshots than sensors could not be inverted."""
_CAUTIOUS_ETA = 0.3
_CAUTIOUS_GAMMA = 1e-4


class Plain:
    """The sample covariance and the presumed target: the paper's tuning, MVDR and the closed form."""

    def __init__(self, sensors: Sensors, beam: BeamConfig, events: Events) -> None:
        self.target = target = sensors.presumed(beam)
        self.loaded = np.eye(len(sensors), dtype=complex)
        self.eta = self.epsilon = 0.0
        self.capped = False
        self._name, self._events = beam.name, events
        self._gamma, self._gamma_relative = beam.gamma or 0.0, textbook.relative_gamma(beam) or _LEAST_GAMMA
        if beam.auto:
            self._gamma_relative, self.eta = _CAUTIOUS_GAMMA, _CAUTIOUS_ETA * math.sqrt(target.largest)
        elif beam.method == "closed-form":
            wanted = float(textbook.epsilon(beam, target.largest))
            self.epsilon = self._feasible("epsilon", wanted, target.largest)
        elif beam.method == "inner-socp":
            wanted = float(textbook.eta(beam, target.signal))
            self.eta = self._feasible("eta", wanted, math.sqrt(target.largest))

    def update(self, covariance: ComplexArray) -> None:
        """Bring `loaded` up to date."""
        matrices.load(covariance, self._gamma, self._gamma_relative, self.loaded)

    def _feasible(self, key: str, wanted: float, limit: float) -> float:
        if not textbook.is_infeasible(wanted, limit):
            return wanted
        self.capped = True
        message = (
            f'beam "{self._name}": {key} = {wanted:.4g} leaves no feasible point, as it must be below '
            f"{limit:.4g}; using {textbook.ETA_CAP * limit:.4g}"
        )
        self._events.count("eta_capped", message, subject=self._name)
        return textbook.ETA_CAP * limit
