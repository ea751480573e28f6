"""One emitter: where it is, when it is on, and what the sensors receive from it."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from rtbf.array.model import Array
from rtbf.array.target import scatter
from rtbf.config.simulation import EmitterConfig
from rtbf.errors import ConfigError
from rtbf.simulator.waveforms import Waveform
from rtbf.types import BoolArray, ComplexArray, RealArray, Samples

_N_ECHOES = 8
_TAPER_SAMPLES = 128
_MAX_DELAY_SAMPLES = 1 << 18


@dataclass(frozen=True)
class Medium:
    """What all emitters of a scene share."""

    array: Array
    errors: ComplexArray
    """(n_sensors,) each channel's gain and phase, which the beamformer is not told."""
    coupling: ComplexArray
    """(n_sensors, n_sensors): how much of each sensor, by row, reaches each channel, by column."""
    skews_s: RealArray
    """(n_sensors,) how late each channel is sampled."""
    sample_rate_hz: float
    carrier_hz: float
    """0 for audio."""
    carrier_is_real: bool
    """False where the geometry is in wavelengths and the carrier only stands in for one."""
    wideband: bool
    """Whether each frequency is rendered on its own."""
    noise_power: float

    @property
    def audio(self) -> bool:
        return self.carrier_hz == 0

    def frequencies_hz(self, n_fft: int) -> RealArray:
        """Return the bins of a transform, relative to the carrier."""
        return np.asarray((fft.rfftfreq if self.audio else fft.fftfreq)(n_fft, 1 / self.sample_rate_hz))

    def transform(self, samples: Samples) -> ComplexArray:
        return np.asarray((fft.rfft if self.audio else fft.fft)(samples, axis=0))


class Emitter:
    def __init__(self, config: EmitterConfig, number: int, medium: Medium, seed: int) -> None:
        self.config, self._medium = config, medium
        self.name = config.name or f"emitter {number}"
        self.power = medium.noise_power * 10 ** (config.snr_db / 10)
        key, array = f"source.emitter[{number}]", medium.array
        self.frequency_hz, bandwidth_hz = _band_hz(config, medium, key)
        self._waveform = Waveform(
            config, self.frequency_hz, bandwidth_hz, medium.sample_rate_hz, (seed, 2 + number)
        )
        if config.range_m and not medium.carrier_is_real:
            raise ConfigError(f"{key}.range_m = {config.range_m:g}: needs signal.carrier_hz")
        highest_hz = medium.carrier_hz + medium.carrier_is_real * (self.frequency_hz + bandwidth_hz / 2)
        wavelengths = array.aperture_m * abs(highest_hz) / array.speed_m_s
        self._offsets_deg, self._ray_power = scatter(config.spread_deg, config.density, wavelengths)
        self.turn_rate = 2 * np.pi * wavelengths * abs(np.radians(config.speed_deg_s)) / medium.sample_rate_hz
        """The most, in radians a sample, that motion changes the phase at any sensor."""
        if config.echo_delay_s and not medium.wideband:
            raise ConfigError(f"{key}.echo_delay_s = {config.echo_delay_s:g}: needs source.wideband = true")
        self._echoes = _draw_echoes(config, medium, np.random.default_rng([seed, 2 + number, 0, 1]))
        delay_s = array.aperture_m / array.speed_m_s + config.echo_delay_s + np.abs(medium.skews_s).max()
        delay_samples = medium.wideband * delay_s * medium.sample_rate_hz
        if delay_samples > _MAX_DELAY_SAMPLES:
            raise ConfigError(
                f"array: a wave takes {delay_samples:.0f} samples to cross it, echoes and all; the "
                f"simulator's limit is {_MAX_DELAY_SAMPLES}"
            )
        self._margin = 2 * _TAPER_SAMPLES + math.ceil(delay_samples)
        self._mixing = functools.lru_cache(2)(self._find_mixing)

    def azimuth_deg(self, index: int) -> float:
        config = self.config
        travelled_deg = config.speed_deg_s * index / self._medium.sample_rate_hz
        if config.turn_deg is None:
            return config.azimuth_deg + travelled_deg
        swing_deg = config.turn_deg - config.azimuth_deg
        return config.turn_deg - swing_deg * abs(1 - abs(travelled_deg / swing_deg) % 2)

    def is_on(self, index: ArrayLike) -> BoolArray:
        config, rate_hz = self.config, self._medium.sample_rate_hz
        # Half a sample keeps rounding from moving a switch that falls exactly on a sample.
        time_s = (np.asarray(index) + 0.5) / rate_hz
        on = time_s < (config.stop_s or math.inf)
        if config.start_s:
            on &= time_s >= config.start_s
        if config.period_s:
            on &= (time_s - config.start_s) % config.period_s < config.duty * config.period_s
        return np.asarray(on)

    def rays(self, frequency_hz: ArrayLike, azimuth_deg: float) -> ComplexArray:
        """Return (*frequency shape, n_rays, n_sensors): what each unit-power ray gives each channel."""
        medium, config = self._medium, self.config
        radiated_hz = medium.carrier_hz + medium.carrier_is_real * np.asarray(frequency_hz)
        steering = medium.array.steering(
            radiated_hz, azimuth_deg + self._offsets_deg, config.elevation_deg, config.range_m
        )
        turns = -2j * np.pi * np.asarray(frequency_hz)[..., None]
        if self._echoes:
            azimuths_deg, gains, delays_s = self._echoes
            echoes = medium.array.steering(radiated_hz, azimuths_deg, config.elevation_deg)
            echoes = (gains * np.exp(turns * delays_s))[..., None, :] @ echoes
            # Scattered rays are incoherent, so only the one nearest the middle has the echoes.
            middle = self._ray_power.argmax()
            steering[..., middle, :] += echoes[..., 0, :] / math.sqrt(self._ray_power[middle])
        steering = steering @ medium.coupling * np.exp(turns * medium.skews_s)[..., None, :]
        return np.asarray(steering * medium.errors * np.sqrt(self.power * self._ray_power)[:, None])

    def spectrum(self, n_fft: int) -> RealArray:
        """Return the share of the power in each bin of `Medium.frequencies_hz`."""
        n_frames = max(16, 2**18 // n_fft)
        # A chirp is seen whole by frames that are spread over its sweep.
        sweep = self.config.duty * (self.config.period_s or 0.0) * self._medium.sample_rate_hz
        hop = sweep / n_frames if self.config.waveform == "chirp" else n_fft
        frames = np.hstack([self._sent(round(i * hop), n_fft, 1) for i in range(n_frames)])
        power = np.sum(np.abs(self._medium.transform(frames * np.hanning(n_fft)[:, None])) ** 2, axis=1)
        return np.asarray(power / power.sum())

    def render(self, start: int, n_samples: int) -> Samples:
        """Return (n_samples, n_sensors). Motion is interpolated between the two ends."""
        margin = self._margin * self._medium.wideband
        n_sent = fft.next_fast_len(n_samples + 2 * margin, real=True) if margin else n_samples
        on = self.is_on(np.arange(start - margin, start - margin + n_sent))
        first = self._mixing(self.azimuth_deg(start), n_sent)
        last = self._mixing(self.azimuth_deg(start + n_samples), n_sent)
        sent = self._sent(start - margin, n_sent, first.shape[-2]) * on[:, None]
        received = self._propagate(sent, first)[margin : margin + n_samples]
        if last is not first:
            progress = np.arange(n_samples, dtype=np.float32)[:, None] / n_samples
            received += progress * self._propagate(sent, last - first)[margin : margin + n_samples]
        return received

    def _sent(self, start: int, n_samples: int, n_streams: int) -> Samples:
        analytic = self._waveform(start, n_samples, n_streams)
        return math.sqrt(2) * analytic.real if self._medium.audio else analytic

    def _find_mixing(self, azimuth_deg: float, n_fft: int) -> ComplexArray:
        """Return (n_streams, n_sensors), or one such matrix a bin if the scene is wideband."""
        if self._medium.wideband:
            return self.rays(self._medium.frequencies_hz(n_fft), azimuth_deg).astype(np.complex64)
        rays = self.rays(self.frequency_hz, azimuth_deg)
        if len(rays) > rays.shape[1]:
            # The Hermitian root has the rays' covariance with fewer streams, and moves smoothly with them.
            _, values, vectors = np.linalg.svd(rays, full_matrices=False)
            rays = (vectors.conj().T * values) @ vectors
        return rays.astype(np.complex64)

    def _propagate(self, sent: Samples, mixing: ComplexArray) -> Samples:
        if not self._medium.wideband:
            return sent @ mixing
        # Tapered ends keep the transform's wrap-around from ringing into the middle.
        from_end = np.minimum(np.arange(len(sent)), np.arange(len(sent))[::-1])
        taper = np.sin(np.pi / 2 * np.minimum(from_end / _TAPER_SAMPLES, 1), dtype=np.float32) ** 2
        spectrum = np.einsum("fr,frs->fs", self._medium.transform(sent * taper[:, None]), mixing)
        return np.asarray((fft.irfft if self._medium.audio else fft.ifft)(spectrum, len(sent), axis=0))


def _draw_echoes(
    config: EmitterConfig, medium: Medium, rng: np.random.Generator
) -> tuple[RealArray, ComplexArray, RealArray] | None:
    """Return the azimuths, gains and delays of the reflectors, which stay where they are."""
    if config.echoes_db is None:
        return None
    gains = (rng.standard_normal((_N_ECHOES, 2)) @ [1, 0 if medium.audio else 1j]).astype(complex)
    gains *= 10 ** (config.echoes_db / 20) / np.linalg.norm(gains)
    return rng.uniform(-180, 180, _N_ECHOES), gains, rng.uniform(0, config.echo_delay_s, _N_ECHOES)


def _band_hz(config: EmitterConfig, medium: Medium, key: str) -> tuple[float, float]:
    """Return the centre and width of an emitter's band. Noise by default fills what room there is."""
    nyquist_hz = medium.sample_rate_hz / 2
    lowest_hz = 0.0 if medium.audio else -nyquist_hz
    centre_hz = (lowest_hz + nyquist_hz) / 2 if config.frequency_hz is None else config.frequency_hz
    room_hz = 2 * min(centre_hz - lowest_hz, nyquist_hz - centre_hz)
    limits = f"between {lowest_hz:g} and {nyquist_hz:g} Hz" + ("" if medium.audio else " of the carrier")
    if room_hz <= 0:
        raise ConfigError(f"{key}.frequency_hz = {centre_hz:g}: must lie {limits}")
    if (config.bandwidth_hz or 0) > room_hz:
        raise ConfigError(f"{key}.bandwidth_hz = {config.bandwidth_hz:g}: the band must lie {limits}")
    # A fractional delay is not defined at the Nyquist frequency, so wideband noise stops short of it.
    share = {"tone": 0.0, "noise": 0.95 if medium.wideband else 1.0}.get(config.waveform, 0.25)
    return centre_hz, config.bandwidth_hz or share * room_hz
