"""The default tuning for talkers: Algorithm 1 on covariances that were learned in the room."""

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.problem import Problem
from rtbf.dsp.audio.tunings.published import DelayAndSum
from rtbf.dsp.audio.tunings.room import Learner
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import conj, lanes, real, row, sqrt
from rtbf.kernels.threads import Run
from rtbf.kernels.tiles import Tiled, to_tiles, zeros
from rtbf.solvers.bins.linalg import TINY, norm2, trace

_RECENT_SHARE = 2.5
# How much of the target goes into R. The more there is, the nearer the beam stays to the reference
# sensor, and that is best for a talker who has the room to themselves.
_TARGET_SHARE = 0.03
_SOLO_SHARE, _SOLO_POWER = 5.0, 8
_INCOHERENT_SHARE = 0.03
_LOADING = 1e-4
_YOUTH_S = 0.034
"""After this much signal, R is loaded with its own trace; that loading falls as 1 / age^2."""
_ETA = 1e-3


class Learned(DelayAndSum):
    """Rs is mostly the part of the target that is coherent with the reference sensor.

    The principal component of the target's covariance would give more gain, but it is the target as
    no microphone hears it, and sounds more reverberant than one microphone does.
    """

    def __init__(self, context: Context, beam: BeamConfig, learner: Learner) -> None:
        self._learner = learner
        self._problem = Problem(context, beam, zeros(*learner.target.shape))
        super().__init__(context, beam)
        self._problem.weights[...] = to_tiles(self.steering)

    def refresh(self, run: Run, n_tiles: int | None = None) -> None:
        """Refresh the first `n_tiles` tiles, or all."""
        learner, problem, context = self._learner, self._problem, self.context
        target = learner.target[:n_tiles]
        _pose(
            target,
            learner.others.matrix,
            learner.recent,
            context.anchor,
            (_LOADING + (_YOUTH_S / learner.age_s) ** 2) / context.n_active,
            _TARGET_SHARE + _SOLO_SHARE * learner.solo**_SOLO_POWER,
            problem.covariance,
            problem.gamma,
            problem.signal,
            problem.eta,
            problem.restart,
        )
        problem.step(run, n_tiles)
        self._apply(problem, target)


@kernel
def _pose(
    target: Tiled,
    others: Tiled,
    recent: Tiled,
    anchor: int,
    loading: float,
    target_share: float,
    covariance: Tiled,
    gamma: Tiled,
    signal: Tiled,
    eta: Tiled,
    restart: Tiled,
) -> None:
    """Fill in the last five, which make up problem (14). `restart` is the target's coherent part."""
    n = restart.shape[1]
    for t in range(len(target)):
        s, slow, fast = lanes(target)[t], lanes(others)[t], lanes(recent)[t]
        r, rs, coherent = lanes(covariance)[t], lanes(signal)[t], lanes(restart)[t]
        per_target, per_others = 1.0 / (trace(s, n) + TINY), 1.0 / (trace(slow, n) + TINY)
        scale = sqrt(per_target / (real(s[row(anchor) + anchor]) + TINY))
        for i in range(n):
            coherent[i] = scale * (conj(s[row(anchor) + i]) if i < anchor else s[row(i) + anchor])
        for i in range(n):
            for j in range(i + 1):
                k = row(i) + j
                ours = per_target * s[k]
                r[k] = per_others * (slow[k] + _RECENT_SHARE * fast[k]) + target_share * ours
                rs[k] = coherent[i] * conj(coherent[j]) + _INCOHERENT_SHARE * ours
        lanes(gamma)[t] = loading * trace(r, n)
        lanes(eta)[t] = _ETA * sqrt(norm2(coherent, n))
