"""One beam's problem (14) in every bin: its steps, on any back end, and its certificates."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.context import Context
from rtbf.dsp.beam import Proof, count_failure
from rtbf.errors import SolverError
from rtbf.kernels.threads import Run
from rtbf.kernels.tiles import REAL, WIDTH, Tiled, count_tiles, get, put, to_matrix, zeros
from rtbf.solvers.backends import make_step
from rtbf.solvers.bins import algorithm
from rtbf.types import ComplexArray

_TOLERANCE = 0.05
_GENERAL_BINS_A_STEP = 4
_STEPS_A_CERTIFICATE = 32
_CERTIFICATES_REPORTED = 16
_TRAP_DB = 1.0
# Below this many multiply-adds, handing work to another thread costs more than it saves.
_LEAST_WORK_A_THREAD = 25_000_000


class Problem:
    """Fill in the tiled `covariance`, `gamma`, `signal`, `eta` and `restart`, then call `step`."""

    def __init__(self, context: Context, beam: BeamConfig, covariance: Tiled) -> None:
        n_bins, n_sensors = context.setup.n_bins, context.setup.array.n_sensors
        n_tiles = count_tiles(n_bins)
        self.covariance, self.signal = covariance, zeros(*covariance.shape)
        self.gamma, self.eta, mu = zeros(3, n_tiles, dtype=REAL)
        self.restart, self.weights = zeros(2, n_tiles, n_sensors)
        self.scratch = algorithm.workspace(n_sensors)

        self._beam, self._events = beam, context.events
        self._general = None if beam.backend == "native" else make_step(beam.backend, n_sensors)
        # A general solver visits a bin so seldom that a gap there is lag, not a trap.
        trap_db = math.inf if self._general else _TRAP_DB
        self.proof = Proof(beam, context.events, trap_db, _CERTIFICATES_REPORTED)
        self._n_steps = 0
        self._to_step, self._to_certify = _in_turn(n_bins), _in_turn(n_bins)

        self._arrays = covariance, self.gamma, self.signal, self.eta, self.restart, self.weights, mu
        self._threads = context.setup.threads
        self._tasks: dict[int | None, list[Callable[[], None]]] = {}

    def step(self, run: Run, n_tiles: int | None = None) -> None:
        """Advance `weights`: natively in all tiles or the first `n_tiles`, or else in the next few bins."""
        if self._general is None:
            if n_tiles not in self._tasks:
                self._tasks[n_tiles] = self._share_out(n_tiles)
            run(self._tasks[n_tiles])
        else:
            for _ in range(_GENERAL_BINS_A_STEP):
                self._step_generally(next(self._to_step))
        self._n_steps += 1
        if self.proof.wanted and self._n_steps % _STEPS_A_CERTIFICATE == 0:
            self._certify(next(self._to_certify))

    def _share_out(self, n_tiles: int | None) -> list[Callable[[], None]]:
        n_sensors, n_steps = self.weights.shape[1], self._beam.steps_per_frame
        work = WIDTH * len(self.weights[:n_tiles]) * n_sensors**3
        n_parts = min(self._threads, 1 + work // _LEAST_WORK_A_THREAD)
        return [
            partial(self._step_natively, *part, n_steps, _TOLERANCE, algorithm.workspace(n_sensors))
            for part in zip(
                *(np.array_split(array[:n_tiles], n_parts) for array in self._arrays), strict=True
            )
        ]

    def _step_natively(self, *arguments: Any) -> None:
        if n_restarts := algorithm.step(*arguments):
            self._events.count("restarts", n=n_restarts)

    def _single(self, k: int) -> tuple[ComplexArray, ComplexArray, float]:
        """Return A, Rs and eta of bin `k`."""
        loaded = algorithm.loaded_matrix(to_matrix(get(self.covariance, k)), self.gamma.flat[k])
        return loaded, to_matrix(get(self.signal, k)), float(self.eta.flat[k])

    def _step_generally(self, k: int) -> None:
        assert self._general is not None
        single, weights = self._single(k), get(self.weights, k)
        try:
            for _ in range(self._beam.steps_per_frame):
                weights = self._general(*single, weights)
        except SolverError as error:
            count_failure(self._beam, self._events, error, f" in bin {k}")
        else:
            put(self.weights, k, weights)

    def _certify(self, k: int) -> None:
        try:
            if (best := self.proof.escape(*self._single(k), get(self.weights, k))) is not None:
                put(self.weights, k, best)
        except SolverError as error:
            count_failure(self._beam, self._events, error, f" in bin {k}")


def _in_turn(n_bins: int) -> Iterator[int]:
    """Yield every bin once a round, in an order that spreads any few of them over the band."""
    stride = next(s for s in count(round(0.38 * n_bins)) if math.gcd(s, n_bins) == 1)
    return (i * stride % n_bins for i in count(1))
