"""What all beams of one engine work from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtbf.array.target import presumed_covariance
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.covariance import Covariance
from rtbf.dsp.audio.stft import Analysis
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.scene.wideband.bins import Bins
from rtbf.types import BoolArray, ComplexArray

_LOOK_S = 0.032


@dataclass(frozen=True, eq=False)
class Context:
    """Inactive sensors keep their place in every vector and matrix, as zeros."""

    setup: Setup
    events: Events
    active: BoolArray
    analysis: Analysis
    covariance: Covariance

    @cached_property
    def bins(self) -> Bins:
        setup, rate_hz = self.setup, self.setup.sample_rate_hz or 1.0
        frequencies_hz = np.fft.rfftfreq(setup.frame_samples) * rate_hz
        return Bins(setup.array, self.active, frequencies_hz, self.stride * setup.hop_samples / rate_hz)

    @cached_property
    def stride(self) -> int:
        """The scene hears one frame in this many: 32 ms apart, but a half to a whole frame."""
        setup = self.setup
        apart = max(
            setup.frame_samples / 2, min(_LOOK_S * (setup.sample_rate_hz or 1.0), setup.frame_samples)
        )
        return max(1, round(apart / setup.hop_samples))

    @cached_property
    def n_active(self) -> int:
        return int(self.active.sum())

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
        return array.steering(self.bins.frequencies_hz, beam.azimuth_deg, beam.elevation_deg, beam.range_m)

    def presumed(self, beam: BeamConfig) -> ComplexArray:
        """Return Rs, (n_bins, n_sensors, n_sensors)."""
        signal = presumed_covariance(self.setup.array, self.bins.frequencies_hz, beam)
        signal *= np.outer(self.active, self.active)
        return signal
