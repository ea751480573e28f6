"""What all beams of one engine work from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtbf.array.target import presumed_covariance
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.covariance import Covariance
from rtbf.dsp.audio.stft import Analysis
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.types import BoolArray, ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class Context:
    """Inactive sensors keep their place in every vector and matrix, as zeros."""

    setup: Setup
    events: Events
    active: BoolArray
    analysis: Analysis
    covariance: Covariance

    @cached_property
    def hop_s(self) -> float:
        return self.setup.hop_samples / (self.setup.sample_rate_hz or 1.0)

    def decay(self, time_constant_s: float) -> float:
        """Return what an exponential window keeps from one hop to the next."""
        return math.exp(-self.hop_s / time_constant_s)

    @cached_property
    def n_active(self) -> int:
        return int(self.active.sum())

    @cached_property
    def frequencies_hz(self) -> RealArray:
        return np.fft.rfftfreq(self.setup.frame_samples) * (self.setup.sample_rate_hz or 1.0)

    def bins_down_to(self, wavelength_m: float) -> int:
        """Return how many bins hold waves at least this long; never fewer than two."""
        return max(2, int(np.sum(self.frequencies_hz * wavelength_m <= self.setup.array.speed_m_s)))

    @cached_property
    def anchor(self) -> int:
        """The reference sensor or, while that is inactive, the active sensor nearest to it."""
        array = self.setup.array
        if self.active[array.reference]:
            return array.reference
        return int(np.where(self.active, array.distances_m[array.reference], np.inf).argmin())

    def steering(self, beam: BeamConfig) -> ComplexArray:
        """Return (n_bins, n_sensors) towards `beam`, with the inactive sensors left in."""
        array = self.setup.array
        return array.steering(self.frequencies_hz, beam.azimuth_deg, beam.elevation_deg, beam.range_m)

    def presumed(self, beam: BeamConfig) -> ComplexArray:
        """Return Rs, (n_bins, n_sensors, n_sensors)."""
        signal = presumed_covariance(self.setup.array, self.frequencies_hz, beam)
        signal *= np.outer(self.active, self.active)
        return signal
