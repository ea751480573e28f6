"""A configuration with every default settled and every length in samples."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rtbf import limits
from rtbf.array.geometry import build_array, carrier_hz
from rtbf.array.model import Array
from rtbf.array.playback import with_playback
from rtbf.array.resolution import may_be_speech
from rtbf.config.beamformer import BeamConfig
from rtbf.config.model import Config
from rtbf.dsp.audio.lengths import lengths as audio_lengths
from rtbf.dsp.iq.lengths import lengths as iq_lengths
from rtbf.errors import ConfigError
from rtbf.types import IntArray, RealArray


@dataclass(frozen=True)
class Setup:
    """All that an engine needs. Rates and lengths are those after any downconversion."""

    kind: Literal["iq", "audio"]
    array: Array
    beams: tuple[BeamConfig, ...]
    sample_rate_hz: float | None
    """Always known for audio."""
    carrier_hz: float
    """The frequency at which an IQ array is steered; 0 for audio."""
    band_hz: float
    """Over how wide a band an IQ array's steering changes: 0 unless the rate and the carrier are known."""
    frame_samples: int
    hop_samples: int
    """Equal to `frame_samples` for IQ, and at most half of it for audio."""
    lag_samples: int
    """How far an engine's output lies behind its input."""
    subbands: int
    window: Literal["exponential", "sliding"]
    memory_samples: int
    """The exponential window's time constant, or the sliding window's length."""
    threads: int
    dereverberate: bool
    trusted: tuple[int, ...]
    """Input channels that the screen never leaves out."""

    @property
    def n_bins(self) -> int:
        return self.subbands if self.kind == "iq" else self.frame_samples // 2 + 1

    @property
    def bin_frequencies_hz(self) -> RealArray:
        """The frequency at which each IQ subband is steered, in the order of an FFT."""
        return np.asarray(self.carrier_hz + self.band_hz * np.fft.fftfreq(self.subbands))

    @property
    def shown_bins(self) -> tuple[IntArray, RealArray]:
        """The few bins that stand for the band in a picture, and their frequencies."""
        if self.kind == "iq":
            bins = np.arange(0, self.subbands, -(-self.subbands // 16))
            return bins, self.bin_frequencies_hz[bins]
        rate_hz = self.sample_rate_hz or 1.0
        band = (500 / rate_hz, 3800 / rate_hz) if may_be_speech(self.array, rate_hz) else (0.05, 0.45)
        bins = np.unique((np.linspace(*band, 16) * self.frame_samples).round().astype(int))
        return bins, bins * rate_hz / self.frame_samples


def make_setup(config: Config, tuned_hz: float | None = None) -> Setup:
    """Settle `config`. `tuned_hz` replaces its carrier while the sensors stay where they are."""
    signal = config.signal
    array = with_playback(build_array(config.array, signal), config)
    rate_hz, steered_hz = signal.sample_rate_hz, 0.0
    if signal.kind == "audio":
        frame, hop, memory = audio_lengths(config, array)
        lag = frame - hop
    else:
        steered_hz = tuned_hz or carrier_hz(config.array, signal)
        if config.downconvert:
            rate_hz = rate_hz and rate_hz / config.downconvert.decimation
            steered_hz += config.downconvert.offset_hz if signal.carrier_hz else 0.0
            if steered_hz <= 0:
                raise ConfigError(
                    f"downconvert.offset_hz = {config.downconvert.offset_hz:g}: reaches down to 0 Hz"
                )
        frame, lag, memory = iq_lengths(config, array.n_sensors)
        hop = frame
        for i, beam in enumerate(config.beam):
            if beam.range_m and not signal.carrier_hz:
                raise ConfigError(f"beam[{i}].range_m = {beam.range_m:g}: needs signal.carrier_hz")

    band_hz = (rate_hz or 0.0) if signal.carrier_hz else 0.0
    if signal.subbands > 1 and steered_hz <= band_hz / 2:
        raise ConfigError(
            f"signal.subbands = {signal.subbands}: the band reaches down to 0 Hz; check signal.carrier_hz"
        )

    covariance = config.covariance
    if covariance.memory_s is not None:
        if rate_hz is None:
            raise ConfigError(f"covariance.memory_s = {covariance.memory_s:g}: needs signal.sample_rate_hz")
        memory = max(1, round(covariance.memory_s * rate_hz))
    setup = Setup(
        kind=signal.kind,
        array=array,
        beams=tuple(config.beam),
        sample_rate_hz=rate_hz,
        carrier_hz=steered_hz,
        band_hz=band_hz,
        frame_samples=frame,
        hop_samples=hop,
        lag_samples=lag,
        subbands=signal.subbands,
        window=covariance.window,
        memory_samples=covariance.memory_samples or memory,
        threads=signal.threads,
        trusted=tuple(config.array.trusted),
        dereverberate=bool(config.dereverberation and config.dereverberation.enabled),
    )
    _check_size(setup)
    return setup


def _check_size(setup: Setup) -> None:
    n = setup.array.n_sensors
    n_bytes = 16 * n * (setup.n_bins * n * (2 + 5 * len(setup.beams)) + 2 * setup.frame_samples)
    for n_taps in max(48, 2 * n) * setup.dereverberate, 20 * len(setup.array.playback):
        n_bytes += 16 * setup.n_bins * n_taps * (n_taps // 2 + n)
    if setup.window == "sliding":
        n_windows = 1 + 2 * len(setup.beams) if setup.kind == "audio" else 1
        n_bytes += 8 * n * n_windows * setup.memory_samples * setup.frame_samples // setup.hop_samples
    if n_bytes > limits.MAX_STATE_BYTES:
        raise ConfigError(
            f"{n} sensors, {len(setup.beams)} beams, signal.frame_samples = {setup.frame_samples} and this "
            f"covariance window need {n_bytes / 2**30:.0f} GiB; "
            f"the limit is {limits.MAX_STATE_BYTES >> 30} GiB"
        )
