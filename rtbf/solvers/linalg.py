"""Hermitian linear algebra as plain loops, which at small sizes beat LAPACK's call overhead.

Arrays are complex128: matrices (n, n) and C-contiguous, vectors (n,).
"""

import math
import sys

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.types import ComplexArray

EPSILON = sys.float_info.epsilon
_MAX_SHIFTS = 200


@kernel
def inner(left: ComplexArray, right: ComplexArray) -> float:
    """Return ``Re(left^H right)``."""
    total = 0.0
    for i in range(len(left)):
        total += left[i].real * right[i].real + left[i].imag * right[i].imag
    return total


@kernel
def rescale(vector: ComplexArray, scale: float, out: ComplexArray) -> None:
    """Set `out`, which may be `vector`, to ``scale * vector``."""
    for i in range(len(vector)):
        out[i] = complex(scale * vector[i].real, scale * vector[i].imag)


@kernel
def trace(matrix: ComplexArray) -> float:
    """Return the trace."""
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i].real
    return total


@kernel
def quadratic(matrix: ComplexArray, vector: ComplexArray, product: ComplexArray) -> float:
    """Return ``vector^H matrix vector``, and leave ``matrix vector`` in `product`."""
    form = 0.0
    for i in range(len(vector)):
        total = 0j
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        product[i] = total
        form += vector[i].real * total.real + vector[i].imag * total.imag
    return form


@kernel
def cholesky(matrix: ComplexArray, scale: float, shift: float, factor: ComplexArray) -> int:
    """Factorise ``scale * matrix + shift * I = L L^H`` and return the number of positive pivots met.

    That is n exactly when the matrix is positive definite. The lower triangle of `factor` receives
    L, with reciprocals on the diagonal.
    """
    n = len(matrix)
    for j in range(n):
        pivot = scale * matrix[j, j].real + shift
        for k in range(j):
            pivot -= factor[j, k].real * factor[j, k].real + factor[j, k].imag * factor[j, k].imag
        if not 0.0 < pivot < math.inf:
            return j
        reciprocal = 1.0 / math.sqrt(pivot)
        factor[j, j] = reciprocal
        for i in range(j + 1, n):
            total = complex(scale * matrix[i, j].real, scale * matrix[i, j].imag)
            for k in range(j):
                total -= factor[i, k] * factor[j, k].conjugate()
            factor[i, j] = complex(reciprocal * total.real, reciprocal * total.imag)
    return n


@kernel
def cholesky_error(n: int) -> float:
    """Bound the backward error of `cholesky`, as a fraction of the trace of what it factorised.

    In complex arithmetic that is 0.71 (n + 3) epsilon. The rest covers forming the matrix.
    """
    return (0.71 * n + 8.0) * EPSILON


@kernel
def is_definite(matrix: ComplexArray, factor: ComplexArray) -> bool:
    """Tell whether `matrix` is positive definite by a margin that rounding cannot explain."""
    n = len(matrix)
    return cholesky(matrix, 1.0, -2.0 * cholesky_error(n) * abs(trace(matrix)), factor) == n


@kernel
def _back_substitute(factor: ComplexArray, size: int, vector: ComplexArray) -> None:
    """Overwrite the first `size` entries of `vector` with ``L^-H`` times them."""
    for i in range(size - 1, -1, -1):
        entry = complex(factor[i, i].real * vector[i].real, factor[i, i].real * vector[i].imag)
        vector[i] = entry
        for k in range(i):
            vector[k] -= factor[i, k].conjugate() * entry


@kernel
def cholesky_solve(factor: ComplexArray, vector: ComplexArray, out: ComplexArray) -> None:
    """Set `out` to ``(L L^H)^-1 vector``, for a factor from `cholesky`."""
    for i in range(len(vector)):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * out[k]
        out[i] = complex(factor[i, i].real * total.real, factor[i, i].real * total.imag)
    _back_substitute(factor, len(out), out)


@kernel
def top_eigenpair(
    matrix: ComplexArray, tolerance: float, vector: ComplexArray, factor: ComplexArray, spare: ComplexArray
) -> float:
    """Return a shift at most `tolerance` above the largest signed eigenvalue, or infinity on failure.

    ``shift * I - matrix`` has passed `cholesky`, which is what the certificate's proof rests on.
    `vector` holds a unit guess and is overwritten with the eigenvector. `factor` and `spare` are scratch.

    The eigenvalue is bracketed between a Rayleigh quotient and a shift that passed. A pass is followed
    by inverse iteration, and a failure yields a vector whose quotient exceeds the shift, so even a guess
    orthogonal to the answer recovers.
    """
    n = len(matrix)
    low, high = quadratic(matrix, vector, spare), math.inf
    for i in range(n):
        spare[i] -= low * vector[i]
    reach = math.sqrt(inner(spare, spare))
    for _ in range(_MAX_SHIFTS):
        reach = max(min(reach, 0.5 * (high - low)), 0.5 * tolerance)
        shift = low + reach
        n_pivots = cholesky(matrix, -1.0, shift, factor)
        if n_pivots == n:
            high = shift
            for _ in range(3):
                cholesky_solve(factor, vector, spare)
                power = inner(spare, spare)
                reach = max(shift - inner(vector, spare) / power - low, 0.0)
                low += reach
                rescale(spare, 1.0 / math.sqrt(power), vector)
                if reach <= 0.5 * tolerance:
                    break
        else:
            for i in range(n):
                vector[i] = -factor[n_pivots, i].conjugate() if i < n_pivots else 0j
            _back_substitute(factor, n_pivots, vector)
            vector[n_pivots] = 1.0
            rescale(vector, 1.0 / math.sqrt(inner(vector, vector)), vector)
            low = max(shift, quadratic(matrix, vector, spare))
            reach *= 8.0
        if not high - low > tolerance and (n_pivots == n or not low < math.inf):
            break
    return high


@kernel
def principal_direction(signal: ComplexArray, vector: ComplexArray) -> None:
    """Overwrite `vector` with the unit top eigenvector of a positive semidefinite matrix."""
    n = len(signal)
    strongest = 0
    for i in range(n):
        if signal[i, i].real > signal[strongest, strongest].real:
            strongest = i
    for i in range(n):
        vector[i] = signal[i, strongest]
    rescale(vector, 1.0 / math.sqrt(inner(vector, vector)), vector)
    factor, spare = np.empty((n, n), np.complex128), np.empty(n, np.complex128)
    top_eigenpair(signal, 16.0 * EPSILON * trace(signal), vector, factor, spare)
