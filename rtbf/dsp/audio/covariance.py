"""The sample covariance of each bin, over an exponential or a sliding window."""

import math

from rtbf.dsp.setup import Setup
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import abs2, anywhere, lanes, row, sqrt
from rtbf.kernels.tiles import REAL, Tiled, count_tiles, triangle_size, zeros
from rtbf.solvers.bins.linalg import blend, keep_only, trace
from rtbf.types import BoolArray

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

    def update(self, snapshots: Tiled, n_hops: int = 1) -> None:
        """Take in one frame, tiled (n_sensors,). In an exponential window it may stand for `n_hops`."""
        if len(self._ring):
            _slide(self.matrix, self._ring, self.n_frames, snapshots, self._turnover)
        else:
            self._mass = self._keep**n_hops * self._mass + n_hops
            _blend_all(self.matrix, snapshots, n_hops / self._mass)
        self.n_frames += 1

    def reset(self) -> None:
        """Forget every frame."""
        self.matrix[...] = self._ring[...] = self._turnover[...] = 0
        self.n_frames, self._mass = 0, 0.0

    def keep_only(self, active: BoolArray) -> None:
        """Forget what the other sensors received."""
        keep_only(self.matrix, active)
        self._ring[..., ~active] = 0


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
