"""Takes a covariance apart into independent signals and noise, without any geometry.

A part is not always a source: skewed channels, IQ images, late echoes and motion all give one source
several parts, and a noisy channel has one of its own.
"""

import math
from dataclasses import dataclass

import numpy as np

from rtbf.scene.narrowband import traits
from rtbf.scene.narrowband.rotation import diagonalise
from rtbf.types import BoolArray, ComplexArray, RealArray, Samples

_LEAST_NOISE = 1e-8
"""As a share of the mean power. Input without noise is given this much."""
_UNEVEN_NOISE = 1.3
"""Real channels differ by so much that an eigenvalue this far above the mean may still be noise."""
_UNSEEN_NOISE = 0.01
"""Where every eigenvalue may be a source, this share of the least is taken for noise."""
_MOST_ALIKE = 2
"""More sources than this hardly give equal eigenvalues, but coarsely quantised noise does."""
_WEAK_CHANNEL = 0.1
_TOLD_APART = 100.0
_COHERENT = 1.5
_COPY = 0.25
_SAME_WAVE = 0.05
_SLICES_SHARE, _SLICES_ALIKE = 0.004, 0.7
_FEWEST_SNAPSHOTS = 4 * traits.N_SEGMENTS


@dataclass(frozen=True)
class Parts:
    """The covariance is ``S S^H + I``, after each channel has been divided by its `scale`."""

    scale: RealArray
    """(n,) the noise's amplitude in each channel, in the input's units."""
    signatures: ComplexArray
    """(n, k): S, the strongest first. Refined in place, like `doubt`, once the geometry is asked."""
    doubt: RealArray
    """(k, k): the variance of how much of one signature belongs in another."""
    told_apart: BoolArray
    """(k, k): whether two signals differ enough to be separated whatever the geometry."""
    copies: BoolArray
    """(k, k): whether two signals are copies of one: delayed, or mirrored in frequency."""
    drifts: BoolArray
    """(k, k): whether they are the same from moment to moment, as when a source moves."""
    slices: BoolArray
    """(k, k): whether two parts are one wave, whose signature changes across its band."""
    radiated: BoolArray
    """(k,): whether a part is more than a channel's noise: coherent across sensors, or not Gaussian."""
    lately: RealArray
    """(k,): each part's power in the latest snapshots, as a share of its power in the covariance."""
    n_snapshots: float

    @property
    def powers(self) -> RealArray:
        """(k,) each part's SNR, summed over the sensors."""
        return np.asarray(np.vecdot(self.signatures.T, self.signatures.T).real)

    def error(self, i: int, doubt: RealArray | None = None) -> float:
        """Return the standard error of a part's signature, as a share of its length."""
        powers, n = self.powers, len(self.scale)
        leaks = (self.doubt[i] if doubt is None else doubt) @ powers
        return math.sqrt((leaks + n * (1 + 1 / powers[i]) / self.n_snapshots) / powers[i])


def find_parts(covariance: ComplexArray, n_snapshots: float, snapshots: Samples) -> Parts:
    """Count the signals in `covariance`, (n, n), and separate them by recent `snapshots`, (t, n)."""
    n = len(covariance)
    covariance = covariance + _LEAST_NOISE * covariance.trace().real / n * np.eye(n)
    power, own = covariance.diagonal().real, 1 / np.linalg.inv(covariance).diagonal().real
    # A channel that is weak in all that it delivers would make every signature look alike.
    level = np.maximum(power / np.sort(power)[n // 2], own / np.sort(own)[n // 2])
    scale = np.sqrt(np.where(level < _WEAK_CHANNEL, level, 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    noise, k = count_signals(values, n_snapshots)
    whiten = (vectors.conj() / np.sqrt(values) / scale[:, None]).T[::-1].astype(np.complex64)
    if 0 < n - k <= _MOST_ALIKE + (not k) and _hold_signals(whiten[k:], snapshots):
        noise, k = _UNSEEN_NOISE * values[0], n
    values, vectors, scale = values[::-1] / noise, vectors[:, ::-1], scale * math.sqrt(noise)

    # The last row is noise alone, if there is any such row. It shows how the receiver colours it.
    signals = whiten[[*range(k), n - 1][:n]] @ snapshots.T if k else snapshots[:0]
    found = _separate(signals, values[:k], n)
    signatures = vectors[:, :k] * np.sqrt(values[:k] - 1) @ found.rotation
    doubt = (1 / (1 + found.evidence.sum(axis=0)) + 0.5 / n_snapshots) * (1 - np.eye(k))
    copies, drifts = found.shared > _COPY + 4 * traits.N_SEGMENTS / max(len(snapshots), 1)
    slices = _slices(signatures, doubt, found.shared[0] + drifts)
    for group in np.unique(slices[slices.sum(axis=1) > 1], axis=0):
        # One part takes the source's mean signature, and the others its changes across the band.
        vectors, lengths, _ = np.linalg.svd(signatures[:, group], full_matrices=False)
        signatures[:, group] = vectors * lengths
    shares = np.abs(signatures) ** 2
    # Were a part only the noise of some channels, the others could not predict it.
    coherent = scale**2 / own @ shares > _COHERENT * (1 + 4 * math.sqrt(n / n_snapshots))
    order = np.argsort(-shares.sum(axis=0))
    pairs = np.ix_(order, order)
    return Parts(
        scale=scale,
        signatures=signatures[:, order],
        doubt=doubt[pairs],
        told_apart=((found.evidence[0] > _TOLD_APART) | slices)[pairs],
        copies=(slices @ copies @ slices)[pairs],
        drifts=drifts[pairs],
        slices=slices[pairs],
        radiated=(slices @ (coherent | found.modulated))[order],
        lately=found.lately[order],
        n_snapshots=n_snapshots,
    )


def _hold_signals(whiten: Samples, snapshots: Samples) -> bool:
    """Like sources that fill the array give equal eigenvalues, as noise does, but are not Gaussian."""
    return len(snapshots) >= _FEWEST_SNAPSHOTS and bool(traits.modulated(whiten @ snapshots.T).any())


def count_signals(values: RealArray, n_snapshots: float) -> tuple[float, int]:
    """Return the noise power, and how many of the ascending eigenvalues `values` stand above it."""
    counts = np.arange(1, len(values) + 1)
    means = np.cumsum(values) / counts
    # The most eigenvalues that stay near the Marchenko-Pastur edge of their own mean.
    edges = np.maximum(1.05 * (1 + np.sqrt(counts / n_snapshots)) ** 2, _UNEVEN_NOISE)
    n_noise = int(counts[values <= edges * means][-1])
    if n_noise == 1:
        return _UNSEEN_NOISE * float(values[0]), len(values)
    return float(means[n_noise - 1]), len(values) - n_noise


@dataclass(frozen=True)
class _Separation:
    rotation: ComplexArray
    evidence: RealArray
    """(2, k, k): for each pair's angle, from the signals' traits and from the prior."""
    shared: RealArray
    """(2, k, k): see `traits.shared`."""
    modulated: BoolArray
    """(k,): whether a signal is clearly not Gaussian."""
    lately: RealArray


def _separate(signals: Samples, values: RealArray, n_sensors: int) -> _Separation:
    """`signals` have been whitened by the eigenvalues `values`, and may have one more row, of noise."""
    k, n_snapshots = len(values), signals.shape[1]
    identity, evidence = np.eye(k, dtype=complex), np.zeros((2, k, k))
    if not k or n_snapshots < _FEWEST_SNAPSHOTS:
        return _Separation(identity, evidence, np.zeros((2, k, k)), np.zeros(k, bool), np.ones(k))
    lagged, signals = traits.lagged(signals), signals[:k]
    if lagged.shape[1] > k:
        lagged = lagged[:, :k, :k] - lagged[:, k:, k:] * np.diag(1 / values)
    segments = traits.by_segment(signals)
    covariance, pseudo = segments.mean(axis=0), (signals @ signals.T).astype(complex) / n_snapshots
    cumulants = traits.cumulants(signals, covariance, pseudo) if k > 1 else lagged[:0]

    # Signatures are orthogonal only when whitened by the covariance less its noise.
    boost = np.sqrt(values / (values - 1))
    adjoint, boosts = lagged.conj().mT, np.outer(boost, boost)
    marks = np.concatenate([cumulants / 2, (lagged + adjoint) / 2, (lagged - adjoint) / 2j])
    deviations = (segments - covariance) / math.sqrt(len(segments) * (len(segments) - 1))
    stack = np.concatenate([boosts * marks, boosts * deviations, [np.diag(values - 1), identity]])
    if k > 1:
        diagonalise(stack, len(marks), boosts**2 / n_snapshots, n_sensors, evidence)

    unmix = stack[-1].conj().T * boost
    segments, lagged = (unmix @ matrices @ unmix.conj().T for matrices in (segments, lagged))
    shared = traits.shared(segments, lagged, unmix @ pseudo @ unmix.T)
    modulated = traits.modulated(unmix.astype(np.complex64) @ signals)
    noise = np.abs(unmix) ** 2 @ (1 / values)
    lately = segments[-len(segments) // 4 :].mean(axis=0).diagonal().real - noise
    return _Separation(stack[-1], evidence, shared, modulated, lately)


def _slices(signatures: ComplexArray, doubt: RealArray, shared: RealArray) -> BoolArray:
    """Where the response changes across a source's band, slices of that band pass for separate signals.

    They give themselves away by signatures that are nearly the same, or alike and still correlated.
    """
    (n, k), powers = signatures.shape, np.linalg.norm(signatures, axis=0) ** 2
    likeness = np.abs(signatures.conj().T @ signatures) ** 2 / np.outer(powers, powers)
    # A faint signature can look like a strong one only for what has leaked into it.
    likeness *= 10 * doubt * np.maximum.outer(powers, powers) < np.minimum.outer(powers, powers)
    same = (likeness > 1 - _SAME_WAVE * min(n - 1, 2)) | (
        (likeness > _SLICES_ALIKE) & (shared > _SLICES_SHARE)
    )
    for _ in range(k.bit_length()):
        same = same @ same
    return np.asarray(same)
