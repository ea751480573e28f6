"""The sample covariance of each bin, over an exponential or a sliding window."""

import math

import numpy as np

from rtbf.dsp.setup import Setup
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import Lanes, View, abs2, anywhere, conj, lanes, row, sqrt, where
from rtbf.kernels.tiles import REAL, Tiled, count_tiles, triangle_size, zeros
from rtbf.solvers.bins.linalg import trace
from rtbf.types import BoolArray

# An entry that has decayed below this is zeroed, long before it could turn subnormal and slow.
_NEGLIGIBLE = 1e-120
# A sliding sum is rebuilt before rounding can have cost it more than this many units in the last place.
_MAX_TURNOVER = 1e5


class Covariance:
    """Keeps `matrix`, a tiled triangle, equal to the weighted mean of ``y y^H`` from the first frame on."""

    def __init__(self, setup: Setup) -> None:
        n_tiles, n_sensors = count_tiles(setup.n_bins), setup.array.n_sensors
        self.matrix = zeros(n_tiles, triangle_size(n_sensors))
        self.n_frames = 0
        self._keep = 0.0
        self._mass = 0.0
        self._ring = zeros(0, n_tiles, n_sensors)
        self._turnover = zeros(n_tiles, dtype=REAL)
        self.configure(setup)

    def configure(self, setup: Setup) -> None:
        """Take on another window. A sliding one starts empty if its length changes."""
        n_frames = setup.memory_samples / setup.hop_samples
        self._keep = math.exp(-1 / n_frames)
        length = max(1, round(n_frames)) if setup.window == "sliding" else 0
        if length != len(self._ring):
            self._ring = zeros(length, *self._ring.shape[1:])
            self.reset()

    def update(self, snapshots: Tiled) -> None:
        """Take in one frame, tiled (n_sensors,)."""
        if len(self._ring):
            _slide(self.matrix, self._ring, self.n_frames, snapshots, self._turnover)
        else:
            self._mass = self._keep * self._mass + 1
            _blend_all(self.matrix, snapshots, 1 / self._mass)
        self.n_frames += 1

    def copy_from(self, other: "Covariance") -> None:
        """Take on the frames and the window of `other`, keeping `matrix` the same array."""
        self.matrix[...], self._turnover[...] = other.matrix, other._turnover
        self.n_frames, self._mass, self._keep = other.n_frames, other._mass, other._keep
        self._ring = zeros(*other._ring.shape)
        self._ring[...] = other._ring

    def reset(self) -> None:
        """Forget every frame."""
        self.matrix[...] = self._ring[...] = self._turnover[...] = 0
        self.n_frames, self._mass = 0, 0.0

    def keep_only(self, active: BoolArray) -> None:
        """Forget what the other sensors received."""
        keep_only(self.matrix, active)
        self._ring[..., ~active] = 0


def keep_only(matrix: Tiled, active: BoolArray) -> None:
    """Zero the rows and columns of a tiled triangle where `active`, (n_sensors,), is false."""
    rows, columns = np.tril_indices(len(active))
    matrix[:, ~(active[rows] & active[columns])] = 0


@kernel
def blend(matrix: View, keep: Lanes, y: View, weight: Lanes) -> None:
    """Set `matrix` to ``keep * matrix + weight * y y^H``."""
    for i in range(len(y)):
        weighted = weight * y[i]
        for j in range(i + 1):
            entry = keep * matrix[row(i) + j] + weighted * conj(y[j])
            matrix[row(i) + j] = where(abs2(entry) > _NEGLIGIBLE**2, entry, 0.0)


@kernel
def _blend_all(matrix: Tiled, snapshots: Tiled, share: float) -> None:
    for t in range(len(matrix)):
        blend(lanes(matrix)[t], 1.0 - share, lanes(snapshots)[t], share)


@kernel
def _slide(matrix: Tiled, ring: Tiled, n_seen: int, snapshots: Tiled, turnover: Tiled) -> None:
    """Add the new frame and subtract the oldest. `turnover` sums the traces that rounding has acted on."""
    before, after = min(n_seen, len(ring)), min(n_seen + 1, len(ring))
    for t in range(len(matrix)):
        r, y, oldest = lanes(matrix)[t], lanes(snapshots)[t], lanes(ring)[n_seen % len(ring)][t]
        blend(r, before / after, oldest, -1.0 / after)
        blend(r, 1.0, y, 1.0 / after)
        for i in range(len(y)):
            oldest[i] = y[i]
        power = trace(r, len(y))
        if anywhere(lanes(turnover)[t] > _MAX_TURNOVER * power):
            for age in range(after):
                blend(r, 1.0 if age else 0.0, lanes(ring)[age][t], 1.0 / after)
            lanes(turnover)[t] = trace(r, len(y))
        else:
            lanes(turnover)[t] += power


@kernel
def frobenius_norm(matrix: Tiled, n: int, scale: float, out: Tiled) -> None:
    """Set `out`, tiled real, to `scale` times the norm of each matrix of `n` rows."""
    for t in range(len(matrix)):
        r, total = lanes(matrix)[t], 0.0
        for k in range(len(r)):
            total += 2.0 * abs2(r[k])
        for i in range(n):
            total -= abs2(r[row(i) + i])
        lanes(out)[t] = scale * sqrt(total)
