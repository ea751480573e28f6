"""Looks near one direction for a steady source that is never the loudest, and so is never sighted."""

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import lanes
from rtbf.kernels.tiles import COMPLEX_SINGLE, REAL, Tiled, from_tiles, to_tiles, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.sector import uncertainty_deg
from rtbf.solvers.bins.algorithm import workspace
from rtbf.solvers.bins.linalg import TINY, factorise, forward, norm2, trace

_TURNS = np.linspace(-1.4, 1.4, 15)
"""The azimuths that are tried, in units of the beam's uncertainty."""
_LOADING = 1e-3
_LEAST_PEAK, _TALL_PEAK = 2.0, 10.0
"""A lower peak gets no vote, and a taller one no larger a vote."""
_QUORUM = 3.0
"""A clean tone gathers more than this, and the reflection of a fan less."""
_ALIASED_VOTE = 0.1
"""Where the sensors are over half a wavelength apart, a peak may be a jammer's grating lobe."""


class Search:
    """Each bin votes for the peak of its Capon spectrum, by its height over both ends of the range."""

    def __init__(self, bins: Bins, aim: BeamConfig) -> None:
        array, active = bins.array, bins.active
        self._azimuths_deg = aim.azimuth_deg + uncertainty_deg(aim) * _TURNS
        rays = active * array.steering(
            bins.frequencies_hz, self._azimuths_deg, aim.elevation_deg, aim.range_m
        )
        self._rays = to_tiles(rays / np.linalg.norm(rays, axis=-1, keepdims=True), COMPLEX_SINGLE)
        self._powers, self._work = zeros(*self._rays.shape[:2], dtype=REAL), workspace(len(active))
        spacing_m = np.median(np.sort(array.distances_m[active][:, active])[:, 1])
        self._say = np.where(2 * spacing_m * bins.frequencies_hz > array.speed_m_s, _ALIASED_VOTE, 1.0)
        self._n_active = int(active.sum())

    def azimuth_deg(self, covariance: Tiled, n_frames: int) -> float | None:
        """Return the azimuth for which most bins vote, if it stands out. `covariance` is a tiled triangle."""
        # Few frames show peaks by chance.
        loading = (_LOADING + 10 / (1 + n_frames) ** 2) / self._n_active
        _capon(covariance, loading, self._rays, self._powers, self._work)
        spectra = from_tiles(self._powers)[: len(self._say)]
        heights = spectra.max(axis=1) / spectra[:, [0, -1]].max(axis=1)
        weights = self._say * (heights > _LEAST_PEAK) * np.log(np.minimum(heights, _TALL_PEAK))
        votes = np.bincount(spectra.argmax(axis=1), weights, len(_TURNS))
        best = int(votes.argmax())
        near = np.abs(np.arange(len(votes)) - best) <= 2
        if votes[best] < _QUORUM + 2 * votes[~near].max():
            return None
        return float(np.average(self._azimuths_deg, weights=votes * near))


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
