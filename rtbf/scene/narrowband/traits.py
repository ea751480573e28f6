"""Statistics in which independent signals differ: spectrum, modulation, and when they transmit.

Each is a matrix that is diagonal once the signals have been unmixed (Cardoso and Souloumiac, 1993, for
the cumulants; Belouchrani and others, 1997, for the lags). `signals` is always (k, n_snapshots), complex64.
"""

import math

import numpy as np

from rtbf.types import BoolArray, ComplexArray, RealArray, Samples

LAGS = (1, 2, 4, 16, 64)
N_SEGMENTS = 16
_CHANCE = 5.0
_MOST_FOR_CUMULANTS = 10
"""Their cost grows with the fourth power of the number of signals."""


def lagged(signals: Samples) -> ComplexArray:
    """Return the covariances at `LAGS`, (n_lags, k, k)."""
    earlier = signals.conj().T
    products = [signals[:, lag:] @ earlier[:-lag] for lag in LAGS]
    return np.asarray(np.array(products, complex) / len(earlier))


def by_segment(signals: Samples) -> ComplexArray:
    """Return the covariance of each of `N_SEGMENTS` stretches, whose scatter shows what chance can do."""
    length = signals.shape[1] // N_SEGMENTS
    segments = signals[:, : N_SEGMENTS * length].reshape(len(signals), N_SEGMENTS, length).swapaxes(0, 1)
    return np.asarray((segments @ segments.conj().mT).astype(complex) / length)


def cumulants(signals: Samples, covariance: ComplexArray, pseudo: ComplexArray) -> ComplexArray:
    """Return the k leading eigenmatrices of the fourth-order cumulants, times their eigenvalues.

    `covariance` and `pseudo` are the means of ``z z^H`` and ``z z^T``. Both must be of order 1.
    """
    k, n_snapshots = signals.shape
    if k > _MOST_FOR_CUMULANTS:
        return np.zeros((0, k, k), complex)
    # Re(H) + Im(H) maps Hermitian matrices to real ones and keeps their lengths.
    x, y = signals.real.copy(), signals.imag.copy()
    products = x[:, None] * (x - y)
    products += y[:, None] * (x + y)
    products = products.reshape(k * k, n_snapshots)
    pairs = np.multiply.outer(covariance, covariance)
    gaussian = pairs + pairs.transpose(0, 3, 2, 1) + np.multiply.outer(pseudo, pseudo.conj()).swapaxes(1, 2)
    expected = (gaussian.imag + gaussian.real.swapaxes(2, 3)).reshape(k * k, k * k)
    values, vectors = np.linalg.eigh(products @ products.T / n_snapshots - expected)
    leading = np.argsort(-np.abs(values))[:k]
    real = (vectors[:, leading] * values[leading]).T.reshape(k, k, k)
    return np.asarray((real + real.mT + 1j * (real - real.mT)) / 2)


def shared(segments: ComplexArray, lagged: ComplexArray, pseudo: ComplexArray) -> RealArray:
    """Return two squared correlations, (2, k, k), between separated signals.

    The first is the highest at a lag or with the other's mirror image, beyond chance. The second is that
    within segments, which is high if both are one signal whose signature drifts.
    """
    power = segments.mean(axis=0).diagonal().real + 1e-30
    within, across, mirrored = (np.abs(m) ** 2 / np.outer(power, power) for m in (segments, lagged, pseudo))
    within, across = within.mean(axis=0), np.maximum(across, across.mT).max(axis=0)
    return np.array([np.maximum(across, mirrored) - _CHANCE * within / N_SEGMENTS, within])


def modulated(signals: Samples) -> BoolArray:
    """Return which signals have a kurtosis that no Gaussian signal would show."""
    length = signals.shape[1] // N_SEGMENTS
    squares = np.abs(signals[:, : N_SEGMENTS * length]).reshape(len(signals), N_SEGMENTS, length) ** 2
    kurtosis = length * np.vecdot(squares, squares) / np.maximum(squares.sum(axis=2) ** 2, 1e-30) - 2
    chance = 0.05 + 2 / length + 6 * kurtosis.std(axis=1) / math.sqrt(N_SEGMENTS)
    return np.asarray(np.abs(kurtosis.mean(axis=1)) > chance)
