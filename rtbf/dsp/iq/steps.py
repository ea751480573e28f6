"""The steps of Algorithm 1 in all of a beam's bands, on the solver that suits it."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from rtbf.array.sensors import Sensors, Target
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.iq.constraints import make_mask
from rtbf.errors import ConfigError, SolverError
from rtbf.kernels import tiles
from rtbf.solvers.backends import make_step, unmet_constraints
from rtbf.solvers.bins import algorithm as bins
from rtbf.solvers.warm import FAILED, RESTARTED, warm_steps
from rtbf.types import ComplexArray, RealArray

_TOLERANCE = 1e-3


class Steps(Protocol):
    def __call__(
        self, loaded: ComplexArray, target: Target, eta: RealArray, iterate: ComplexArray, n_steps: int
    ) -> int:
        """Advance `iterate`, (n_bands, n), and return the number of restarts. Raises `SolverError`."""


def make_steps(sensors: Sensors, beam: BeamConfig) -> Steps:
    if beam.backend != "native":
        return General(sensors, beam)
    return _OneBand() if len(sensors.frequencies_hz) == 1 else _ManyBands(sensors)


class _OneBand:
    def __init__(self) -> None:
        self._mu = 0.0

    def __call__(
        self, loaded: ComplexArray, target: Target, eta: RealArray, iterate: ComplexArray, n_steps: int
    ) -> int:
        status, _, self._mu = warm_steps(
            loaded[0], target.signal[0], eta.item(), iterate[0], self._mu, n_steps
        )
        if status == FAILED:
            raise SolverError("the loaded covariance is not positive definite")
        return status == RESTARTED


class _ManyBands:
    """On the solver that takes eight bins at once."""

    def __init__(self, sensors: Sensors) -> None:
        n_bands, n = len(sensors.frequencies_hz), len(sensors)
        self._matrix, self._signal = (_Tiling(tiles.to_triangles, n_bands, n, n) for _ in range(2))
        self._weights, self._restart = (_Tiling(tiles.to_tiles, n_bands, n) for _ in range(2))
        self._bands = tiles.to_tiles(np.arange(n_bands), tiles.REAL).astype(int)
        self._gamma, self._eta, self._mu = (tiles.zeros(len(self._bands), dtype=tiles.REAL) for _ in range(3))
        self._work = bins.workspace(n)

    def __call__(
        self, loaded: ComplexArray, target: Target, eta: RealArray, iterate: ComplexArray, n_steps: int
    ) -> int:
        problem = self._matrix.put(loaded), self._gamma, self._signal.put(target.signal)
        start = self._restart.put(target.principal), self._weights.put(iterate), self._mu
        self._eta[:] = eta[self._bands]
        n_restarts = bins.step(*problem, self._eta, *start, n_steps, _TOLERANCE, self._work)
        self._weights.get(iterate)
        return n_restarts


class _Tiling:
    """Repeats `to_tiles` for contiguous complex arrays of one shape, as a single gather."""

    def __init__(self, to_tiles: Callable[[ComplexArray], tiles.Tiled], *shape: int) -> None:
        self._tiled = to_tiles(np.arange(2.0 * math.prod(shape)).view(complex).reshape(shape))
        self._values = tiles.split(self._tiled)
        self._places = self._values.astype(int)

    def put(self, values: ComplexArray) -> tiles.Tiled:
        values.view(float).take(self._places, out=self._values, mode="clip")
        return self._tiled

    def get(self, out: ComplexArray) -> None:
        out.view(float).put(self._places, self._values)


class General:
    """On cvxpy or OSQP, which can also meet pattern constraints."""

    def __init__(self, sensors: Sensors, beam: BeamConfig) -> None:
        bands = map(sensors.of_band, range(len(sensors.frequencies_hz)))
        self._masks = [make_mask(band, beam) if beam.constraint else None for band in bands]
        self._steps = [make_step(beam.backend, len(sensors), mask) for mask in self._masks]
        self._name = beam.name

    def __call__(
        self, loaded: ComplexArray, target: Target, eta: RealArray, iterate: ComplexArray, n_steps: int
    ) -> int:
        for band, step in enumerate(self._steps):
            for _ in range(n_steps):
                iterate[band] = step(loaded[band], target.signal[band], float(eta[band]), iterate[band])
        return 0

    def check_constraints(self, target: Target, eta: RealArray) -> None:
        """Raise `ConfigError`, with their names, if some pattern constraints cannot be met."""
        for mask, signal, radius in zip(self._masks, target.signal, eta, strict=True):
            if mask and (unmet := unmet_constraints(signal, float(radius), mask)):
                names = " and ".join(f'"{name}"' for name in unmet)
                raise ConfigError(
                    f'beam "{self._name}": no weights meet the constraint {names} while keeping the '
                    "target; ask for less attenuation, over less of the sky or further from the beam"
                )
