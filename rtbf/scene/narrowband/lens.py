"""Compares a part's signature with steering vectors, as far as it is known."""

import math

import numpy as np

from rtbf.scene.narrowband.parts import Parts
from rtbf.types import ComplexArray, RealArray

_BEND = 0.04
"""Until it is measured, this share of a signature is expected to lie off its plane wave."""
_CLEANEST = 0.02
_SECOND_OPINION = 0.25


class Lens:
    """Discounts whatever may have leaked into a signature from the other parts.

    Where the signals could not be told apart, that leaves only the distance from their subspace.
    """

    def __init__(self, parts: Parts, i: int) -> None:
        self._parts, self._i = parts, i
        signature = parts.signatures[:, i].copy()
        n, power = len(signature), np.vdot(signature, signature).real
        self._error = _BEND * power / n + (1 + 1 / power) / parts.n_snapshots
        leaks = parts.signatures * np.sqrt(parts.doubt[i] / self._error)
        values, vectors = np.linalg.eigh(leaks.conj().T @ leaks)
        self._blind = (leaks @ vectors / np.sqrt(1 + values)).conj().T
        self._seen = signature - self._blind.conj().T @ (self._blind @ signature)
        self._power = np.vdot(signature, self._seen).real
        self.freedom = max(float(n - 1 - np.sum(values / (1 + values))), 0.0)
        """In how many dimensions the signature could differ from a steering vector, and be seen to."""

    def match(self, rays: ComplexArray) -> RealArray:
        """Return the share of the signature's power that lies along each of `rays`, (n, n_rays)."""
        return np.asarray(np.abs(self._seen.conj() @ rays) ** 2 / (self._sizes(rays) * self._power))

    def evidence(self, match: float) -> float:
        """Return minus the log of the chance that an arbitrary signature would match one ray so well."""
        return -self.freedom * math.log(max(1 - match, _CLEANEST))

    def mend(self, ray: ComplexArray) -> tuple[ComplexArray, RealArray]:
        """Return the likeliest mix of the parts, given that the source sends `ray`, and its doubts, (k,).

        The better the ray fits, the more it is believed.
        """
        signatures, doubt = self._parts.signatures, self._parts.doubt[self._i]
        along, size = np.vdot(ray, self._seen), self._sizes(ray[:, None])[0]
        error = (max(self._power - abs(along) ** 2 / size, 0.0) + self._error) / (self.freedom + 1)
        aside = signatures - np.outer(ray, ray.conj() @ signatures) / np.vdot(ray, ray).real
        # Where the signals' traits have spoken they hold on any array, and the geometry gets less of a say.
        give = np.sqrt(doubt / error * np.where(self._parts.told_apart[self._i], _SECOND_OPINION, 1.0))
        leaks = aside * give
        inverse = np.linalg.inv(np.eye(len(doubt)) + leaks.conj().T @ leaks)
        mix = -give * (inverse @ (leaks.conj().T @ aside[:, self._i]))
        mix[self._i] = 1
        # With no dimension to spare, some direction always fits, and nothing has been learned.
        checked = min(max(self.freedom - 1, 0.0), 1.0)
        return mix / np.linalg.norm(mix), doubt * inverse.diagonal().real ** checked

    def _sizes(self, rays: ComplexArray) -> RealArray:
        hidden = self._blind @ rays
        return np.asarray((rays.real**2 + rays.imag**2).sum(0) - (hidden.real**2 + hidden.imag**2).sum(0))
