"""How well a plane wave from each direction explains each bin of the latest frames.

Here a tile holds eight directions, not eight bins, unless it is said to be tiled by bin.
"""

import numpy as np

from rtbf.array.model import angles_deg
from rtbf.config.beamformer import BeamConfig
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import View, abs2, conj, lanes, max_across, maximum, real, row, sum_across
from rtbf.kernels.tiles import REAL, WIDTH, Tiled, count_tiles, to_tiles, to_triangles, zeros
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.directions import Grid
from rtbf.solvers.bins.linalg import TINY
from rtbf.types import ComplexArray, RealArray

_SHORTEST_WAVE_M = 0.065
"""5.3 kHz in air. Higher bins hold little speech, and go by the verdict on the lower ones."""
_GROUP_PHASE, _LARGEST_GROUP = 0.3, 4
_WHITE_SHARE = 0.3
"""The noise is presumed diffuse, plus this much that is white, which allows for unequal microphones."""
_SHARPNESS = 0.92
_SMOOTHING_S = 0.031
_SMOOTHING_ACROSS_BINS = 0.6
_BROADBAND_SHARE = 0.4
# Keeps the smoothed fits normal numbers through digital silence.
_LEAST_FIT = 1e-20


class SteeredPower:
    """One map serves every beam that is focused at the same range."""

    def __init__(self, bins: Bins, range_m: float | None) -> None:
        array, active = bins.array, bins.active
        self._keep = bins.decay(_SMOOTHING_S)
        self.grid = Grid(array.positions_m[active], _SHORTEST_WAVE_M)
        self.n_bins = bins.bins_down_to(_SHORTEST_WAVE_M)
        """How many bins, from the lowest, are mapped."""

        # Neighbouring bins share their filters, which keeps the table within the CPU's cache.
        turn_a_bin = (
            np.pi * bins.frequencies_hz[1] * (array.aperture_m / array.speed_m_s + np.ptp(array.delays_s))
        )
        self._group = int(np.clip(_GROUP_PHASE / turn_a_bin, 1, _LARGEST_GROUP))
        centres = np.arange(0, self.n_bins, self._group) + (self._group - 1) / 2
        frequencies_hz = centres * bins.frequencies_hz[1]
        angles = angles_deg(self.grid.directions)
        steering = array.steering(frequencies_hz, *angles, range_m)
        # Where the array can tell the focus from afar, far sources compete with it from every direction.
        if range_m and array.aperture_m**2 / (8 * range_m) > _SHORTEST_WAVE_M / 2:
            steering = np.concatenate([steering, array.steering(frequencies_hz, *angles)], axis=1)
        self._n_directions = steering.shape[1]

        precision = _noise_precision(bins, frequencies_hz)
        filters = steering.conj() @ precision
        filters /= np.sqrt(np.sum(filters * steering, axis=-1, keepdims=True).real)
        n_tiles = count_tiles(self._n_directions)
        self._filters = zeros(len(centres), n_tiles, len(active))
        self._filters[...] = to_tiles(filters.swapaxes(0, 1)).swapaxes(0, 1)
        self._precision = to_triangles(precision.repeat(self._group, axis=0)[: self.n_bins])
        self._energies = zeros(len(self._precision), dtype=REAL)
        self._scratch = zeros(self.n_bins + 1, n_tiles, dtype=REAL)
        self.fits = zeros(self.n_bins + 1, n_tiles, dtype=REAL)
        """(n_bins + 1,) by tiled directions. The last row is the mean over the bins."""

    def update(self, spectrum: ComplexArray, snapshots: Tiled) -> None:
        """Take in the latest frame, as (n_sensors, n_bins) and tiled by bin."""
        _whitened_energy(self._precision, snapshots, self._energies)
        _update(self._filters, self._group, spectrum, self._energies, self._keep, self._scratch, self.fits)

    def sector(self, beam: BeamConfig) -> Tiled:
        """Return 1 for the directions of `beam`'s target and 0 for the others, tiled real."""
        inside = self.grid.sector(beam)
        return to_tiles(np.pad(inside, (0, self._n_directions - len(inside))), REAL)


def _noise_precision(bins: Bins, frequencies_hz: RealArray) -> ComplexArray:
    """Return the inverse of the presumed noise covariance, with zeros for inactive sensors."""
    array, used = bins.array, np.outer(bins.active, bins.active)
    diffuse = np.sinc(2 * frequencies_hz[:, None, None] * array.distances_m / array.speed_m_s)
    inverse = np.linalg.inv(diffuse * used + _WHITE_SHARE * np.eye(array.n_sensors)) * used
    response = array.gains * np.exp(-2j * np.pi * np.outer(frequencies_hz, array.delays_s))
    return np.asarray(inverse / (response.conj()[:, :, None] * response[:, None]))


@kernel
def _whitened_energy(precision: Tiled, snapshots: Tiled, energies: Tiled) -> None:
    """Set `energies` to ``y^H precision y``. All three are tiled by bin."""
    for t in range(len(precision)):
        p, y, energy = lanes(precision)[t], lanes(snapshots)[t], TINY
        for i in range(len(y)):
            total = 0.5 * real(p[row(i) + i]) * y[i]
            for j in range(i):
                total += p[row(i) + j] * y[j]
            energy += 2.0 * real(conj(y[i]) * total)
        lanes(energies)[t] = energy


@kernel
def _update(
    filters: Tiled,
    group: int,
    spectrum: ComplexArray,
    energies: Tiled,
    keep: float,
    scratch: Tiled,
    fits: Tiled,
) -> None:
    """Blend this frame's fits, smoothed down and then up the bins, into `fits`.

    A fit is ``c / (1 - _SHARPNESS c)``, where c is the squared cosine between the snapshot and a
    steering vector after whitening. So it does not depend on level.
    """
    n_bins, (_, n_tiles, n_sensors) = len(scratch) - 1, filters.shape
    carry, mean, swept = _SMOOTHING_ACROSS_BINS, lanes(fits)[n_bins], lanes(scratch)
    for d in range(n_tiles):
        mean[d] *= keep
    for k in range(n_bins - 1, -1, -1):
        bank, here = lanes(filters)[k // group], swept[k]
        # Two tiles at a time keep the multipliers busy.
        for d in range(0, n_tiles, 2):
            first = second = 0.0
            for i in range(n_sensors):
                first += bank[d][i] * spectrum[i, k]
                second += bank[d + 1][i] * spectrum[i, k]
            here[d], here[d + 1] = abs2(first), abs2(second)
        energy = energies[k // WIDTH, k % WIDTH]
        for d in range(n_tiles):
            fit = here[d] / (energy - _SHARPNESS * here[d]) + _LEAST_FIT
            mean[d] += (1.0 - keep) / n_bins * fit
            here[d] = fit + carry * swept[k + 1][d]
    share = (1.0 - keep) * (1.0 - carry) ** 2
    for d in range(n_tiles):
        smooth = 0.0
        for k in range(n_bins):
            smooth = swept[k][d] + carry * smooth
            lanes(fits)[k][d] = keep * lanes(fits)[k][d] + share * smooth


@kernel
def _peaks(fit: View, mean: View, sector: View) -> tuple[float, float, float]:
    """Return the best fit inside the sector, the best outside it, and the sum outside it."""
    inside = outside = total = 0.0
    for d in range(len(sector)):
        value = fit[d] + _BROADBAND_SHARE * mean[d]
        ours = value * sector[d]
        inside, outside = maximum(ours, inside), maximum(value - ours, outside)
        total += value - ours
    return max_across(inside), max_across(outside), sum_across(total)


@kernel
def contrast(fits: Tiled, sector: Tiled, out: RealArray) -> float:
    """Set `out`, (n_bins,) or longer, to between -1 and 1: how far the sector leads the other directions.

    Returns the sector's lead over the whole band, as a share of the best fit.
    """
    n_bins = len(fits) - 1
    n_outside = max(sector.size - sector.sum(), 1.0)
    for k in range(n_bins + 1):
        inside, outside, total = _peaks(lanes(fits)[k], lanes(fits)[n_bins], lanes(sector))
        lead = (inside - outside) / (max(inside, outside) - total / n_outside + 1e-9)
        for place in range(k, k + 1 if k < n_bins else len(out)):
            out[place] = lead
    return (inside - outside) / (max(inside, outside) + 1e-9)
