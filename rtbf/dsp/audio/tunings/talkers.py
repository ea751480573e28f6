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

P = dict(
    recent_s=0.018,
    recent=2.0,
    slow=0.6,
    quick=0.094,
    share=0.016,
    solo=2.0,
    solo_pow=16.0,
    incoh=0.2,
    load=9.9e-05,
    youth=0.0028,
    eta=1e-3,
    floor=3.7,
)


class Learned:
    """Rs is mostly the part of the target that is coherent with the reference sensor.

    The principal component of the target's covariance would give more gain, but it is the target as
    no microphone hears it, and sounds more reverberant than one microphone does.
    """

    def __init__(self, context: Context, aim: Aim, problem: Problem) -> None:
        self.target, self._settled = zeros(2, *problem.signal.shape)
        """`target` is what the output estimates."""
        self._context, self._aim, self._problem = context, aim, problem
        self._mixture = aim.scene.mixture
        self._keep = context.bins.decay(P["recent_s"])

    def pose(self, afresh: bool) -> None:
        """Take Rs, gamma, eta and the settled part of R from the scene."""
        aim, context, problem, mixture = self._aim, self._context, self._problem, self._mixture
        mixture.gather(aim.own_slots, (1.0, 4.0), self.target)
        mixture.gather(np.append(aim.other_slots, 0), (P["slow"], P["quick"]), self._settled)
        solo = aim.scene.share_of(aim.own, P["floor"])
        _pose(
            self.target,
            mixture.heard,
            aim.own_slots,
            context.anchor,
            P["load"] / context.n_active,
            P["youth"] / context.n_active**0.5,
            P["share"] + P["solo"] * solo ** P["solo_pow"],
            P["incoh"],
            P["eta"],
            self._settled,
            problem.gamma,
            problem.signal,
            problem.eta,
            problem.restart,
        )
        if afresh:
            self.settle()

    def settle(self) -> None:
        """Leave the latest frames out of R."""
        np.copyto(split(self._problem.covariance), split(self._settled))

    def update(self, n_tiles: int | None) -> None:
        """Add the latest frame's interference to R, so that the nulls go where the sound is now."""
        mixture = self._mixture
        self._aim.scene.judge()
        _update(
            self._context.analysis.snapshots[:n_tiles],
            mixture.weight,
            mixture.foreign,
            self._aim.sounding_slots(),
            self._keep,
            P["recent"],
            self._settled,
            self._problem.covariance,
        )


@kernel
def _pose(
    target: Tiled,
    heard: Tiled,
    own: IntArray,
    anchor: int,
    loading: float,
    youth: float,
    target_share: float,
    incoherent: float,
    margin: float,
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
                rs[k] = coherent[i] * conj(coherent[j]) + incoherent * ours
        n_heard = 0.1 * youth
        for k in own:
            n_heard = maximum(lanes(heard)[k][t], n_heard)
        lanes(gamma)[t] = (loading + youth * youth / (n_heard * n_heard)) * trace(r, n)
        lanes(eta)[t] = margin * sqrt(norm2(coherent, n))


@kernel
def _update(
    snapshots: Tiled,
    weight: Tiled,
    foreign: Tiled,
    own: IntArray,
    keep: float,
    recent: float,
    settled: Tiled,
    covariance: Tiled,
) -> None:
    for t in range(len(snapshots)):
        y, r, s, theirs = lanes(snapshots)[t], lanes(covariance)[t], lanes(settled)[t], 1.0
        for k in own:
            theirs = minimum(lanes(foreign)[k][t], theirs)
        fresh = recent * theirs * theirs * lanes(weight)[t]
        for i in range(len(y)):
            weighted = fresh * y[i]
            for j in range(i + 1):
                e = row(i) + j
                r[e] = keep * r[e] + (1.0 - keep) * (s[e] + weighted * conj(y[j]))
