"""The default tuning: A, Rs and eta from the scene.

While the scene holds, A is all of it but the target, and eta is how far the target's measured signature
may be off. When the input moves on, A is the covariance itself, which follows at once. The target is then
inside A, and a large eta keeps it from being cancelled until the next look.
"""

import math

import numpy as np
import scipy.linalg

from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.iq import matrices
from rtbf.scene.narrowband.scene import Scene, likeness
from rtbf.scene.narrowband.sky import ALIKE
from rtbf.scene.narrowband.split import Split
from rtbf.types import BoolArray, ComplexArray

_STANDARD_ERRORS = 2.0
_LEAST_ETA = 0.05
# The others are shares of the reach: what is left of the target once the interferers are nulled.
# At the reach itself, the worst case would have to give up a null.
_MOST_ETA = 0.5
_STALE_ETA = 0.05
_LOST_ETA = 0.7
_FIRST_ETA = 0.3
_LEAK = 0.01
"""So large a share of the output, beyond chance, may be removable before a scene counts as stale."""
_CARRIER = 0.45


class Fitted:
    capped = 0
    epsilon = 0.0

    def __init__(self, sensors: Sensors, beam: BeamConfig, flags: BoolArray) -> None:
        """`flags` are the watcher's."""
        self.target, self._presumed = sensors.presumed(beam), sensors.presumed(beam)
        n_bands, n = self.target.cross.shape
        self.loaded: ComplexArray = np.tile(np.eye(n, dtype=complex), (n_bands, 1, 1))
        self.eta = _LEAST_ETA * np.sqrt(self.target.largest)
        self.offset: ComplexArray | None = None
        """(n,): the receivers' DC offsets, to be taken from the input. With one band only."""
        self._unwanted, self._probes = self.loaded.copy(), np.zeros((n_bands, 2, n), complex)
        self._settings = np.outer(np.sqrt(self.target.largest), [0, 0, 0, 0, _FIRST_ETA, 0])
        self._reference, self._flags = sensors.reference, flags
        self._is_stale = True

    def update(self, covariances: ComplexArray) -> bool:
        """Bring `loaded` and `eta` up to date, and tell whether they follow the covariance, or just did."""
        was_stale = self._is_stale
        self._is_stale = matrices.pose(
            covariances, self._unwanted, self._probes, self._settings, self.loaded, self.eta, self._flags
        )
        return was_stale or self._is_stale

    def take(self, band: int, scene: Scene, split: Split, remembered: ComplexArray | None) -> None:
        """Pose the band's problem anew. `remembered` is the signature of a target that is silent now."""
        self._aim(band, split, remembered)
        signal, unwanted, n = self.target.signal[band], split.unwanted, len(split.unwanted)
        if scene.offset is not None and len(self.loaded) > 1:
            # Subbands can spare a null, in the few that an offset reaches.
            offset = scene.offset / scene.parts.scale.max()
            unwanted = unwanted + np.outer(offset, offset.conj()) * (
                not _is_carrier(offset, signal, unwanted)
            )
        elif len(self.loaded) == 1:
            is_kept = scene.offset is None or _is_carrier(scene.offset, signal, unwanted)
            self.offset = None if is_kept else scene.offset
        best = _best_weights(signal, unwanted)
        reach = math.sqrt(np.vdot(best, signal @ best).real)
        eta = max(_STANDARD_ERRORS * split.error, _LEAST_ETA) * math.sqrt(self.target.largest[band])
        response = scene.measured @ best + 1e-12 * scene.measured.trace().real * best
        output = np.vdot(best, response).real
        self._unwanted[band], self._probes[band] = unwanted, (best, response / output)
        eta, stale = min(eta, _MOST_ETA * reach), (_LOST_ETA if split.wanted is None else _STALE_ETA) * reach
        chance = 2 * n / scene.parts.n_snapshots
        self._settings[band] = _LEAK + 3 * chance, chance, output, eta, stale, _LOST_ETA * reach

    def _aim(self, band: int, split: Split, remembered: ComplexArray | None) -> None:
        signal = split.wanted if remembered is None else np.outer(remembered, remembered.conj())
        if signal is None:
            self.target.put(band, self._presumed.signal[band], self._presumed.cross[band])
            return
        signal = signal * (len(signal) / signal.trace().real)
        if self._reference is None:
            # What the lost reference would receive is known only through a plane wave.
            ray = self._presumed.cross[band] if split.ray is None else split.ray
            self.target.put(band, signal, signal @ ray / np.vdot(ray, ray))
        else:
            self.target.put(band, signal, signal[:, self._reference])


def _best_weights(signal: ComplexArray, unwanted: ComplexArray) -> ComplexArray:
    """Return the weights of the highest SINR, at unit length."""
    weights = scipy.linalg.eigh(signal, unwanted, check_finite=False)[1][:, -1]
    return np.asarray(weights / np.linalg.norm(weights))


def _is_carrier(mean: ComplexArray, signal: ComplexArray, unwanted: ComplexArray) -> bool:
    """Tell whether `mean` is mostly the target's own, or nearly all so but for what interferers explain."""
    best, mean = _best_weights(signal, unwanted), mean / np.linalg.norm(mean)
    whole = np.vdot(best, unwanted @ best) * np.vdot(mean, np.linalg.solve(unwanted, mean))
    return likeness(mean, signal @ best) > _CARRIER or bool(
        abs(np.vdot(best, mean)) ** 2 > ALIKE * whole.real
    )
