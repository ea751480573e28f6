"""The steps of Algorithm 1 in all of a beam's bands, on the solver that suits it."""

from typing import Protocol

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
        status, _, self._mu = warm_steps(loaded[0], target.signal[0], eta[0], iterate[0], self._mu, n_steps)
        if status == FAILED:
            raise SolverError("the loaded covariance is not positive definite")
        return status == RESTARTED


class _ManyBands:
    def __init__(self, sensors: Sensors) -> None:
        n_tiles = tiles.count_tiles(len(sensors.frequencies_hz))
        self._gamma, self._mu = (tiles.zeros(n_tiles, dtype=tiles.REAL) for _ in range(2))
        self._work = bins.workspace(len(sensors))

    def __call__(
        self, loaded: ComplexArray, target: Target, eta: RealArray, iterate: ComplexArray, n_steps: int
    ) -> int:
        weights, restart = tiles.to_tiles(iterate), tiles.to_tiles(target.principal)
        problem = tiles.to_triangles(loaded), self._gamma, tiles.to_triangles(target.signal)
        radius = tiles.to_tiles(eta, tiles.REAL)
        n_restarts = bins.step(*problem, radius, restart, weights, self._mu, n_steps, _TOLERANCE, self._work)
        iterate[:] = tiles.from_tiles(weights)[: len(iterate)]
        return n_restarts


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
