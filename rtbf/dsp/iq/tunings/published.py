"""The published tunings: the sample covariance and the presumed target."""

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

    offset: ComplexArray | None = None

    def __init__(self, sensors: Sensors, beam: BeamConfig, events: Events) -> None:
        self.target = target = sensors.presumed(beam)
        self.loaded: ComplexArray = np.tile(np.eye(len(sensors), dtype=complex), (len(target.signal), 1, 1))
        self.eta, self.epsilon = np.zeros((2, len(target.signal)))
        self.capped = 0
        self._gamma, self._gamma_relative = beam.gamma or 0.0, textbook.relative_gamma(beam) or _LEAST_GAMMA
        # With one band, messages give the values themselves.
        bands = slice(None) if len(target.signal) > 1 else 0
        signal, largest = target.signal[bands], target.largest[bands]
        if beam.auto:
            self._gamma_relative, self.eta[:] = _CAUTIOUS_GAMMA, _CAUTIOUS_ETA * np.sqrt(largest)
        elif beam.method == "closed-form":
            wanted = textbook.epsilon(beam, largest)
            self.epsilon[:], self.capped = textbook.feasible(beam, "epsilon", wanted, largest, events)
        elif beam.method == "inner-socp":
            wanted = textbook.eta(beam, signal)
            self.eta[:], self.capped = textbook.feasible(beam, "eta", wanted, np.sqrt(largest), events)

    def update(self, covariances: ComplexArray) -> bool:
        """Bring `loaded` up to date, and tell that it has changed."""
        matrices.load(covariances, self._gamma, self._gamma_relative, self.loaded)
        return True
