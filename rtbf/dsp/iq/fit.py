"""Explains a covariance as rays of non-negative power in white noise.

The fit approaches maximum likelihood by reweighted least squares: each pass whitens by the model
so far, fits powers to a set of candidate rays, and offers the next pass rays that lie closer and
closer to those that were kept. docs/tuning-iq.md says why.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from rtbf.dsp.iq.nonnegative import fit_powers
from rtbf.dsp.iq.sky import Sky
from rtbf.types import ComplexArray, RealArray

_PASSES = 12
_FIRST_NUDGE = 0.6
_NUDGE_SHRINK = 0.65
_TOLERANCE = 1e-4
_CHANNEL_ERROR = 0.07
"""The prior standard deviation of each channel's gain, in nepers, and of its phase, in radians."""
_LEAST_NOISE = 1e-8
"""As a share of the mean power. Input without noise is given this much."""


@dataclass(frozen=True)
class Scene:
    """Powers are in units of the noise."""

    noise: float
    """Power in each sensor, in the input's units."""
    n_snapshots: float
    """How many snapshots the fit was trusted with."""
    covariance: ComplexArray
    """(n, n): what was fitted, with the eigenvalues that noise explains set to 1."""
    rays: ComplexArray
    """(n, n_rays) steering vectors, as the array's model has them."""
    powers: RealArray
    """(n_rays,)"""
    gains: ComplexArray
    """(n,) channel errors that the fit found; ones if it needed none."""
    warp: ComplexArray | None
    """(n, n): where rays and gains fall short, the least change that maps their model onto the data."""

    @property
    def responses(self) -> ComplexArray:
        """(n, n_rays): what the sensors really receive from each ray."""
        responses = self.gains[:, None] * self.rays
        return responses if self.warp is None else self.warp @ responses


@dataclass(frozen=True)
class _Model:
    rays: ComplexArray
    powers: RealArray
    gains: ComplexArray

    @property
    def covariance(self) -> ComplexArray:
        return ray_covariance(self.gains[:, None] * self.rays, self.powers) + np.eye(len(self.gains))


def ray_covariance(rays: ComplexArray, powers: RealArray) -> ComplexArray:
    return np.asarray((rays * powers) @ rays.conj().T)


def fit_scene(measured: ComplexArray, n_snapshots: float, sky: Sky) -> Scene:
    """Fit the covariance `measured`, (n, n), which is not modified."""
    n = len(measured)
    # No real array follows its model closely enough to deserve the weight of more snapshots.
    trusted = min(n_snapshots, max(1000, 20 * n))
    noise, covariance = _denoised(measured, trusted)
    power = covariance.trace().real / n
    floors = np.geomspace(0.1 * power, min(1e-4 * power, 0.3), _PASSES)

    model = _fit(covariance, sky, floors, None)
    misfit = _divergence(covariance, model.covariance, 1e-3 * power)
    if misfit > n * n / (2 * trusted):
        calibrated = _fit(covariance, sky, floors, 1 / (trusted * _CHANNEL_ERROR**2))
        calibrated_misfit = _divergence(covariance, calibrated.covariance, 1e-3 * power)
        if calibrated_misfit < misfit - 2 * n / trusted:
            model = calibrated

    warp = None
    if _divergence(covariance, model.covariance, 0.0) > n * n / trusted + 0.05 * n:
        # A close fit would spend rays all over the sky on the strong sources' errors.
        model = _fit(covariance, sky, np.full(_PASSES // 2, 0.02 * power), None)
        warp = _transport(model.covariance, covariance)
    return Scene(noise, trusted, covariance, model.rays, model.powers, model.gains, warp)


def _denoised(measured: ComplexArray, n_snapshots: float) -> tuple[float, ComplexArray]:
    """Return the noise power, and the covariance in its units with the noise made exactly white."""
    values, vectors = np.linalg.eigh(measured)
    values = np.maximum(values, _LEAST_NOISE * values.mean())
    counts = np.arange(1, len(values) + 1)
    means = np.cumsum(values) / counts
    # The most eigenvalues that stay below the Marchenko-Pastur edge of their own mean.
    n_noise = counts[values <= 1.05 * means * (1 + np.sqrt(counts / n_snapshots)) ** 2][-1]
    noise = float(means[n_noise - 1])
    return noise, ray_covariance(vectors, np.where(counts > n_noise, values / noise, 1.0))


def _fit(covariance: ComplexArray, sky: Sky, floors: RealArray, gain_prior: float | None) -> _Model:
    """Take a pass for each of `floors`: power below the floor counts for little in that pass.

    With `gain_prior`, the inverse variance of a channel's error, channel gains are fitted too.
    """
    n = len(covariance)
    identity = np.eye(n)
    sources = measured = covariance - identity
    rays, log_gains = sky.rays[:, :0], np.zeros(n, complex)
    for i, floor in enumerate(floors):
        nudges = np.exp(1j * _FIRST_NUDGE * (-_NUDGE_SHRINK) ** max(i - 1, 0) * sky.nudges)
        children = (rays[:, :, None] * nudges[:, None]).reshape(n, -1)
        rays = np.concatenate([rays, children, sky.rays], axis=1)

        whiten = whitener(sources + (1 + floor) * identity)
        wanted = whiten @ measured @ whiten.conj().T
        seen = (whiten * np.exp(log_gains)) @ rays
        sizes = np.einsum("nk,nk->k", seen.conj(), seen).real
        seen /= np.sqrt(sizes)
        target = np.ascontiguousarray(np.einsum("nk,nk->k", seen.conj(), wanted @ seen).real)
        parts = np.ascontiguousarray(seen.real), np.ascontiguousarray(seen.imag)
        if gain_prior is None or i == 0:
            powers = fit_powers(*parts, np.empty((0, len(target))), target, _TOLERANCE, min(4 * n, 128))
        else:
            step = _GainStep(whiten, sources, wanted, seen, log_gains, gain_prior)
            powers = fit_powers(*parts, step.nuisance, target - step.explained, _TOLERANCE, min(4 * n, 128))
            log_gains = log_gains + step.change(powers)

        kept = powers > 0
        rays, powers = rays[:, kept], powers[kept] / sizes[kept]
        sources = ray_covariance(np.exp(log_gains)[:, None] * rays, powers)
    return _Model(rays, powers, np.exp(log_gains))


class _GainStep:
    """One Gauss-Newton step in the channels' log gains, taken jointly with the powers.

    A small change e turns the model C into ``C + diag(e) C + C diag(e)^H``. That is linear in the
    real and imaginary parts of e, which are unconstrained and so can be eliminated beforehand.
    """

    def __init__(
        self,
        whiten: ComplexArray,
        sources: ComplexArray,
        wanted: ComplexArray,
        seen: ComplexArray,
        log_gains: ComplexArray,
        prior: float,
    ) -> None:
        left, right = whiten.conj().T, (whiten @ sources).conj().T
        mixed = left @ right.conj().T
        direct, crossed = (left @ whiten) * (right @ right.conj().T).T, mixed * mixed.T
        plus, minus = direct + crossed, direct - crossed
        curvature = 2 * np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])
        self._root = np.linalg.inv(np.linalg.cholesky(curvature + prior * np.eye(len(curvature))))
        slope = 2 * np.einsum("nk,kn->n", right @ wanted, whiten).conj() - prior * log_gains
        self._alone = self._root @ _stacked(slope)
        self.nuisance = self._root @ _stacked(2 * (left @ seen) * (right @ seen).conj())
        self.explained = self._alone @ self.nuisance

    def change(self, powers: RealArray) -> ComplexArray:
        real, imag = np.split(self._root.T @ (self._alone - self.nuisance @ powers), 2)
        change = real + 1j * imag
        return np.asarray(change / max(1.0, 2 * np.abs(change).max()))


def _stacked(values: ComplexArray) -> RealArray:
    return np.concatenate([values.real, values.imag])


def whitener(covariance: ComplexArray) -> ComplexArray:
    """Return ``L^-1``, where ``L L^H = covariance``. Raises `LinAlgError` unless that is definite."""
    factor, failed = lapack.zpotrf(covariance, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return np.asarray(lapack.ztrtri(factor, lower=True)[0])


def _divergence(measured: ComplexArray, model: ComplexArray, floor: float) -> float:
    """Return the Kullback-Leibler divergence a snapshot, after adding `floor` as noise to both."""
    noise = floor * np.eye(len(model))
    whiten = whitener(model + noise)
    ratio = whiten @ (measured + noise) @ whiten.conj().T
    return float(ratio.trace().real - np.linalg.slogdet(ratio)[1] - len(model))


def _transport(model: ComplexArray, measured: ComplexArray) -> ComplexArray:
    """Return the Hermitian T with ``T model T = measured``, which moves snapshots the least."""
    factor, other = np.linalg.cholesky(model), np.linalg.cholesky(measured)
    left, _, right = np.linalg.svd(other.conj().T @ factor)
    return np.asarray(other @ left @ right @ np.linalg.inv(factor))
