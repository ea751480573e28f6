"""Writing recordings so that they can be opened at any moment, however the writer ends."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.formats.npy import npy_header
from rtbf.formats.raw import DATATYPES
from rtbf.formats.sigmf.store import DATA, META
from rtbf.formats.sigmf.writer import CaptureLog
from rtbf.formats.wav import wav_header
from rtbf.stream import Block, StreamInfo
from rtbf.types import Samples

_SIGMF = (META, DATA, ".sigmf", "")
_RAW = {
    suffix: datatype for suffix, datatype in DATATYPES.items() if datatype in (None, "cf32_le", "rf32_le")
}
_MAX_FILL_S = 60
_MAX_FILL_BYTES = 256 << 20
_ZEROS_BYTES = 1 << 20


def marks_gaps(path: Path) -> bool:
    return path.suffix.lower() in _SIGMF


def written_paths(path: Path) -> list[Path]:
    """Return the files that a `Writer` makes for `path`: the samples, then any metadata."""
    return [path.with_suffix(DATA), path.with_suffix(META)] if marks_gaps(path) else [path]


def check_format(path: Path, info: StreamInfo) -> None:
    """Refuse an output whose extension cannot hold the stream."""
    suffix = path.suffix.lower()
    if not path.name or suffix not in (".wav", ".npy", *_SIGMF, *_RAW):
        raise InputError(
            f"cannot write {path}: its name must end in .wav, .npy, .sigmf-meta, .raw, .cf32 or .f32"
        )
    if info.kind and (datatype := _RAW.get(suffix)) and (datatype[0] == "c") != (info.kind == "iq"):
        raise InputError(f"cannot write {info.kind} to {path}: .cf32 is for iq, and .f32 for audio")


class Writer:
    """Appends blocks to one recording, in single precision. Only SigMF keeps their indices.

    Nothing is buffered, and the header is brought up to date after every block.
    """

    def __init__(
        self,
        path: Path,
        info: StreamInfo,
        first: Block,
        names: Sequence[str],
        events: Events,
        mode: str = "w",
    ) -> None:
        """Create the files, shaped for blocks like `first`. With `mode` "x" they must not exist."""
        is_complex = np.iscomplexobj(first.samples)
        self._info = info = replace(
            info,
            kind="iq" if is_complex else "audio",
            n_channels=first.samples.shape[1],
            sample_rate_hz=info.sample_rate_hz or first.sample_rate_hz,
        )
        check_format(path, info)
        self.paths = written_paths(path)
        self.n_samples = 0
        self._dtype = np.dtype("<c8" if is_complex else "<f4")
        self.snapshot_bytes = first.samples.shape[1] * self._dtype.itemsize
        self._header = self._choose_header(path, events)
        self._files: list[io.FileIO] = []
        with self._failing_cleanly():
            # The metadata comes first, so that samples are never without it.
            for name in reversed(self.paths):
                self._files.insert(0, io.FileIO(name, mode))
            _write_at(self._files[0], 0, self._header(0))
            self._captures = None
            if marks_gaps(path):
                self._captures = CaptureLog(info, names, partial(_replace_end, self._files[1]))

    @property
    def n_captures(self) -> int:
        return self._captures.n_captures if self._captures else 0

    def write(self, block: Block) -> None:
        if block.samples.shape[1] != self._info.n_channels:
            raise RunError(
                f"{self.paths[0]} has {self._info.n_channels} channels, but the stream now has "
                f"{block.samples.shape[1]}; what came before is whole"
            )
        if not len(block.samples):
            return
        with np.errstate(over="ignore", invalid="ignore"):
            samples: Samples = np.ascontiguousarray(block.samples, self._dtype)
        n_after = self.n_samples + len(samples)
        header = self._header(n_after)
        with self._failing_cleanly():
            # Marks go first and lengths last, so that no moment shows samples in the wrong place.
            if self._captures:
                self._captures.note(block, self.n_samples)
            end = len(header) + self.n_samples * self.snapshot_bytes
            _replace_end(self._files[0], end, b"", samples.view(np.uint8).ravel().data)
            _write_at(self._files[0], 0, header)
        self.n_samples = n_after

    def close(self) -> None:
        for file in self._files:
            file.close()

    def _choose_header(self, path: Path, events: Events) -> Callable[[int], bytes]:
        suffix, rate_hz = path.suffix.lower(), self._info.sample_rate_hz
        if suffix == ".npy":
            return partial(npy_header, n_channels=self._info.n_channels or 0, dtype=self._dtype)
        if suffix != ".wav":
            return lambda n_samples: b""
        if rate_hz is None or not 1 <= rate_hz < 1 << 32:
            raise InputError(
                f"cannot write {path.name}: WAV needs a sample rate of 1 Hz to 4 GHz; set "
                "signal.sample_rate_hz (--sample-rate), or write .npy"
            )
        if rate_hz % 1:
            events.count("rounded_rates", f"{path.name} states {round(rate_hz)} Hz, not {rate_hz:.10g}")
        return partial(wav_header, n_channels=self.snapshot_bytes // 4, rate_hz=round(rate_hz))

    @contextmanager
    def _failing_cleanly(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.close()
            raise RunError(f"cannot write {self.paths[0].name}: {error.strerror or error}") from None


class GapFiller:
    """Puts zeros where samples are missing, for formats that cannot mark a gap."""

    def __init__(self, path: Path, info: StreamInfo, events: Events) -> None:
        self._path, self._info, self._events = path, info, events
        self._end: int | None = None
        self._stream: str | None = None

    def fill(self, block: Block) -> Iterator[Block]:
        """Yield the zeros that belong before `block`, then `block`."""
        continues = self._end is not None and block.stream == self._stream and not marks_gaps(self._path)
        n_missing = block.index - (self._end or 0) if continues else 0
        self._end, self._stream = block.end, block.stream
        if n_missing > 0:
            n_channels, rate_hz = block.samples.shape[1], self._info.sample_rate_hz or block.sample_rate_hz
            n_zeros = min(n_missing, _MAX_FILL_BYTES // (8 * n_channels), int(_MAX_FILL_S * (rate_hz or 1e9)))
            what = f"a gap of {n_missing} samples in {self._path.name}"
            if n_zeros:
                message = f"{what} is filled with zeros; SigMF marks gaps"
                self._events.count("zero_filled_samples", message, n_zeros)
            if n_zeros < n_missing:
                self._events.count(
                    "shortened_gaps", f"{what} is shortened to {n_zeros}, so later ones come early"
                )
            zeros = np.zeros((min(n_zeros, _ZEROS_BYTES // n_channels), n_channels), block.samples.dtype)
            for n_left in range(n_zeros, 0, -len(zeros) or -1):
                yield replace(block, index=block.index - n_left, samples=zeros[:n_left])
        yield block


def _write_at(file: io.FileIO, position: int, data: bytes | memoryview) -> None:
    file.seek(position)
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def _replace_end(file: io.FileIO, position: int, old: bytes, new: bytes | memoryview) -> None:
    """Replace the file's last bytes, or leave it as it was."""
    try:
        _write_at(file, position, new)
    except OSError:
        with suppress(OSError):
            file.truncate(position + len(old))
            _write_at(file, position, old)
        raise
