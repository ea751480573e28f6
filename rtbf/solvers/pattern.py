"""Limits on a beam's pattern."""

from dataclasses import dataclass, replace

import numpy as np

from rtbf.types import BoolArray, ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class PatternMask:
    """The constraints ``|d_k^H w| <= limits[k] |look^H w|``.

    Once the free phase of w is chosen to make ``look^H w`` positive, each is a second-order cone.
    """

    look: ComplexArray
    """(n_sensors,): the steering vector that the limits are relative to."""
    directions: ComplexArray
    """(n_directions, n_sensors): a steering vector a row. Solving is quickest with neighbours adjacent."""
    limits: RealArray
    """(n_directions,): ratios of amplitude, all positive."""
    names: tuple[str, ...] | list[str]
    """For each direction, the constraint it belongs to."""

    def __post_init__(self) -> None:
        if np.shape(self.directions) != (len(self.names), len(self.look)):
            raise ValueError("a pattern mask needs one steering vector and one name for each direction")
        if np.shape(self.limits) != (len(self.names),) or not np.all(self.limits > 0):
            raise ValueError("a pattern mask needs one positive limit for each direction")

    def aligned(self, weights: ComplexArray) -> ComplexArray:
        """Return `weights` with the phase that makes ``look^H w`` positive."""
        return np.asarray(weights * np.exp(-1j * np.angle(np.vdot(self.look, weights))))

    def usage(self, weights: ComplexArray) -> RealArray:
        """Return each response as a fraction of its limit, (n_directions,)."""
        gain = max(abs(np.vdot(self.look, weights)), 1e-30 * np.linalg.norm(weights))
        return np.asarray(np.abs(self.directions @ weights.conj()) / (self.limits * gain))

    def holds(self, weights: ComplexArray) -> bool:
        """Tell whether `weights` meet every limit."""
        return bool(np.all(self.usage(weights) <= 1))

    def tightened(self, factor: float) -> "PatternMask":
        """Return this mask with every limit multiplied by `factor`."""
        return replace(self, limits=factor * self.limits)

    def only(self, names: list[str]) -> "PatternMask":
        """Return the part of this mask that belongs to `names`."""
        kept = [k for k, name in enumerate(self.names) if name in names]
        return PatternMask(self.look, self.directions[kept], self.limits[kept], [self.names[k] for k in kept])


def lobe_tops(usage: RealArray, above: float) -> BoolArray:
    """Mark the local maxima of `usage` that exceed `above`: the directions worth constraining next."""
    padded = np.concatenate([[0.0], usage, [0.0]])
    return np.asarray((usage > above) & (usage >= padded[:-2]) & (usage >= padded[2:]))
