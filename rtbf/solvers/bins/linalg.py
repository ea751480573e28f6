"""Linear algebra on the vectors and Hermitian triangles of one tile, for use inside kernels."""

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import Lanes, View, abs2, conj, maximum, real, row, sqrt, where
from rtbf.kernels.tiles import Tiled
from rtbf.types import BoolArray

TINY = 1e-250
"""A power below this is silence."""
# An entry that has decayed below this is zeroed, long before it could turn subnormal and slow.
_NEGLIGIBLE = 1e-120


def keep_only(matrices: Tiled, active: BoolArray) -> None:
    """Zero the rows and columns of tiled triangles where `active`, (n_sensors,), is false."""
    rows, columns = np.tril_indices(len(active))
    matrices[..., ~(active[rows] & active[columns])] = 0


@kernel
def norm2(x: View, n: int) -> Lanes:
    """Return the squared length of the first `n` entries."""
    total = 0.0
    for i in range(n):
        total += abs2(x[i])
    return total


@kernel
def trace(matrix: View, n: int) -> Lanes:
    total = 0.0
    for i in range(n):
        total += real(matrix[row(i) + i])
    return total


@kernel
def inner(x: View, y: View, n: int) -> Lanes:
    """Return Re(x^H y)."""
    total = 0.0
    for i in range(n):
        total += real(conj(x[i]) * y[i])
    return total


@kernel
def multiply(matrix: View, x: View, out: View, n: int) -> None:
    """Set `out` to the Hermitian `matrix` times `x`."""
    for i in range(n):
        total = real(matrix[row(i) + i]) * x[i]
        for j in range(i):
            entry = matrix[row(i) + j]
            total += entry * x[j]
            out[j] += conj(entry) * x[i]
        out[i] = total


@kernel
def blend(matrix: View, keep: Lanes, y: View, weight: Lanes) -> None:
    """Set `matrix` to ``keep * matrix + weight * y y^H``."""
    for i in range(len(y)):
        weighted = weight * y[i]
        for j in range(i + 1):
            entry = keep * matrix[row(i) + j] + weighted * conj(y[j])
            matrix[row(i) + j] = where(abs2(entry) > _NEGLIGIBLE**2, entry, 0.0)


@kernel
def factorise(matrix: View, scale: Lanes, shift: Lanes, factor: View, n: int) -> None:
    """Set `factor` to L, with its diagonal inverted, where ``L L^H = scale * matrix + shift * I``."""
    for j in range(n):
        pivot = scale * real(matrix[row(j) + j]) + shift
        for k in range(j):
            pivot -= abs2(factor[row(j) + k])
        inverse = 1.0 / sqrt(maximum(pivot, 0.5 * shift))
        factor[row(j) + j] = inverse
        for i in range(j + 1, n):
            total = scale * matrix[row(i) + j]
            for k in range(j):
                total -= factor[row(i) + k] * conj(factor[row(j) + k])
            factor[row(i) + j] = total * inverse


@kernel
def forward(factor: View, b: View, x: View, n: int) -> None:
    """Solve ``L x = b``."""
    for i in range(n):
        total = b[i]
        for k in range(i):
            total -= factor[row(i) + k] * x[k]
        x[i] = total * real(factor[row(i) + i])


@kernel
def solve(factor: View, b: View, x: View, n: int) -> None:
    """Solve ``L L^H x = b``."""
    forward(factor, b, x, n)
    for i in range(n - 1, -1, -1):
        total = x[i]
        for k in range(n - 1, i, -1):
            total -= conj(factor[row(k) + i]) * x[k]
        x[i] = total * real(factor[row(i) + i])
