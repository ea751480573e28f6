"""The default tuning for steady sound, where only the geometry can say which part is the target."""

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.problem import Problem
from rtbf.dsp.audio.tunings.published import DelayAndSum
from rtbf.dsp.audio.tunings.room import Learner
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import lanes, maximum, minimum, sqrt
from rtbf.kernels.threads import Run
from rtbf.kernels.tiles import COMPLEX_SINGLE, REAL, WIDTH, Tiled, to_tiles, to_triangles, zeros
from rtbf.scene.wideband.directions import uncertainty_deg
from rtbf.solvers.bins.linalg import TINY, factorise, forward, inner, multiply, norm2, trace
from rtbf.types import RealArray

_TURNS = np.linspace(-1.4, 1.4, 15)
"""The azimuths that are tried, in units of the beam's uncertainty."""
_SEARCH_S = 0.5
_SEARCH_LOADING = 1e-3
_LEAST_PEAK, _TALL_PEAK = 2.0, 10.0
"""A lower peak gets no vote, and a taller one no larger a vote."""
_QUORUM = 0.5
_ALIASED_VOTE = 0.1
"""Where the sensors are over half a wavelength apart, a peak may be a jammer's grating lobe."""
_LOADING = 1e-7
# eta is a share of the target's length. These make it up, and bound it.
_SENSOR_ERROR = 0.15
_ROOM_MARGIN = 2.0
_MOST_MISMATCH = 0.8


class Geometric(DelayAndSum):
    """Algorithm 1 on the sample covariance, which holds the target, so Rs has to be right.

    It is therefore turned to where the bins' Capon spectra peak within the beam's uncertainty, and eta
    covers what is left: unequal sensors, the step between the directions that are tried, and the room.
    """

    def __init__(self, context: Context, beam: BeamConfig, learner: Learner) -> None:
        self._learner = learner
        self._problem = Problem(context, beam, learner.mixture.matrix)
        self._search_every = max(1, round(_SEARCH_S / context.bins.hop_s))
        self._measure_every = max(1, self._search_every // 4)
        array = context.setup.array
        spacing_m = np.median(np.sort(array.distances_m[context.active][:, context.active])[:, 1])
        self._say = np.where(
            2 * spacing_m * context.bins.frequencies_hz > array.speed_m_s, _ALIASED_VOTE, 1.0
        )
        super().__init__(context, beam)
        self._problem.weights[...] = self._problem.restart

    def steer(self, beam: BeamConfig) -> None:
        super().steer(beam)
        context = self.context
        self._azimuths_deg = beam.azimuth_deg + uncertainty_deg(beam) * _TURNS
        rays = context.active * context.setup.array.steering(
            context.bins.frequencies_hz, self._azimuths_deg, beam.elevation_deg, beam.range_m
        )
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        self._rays = to_tiles(rays, COMPLEX_SINGLE)
        self._powers = zeros(*self._rays.shape[:2], dtype=REAL)
        overlap = np.abs(np.sum(rays[:, 1:].conj() * rays[:, :-1], axis=-1)).min(axis=1)
        self._mismatch2 = to_tiles(_SENSOR_ERROR**2 + (1 - overlap**2) / 4, REAL)
        self._turn_to(len(_TURNS) // 2)
        self._n_refreshes = 0

    def refresh(self, run: Run, n_tiles: int | None = None) -> None:
        """Refresh the first `n_tiles` tiles, or all."""
        problem = self._problem
        if self._n_refreshes % self._search_every == 0 and (turn := self._search()) != self._turn:
            self._turn_to(turn)
        if self._n_refreshes % self._measure_every == 0:
            known = self._mismatch2, self._look_power, self._learner.presence
            _set_margins(
                problem.covariance, problem.restart, *known, problem.gamma, problem.eta, problem.scratch
            )
        self._n_refreshes += 1
        problem.step(run, n_tiles)
        self._apply(problem, problem.signal[:n_tiles])

    def _turn_to(self, turn: int) -> None:
        problem, context, self._turn = self._problem, self.context, turn
        turned = self.beam.model_copy(update={"azimuth_deg": self._azimuths_deg[turn]})
        signal = context.presumed(turned)
        look = np.linalg.eigh(signal)[1][..., -1] if turned.covariance_file else context.steering(turned)
        look *= context.active
        look /= np.linalg.norm(look, axis=1, keepdims=True)
        problem.signal[...], problem.restart[...] = to_triangles(signal), to_tiles(look)
        # Any eta below the root of this leaves `look` feasible.
        self._look_power = to_tiles(np.einsum("ki,kij,kj->k", look.conj(), signal, look).real, REAL)

    def _search(self) -> int:
        """Return the turn for which most bins vote, or the given direction unless one stands out."""
        covariance = self._learner.mixture
        # Few frames show peaks by chance.
        loading = (_SEARCH_LOADING + 10 / (1 + covariance.n_frames) ** 2) / self.context.n_active
        _capon(covariance.matrix, loading, self._rays, self._powers, self._problem.scratch)
        votes = _vote(self._powers, self._say)
        best = int(votes.argmax())
        near = np.abs(np.arange(len(votes)) - best) <= 2
        if votes[best] < _QUORUM + 2 * votes[~near].max():
            return len(_TURNS) // 2
        # A tone leaks into the bins on both sides, where it seems to come from a little to either side.
        return round(float(np.average(np.flatnonzero(near), weights=votes[near])))


@kernel
def _set_margins(
    covariance: Tiled,
    look: Tiled,
    mismatch2: Tiled,
    look_power: Tiled,
    presence: float,
    gamma: Tiled,
    eta: Tiled,
    work: Tiled,
) -> None:
    """Set `gamma` and `eta`.

    Where the target is the loudest sound, R turns `look` towards the target as the room delivers it.
    """
    n, turned = look.shape[1], lanes(work)[0]
    for t in range(len(covariance)):
        a = lanes(look)[t]
        multiply(lanes(covariance)[t], a, turned, n)
        along = inner(a, turned, n)
        sine2 = maximum(1.0 - along * along / (norm2(a, n) * norm2(turned, n)), 0.0)
        share2 = minimum(lanes(mismatch2)[t] + _ROOM_MARGIN * presence * sine2, _MOST_MISMATCH**2)
        lanes(gamma)[t] = _LOADING * trace(lanes(covariance)[t], n)
        lanes(eta)[t] = sqrt(lanes(look_power)[t] * share2)


@kernel
def _capon(covariance: Tiled, loading: float, rays: Tiled, powers: Tiled, work: Tiled) -> None:
    """Set `powers`, tiled real (n_rays,), to Capon's estimate for each of `rays`, at unit trace."""
    _, n_rays, n = rays.shape
    factor, ray, whitened = lanes(work)[0], lanes(work)[1], lanes(work)[2]
    for t in range(len(covariance)):
        scale = 1.0 / (trace(lanes(covariance)[t], n) + TINY)
        factorise(lanes(covariance)[t], scale, loading, factor, n)
        for k in range(n_rays):
            for i in range(n):
                ray[i] = lanes(rays)[t][k][i]
            forward(factor, ray, whitened, n)
            lanes(powers)[t][k] = 1.0 / norm2(whitened, n)


@kernel
def _vote(powers: Tiled, say: RealArray) -> RealArray:
    """Let each bin vote for its best ray, by its height over both ends. The flank of a peak gets nothing."""
    votes = np.zeros(powers.shape[1])
    for k in range(len(say)):
        spectrum, best = powers[k // WIDTH, :, k % WIDTH], 0
        for ray in range(len(spectrum)):
            if spectrum[ray] > spectrum[best]:
                best = ray
        height = spectrum[best] / max(spectrum[0], spectrum[-1])
        if height > _LEAST_PEAK:
            votes[best] += say[k] * np.log(min(height, _TALL_PEAK))
    return votes
