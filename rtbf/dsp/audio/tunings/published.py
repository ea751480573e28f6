"""The ways of choosing a beam's weights that follow a publication to the letter."""

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp import textbook
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.covariance import frobenius_norm
from rtbf.dsp.audio.problem import Problem
from rtbf.dsp.beam import count_failure
from rtbf.errors import SolverError
from rtbf.kernels.threads import Run
from rtbf.kernels.tiles import REAL, Tiled, count_tiles, from_triangles, split, to_tiles, to_triangles, zeros
from rtbf.solvers.bins import algorithm
from rtbf.solvers.closed_form import closed_form_weights
from rtbf.types import ComplexArray, RealArray


class DelayAndSum:
    """Fixed weights. Every other method starts from these, and overrides what it needs."""

    capped_bins = 0
    _problem: Problem

    def __init__(self, context: Context, beam: BeamConfig) -> None:
        self.context = context
        self.weights = zeros(count_tiles(context.setup.n_bins), len(context.active))
        """Tiled (n_sensors,), as applied."""
        self._adapted = False
        self.steer(beam)

    @property
    def gap_db(self) -> float | None:
        return self._problem.proof.gap_db if self._adapted else None

    def steer(self, beam: BeamConfig) -> None:
        """Point at `beam`, which differs from the last one in direction alone."""
        self.beam, context = beam, self.context
        steering = context.steering(beam)
        self.steering = steering * context.active
        # Turns weights that estimate the target at the anchor into weights for the reference sensor.
        self._to_reference = to_tiles(1 / steering[:, context.anchor].conj())
        if not self._adapted:
            self.weights[...] = to_tiles(self.steering / np.linalg.norm(self.steering, axis=1)[:, None] ** 2)

    def refresh(self, run: Run) -> None:
        """Bring `weights` up to date with what has been learned."""

    def _apply(self, problem: Problem, signal: Tiled, lift: Tiled | None = None) -> None:
        """Scale the weights of `problem` to estimate `signal`, a tiled triangle, at the reference sensor."""
        anchor, self._adapted = self.context.anchor, True
        factor = self._to_reference
        if lift is not None:
            factor = zeros(len(factor))
            np.multiply(split(self._to_reference), lift[:, None], out=split(factor))
        algorithm.match_reference(signal, problem.weights, anchor, factor, self.weights, problem.scratch)


class Paper(DelayAndSum):
    """Algorithm 1 on the sample covariance, with gamma and eta as given or as in the paper. Also MVDR."""

    def __init__(self, context: Context, beam: BeamConfig) -> None:
        self._problem = problem = Problem(context, beam, context.covariance.matrix)
        super().__init__(context, beam)
        problem.weights[...] = problem.restart
        problem.gamma[...] = beam.gamma or 0.0
        self._gamma_relative = textbook.relative_gamma(beam)

    def steer(self, beam: BeamConfig) -> None:
        super().steer(beam)
        problem, signal = self._problem, self.context.presumed(beam)
        self._largest, direction = self._principal(signal)
        problem.signal[...], problem.restart[...] = to_triangles(signal), to_tiles(direction)
        if beam.method == "inner-socp":
            eta = self._capped("eta", textbook.eta(beam, signal), np.sqrt(self._largest))
            problem.eta[...] = to_tiles(eta, REAL)

    def refresh(self, run: Run) -> None:
        problem, context = self._problem, self.context
        if self._gamma_relative:
            frobenius_norm(problem.covariance, len(context.active), self._gamma_relative, problem.gamma)
        self._solve(run)
        self._apply(problem, problem.signal)

    def _solve(self, run: Run) -> None:
        self._problem.step(run)

    def _principal(self, signal: ComplexArray) -> tuple[RealArray, ComplexArray]:
        """Return the largest eigenvalue of each bin's Rs, and its eigenvector at any scale."""
        if self.beam.spread_deg or self.beam.covariance_file:
            values, vectors = np.linalg.eigh(signal)
            return values[:, -1], vectors[..., -1] * self.context.active
        return np.trace(signal, axis1=1, axis2=2).real, signal[..., self.context.anchor]

    def _capped(self, key: str, wanted: float | RealArray, limit: RealArray) -> RealArray:
        values, self.capped_bins = textbook.feasible(self.beam, key, wanted, limit, self.context.events)
        return values


class ClosedForm(Paper):
    """The closed form of Shahbazpanahi et al., which costs an eigendecomposition in every bin."""

    def steer(self, beam: BeamConfig) -> None:
        super().steer(beam)
        self._signal = from_triangles(self._problem.signal)[: self.context.setup.n_bins]
        wanted = textbook.epsilon(beam, self._largest)
        self._epsilon = self._capped("epsilon", wanted, self._largest)

    def _solve(self, run: Run) -> None:
        problem, n_bins = self._problem, len(self._signal)
        loaded = algorithm.loaded_matrix(from_triangles(problem.covariance), problem.gamma.ravel())[:n_bins]
        try:
            weights = closed_form_weights(loaded, self._signal, self._epsilon)
        except SolverError as error:
            count_failure(self.beam, self.context.events, error)
        else:
            problem.weights[...] = to_tiles(weights * self.context.active)
