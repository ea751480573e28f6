"""Picking one channel out of a wide IQ feed: a frequency shift, a low-pass filter and decimation."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtbf.config.beamformer import DownconvertConfig
from rtbf.errors import ConfigError, InputError
from rtbf.stream import Block
from rtbf.types import ComplexArray, RealArray, Samples

CUTOFF = 0.45
"""In output sample rates. The filter is flat up to 0.4 and 80 dB down from 0.5, so nothing aliases."""
_REACH = 26
"""Output samples that the filter spans on either side of its centre."""
_KAISER_BETA = 8.0
_GROUP = 16
_TABLE = 1024


class Oscillator:
    """exp(j 2 pi f n / rate) at any index n, with no error that grows with n."""

    def __init__(self, frequency_hz: float, sample_rate_hz: float) -> None:
        self._step = Fraction(frequency_hz) / Fraction(sample_rate_hz)
        self._table = np.exp(2j * np.pi * float(self._step) * np.arange(_TABLE))

    def __call__(self, index: int, n_samples: int) -> ComplexArray:
        first, skip = divmod(index, _TABLE)
        numerator, denominator = self._step.as_integer_ratio()
        starts = range(first * _TABLE, index + n_samples, _TABLE)
        cycles = np.array([start * numerator % denominator / denominator for start in starts])
        wave = np.outer(np.exp(2j * np.pi * cycles), self._table).ravel()
        return wave[skip : skip + n_samples].astype(np.complex64)


class Downconverter:
    """Output sample m is the filtered input at sample m * decimation, however the input is cut.

    Blocks must follow each other without a gap. After `flush` the next may start at any index.
    """

    def __init__(self, config: DownconvertConfig, sample_rate_hz: float | None) -> None:
        self._config, self._rate_hz = config, sample_rate_hz
        key = f"downconvert.offset_hz = {config.offset_hz:g}"
        if config.offset_hz and sample_rate_hz is None:
            raise ConfigError(f"{key}: needs signal.sample_rate_hz")
        if sample_rate_hz and abs(config.offset_hz) > sample_rate_hz / 2:
            raise ConfigError(f"{key}: must lie within half the sample rate, {sample_rate_hz / 2:g} Hz")
        self._oscillator = Oscillator(-config.offset_hz, sample_rate_hz or 1.0)
        self._filter = _filter_matrix(config.decimation)
        self.lookahead = _REACH * config.decimation if config.decimation > 1 else 0
        """How many input samples an output sample depends on, on either side of its own."""
        self._last: Block | None = None
        self._held: Samples = np.zeros((0, 0), np.complex64)
        self._next = self._unfit_until = 0
        self._gap_cause: str | None = None

    def process(self, block: Block) -> Block:
        """Take (n_samples, n_channels) and return the output that is complete, which may be none."""
        if block.samples.dtype.kind != "c":
            raise InputError(f"downconvert needs complex samples, but the input is {block.samples.dtype}")
        if self._last is None:
            self._start(block)
        elif block.index != self._last.end:
            raise ValueError(f"flush before a gap: expected index {self._last.end}, got {block.index}")
        self._last = block
        self._gap_cause = self._gap_cause or block.gap_cause
        if not block.adapt:
            self._unfit_until = block.end + self.lookahead
        n_held = len(self._held)
        held = np.empty((n_held + len(block.samples), block.samples.shape[1]), np.complex64)
        held[:n_held] = self._held
        with np.errstate(over="ignore", invalid="ignore"):
            wave = self._oscillator(block.index, len(block.samples))
            np.multiply(block.samples, wave[:, None], out=held[n_held:])
        return self._decimate(held, block)

    def flush(self) -> Block:
        """Return the rest, as if silence followed."""
        if self._last is None:
            return Block(self._next, self._held[:0])
        last, self._last = self._last, None
        return self._decimate(np.pad(self._held, ((0, self._filter.shape[1]), (0, 0))), last)

    def _start(self, block: Block) -> None:
        decimation, group = self._config.decimation, len(self._filter)
        self._next, self._unfit_until = -(-block.index // decimation), block.index
        # Groups start at multiples of their size, so that rounding does not depend on the cuts.
        n_silent = block.index - (self._next // group * group * decimation - self.lookahead)
        self._held = np.zeros((n_silent, block.samples.shape[1]), np.complex64)

    def _decimate(self, held: Samples, last: Block) -> Block:
        decimation, (group, span) = self._config.decimation, self._filter.shape
        index, n_channels = self._next, held.shape[1]
        if decimation == 1:
            out, self._held = held, held[:0]
        elif len(held) < span:
            out, self._held = held[:0], held
        else:
            windows = sliding_window_view(held.view(np.float32), span, axis=0)[:: group * decimation]
            with np.errstate(over="ignore", invalid="ignore"):
                out = (self._filter @ windows.swapaxes(1, 2)).view(np.complex64).reshape(-1, n_channels)
            self._held = held[len(out) * decimation :]
        out = out[index % group :][: -(-last.end // decimation) - index]
        self._next += len(out)
        gap_cause = self._gap_cause
        if len(out):
            self._gap_cause = None
        rate_hz, time_ns = last.sample_rate_hz or self._rate_hz, None
        if rate_hz and last.time_ns is not None:
            time_ns = last.time_ns + round((index * decimation - last.index) * 1e9 / rate_hz)
        return replace(
            last,
            index=index,
            samples=out,
            sample_rate_hz=rate_hz and rate_hz / decimation,
            carrier_hz=last.carrier_hz and last.carrier_hz + self._config.offset_hz,
            time_ns=time_ns,
            adapt=index * decimation >= self._unfit_until,
            gap_cause=gap_cause,
        )


def _filter_matrix(decimation: int) -> RealArray:
    """Return (group, span): the taps of a few consecutive outputs, so that filtering is a BLAS call."""
    if decimation == 1:
        return np.ones((1, 1), np.float32)
    offsets = np.arange(-_REACH * decimation, _REACH * decimation + 1)
    taps = np.sinc(2 * CUTOFF * offsets / decimation) * np.kaiser(len(offsets), _KAISER_BETA)
    group = min(_GROUP, max(1, 2**19 // len(taps)))
    matrix = np.zeros((group, len(taps) + (group - 1) * decimation), np.float32)
    for i, row in enumerate(matrix):
        row[i * decimation : i * decimation + len(taps)] = taps / taps.sum()
    return matrix
