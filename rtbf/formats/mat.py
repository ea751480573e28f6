"""MATLAB files. `scipy.io.loadmat` holds a whole variable in memory, so they are walked here."""

import io
import math
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.layout import Encoding, matrix_layout, stored_channels_first
from rtbf.formats.recording import Chunks, Hints, Recording, Run
from rtbf.stream import Block
from rtbf.types import Samples

MAGIC = b"MATLAB"
_RATE_NAMES = ("fs", "sr", "rate", "samplerate", "samplingrate", "sampleratehz", "samprate")
_CARRIER_NAMES = ("fc", "carrier", "carrierhz", "centerfreq", "centerfrequency")
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_CLASSES = range(6, 16)
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_HEAD_BYTES = 1024
_PIECE_BYTES = 1 << 20


@dataclass(frozen=True)
class _Variable:
    shape: tuple[int, int]
    is_complex: bool
    chunks: Callable[[bool, int], Chunks]
    """Takes whether the channels are the rows, and the length of a chunk."""


def read_mat(path: Path, hints: Hints, events: Events) -> Recording:
    with path.open("rb") as file:
        head = file.read(128)
    if head[126:] not in (b"IM", b"MI"):
        raise FormatError(f"{path} is not a MATLAB file of version 5 or later; save it with -v7 or -v7.3")
    order = "<" if head[126:] == b"IM" else ">"
    is_hdf5 = struct.unpack_from(f"{order}H", head, 124)[0] == 0x200
    variables = dict(_hdf5_variables(path) if is_hdf5 else _classic_variables(path, order, events))
    chosen = variables[_choose(variables, hints, path)]
    channels_first = stored_channels_first(chosen.shape, hints, path)
    n_samples, n_channels = chosen.shape[::-1] if channels_first else chosen.shape
    first = Block(carrier_hz=_scalar(variables, _CARRIER_NAMES))
    run = Run(n_samples, partial(chosen.chunks, channels_first), first)
    return Recording((path,), n_channels, chosen.is_complex, [run], _scalar(variables, _RATE_NAMES))


def _choose(variables: dict[str, _Variable], hints: Hints, path: Path) -> str:
    if hints.variable in variables:
        return hints.variable
    if hints.variable is None:
        # Beside the samples there are often a time axis and the sensors' positions.
        long = [name for name, variable in variables.items() if max(variable.shape) > 3]
        wide = [name for name in long if min(variables[name].shape) > 1]
        fitting = [name for name in wide if hints.expected_channels in variables[name].shape]
        lasting = [name for name in fitting if max(variables[name].shape) > (hints.expected_channels or 0)]
        for names in (long, wide, fitting, lasting):
            if len(names) == 1:
                return names[0]
    listed = ", ".join(f"{name} ({v.shape[0]} by {v.shape[1]})" for name, v in variables.items())
    if not listed:
        raise FormatError(f"{path} has no matrix outside a struct or a cell; save the samples as a variable")
    raise FormatError(
        f"{path}: name the matrix of samples with --variable or source.variable; its matrices are: {listed}"
    )


def _scalar(variables: dict[str, _Variable], names: tuple[str, ...]) -> float | None:
    for name, variable in variables.items():
        if name.lower().replace("_", "") in names and variable.shape == (1, 1) and not variable.is_complex:
            for value in variable.chunks(False, 1):
                return float(value[0, 0]) if 0 < value[0, 0] < math.inf else None
    return None


def _hdf5_variables(path: Path) -> Iterator[tuple[str, _Variable]]:
    import h5py

    def chunks(name: str, channels_first: bool, n_samples: int) -> Chunks:
        with h5py.File(path) as file:
            # HDF5 shows MATLAB's column-major matrices transposed.
            data = file[name]
            for start in range(0, data.shape[0 if channels_first else 1], n_samples):
                span = slice(start, start + n_samples)
                values = data[span] if channels_first else data[:, span].T
                yield _complex(values["real"], values["imag"]) if values.dtype.names else values.astype(float)

    try:
        with h5py.File(path) as file:
            for name, data in file.items():
                if isinstance(data, h5py.Dataset) and data.ndim == 2:
                    is_complex = data.dtype.names == ("real", "imag")
                    if is_complex or (data.dtype.kind in "iuf" and data.attrs.get("MATLAB_class") != b"char"):
                        yield name, _Variable(data.shape[::-1], is_complex, partial(chunks, name))
    except OSError as error:
        raise FormatError(f"{path} is not a whole MATLAB 7.3 file: {error}") from None


def _classic_variables(path: Path, order: str, events: Events) -> Iterator[tuple[str, _Variable]]:
    position = 128
    with path.open("rb") as file:
        while position + 8 <= path.stat().st_size:
            kind, _, n_bytes, _ = _element(file, position, order)
            file.seek(position + 8 * (kind == _COMPRESSED))
            head = next(_inflated(file, path), b"") if kind == _COMPRESSED else file.read(_HEAD_BYTES)
            matrix = _Matrix.parse(io.BytesIO(head), order, path, position, kind == _COMPRESSED)
            if matrix is not None:
                yield matrix.name, _Variable(matrix.shape, matrix.is_complex, partial(matrix.chunks, events))
            position += 8 + n_bytes


@dataclass(frozen=True)
class _Matrix:
    """A numeric matrix in a file of version 5 to 7: all its real parts, then all its imaginary ones."""

    path: Path
    order: str
    position: int
    compressed: bool
    name: str
    shape: tuple[int, int]
    is_complex: bool
    header_bytes: int

    @classmethod
    def parse(cls, head: IO[bytes], order: str, path: Path, at: int, compressed: bool) -> "_Matrix | None":
        if _element(head, 0, order)[0] != _MATRIX:
            return None
        fields, position = [], 8
        for _ in range(3):
            _, start, n_bytes, position = _element(head, position, order)
            head.seek(start)
            fields.append(head.read(min(n_bytes, _HEAD_BYTES)))
        if len(fields[0]) != 8 or len(fields[1]) != 8:
            return None
        flags, shape = struct.unpack(f"{order}II", fields[0])[0], struct.unpack(f"{order}II", fields[1])
        if flags & 0xFF not in _NUMERIC_CLASSES or not fields[2]:
            return None
        name = fields[2].decode(errors="replace")
        return cls(path, order, at, compressed, name, shape, bool(flags & 0x800), position)

    def chunks(self, events: Events, channels_first: bool, n_samples: int) -> Chunks:
        with self._open() as (file, position):
            file_bytes, layouts = file.seek(0, io.SEEK_END), []
            position += self.header_bytes
            for _ in range(1 + self.is_complex):
                kind, start, _, position = _element(file, position, self.order)
                if kind not in _STORED_TYPES:
                    raise FormatError(f"{self.path} is cut short or corrupt within {self.name}")
                dtype: np.dtype[Any] = np.dtype(self.order + _STORED_TYPES[kind])
                if self.shape == (1, 1):  # A rate or a carrier needs double precision.
                    file.seek(start)
                    yield np.frombuffer(file.read(dtype.itemsize).ljust(dtype.itemsize), dtype)[:, None]
                    return
                layout = matrix_layout(
                    Encoding.from_dtype(dtype),
                    start,
                    self.shape,
                    column_major=True,
                    channels_first=channels_first,
                )
                layouts.append(layout.within(file_bytes, self.path, events))
            n_total = layouts[-1].n_samples
            for start in range(0, n_total, n_samples):
                real, *imaginary = (
                    part.read(file, start, min(start + n_samples, n_total)) for part in layouts
                )
                yield _complex(real, imaginary[0]) if imaginary else real

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], int]]:
        """Give a file in which the matrix can be sought, and its position there."""
        with self.path.open("rb") as file:
            if not self.compressed:
                yield file, self.position
                return
            file.seek(self.position + 8)
            with tempfile.TemporaryFile() as plain:
                plain.writelines(_inflated(file, self.path))
                yield plain, 0


def _complex(real: Samples, imaginary: Samples) -> Samples:
    # What is not finite stays so, and the beamformer counts it.
    with np.errstate(invalid="ignore"):
        return np.asarray(real + 1j * imaginary)


def _element(file: IO[bytes], position: int, order: str) -> tuple[int, int, int, int]:
    """Return an element's type, the start and size of its data, and where the next element is."""
    file.seek(position)
    kind, n_bytes = struct.unpack(f"{order}II", file.read(8).ljust(8, b"\0"))
    if kind >> 16:  # Up to four bytes of data share the tag's eight.
        return kind & 0xFFFF, position + 4, kind >> 16, position + 8
    return kind, position + 8, n_bytes, position + 8 + n_bytes + -n_bytes % 8


def _inflated(file: IO[bytes], path: Path) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    try:
        while not inflater.eof:
            data = inflater.unconsumed_tail or file.read(_PIECE_BYTES)
            piece = inflater.decompress(data, _PIECE_BYTES)
            if not data and not piece:
                return
            yield piece
    except zlib.error as error:
        raise FormatError(f"{path} is corrupt: {error}") from None
