"""Finds the rotation that makes a stack of Hermitian matrices as diagonal as the evidence warrants."""

import math

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.types import ComplexArray, RealArray

CHANCE = 40.0
"""Chance alone gives a pair of parts less contrast than this in one matrix, in units of its variance."""
_TAIL = 4.0
_FREE_SWEEPS = 3
_MOST_SWEEPS = 8
_SETTLED = 1e-6


@kernel
def diagonalise(
    stack: ComplexArray, n_traits: int, variance: RealArray, n_sensors: int, evidence: RealArray
) -> None:
    """Rotate `stack` by Jacobi's method, weighing each matrix by what it can tell of each pair of parts.

    Parameters
    ----------
    stack : (n_matrices, k, k)
        Overwritten. First come `n_traits` matrices that the right rotation makes diagonal. The next ones,
        up to the last two, are deviations whose squares sum to the variance of an entry. Then comes the
        Gram matrix of the signatures, and last the identity, which receives the rotation.
    variance : (k, k)
        The least variance of an entry.
    evidence : (2, k, k)
        Receives the inverse variance of each pair's angle, from the traits and from the prior. The prior
        is that signatures are nearly orthogonal. It decides where the traits are silent, and has a heavy
        tail, so that it yields where they contradict it.
    """
    k, last = stack.shape[1], len(stack) - 1
    sums, axis = np.empty((3, 3)), np.empty(3)
    for sweep in range(_MOST_SWEEPS):
        largest = 0.0
        for i in range(k):
            for j in range(i):
                noise = 0.0
                for m in range(n_traits, last - 1 if sweep >= _FREE_SWEEPS else 0):
                    noise += stack[m, i, j].real ** 2 + stack[m, i, j].imag ** 2
                noise = max(noise, variance[i, j])
                for a in range(9):
                    sums[a // 3, a % 3] = 1e-12 if a == 0 else 0.0
                for m in range(n_traits):
                    size = _axis(stack[m], i, j, axis)
                    _add(axis, max(1.0 / noise - CHANCE / size, 0.0), sums)
                # However many traits agree, all share the chance correlation of the two signals.
                # What stays off the diagonal shows how far they are from being two independent signals.
                shared = 1.0 + sums[0, 0] * noise
                misfit = max((sums[1, 1] + sums[2, 2]) / 4.0 - n_traits, 0.0)
                evidence[0, i, j] = evidence[0, j, i] = sums[0, 0] / (shared + misfit)
                size = _axis(stack[last - 1], i, j, axis)
                mean = stack[last - 1, i, i].real + stack[last - 1, j, j].real
                prior = 4.0 * n_sensors * size / max(mean * mean - size, 1e-14 * mean * mean)
                prior /= 1.0 + prior * (axis[1] ** 2 + axis[2] ** 2) / (4.0 * _TAIL * size)
                evidence[1, i, j] = evidence[1, j, i] = prior
                if sweep >= _FREE_SWEEPS:
                    _add(axis, shared * prior / size, sums)
                largest = max(largest, _rotate(stack, i, j, sums, axis))
        if sweep > _FREE_SWEEPS and largest < _SETTLED:
            break


@kernel
def _axis(matrix: ComplexArray, i: int, j: int, out: RealArray) -> float:
    """Set `out` to the vector that a rotation of the pair turns rigidly, and return its squared length."""
    out[0] = matrix[i, i].real - matrix[j, j].real
    out[1], out[2] = 2.0 * matrix[i, j].real, 2.0 * matrix[i, j].imag
    return float(out[0] ** 2 + out[1] ** 2 + out[2] ** 2 + 1e-100)


@kernel
def _add(axis: RealArray, weight: float, sums: RealArray) -> None:
    for a in range(3):
        for b in range(3):
            sums[a, b] += weight * axis[a] * axis[b]


@kernel
def _rotate(stack: ComplexArray, i: int, j: int, sums: RealArray, axis: RealArray) -> float:
    """Turn the pair so that the top eigenvector of `sums` lies on the diagonal; return the sine squared."""
    first = 0 if sums[0, 0] >= max(sums[1, 1], sums[2, 2]) else 1 if sums[1, 1] >= sums[2, 2] else 2
    x, y, z = sums[first, 0], sums[first, 1], sums[first, 2]
    for _ in range(12):
        for a in range(3):
            axis[a] = sums[a, 0] * x + sums[a, 1] * y + sums[a, 2] * z
        length = math.copysign(math.sqrt(axis[0] ** 2 + axis[1] ** 2 + axis[2] ** 2), axis[0])
        x, y, z = axis[0] / length, axis[1] / length, axis[2] / length
    cosine = math.sqrt(0.5 + 0.5 * x)
    sine = complex(0.5 * y / cosine, 0.5 * z / cosine)
    for m in range(len(stack)):
        for a in range(stack.shape[1]):
            left, right = stack[m, a, i], stack[m, a, j]
            stack[m, a, i] = cosine * left + sine.conjugate() * right
            stack[m, a, j] = cosine * right - sine * left
        for a in range(stack.shape[1] if m < len(stack) - 1 else 0):
            upper, lower = stack[m, i, a], stack[m, j, a]
            stack[m, i, a] = cosine * upper + sine * lower
            stack[m, j, a] = cosine * lower - sine.conjugate() * upper
    return float(0.5 - 0.5 * x)
