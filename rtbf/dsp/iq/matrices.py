"""The work on sensor-by-sensor matrices that is done on every frame."""

import math

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.solvers.linalg import cholesky
from rtbf.types import ComplexArray, IntArray


@kernel
def blend(mean: ComplexArray, keep: float, gram: ComplexArray, scale: float, out: ComplexArray) -> float:
    """Set `out` to ``keep * mean + scale * gram``, and return the trace of ``scale * gram``."""
    added = 0.0
    for i in range(len(mean)):
        added += scale * gram[i, i].real
        for j in range(len(mean)):
            out[i, j] = keep * mean[i, j] + scale * gram[i, j]
    return added


@kernel
def exceeds(matrix: ComplexArray, floor: float, factor: ComplexArray) -> bool:
    """Tell whether every eigenvalue is above `floor`, which is positive. `factor` is scratch."""
    return cholesky(matrix, 1.0 / floor, -1.0, factor) == len(matrix)


@kernel
def load(covariance: ComplexArray, gamma: float, gamma_relative: float, out: ComplexArray) -> None:
    """Set `out` to ``R + (gamma + gamma_relative ||R||) I``."""
    square = 0.0
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = value = covariance[i, j]
            square += value.real * value.real + value.imag * value.imag
    for i in range(len(out)):
        out[i, i] += gamma + gamma_relative * math.sqrt(square)


@kernel
def sandwich(
    base: ComplexArray, gain: ComplexArray, covariance: ComplexArray, product: ComplexArray, out: ComplexArray
) -> None:
    """Set `out` to ``base + G R G^H``. `product` is scratch."""
    n = len(out)
    np.dot(gain, covariance, out)
    for i in range(n):
        for j in range(n):
            product[i, j] = out[j, i].conjugate()
    np.dot(gain, product, out)
    for i in range(n):
        for j in range(i + 1):
            value = base[i, j] + 0.5 * (out[i, j] + out[j, i].conjugate())
            out[i, j], out[j, i] = value, value.conjugate()


@kernel
def match_reference(
    signal: ComplexArray, cross: ComplexArray, weights: ComplexArray, places: IntArray, out: ComplexArray
) -> None:
    """Set ``out[places]`` to ``w (w^H Rs e_ref) / (w^H Rs w)``, the best estimate of the target there."""
    gain, power = 0j, 0.0
    for i in range(len(weights)):
        product = 0j
        for j in range(len(weights)):
            product += signal[i, j] * weights[j]
        power += (weights[i].conjugate() * product).real
        gain += weights[i].conjugate() * cross[i]
    for i in range(len(weights)):
        out[places[i]] = weights[i] * (gain * (1.0 / power))
