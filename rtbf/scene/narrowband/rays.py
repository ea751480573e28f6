"""Explains a covariance as rays of non-negative power in white noise.

This separates what the signals' own traits cannot, such as white Gaussian and scattered sources. The fit
approaches maximum likelihood by reweighted least squares: each pass whitens by the model so far, fits
powers to a set of candidate rays, and offers the next pass rays that lie closer and closer to those kept.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from rtbf.scene.narrowband.nonnegative import fit_powers
from rtbf.scene.narrowband.sky import Sky
from rtbf.types import ComplexArray, RealArray

_FEWEST_PASSES = 10
_FLOOR_RATIO = 2.5
_PASSES_BEFORE_BENDING = 4
_LARGEST_NUDGE = 0.6
_TOLERANCE = 1e-4
_CHANNEL_ERROR = 0.07
"""The prior standard deviation of each channel's gain, in nepers, and of its phase, in radians."""
_MOST_BEND = 0.03


@dataclass(frozen=True)
class Model:
    """Powers are in units of the noise."""

    rays: ComplexArray
    """(n, n_rays) steering vectors, which say where each ray comes from."""
    responses: ComplexArray
    """(n, n_rays): what the sensors really receive from each ray."""
    powers: RealArray
    """(n_rays,)"""
    gains: ComplexArray
    """(n,) the channel errors that were found; ones if none were needed."""
    noise: ComplexArray | RealArray
    """(n, n): the identity, plus whatever the rays could not explain."""

    @property
    def bend(self) -> float:
        """The share of the sources' power that the array's own model does not account for."""
        along = np.abs(np.vecdot(self.rays.T, self.responses.T)) ** 2 / _column_products(self.rays, self.rays)
        total = _column_products(self.responses, self.responses) @ self.powers
        return float(1 - along @ self.powers / total) if total else 0.0

    @property
    def covariance(self) -> ComplexArray:
        return ray_covariance(self.responses, self.powers) + self.noise


def ray_covariance(rays: ComplexArray, powers: RealArray) -> ComplexArray:
    return np.asarray((rays * powers) @ rays.conj().T)


def fit_rays(covariance: ComplexArray, n_snapshots: float, sky: Sky) -> tuple[Model | None, float]:
    """Fit `covariance`, (n, n) in units of the noise, with the simplest of three models that explains it.

    Returns None for the model if the sources are too far from plane waves, and the effort that was spent,
    in fits of the simplest model.
    """
    n = len(covariance)
    # No real array follows its model closely enough to deserve the weight of more snapshots.
    trusted = min(n_snapshots, max(1000, 20 * n))
    power = covariance.trace().real / n
    first, last = 0.1 * power, min(1e-4 * power, 0.3)
    floors = np.geomspace(first, last, max(_FEWEST_PASSES, 1 + int(math.log(first / last, _FLOOR_RATIO))))
    gain_prior = 1 / (trusted * _CHANNEL_ERROR**2)

    # Chance alone leaves a divergence of n^2 / 2T, and lets 2n more parameters lower it by n / T.
    model, effort = _fit(covariance, sky, floors), 1.0
    misfit = _divergence(covariance, model.covariance, 1e-3 * power)
    if misfit > n * n / (2 * trusted):
        calibrated, effort = _fit(covariance, sky, floors, gain_prior), effort + 2.5
        if _divergence(covariance, calibrated.covariance, 1e-3 * power) < misfit - 2 * n / trusted:
            model = calibrated
    if _divergence(covariance, model.covariance, 0.0) > n * n / trusted + 0.02 * n:
        model, effort = _fit(covariance, sky, floors, gain_prior, bend=True), effort + 3.0
        warp = _transport(model.covariance, covariance)
        model = replace(model, responses=warp @ model.responses, noise=warp @ warp + model.noise)
    return model if model.bend < _MOST_BEND else None, effort


def _fit(
    covariance: ComplexArray, sky: Sky, floors: RealArray, gain_prior: float | None = None, bend: bool = False
) -> Model:
    """Take a pass for each of `floors`: power below the floor counts for little in that pass.

    With `gain_prior`, the inverse variance of a channel's error, channel gains are fitted too. With
    `bend`, the rays found so far may depart from the array's model, so that a strong source's errors
    neither bury a weak source nor draw rays from all over the sky.
    """
    n = len(covariance)
    identity = np.eye(n)
    sources = measured = covariance - identity
    rays = shapes = sky.rays[:, :0]
    log_gains, strides = np.zeros(n, complex), np.zeros(0)
    for i, floor in enumerate(floors):
        nudges = np.exp(1j * strides[:, None] * sky.nudges[:, None])
        rays, shapes = (
            np.concatenate([kept, (kept[:, :, None] * nudges).reshape(n, -1), sky.rays], axis=1)
            for kept in (rays, shapes)
        )
        whiten = whitener(sources + (1 + floor) * identity)
        wanted = whiten @ measured @ whiten.conj().T
        seen = (whiten * np.exp(log_gains)) @ shapes
        sizes = _column_products(seen, seen)
        seen /= np.sqrt(sizes)
        target = _column_products(seen, wanted @ seen)
        if gain_prior is None or i == 0:
            powers = _powers(seen, np.empty((0, len(target))), target)
        else:
            step = _GainStep(whiten, sources, wanted, seen, log_gains, gain_prior)
            powers = _powers(seen, step.nuisance, target - step.explained)
            log_gains = log_gains + step.change(powers)

        lit, gains = powers > 0, np.exp(log_gains)[:, None]
        rays, responses, powers = rays[:, lit], gains * shapes[:, lit], powers[lit] / sizes[lit]
        if bend and _PASSES_BEFORE_BENDING <= i < len(floors) - 1:
            responses = _transport(ray_covariance(responses, powers) + identity, covariance) @ responses
        shapes, sources = responses / gains, ray_covariance(responses, powers)
        # A ray is worth placing to within the angle at which its error would rise above the floor.
        nearby = _column_products(responses, sources @ responses) / n
        strides = np.minimum(_LARGEST_NUDGE, 2 * np.sqrt((1 + floor) / nearby))
    return Model(rays, responses, powers, np.exp(log_gains), identity)


def _column_products(left: ComplexArray, right: ComplexArray) -> RealArray:
    return np.ascontiguousarray(np.vecdot(left.T, right.T).real)


def _powers(seen: ComplexArray, nuisance: RealArray, target: RealArray) -> RealArray:
    real, imag = np.ascontiguousarray(seen.real), np.ascontiguousarray(seen.imag)
    return fit_powers(real, imag, nuisance, target, _TOLERANCE, min(4 * len(seen), 128))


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
    root = whitener(model + noise) @ np.linalg.cholesky(measured + noise)
    return float(np.vdot(root, root).real - 2 * np.log(root.diagonal().real).sum() - len(model))


def _transport(model: ComplexArray, measured: ComplexArray) -> ComplexArray:
    """Return the Hermitian T with ``T model T = measured``, which moves snapshots the least."""
    factor, other = np.linalg.cholesky(model), np.linalg.cholesky(measured)
    left, _, right = np.linalg.svd(other.conj().T @ factor)
    return np.asarray(other @ left @ right @ np.linalg.inv(factor))
