"""What is remembered of the input: in each band a covariance, its mean, and some recent snapshots."""

import numpy as np

from rtbf.dsp.iq.covariance import ExponentialWindow, make_window
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.kernels.threads import Run
from rtbf.scene.narrowband.scene import is_notable
from rtbf.types import ComplexArray, RealArray, Samples

_MOST_RECENT = 16384
_SHORTEST_PIECE = 512
"""Long against the lags at which signals are compared."""


class Memory:
    def __init__(self, setup: Setup, events: Events, run: Run) -> None:
        n_bands, n = setup.subbands, setup.array.n_sensors
        self._windows = [make_window(setup, events, run) for _ in range(n_bands)]
        self.covariances: ComplexArray = np.zeros((n_bands, n, n), complex)
        self.n_snapshots: RealArray = np.zeros(n_bands)
        self._recent = np.zeros((n_bands, 0, n), np.complex64)
        self._n_written, self._has_mean = 0, [True] * n_bands
        self.resize(setup)

    def resize(self, setup: Setup) -> None:
        """Take on another time constant. A sliding window keeps its length."""
        self._length = max(setup.memory_samples // setup.subbands, 1)
        for window in self._windows:
            if isinstance(window, ExponentialWindow):
                window.memory_samples = self._length
        self._span = self._length * (2 if setup.window == "exponential" else 1)

    def add(self, bands: Samples, in_full: bool) -> bool:
        """Take in read-only (n_bands, t, n_sensors), or return False if that is digital silence.

        The mean and the snapshots are kept only `in_full`.
        """
        heard = False
        for band, window in enumerate(self._windows):
            if window.add(bands[band], in_full and self._has_mean[band]):
                self.covariances[band], self.n_snapshots[band], heard = (
                    window.covariance,
                    window.n_snapshots,
                    True,
                )
        if heard and in_full:
            self._keep(bands)
        return heard

    def recall(self, band: int) -> tuple[ComplexArray, Samples]:
        """Return the band's mean, and its recent snapshots, oldest first, that the covariance still holds."""
        ring, window = self._recent[band], self._windows[band]
        n_kept = min(self._n_written, len(ring), round(window.n_snapshots))
        end = self._n_written % max(len(ring), 1)
        recent = np.concatenate([ring[end:], ring[:end]])[len(ring) - n_kept :]
        mean = window.mean.copy()
        # Few inputs have a mean to speak of, and the others are spared a pass over every frame.
        lately = np.ones(n_kept, np.float32) @ recent / max(n_kept, 1)
        self._has_mean[band] = is_notable(lately.astype(complex), window.covariance, max(n_kept, 1))
        return mean, recent

    def _keep(self, bands: Samples) -> None:
        """Once the ring is full it takes only the end of each frame, and so reaches further back."""
        size = min(self._span, _MOST_RECENT)
        if size != self._recent.shape[1]:
            self._recent, self._n_written = np.zeros((len(bands), size, bands.shape[2]), np.complex64), 0
        n_new = bands.shape[1]
        n = min(n_new, size)
        if self._n_written >= size:
            n = min(n, max(n_new * size // self._span, _SHORTEST_PIECE))
        start = self._n_written % size
        n_first = min(n, size - start)
        self._recent[:, start : start + n_first] = bands[:, n_new - n : n_new - n + n_first]
        if n_first < n:
            self._recent[:, : n - n_first] = bands[:, n_new - n + n_first :]
        self._n_written += n
