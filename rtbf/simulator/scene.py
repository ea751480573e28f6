"""A whole scene: emitters, sensor noise and the flaws of the channels."""

import functools
import math

import numpy as np

from rtbf.array.geometry import build_array, carrier_hz
from rtbf.array.model import Array
from rtbf.config.model import Config
from rtbf.config.simulation import EmitterConfig, SimulatorSourceConfig
from rtbf.errors import ConfigError
from rtbf.simulator.emitter import Emitter, Medium
from rtbf.simulator.waveforms import white_noise
from rtbf.stream import StreamInfo
from rtbf.types import Samples

_RATE_HZ = {"iq": 250e3, "audio": 16e3}
_NOISE_DB = {"iq": 0.0, "audio": -60.0}
_PIECE_SAMPLES = 4096
_MAX_TURN_RAD = 0.1
"""Interpolating a phase over this much leaves an error 58 dB down."""


class Scene:
    """What the array of a configuration receives. A [source] of another kind gets the default scene.

    Samples depend on the seed and their index, and not on how or in what order they are asked for.
    """

    def __init__(self, config: Config) -> None:
        source, signal = config.source, config.signal
        if not isinstance(source, SimulatorSourceConfig):
            source = SimulatorSourceConfig(kind="simulator")
        self.settings = source
        self.medium = medium = _medium(config, source)
        emitters = _default_emitters(config, medium.array) if source.emitter is None else source.emitter
        self.emitters = [Emitter(emitter, i, medium, source.seed) for i, emitter in enumerate(emitters)]
        self._n_channels = medium.array.n_channels or max(medium.array.channels) + 1
        n_samples = None if source.duration_s is None else round(source.duration_s * medium.sample_rate_hz)
        self.info = StreamInfo(
            signal.kind, self._n_channels, medium.sample_rate_hz, signal.carrier_hz, n_samples
        )
        self._offsets = _draw(source, 2, source.dc_offset_db, medium.audio, medium.array.n_sensors)
        self._piece = _PIECE_SAMPLES
        turn_rate = max((emitter.turn_rate for emitter in self.emitters), default=0.0)
        while self._piece > 16 and self._piece * turn_rate > _MAX_TURN_RAD:
            self._piece //= 2
        self._pieces = functools.lru_cache(2)(self._render_piece)

    def samples(self, start: int, n_samples: int) -> Samples:
        """Return (n_samples, n_channels), complex64 or float32. Channels that are no sensor hold noise."""
        return self._gather(start, n_samples, slice(None, self._n_channels))

    def clean(self, start: int, n_samples: int) -> Samples:
        """Return (n_samples, n_emitters): each emitter alone, as the reference sensor receives it."""
        return self._gather(start, n_samples, slice(self._n_channels, None))

    def _gather(self, start: int, n_samples: int, columns: slice) -> Samples:
        first, last = start // self._piece, (start + max(n_samples, 1) - 1) // self._piece
        parts = []
        for number in range(first, last + 1):
            skip = start - number * self._piece
            parts.append(self._pieces(number)[max(skip, 0) : skip + n_samples, columns])
        return np.concatenate(parts)

    def _render_piece(self, number: int) -> Samples:
        """Return the channels, and beside them the clean emitters."""
        medium, start = self.medium, number * self._piece
        noise: Samples = white_noise((self.settings.seed, 1), start, self._piece, self._n_channels)
        noise = (math.sqrt(2) * noise.real if medium.audio else noise) * math.sqrt(medium.noise_power)
        out = np.pad(noise, ((0, 0), (0, len(self.emitters))))
        sensors = noise.take(medium.array.channels, axis=1)
        sensors += self._offsets * math.sqrt(medium.noise_power)
        for column, emitter in enumerate(self.emitters, self._n_channels):
            received = emitter.render(start, self._piece)
            sensors += received
            out[:, column] = received[:, medium.array.reference]
        out[:, medium.array.channels] = sensors
        return out


def _medium(config: Config, source: SimulatorSourceConfig) -> Medium:
    signal, audio = config.signal, config.signal.kind == "audio"
    if audio and source.wideband is False:
        raise ConfigError("source.wideband = false: audio is always wideband")
    if source.wideband and not audio and signal.carrier_hz is None:
        raise ConfigError("source.wideband = true: needs signal.carrier_hz")
    if source.skew_samples and source.wideband is False:
        raise ConfigError(f"source.skew_samples = {source.skew_samples:g}: cannot go with wideband = false")
    # A calibration file is the beamformer's belief about the errors, not a cause of them.
    array = build_array(config.array.model_copy(update={"calibration": None}), signal)
    gain, phase = np.random.default_rng([source.seed, 0]).standard_normal((2, array.n_sensors))
    errors = 10 ** (source.gain_error_db * gain / 20) * np.exp(
        1j * np.radians(source.phase_error_deg * phase)
    )
    n, rate_hz = array.n_sensors, signal.sample_rate_hz or _RATE_HZ[signal.kind]
    leaks = _draw(source, 1, source.coupling_db, audio, n, n) * (1 - np.eye(n)) / math.sqrt(max(n - 1, 1))
    return Medium(
        array=array,
        errors=errors,
        coupling=(np.eye(n) + leaks).astype(complex),
        skews_s=_draw(source, 3, 0.0, True, n).real * source.skew_samples / rate_hz,
        sample_rate_hz=rate_hz,
        carrier_hz=0.0 if audio else carrier_hz(config.array, signal),
        carrier_is_real=audio or signal.carrier_hz is not None,
        wideband=audio or bool(source.wideband or source.skew_samples),
        noise_power=10 ** ((_NOISE_DB[signal.kind] if source.noise_db is None else source.noise_db) / 10),
    )


def _draw(
    source: SimulatorSourceConfig, key: int, power_db: float | None, real: bool, *shape: int
) -> Samples:
    """Return fixed Gaussian flaws, zero if `power_db` is None. Each `key` has draws of its own."""
    values = np.random.default_rng([source.seed, 0, key]).standard_normal((*shape, 2))
    amplitude = 0.0 if power_db is None else 10 ** (power_db / 20)
    return np.asarray(amplitude * (values[..., 0] if real else values @ [1, 1j] / math.sqrt(2)))


def _default_emitters(config: Config, array: Array) -> list[EmitterConfig]:
    """Return a target where each beam points, and a jammer well away from the first."""
    shift = {"frequency_hz": config.downconvert.offset_hz} if config.downconvert else {}
    targets = [
        EmitterConfig.model_validate(
            beam.model_dump(include={"name", "azimuth_deg", "elevation_deg", "range_m"}) | shift
        )
        for beam in config.beam
    ] or [EmitterConfig(name="target", azimuth_deg=0.0)]
    # Of a few bearings, take the one that the array tells best from every target, mirror images included.
    candidates_deg = (targets[0].azimuth_deg + np.array([-40, 40, -60, 60, -90, 90]) + 180) % 360 - 180
    frequency_hz = array.speed_m_s / (10 * array.aperture_m or 1.0)
    wanted = array.steering(frequency_hz, [target.azimuth_deg for target in targets])
    likeness = np.abs(array.steering(frequency_hz, candidates_deg) @ wanted.conj().T).max(axis=1)
    jammer = {"name": "jammer", "azimuth_deg": float(candidates_deg[likeness.argmin()]), "snr_db": 30.0}
    return [*targets, EmitterConfig.model_validate(jammer | shift)]
