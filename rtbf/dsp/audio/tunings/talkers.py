"""The default tuning for a talker: Algorithm 1 on covariances that were learned in the room."""

import numpy as np

from rtbf.dsp.audio.aim import Aim
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.problem import Problem
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import conj, lanes, maximum, minimum, real, row, sqrt
from rtbf.kernels.tiles import Tiled, split, zeros
from rtbf.solvers.bins.linalg import TINY, norm2, trace
from rtbf.types import IntArray

_SOLO_SHARE, _SOLO_POWER = 8.0, 6
"""R holds this much of the target, times this power of its share of the sound. The more there is, the nearer
the beam stays to the reference sensor, and that is best for a talker who has the room to themselves."""
_INCOHERENT_SHARE = 0.45
_LOADING = 1e-4
_YOUTH_S = 0.00025
"""A bin that has heard this much of the target is loaded with the trace of R. That falls as 1 / age^2."""
_ETA = 1e-3


class Learned:
    """Rs is mostly the part of the target that is coherent with the reference sensor.

    The principal component of the target's covariance would give more gain, but it is the target as
    no microphone hears it, and sounds more reverberant than one microphone does.
    """

    def __init__(self, context: Context, aim: Aim, problem: Problem) -> None:
        self.target, self._settled = zeros(2, *problem.signal.shape)
        """`target` is what the output estimates."""
        self._context, self._aim, self._problem = context, aim, problem

    def pose(self, afresh: bool) -> None:
        """Take Rs, gamma, eta and R from the scene."""
        aim, context, problem, models = self._aim, self._context, self._problem, self._aim.scene.models
        models.gather(aim.own_slots, 0.0, models.usage[0], self.target)
        models.gather(np.append(aim.other_slots, 0), 0.0, models.usage[0], self._settled)
        share = _SOLO_SHARE * aim.scene.share_of(aim.own) ** _SOLO_POWER
        levels = aim.scene.levels
        known = (
            self.target,
            models.heard_s,
            levels.tones,
            aim.own_slots,
            context.anchor,
            context.n_active,
            share,
        )
        _pose(*known, self._settled, problem.gamma, problem.signal, problem.eta, problem.restart)
        np.copyto(split(problem.covariance), split(self._settled))

    def update(self, n_tiles: int) -> None:
        """Add the latest frame's interference to the first tiles of R, so nulls go where sound is now."""
        scene, snapshots = self._aim.scene, self._context.analysis.snapshots[:n_tiles]
        scene.judge()
        frame = (
            snapshots,
            scene.mixture.weight,
            scene.mixture.foreign,
            scene.mixture.sounding(self._aim.own_slots),
        )
        _update(*frame, self._settled, self._problem.covariance)


@kernel
def _pose(
    target: Tiled,
    heard_s: Tiled,
    tones: Tiled,
    own: IntArray,
    anchor: int,
    n_active: int,
    target_share: float,
    others: Tiled,
    gamma: Tiled,
    signal: Tiled,
    eta: Tiled,
    restart: Tiled,
) -> None:
    """Add some of the target to `others`, and fill in the last four. `restart` is the coherent part."""
    n = restart.shape[1]
    for t in range(len(target)):
        s, r, rs, coherent = lanes(target)[t], lanes(others)[t], lanes(signal)[t], lanes(restart)[t]
        per_target, power = 1.0 / (trace(s, n) + TINY), trace(r, n)
        scale = sqrt(per_target / (real(s[row(anchor) + anchor]) + TINY))
        for i in range(n):
            coherent[i] = scale * (conj(s[row(anchor) + i]) if i < anchor else s[row(i) + anchor])
        for i in range(n):
            for j in range(i + 1):
                k = row(i) + j
                ours = per_target * s[k]
                r[k] += target_share * power * ours
                rs[k] = coherent[i] * conj(coherent[j]) + _INCOHERENT_SHARE * ours
        # A talker is seldom heard under a steady tone, but that is surely something else.
        longest_s = 0.1 * _YOUTH_S + lanes(tones)[t]
        for k in own:
            longest_s = maximum(lanes(heard_s)[k][t], longest_s)
        lanes(gamma)[t] = (_LOADING + _YOUTH_S**2 / (longest_s * longest_s)) * trace(r, n) / n_active
        lanes(eta)[t] = _ETA * sqrt(norm2(coherent, n))


@kernel
def _update(
    snapshots: Tiled,
    weight: Tiled,
    foreign: Tiled,
    own: IntArray,
    settled: Tiled,
    covariance: Tiled,
) -> None:
    for t in range(len(snapshots)):
        y, r, s, theirs = lanes(snapshots)[t], lanes(covariance)[t], lanes(settled)[t], 1.0
        for k in own:
            theirs = minimum(lanes(foreign)[k][t], theirs)
        fresh = theirs * theirs * lanes(weight)[t]
        for i in range(len(y)):
            weighted = fresh * y[i]
            for j in range(i + 1):
                e = row(i) + j
                r[e] = s[e] + weighted * conj(y[j])
