"""How well a plane wave explains a snapshot, judged against the diffuse sound of a room.

With P the inverse covariance of that sound, the *cosine* of a snapshot y and a steering vector a is
``c = |a^H P y|^2 / (a^H P a  y^H P y)``, which does not depend on level. Their *fit* is
``c / (1 - SHARPNESS c)``, over what diffuse sound would give: near 1 by chance, and far above it for a
clean wave in a bin that can tell directions apart.
"""

import numpy as np

from rtbf.scene.wideband.bins import Bins
from rtbf.types import ComplexArray, RealArray

SHARPNESS = 0.92


class Field:
    """Diffuse sound at each of `frequencies_hz`. Inactive sensors have zeros."""

    def __init__(self, bins: Bins, frequencies_hz: RealArray, white_share: float) -> None:
        """That much white noise is added to the field, to allow for unequal microphones."""
        array = bins.array
        used = np.outer(bins.active, bins.active)
        diffuse = used * np.sinc(2 * frequencies_hz[:, None, None] * array.distances_m / array.speed_m_s)
        inverse = np.linalg.inv(diffuse + white_share * np.eye(array.n_sensors)) * used
        response = array.gains * np.exp(-2j * np.pi * np.outer(frequencies_hz, array.delays_s))
        products = response[:, :, None] * response[:, None].conj()
        self._diffuse = diffuse * products
        self.precision: ComplexArray = inverse / products.conj()
        """P, (n_frequencies, n_sensors, n_sensors)."""
        whitened = inverse @ diffuse
        self._energy = whitened.trace(axis1=1, axis2=2)
        self.chance: RealArray = np.sum(whitened * whitened.mT, axis=(1, 2)) / self._energy**2
        """The mean cosine of two waves from random directions. At 1, the bin tells nothing."""

    @property
    def scale(self) -> RealArray:
        """What turns ``c / (1 - SHARPNESS c)`` into a fit."""
        return np.asarray(1 / self.chance - SHARPNESS)

    def filters(self, steering: ComplexArray) -> ComplexArray:
        """Return f with ``c = |f y|^2 / y^H P y``. Like `steering`, it is (n_frequencies, n, n_sensors)."""
        filters = steering.conj() @ self.precision
        return np.asarray(filters / np.sqrt(np.sum(filters * steering, axis=-1, keepdims=True).real))

    def favour(self, filters: ComplexArray) -> RealArray:
        """Return by how much diffuse sound's ``c / (1 - SHARPNESS c)`` for each filter exceeds their mean."""
        cosine = np.sum(filters @ self._diffuse * filters.conj(), axis=-1).real / self._energy[:, None]
        fit = cosine / (1 - SHARPNESS * cosine)
        return np.asarray(fit - fit.mean(axis=1, keepdims=True))
