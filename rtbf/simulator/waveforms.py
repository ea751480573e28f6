"""What emitters send. Every sample is a function of the seed and its index alone."""

import functools
import math

import numpy as np

from rtbf.config.simulation import EmitterConfig
from rtbf.dsp.downconvert import Oscillator
from rtbf.kernels.compiler import kernel
from rtbf.types import ComplexArray, RealArray

ROLL_OFF = 0.25
_REACH = 12
"""Symbols that a pulse spans on either side of its centre."""
_PHASES = 256
_PAGE = 1024


def white_noise(key: tuple[int, ...], start: int, n_samples: int, n_streams: int) -> ComplexArray:
    """Return samples `start` onwards, (n_samples, n_streams), of the unit-power noise named `key`."""
    first, skip = divmod(start, _PAGE)
    pages = np.empty((-(-(skip + n_samples) // _PAGE), _PAGE, 2 * n_streams), np.float32)
    for number, page in enumerate(pages, first):
        np.random.default_rng([*key, number % 2**64]).standard_normal(dtype=np.float32, out=page)
    return pages.view(np.complex64).reshape(-1, n_streams)[skip : skip + n_samples] * math.sqrt(0.5)


class Waveform:
    """Independent unit-power streams of one kind, centred on `frequency_hz` and `bandwidth_hz` wide."""

    def __init__(
        self,
        config: EmitterConfig,
        frequency_hz: float,
        bandwidth_hz: float,
        sample_rate_hz: float,
        key: tuple[int, ...],
    ) -> None:
        self._config, self._rate_hz, self._key = config, sample_rate_hz, key
        self._band = bandwidth_hz / sample_rate_hz
        self._carrier = Oscillator(frequency_hz, sample_rate_hz)
        self._phase = np.complex64(np.exp(2j * np.pi * np.random.default_rng(key).random()))

    def __call__(self, start: int, n_samples: int, n_streams: int) -> ComplexArray:
        """Return (n_samples, n_streams), whether or not the emitter is switched on."""
        carrier = self._phase * self._carrier(start, n_samples)
        return (self._envelope(start, n_samples, n_streams) * carrier[:, None]).astype(np.complex64)

    def _envelope(self, start: int, n_samples: int, n_streams: int) -> ComplexArray | RealArray:
        config, symbol_rate = self._config, self._band / (1 + ROLL_OFF)
        if config.waveform == "tone":
            return np.ones((n_samples, 1), np.float32)
        if config.waveform == "chirp":
            period = (config.period_s or 0.0) * self._rate_hz
            age = (np.arange(start, start + n_samples)[:, None] - config.start_s * self._rate_hz) % period
            length = config.duty * period
            return np.asarray(np.exp(1j * np.pi * self._band * (age % length - length / 2) ** 2 / length))
        if config.waveform == "noise" and self._band == 1:
            return white_noise(self._key, start, n_samples, n_streams)
        if config.waveform == "fm":
            # The frequency's standard deviation is then a seventh of the band.
            phase = 2 * math.sqrt(2) * self._shaped(start, n_samples, n_streams, self._band / 4).real
            return np.asarray(np.exp(1j * phase))
        shaped = self._shaped(start, n_samples, n_streams, symbol_rate)
        return (1 + 0.5 * shaped.real) / math.sqrt(1.125) if config.waveform == "am" else shaped

    def _shaped(self, start: int, n_samples: int, n_streams: int, symbol_rate: float) -> ComplexArray:
        """Return random symbols, `symbol_rate` to a sample, on root-raised-cosine pulses."""
        times = np.arange(start, start + n_samples) * symbol_rate
        first = math.floor(times[0]) - _REACH + 1
        symbols = white_noise(self._key, first, math.floor(times[-1]) + _REACH + 2 - first, n_streams)
        planes = symbols.view(np.float32).T.copy()
        if self._config.waveform == "qpsk":
            planes[:] = np.sign(planes) * math.sqrt(0.5)
        elif self._config.waveform == "bpsk":
            planes[0::2], planes[1::2] = np.sign(planes[0::2]), 0
        out = np.empty((n_samples, 2 * n_streams), np.float32)
        _shape(planes, times - math.floor(times[0]), _pulses(), out)
        return out.view(np.complex64)


@functools.cache
def _pulses() -> RealArray:
    """Return (_PHASES + 1, 2 _REACH): the weight of each nearby symbol at each fraction of a symbol."""
    time = np.linspace(0, 1, _PHASES + 1)[:, None] + (_REACH - 1) - np.arange(2 * _REACH)
    # This form of the root-raised cosine has no removable singularities.
    pulses = (1 - ROLL_OFF) * np.sinc((1 - ROLL_OFF) * time)
    for quarter in (0.25, -0.25):
        pulses += ROLL_OFF * np.sinc(ROLL_OFF * time + quarter) * np.cos(np.pi * (time + quarter))
    pulses *= 1 - (time / _REACH) ** 4
    return np.asarray(pulses / np.sqrt(np.mean(np.sum(pulses**2, axis=1))), np.float32)


@kernel
def _shape(symbols: RealArray, times: RealArray, pulses: RealArray, out: RealArray) -> None:
    """Overwrite `out` (n_samples, n_planes) with `symbols` (n_planes, n_symbols) sampled at `times`."""
    for i in range(len(times)):
        first = int(times[i])
        phase = (times[i] - first) * _PHASES
        early, late, share = pulses[int(phase)], pulses[int(phase) + 1], np.float32(phase - int(phase))
        for plane in range(len(symbols)):
            near, total = symbols[plane, first:], np.float32(0)
            for k in range(len(early)):
                total += (early[k] + share * (late[k] - early[k])) * near[k]
            out[i, plane] = total
