"""Bare samples in a file: how each is encoded, and where they lie."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, Self, TypeAlias

import numpy as np

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.recording import Chunks, Hints, Recording, Run, report_damage
from rtbf.types import Samples

Opener: TypeAlias = Callable[[], AbstractContextManager[IO[bytes]]]
_DATATYPE = re.compile(r"([rc])(f32|f64|[iu](?:8|16|24|32))(?:_([lb]e))?")


@dataclass(frozen=True, slots=True)
class Encoding:
    """How one sample is stored. Its value is (stored - zero) / full_scale."""

    dtype: np.dtype[Any]
    """Of one component."""
    n_bytes: int
    """Of one component; 3 for 24-bit integers, whose `dtype` has four."""
    is_complex: bool
    zero: float = 0.0
    full_scale: float = 1.0
    n_unused_bits: int = 0
    """At the top of a stored integer. Only read, never written."""

    @classmethod
    def from_name(cls, datatype: str) -> Self:
        """Take a SigMF datatype such as "ci16_le". Integers are scaled so that full scale is 1.

        Many writers leave out the byte order, and mean that of their machine, which is little-endian.
        """
        match = _DATATYPE.fullmatch(datatype.lower())
        if match is None:
            raise FormatError(f"{datatype[:40]!r} is not a datatype like cf32_le, ri16_be or cu8")
        number, n_bytes = match[2][0], int(match[2][1:]) // 8
        dtype = np.dtype(f"{'>' if match[3] == 'be' else '<'}{number}{4 if n_bytes == 3 else n_bytes}")
        full_scale = 1.0 if number == "f" else 2.0 ** (8 * dtype.itemsize - 1)
        if match.group(1, 2) == ("c", "u8"):
            # An RTL-SDR has no code for zero. Taking 128 for it leaves an offset that all channels share.
            full_scale = 127.5
        return cls(dtype, n_bytes, match[1] == "c", full_scale if number == "u" else 0.0, full_scale)

    @classmethod
    def from_dtype(cls, dtype: np.dtype[Any]) -> Self:
        """Take an array's numbers as they are."""
        component = np.empty(0, dtype).real.dtype
        return cls(component, component.itemsize, dtype.kind == "c")

    @property
    def sample_bytes(self) -> int:
        return self.n_bytes * (2 if self.is_complex else 1)

    def decode(self, data: Samples) -> Samples:
        """Turn (..., n * sample_bytes) bytes into (..., n) values in single precision."""
        if self.n_bytes == 3:
            low_byte = (0, 1) if self.dtype.str[0] == ">" else (1, 0)
            data = np.pad(data.reshape(-1, 3), ((0, 0), low_byte)).reshape(*data.shape[:-1], -1)
        stored = data.view(self.dtype) << self.n_unused_bits if self.n_unused_bits else data.view(self.dtype)
        # What overflows becomes infinity, which the beamformer counts.
        with np.errstate(over="ignore", invalid="ignore"):
            values = (stored - self.zero if self.zero else stored).astype(np.float32, copy=False)
        if self.full_scale != 1:
            values = values * np.float32(1 / self.full_scale)
        return values.view(np.complex64) if self.is_complex else values

    def quantise(self, samples: Samples) -> tuple[Samples, int]:
        """Return the components of `samples`, row after row, in `dtype`; and how many samples clipped."""
        with np.errstate(over="ignore", invalid="ignore"):
            single = np.ascontiguousarray(samples, np.complex64 if self.is_complex else np.float32)
        values = single.ravel().view(np.float32)
        if self.dtype.kind == "f":
            return values.astype(self.dtype, copy=False), 0
        step, limits = 256 if self.n_bytes == 3 else 1, np.iinfo(self.dtype)
        codes = np.rint((np.nan_to_num(values).astype(float) * self.full_scale + self.zero) / step)
        stored = (np.clip(codes, limits.min // step, limits.max // step) * step).astype(self.dtype)
        beyond = np.abs(values) > 1
        return stored, int(np.count_nonzero(beyond[::2] | beyond[1::2] if self.is_complex else beyond))

    def encode(self, samples: Samples) -> tuple[memoryview, int]:
        """Return `samples` as bytes, row after row, and how many of them were clipped."""
        stored, n_clipped = self.quantise(samples)
        data = stored.view(np.uint8)
        if self.n_bytes == 3:
            data = np.delete(data.reshape(-1, 4), 3 if self.dtype.str[0] == ">" else 0, axis=1).ravel()
        return data.data, n_clipped


@dataclass(frozen=True, slots=True)
class SampleFormat:
    """Interleaved channels."""

    encoding: Encoding
    n_channels: int
    sample_rate_hz: float | None = None

    def __str__(self) -> str:
        rate = f" at {self.sample_rate_hz:.10g} Hz" if self.sample_rate_hz else ""
        return f"{self.n_channels} {'complex' if self.encoding.is_complex else 'real'} channels{rate}"

    @property
    def n_components(self) -> int:
        """The channels of a sound file, in which I and Q count as two."""
        return self.n_channels * (2 if self.encoding.is_complex else 1)

    @property
    def snapshot_bytes(self) -> int:
        return self.n_channels * self.encoding.sample_bytes


@dataclass(frozen=True, slots=True)
class Layout:
    encoding: Encoding
    offset: int
    n_samples: int
    n_channels: int
    channel_stride: int | None = None
    """Samples from the start of one channel to that of the next; None where channels are interleaved."""

    @property
    def snapshot_bytes(self) -> int:
        return self.n_channels * self.encoding.sample_bytes

    @property
    def end(self) -> int:
        return self.offset + self.n_samples * self.snapshot_bytes

    def within(self, file_bytes: int, path: Path | str, events: Events) -> Self:
        """Keep the whole snapshots that a file of this size holds, and warn if that is not all."""
        if self.end <= file_bytes:
            return self
        n_values = max(file_bytes - self.offset, 0) // self.encoding.sample_bytes
        if self.channel_stride is None:
            n_samples = n_values // self.n_channels
        elif (n_samples := n_values - (self.n_channels - 1) * self.channel_stride) <= 0:
            raise FormatError(f"{path} is cut short, and as it stores channel after channel, one is missing")
        report_damage(events, path, f"is cut short; reading {n_samples} of {self.n_samples} samples")
        return replace(self, n_samples=n_samples)

    def read(self, file: IO[bytes], start: int, stop: int) -> Samples:
        """Return snapshots `start` to `stop` as (n, n_channels)."""
        size = self.encoding.sample_bytes
        if self.channel_stride is None:
            starts, n_values = [start * self.n_channels], (stop - start) * self.n_channels
        else:
            starts, n_values = [start + k * self.channel_stride for k in range(self.n_channels)], stop - start
        data = np.empty((len(starts), n_values * size), np.uint8)
        for row, first in zip(data, starts, strict=True):
            file.seek(self.offset + first * size)
            if file.readinto(row.data) < len(row):  # type: ignore[attr-defined]
                raise FormatError(f"{file.name} ends in the middle of its samples")
        values = self.encoding.decode(data)
        if self.channel_stride is None:
            return values.reshape(-1, self.n_channels)
        return np.ascontiguousarray(values.T)

    def chunks(self, opener: Opener, n_samples: int) -> Chunks:
        with opener() as file:
            for start in range(0, self.n_samples, n_samples):
                yield self.read(file, start, min(start + n_samples, self.n_samples))

    def recording(self, path: Path, sample_rate_hz: float | None = None) -> Recording:
        """Describe a file that holds nothing else of interest."""
        run = Run(self.n_samples, partial(self.chunks, lambda: path.open("rb")))
        return Recording((path,), self.n_channels, self.encoding.is_complex, [run], sample_rate_hz)


def count_clipping(events: Events, n_clipped: int, where: str) -> None:
    """Report what `Encoding.encode` had to clip on the way to `where`."""
    if n_clipped:
        message = f"samples beyond full scale are clipped in {where}; floats would hold them"
        events.count("clipped_output_samples", message, n_clipped, subject=where)


def stored_channels_first(shape: tuple[int, int], hints: Hints, path: Path) -> bool:
    """Decide whether a matrix has a row for each channel, rather than a column."""
    n_rows, n_columns = shape
    if hints.channels_first is not None:
        return hints.channels_first
    if n_rows == n_columns > 1:
        raise FormatError(
            f"{path} is {n_rows} by {n_columns}, so either side could be the channels; set "
            "source.channels_first, or pass --channels-first or --no-channels-first"
        )
    if hints.expected_channels in shape:
        return n_columns != hints.expected_channels
    return 0 < n_rows < n_columns


def matrix_layout(
    encoding: Encoding, offset: int, shape: tuple[int, int], *, column_major: bool, channels_first: bool
) -> Layout:
    n_samples, n_channels = shape[::-1] if channels_first else shape
    interleaved = channels_first == column_major or n_channels == 1
    return Layout(encoding, offset, n_samples, n_channels, None if interleaved else n_samples)
