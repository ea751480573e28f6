"""The work on sensor-by-sensor matrices that is done on every frame."""

import math

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.solvers.linalg import cholesky, cholesky_solve, inner, quadratic, trace
from rtbf.types import BoolArray, ComplexArray, IntArray, RealArray

LEAK, WARNED_LEAK, OUTPUT, CALM_ETA, STALE_ETA, LOST_ETA = range(6)
"""The columns of `pose`'s settings. `OUTPUT` is the power that the probe gave when the scene was read."""
_ALARM = 2.0
_RIDGE = 1e-10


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
def load(covariances: ComplexArray, gamma: float, gamma_relative: float, out: ComplexArray) -> None:
    """Set `out`, (n_bands, n, n), to ``R + (gamma + gamma_relative ||R||) I``."""
    n = out.shape[1]
    for band in range(len(out)):
        square = 0.0
        for i in range(n):
            for j in range(n):
                out[band, i, j] = value = covariances[band, i, j]
                square += value.real * value.real + value.imag * value.imag
        for i in range(n):
            out[band, i, i] += gamma + gamma_relative * math.sqrt(square)


@kernel
def pose(
    covariances: ComplexArray,
    unwanted: ComplexArray,
    probes: ComplexArray,
    settings: RealArray,
    loaded: ComplexArray,
    eta: RealArray,
    flags: BoolArray,
) -> bool:
    """Set A and eta in each band: from its scene while that holds, and otherwise from its covariance.

    Returns whether any band's scene is stale.

    Parameters
    ----------
    covariances, unwanted, loaded : (n_bands, n, n)
    probes : (n_bands, 2, n)
        The scene's best weights w, and the signature a that their output then had, with ``w^H a = 1``.
    settings : (n_bands, 6)
        See `LEAK`.
    flags : (2, n_bands)
        The second row is set where other weights that pass a could remove more than the share `LEAK` of
        the output. Where the first says that the covariance has moved, `WARNED_LEAK` is enough.
    """
    n, any_stale = loaded.shape[1], False
    factor, spare = np.empty((n, n), np.complex128), np.empty(n, np.complex128)
    for band in range(len(loaded)):
        covariance, ridge, least = covariances[band], _RIDGE * trace(covariances[band]), 0.0
        output = quadratic(covariance, probes[band, 0], spare)
        if cholesky(covariance, 1.0, ridge, factor) == n:
            cholesky_solve(factor, probes[band, 1], spare)
            least = 1.0 / inner(probes[band, 1], spare)
        leak = settings[band, WARNED_LEAK if flags[0, band] else LEAK]
        leaks = not (output > 0.0 and least > (1.0 - leak) * output)
        flags[1, band] |= leaks
        # Where the output has fallen, it is the target that has changed, and the nulls are still good.
        is_stale = leaks and not output < (1.0 - settings[band, LEAK]) * settings[band, OUTPUT]
        for i in range(n):
            for j in range(n):
                loaded[band, i, j] = covariance[i, j] if is_stale else unwanted[band, i, j]
            loaded[band, i, i] += ridge * is_stale
        # What the best weights lose of the power that the target had shows how far its signature has moved.
        lost = (
            min(_ALARM * (1.0 - least / settings[band, OUTPUT]), 1.0)
            if least < settings[band, OUTPUT]
            else 0.0
        )
        stale_eta = (1.0 - lost) * settings[band, STALE_ETA] + lost * settings[band, LOST_ETA]
        eta[band] = stale_eta if is_stale else settings[band, CALM_ETA]
        any_stale |= is_stale
    return any_stale


@kernel
def match_reference(
    signal: ComplexArray, cross: ComplexArray, weights: ComplexArray, places: IntArray, out: ComplexArray
) -> None:
    """Set ``out[:, places]`` to ``w (w^H Rs e_ref) / (w^H Rs w)``, the best estimate of the target there."""
    for band in range(len(weights)):
        gain, power = 0j, 0.0
        for i in range(len(places)):
            product = 0j
            for j in range(len(places)):
                product += signal[band, i, j] * weights[band, j]
            power += (weights[band, i].conjugate() * product).real
            gain += weights[band, i].conjugate() * cross[band, i]
        for i in range(len(places) if power > 0 else 0):
            out[band, places[i]] = weights[band, i] * (gain * (1.0 / power))
