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
        self.capped = 0
        self._gamma, self._gamma_relative = beam.gamma or 0.0, textbook.relative_gamma(beam) or _LEAST_GAMMA
        if beam.auto:
            self._gamma_relative, self.eta = _CAUTIOUS_GAMMA, _CAUTIOUS_ETA * math.sqrt(target.largest)
        elif beam.method == "closed-form":
            wanted = textbook.epsilon(beam, target.largest)
            epsilon, self.capped = textbook.feasible(beam, "epsilon", wanted, target.largest, events)
            self.epsilon = float(epsilon)
        elif beam.method == "inner-socp":
            wanted = textbook.eta(beam, target.signal)
            eta, self.capped = textbook.feasible(beam, "eta", wanted, math.sqrt(target.largest), events)
            self.eta = float(eta)

    def update(self, covariance: ComplexArray) -> None:
        """Bring `loaded` up to date."""
        matrices.load(covariance, self._gamma, self._gamma_relative, self.loaded)
