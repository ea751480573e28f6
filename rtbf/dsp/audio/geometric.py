"""The default tuning for steady sound, where only the geometry can say which part is the target."""

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.directions import uncertainty_deg
from rtbf.dsp.audio.methods import DelayAndSum
from rtbf.dsp.audio.problem import Problem
from rtbf.dsp.engine import Run
from rtbf.jit import kernel
from rtbf.solvers.bins import TINY, factorise, forward, norm2, trace
from rtbf.solvers.bins_lanes import lanes
from rtbf.solvers.bins_layout import COMPLEX_SINGLE, REAL, WIDTH, Tiled, to_tiles, to_triangles, zeros
from rtbf.types import RealArray

_TURNS = np.linspace(-1.4, 1.4, 15)
"""The azimuths that are tried, in units of the beam's uncertainty."""
_SEARCH_S = 0.5
_SEARCH_LOADING = 1e-3
_LEAST_PEAK, _TALL_PEAK = 2.0, 10.0
_QUORUM = 0.5
_ALIASED_VOTE = 0.1
_SENSOR_ERROR = 0.15
_MOST_MISMATCH = 0.7


class Geometric(DelayAndSum):
    """Algorithm 1 on the sample covariance, which holds the target, so Rs has to be right.

    It is therefore turned to where the bins' Capon spectra peak within the beam's uncertainty, and eta
    covers what is left: unequal sensors, and the step between the directions that are tried.
    """

    def __init__(self, context: Context, beam: BeamConfig) -> None:
        self._problem = Problem(context, beam, context.covariance.matrix)
        self._search_every = max(1, round(_SEARCH_S / context.hop_s))
        self._n_refreshes = 0
        array = context.setup.array
        spacing_m = np.median(np.sort(array.distances_m[context.active][:, context.active])[:, 1])
        self._say = np.where(2 * spacing_m * context.frequencies_hz > array.speed_m_s, _ALIASED_VOTE, 1.0)
        super().__init__(context, beam)
        self._problem.weights[...] = self._problem.restart

    @property
    def gap_db(self) -> float | None:
        return self._problem.gap_db

    def steer(self, beam: BeamConfig) -> None:
        super().steer(beam)
        context = self.context
        self._azimuths_deg = beam.azimuth_deg + uncertainty_deg(beam) * _TURNS
        rays = context.active * context.setup.array.steering(
            context.frequencies_hz, self._azimuths_deg, beam.elevation_deg, beam.range_m
        )
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        self._rays = to_tiles(rays, COMPLEX_SINGLE)
        self._powers = zeros(*self._rays.shape[:2], dtype=REAL)
        overlap = np.abs(np.sum(rays[:, 1:].conj() * rays[:, :-1], axis=-1)).min(axis=1)
        self._mismatch = np.minimum(np.sqrt(_SENSOR_ERROR**2 + (1 - overlap**2) / 4), _MOST_MISMATCH)
        self._turn_to(len(_TURNS) // 2)

    def refresh(self, run: Run) -> None:
        if self._n_refreshes % self._search_every == 0 and (turn := self._search()) != self._turn:
            self._turn_to(turn)
        self._n_refreshes += 1
        self._problem.step(run)
        self._apply(self._problem, self._problem.signal)

    def _turn_to(self, turn: int) -> None:
        problem, self._turn = self._problem, turn
        signal = self.context.presumed(self.beam.model_copy(update={"azimuth_deg": self._azimuths_deg[turn]}))
        largest, principal = self._principal_of(signal)
        problem.signal[...], problem.restart[...] = to_triangles(signal), to_tiles(principal)
        problem.eta[...] = to_tiles(np.sqrt(largest) * self._mismatch, REAL)

    def _search(self) -> int:
        """Return the turn for which most bins vote, or none at all unless it stands out."""
        covariance = self.context.covariance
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
def _capon(covariance: Tiled, loading: float, rays: Tiled, powers: Tiled, work: Tiled) -> None:
    """Set `powers`, tiled real (n_rays,), to Capon's estimate for each of `rays`, at unit trace."""
    _, n_rays, n = rays.shape
    factor, ray, whitened = lanes(work)[0], lanes(work)[1], lanes(work)[2]
    for t in range(len(covariance)):
        scale = 1.0 / (trace(lanes(covariance)[t], n) + TINY)
        factorise(lanes(covariance)[t], scale, 0.0 * scale + loading, factor, n)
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
