"""How per-bin values lie in memory so that kernels work on eight bins at once.

Bins are grouped in tiles of `WIDTH`. A tiled array has the tile as its first axis, and each
element holds the values of that tile's bins: a last axis of `WIDTH` floats if they are real,
or a record of `WIDTH` real parts and `WIDTH` imaginary parts if they are complex. A Hermitian
matrix keeps its lower triangle, row by row. Docstrings give the shape for one bin, as in
"tiled (n_sensors,)" or "tiled triangle".
"""

import functools
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rtbf.types import ComplexArray, IntArray, RealArray

Tiled: TypeAlias = NDArray[Any]

WIDTH = 8
REAL = np.dtype((np.float64, WIDTH))
COMPLEX = np.dtype([("real", np.float64, WIDTH), ("imag", np.float64, WIDTH)])
COMPLEX_SINGLE = np.dtype([("real", np.float32, WIDTH), ("imag", np.float32, WIDTH)])
"""Halves the memory traffic of a large constant table. Kernels can only read it."""

_CACHE_LINE_BYTES = 64


def count_tiles(n_bins: int) -> int:
    """Return the number of tiles that hold `n_bins` bins."""
    return -(-n_bins // WIDTH)


def triangle_size(n_sensors: int) -> int:
    """Return the number of entries in the lower triangle of a matrix."""
    return n_sensors * (n_sensors + 1) // 2


def zeros(*shape: int, dtype: DTypeLike = COMPLEX) -> Tiled:
    """Return a zeroed tiled array whose elements do not straddle cache lines."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(n_bytes + _CACHE_LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, memory, offset=-memory.ctypes.data % _CACHE_LINE_BYTES)


def to_tiles(values: NDArray[Any], dtype: DTypeLike = COMPLEX) -> Tiled:
    """Tile `values` (n_bins, ...). The spare places of the last tile repeat the last bin."""
    n_tiles = count_tiles(len(values))
    bins = np.minimum(np.arange(n_tiles * WIDTH), len(values) - 1).reshape(n_tiles, WIDTH)
    moved = np.moveaxis(values[bins], 1, -1)
    tiled = zeros(*moved.shape[:-1], dtype=dtype)
    if tiled.dtype.names:
        tiled["real"], tiled["imag"] = moved.real, moved.imag
    else:
        tiled[...] = moved
    return tiled


def from_tiles(tiled: Tiled) -> NDArray[Any]:
    """Return the values (n_tiles * WIDTH, ...) of a tiled array, spare places included."""
    values = tiled["real"] + 1j * tiled["imag"] if tiled.dtype.names else tiled.copy()
    return np.moveaxis(values, -1, 1).reshape(len(values) * WIDTH, *values.shape[1:-1])


def to_triangles(matrices: ComplexArray) -> Tiled:
    """Tile Hermitian `matrices` (n_bins, n_sensors, n_sensors)."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    return to_tiles(matrices[:, rows, columns])


def to_matrix(entries: ComplexArray) -> ComplexArray:
    """Return Hermitian matrices (..., n_sensors, n_sensors) from their triangles (..., n_entries)."""
    order = _unfolding(entries.shape[-1])
    return np.concatenate([entries.conj(), entries], axis=-1).take(order, axis=-1)


@functools.cache
def _unfolding(n_entries: int) -> IntArray:
    n_sensors = math.isqrt(2 * n_entries)
    rows, columns = np.tril_indices(n_sensors)
    order = np.empty((n_sensors, n_sensors), int)
    order[columns, rows] = np.arange(n_entries)
    order[rows, columns] = np.arange(n_entries) + n_entries
    return order


def from_triangles(tiled: Tiled) -> ComplexArray:
    """Return the matrices (n_tiles * WIDTH, n_sensors, n_sensors) of a tiled triangle."""
    return to_matrix(from_tiles(tiled))


def split(tiled: Tiled) -> RealArray:
    """View a complex tiled array as floats, with two more axes: real or imaginary, and place in the tile."""
    return tiled.view(np.float64).reshape(*tiled.shape, 2, WIDTH)


def get(tiled: Tiled, bin_index: int) -> ComplexArray:
    """Return one bin of a complex tiled array."""
    tile, place = divmod(bin_index, WIDTH)
    return np.ascontiguousarray(split(tiled)[tile, ..., place]).view(np.complex128)[..., 0]


def put(tiled: Tiled, bin_index: int, values: ComplexArray) -> None:
    """Overwrite one bin of a complex tiled array."""
    tile, place = divmod(bin_index, WIDTH)
    tiled["real"][tile, ..., place] = values.real
    tiled["imag"][tile, ..., place] = values.imag
