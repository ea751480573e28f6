"""Keeps a fitted scene current, at a bounded cost."""

import math

import numpy as np

from rtbf.array.sensors import Sensors
from rtbf.events import Events
from rtbf.kernels.compiler import kernel
from rtbf.scene.narrowband.rays import Scene, fit_scene, whitener
from rtbf.scene.narrowband.sky import make_sky
from rtbf.types import ComplexArray

_CORE_SHARE = 0.05
_BURST_S = 0.06
_LEAST_BURST_FITS = 8
_MEMORIES_BETWEEN_FITS = 256


class Watcher:
    """Refits when the covariance has moved by more than chance would move it.

    Fits draw on an allowance that grows with stream time, not with the clock, so that a replay
    gives what the live run gave.
    """

    def __init__(
        self, sensors: Sensors, elevation_deg: float, range_m: float | None, eager: bool, events: Events
    ) -> None:
        """An `eager` watcher also refits once a window, to follow sources too weak to surprise it."""
        self._sky = make_sky(sensors, elevation_deg, range_m)
        self._events = events
        self._patience = 1 if eager else _MEMORIES_BETWEEN_FITS
        n, n_rays = self._sky.rays.shape
        self._fit_cost_s = 1e-3 + 1.2e-8 * n * n * (n_rays + 8 * n)  # on a desktop core
        self._credit_s = self._burst_s = max(_BURST_S, _LEAST_BURST_FITS * self._fit_cost_s)
        self._whiten, self._colour, self._precision, self._product = np.zeros((4, n, n), complex)
        self._threshold = self._edge = self._n_fitted = self._n_unfitted = 0.0
        self.scene: Scene | None = None
        self.excess: ComplexArray | None = None
        """(n, n_vectors), while a fit is overdue: the scene lacks ``excess excess^H``, in its units."""

    def update(self, measured: ComplexArray, n_snapshots: float, n_new: int, elapsed_s: float) -> None:
        """Look at the latest covariance, which has taken in `n_new` samples over `elapsed_s`."""
        self._credit_s = min(self._credit_s + _CORE_SHARE * elapsed_s, self._burst_s)
        self._n_unfitted += n_new
        self.excess = None
        # While the window fills, each doubling is worth a fit. There are few, so they are free.
        if n_snapshots > 2 * self._n_fitted:
            self._refit(measured, n_snapshots)
            return
        surprised = not surprise(self._precision, measured, self._product) < self._threshold
        stale = self._n_unfitted > self._patience * n_snapshots
        # Routine fits leave half of the allowance for surprises.
        if (surprised and self._credit_s > 0) or (stale and self._credit_s > self._burst_s / 2):
            self._credit_s -= self._fit_cost_s * self._refit(measured, n_snapshots)
        elif surprised and self.scene:
            self._events.count("scene_fits_deferred")
            self.excess = self._find_excess(measured)

    def _refit(self, measured: ComplexArray, n_snapshots: float) -> float:
        """Return the effort spent."""
        self._n_fitted, self._n_unfitted = n_snapshots, 0
        try:
            self.scene = scene = fit_scene(measured, n_snapshots, self._sky)
        except np.linalg.LinAlgError as error:
            self._events.count("solver_failures", f"the last fitted scene is kept: {error}")
            return 1.0
        self._events.count("scene_fits")
        whiten, n = whitener(scene.covariance), len(measured)
        self._whiten, self._colour = whiten / math.sqrt(scene.noise_power), scene.covariance @ whiten.conj().T
        self._precision = self._whiten.conj().T @ self._whiten
        self._edge = (1 + math.sqrt(n / scene.n_snapshots)) ** 2 + 0.3
        # Between two independent windows the surprise is 2 n^2 / T, give or take 3 n / T.
        self._threshold = (2 * n * n + 12 * n) / scene.n_snapshots + 0.1
        return scene.effort

    def _find_excess(self, measured: ComplexArray) -> ComplexArray:
        values, vectors = np.linalg.eigh(self._whiten @ measured @ self._whiten.conj().T)
        first = values.searchsorted(self._edge)
        return np.asarray(self._colour @ (vectors[:, first:] * np.sqrt(values[first:] - 1)))


@kernel
def surprise(precision: ComplexArray, covariance: ComplexArray, product: ComplexArray) -> float:
    """Return ``tr((P R - I)^2)``: how far R, whitened, lies from the identity. `product` is scratch."""
    np.dot(precision, covariance, product)
    total = float(len(product))
    for i in range(len(product)):
        total -= 2.0 * product[i, i].real
        for j in range(len(product)):
            total += (product[i, j] * product[j, i]).real
    return total
