"""Bartlett, Capon and MUSIC, and a test of whether a peak of theirs is a source.

With several bins, each spectrum is the geometric mean of those of the bins, so that loud low
frequencies do not hide the high ones that resolve.
"""

from dataclasses import replace

import numpy as np

from rtbf.scene.observation import Observation
from rtbf.types import ComplexArray, RealArray

_LOADING = 1e-7
"""Of the largest eigenvalue: about what single precision leaves of a noise-free covariance."""
_UNEVEN_NOISE = 1.25
_CHUNK_VALUES = 1 << 19


class Spectra:
    """Directions are (n, 2): azimuth and elevation in degrees."""

    def __init__(self, observation: Observation, n_sources: int | None = None) -> None:
        self.observation = observation
        gains, n = observation.array.gains, observation.array.n_sensors
        self._array = replace(observation.array, gains=np.ones(n, complex))
        self._frequencies_hz = observation.frequencies_hz
        values, self._vectors = np.linalg.eigh(observation.covariance / np.outer(gains, gains.conj()))
        values = np.maximum(values, 0) / np.maximum(values[:, -1:], np.finfo(float).tiny) + _LOADING
        # With few snapshots the smallest eigenvalues are far below the noise, or zero.
        rank = int(min(n, observation.n_snapshots))
        if observation.n_snapshots < 2 * n:
            values = np.maximum(values, values[:, [n - 1 - rank // 2]])
        self._values = values
        self.n_signals = _count_signals(values, observation.n_snapshots)
        """(n_bins,): how many eigenvalues stand above the noise. Each source needs at least one."""
        order = np.clip(self.n_signals if n_sources is None else np.full(len(values), n_sources), 1, n - 1)
        self._is_noise = np.arange(n) < n - order[:, None]

    def at(self, directions: RealArray) -> dict[str, RealArray]:
        """Return each method's spectrum, (n,). They cost no more together than one does alone.

        Bartlett's is ``a^H R a``, Capon's ``1 / (a^H R^-1 a)``, and MUSIC's the reciprocal of the squared
        norm of a in the noise subspace.
        """
        weights = np.stack([self._values, 1 / self._values, self._is_noise + _LOADING], axis=1)
        chunks = np.array_split(directions, 1 + len(directions) * self._values.size // _CHUNK_VALUES)
        logs = [np.log(weights @ np.abs(self._rays(chunk)) ** 2).mean(axis=0) for chunk in chunks]
        bartlett, capon, music = np.exp(np.concatenate(logs, axis=1))
        return {"bartlett": bartlett, "capon": 1 / capon, "music": 1 / music}

    def unexplained_db(self, directions: RealArray, known: RealArray) -> RealArray:
        """Return the power of an MVDR beam with nulls on `known`, over what white noise would give it.

        Up to a constant, that is 0 dB at a sidelobe of the known sources, and more at a further source.
        """
        rays, nulls = self._rays(directions), self._rays(known)
        whiten = self._values[:, :, None] ** -0.5
        ratio = _power_outside(rays, nulls) / _power_outside(whiten * rays, whiten * nulls)
        return np.asarray(10 * np.log10(ratio).mean(axis=0))

    def shares(self, directions: RealArray) -> RealArray:
        """Return the share of a sensor's power that comes from each source, by least squares."""
        rays, n = self._rays(directions), self._array.n_sensors
        # The ridge keeps apart sources that the lowest bins cannot tell apart.
        unmix = np.linalg.solve(rays.conj().mT @ rays + 1e-3 * n * np.eye(len(directions)), rays.conj().mT)
        noise = np.mean(self._values, axis=1, where=self._is_noise, keepdims=True)
        power = (np.abs(unmix) ** 2 @ (self._values - noise)[:, :, None])[..., 0]
        return np.asarray(np.clip(power / self._values.mean(axis=1, keepdims=True), _LOADING, 1).mean(axis=0))

    def _rays(self, directions: RealArray) -> ComplexArray:
        """Return steering vectors in each bin's eigenbasis, (n_bins, n_sensors, n)."""
        steering = self._array.steering(self._frequencies_hz, directions[:, 0], directions[:, 1])
        return np.asarray(self._vectors.conj().mT @ steering.mT)


def _count_signals(values: RealArray, n_snapshots: float) -> RealArray:
    """Count the eigenvalues above the spread that noise has by chance (Marchenko and Pastur)."""
    n = values.shape[1]
    edge = _UNEVEN_NOISE * (1 + np.sqrt(n / n_snapshots)) ** 2
    running_mean = np.cumsum(values, axis=1) / np.arange(1, n + 1)
    above = values[:, 1:] > edge * running_mean[:, :-1]
    return np.asarray(np.where(above.any(axis=1), n - 1 - above.argmax(axis=1), 0))


def _power_outside(rays: ComplexArray, span: ComplexArray) -> RealArray:
    """Return the squared norm of what is left of each column of `rays` beyond the columns of `span`."""
    basis = np.linalg.qr(span)[0]
    left = rays - basis @ (basis.conj().mT @ rays)
    return np.asarray(np.sum(np.abs(left) ** 2, axis=1) + 1e-20 * np.sum(np.abs(rays) ** 2, axis=1))
