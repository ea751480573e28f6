"""Finds by how much the playback channels lead their echo."""

import math

import numpy as np

from rtbf.types import ComplexArray

_MEMORY_S = 2.0
_SEARCH_S = 0.25
_CLEAR = 9.0
"""A peak must stand this many standard deviations above the other delays."""


class DelayFinder:
    """Cross-correlates with the phase transform, between frames that lie 0 to `n_lags` - 1 hops apart."""

    def __init__(
        self, n_bins: int, n_playback: int, n_lags: int, frame_samples: int, hop_samples: int, rate_hz: float
    ) -> None:
        """It listens to the lowest `n_bins` bins."""
        self.delay_s: float | None = None
        """That of the strongest path, as last found."""
        self.is_clear = False
        """Whether the latest search found it."""
        self._hop_s, self._frame_s = hop_samples / rate_hz, frame_samples / rate_hz
        self._played, self._cross = np.zeros((2, n_lags, n_playback, n_bins), np.complex64)
        self._every = max(1, round(_SEARCH_S / self._hop_s))
        self._n_frames = 0

    def listen(self, played: ComplexArray, heard: ComplexArray) -> None:
        """Take in the spectra of the playback channels, (n_playback, >= n_bins), and of a microphone."""
        n_bins = self._cross.shape[-1]
        self._played[1:] = self._played[:-1]
        self._played[0] = _phases(played[:, :n_bins]).conj()
        self._cross += self._played * _phases(heard[:n_bins])
        self._n_frames += 1
        if self._n_frames % self._every == 0:
            self._search()
            self._cross *= math.exp(-self._every * self._hop_s / _MEMORY_S)
            # Silence would decay it into subnormal numbers, which are slow.
            self._cross += 1e-12

    def restart(self) -> None:
        self._played[...] = 0

    def forget(self) -> None:
        """Let only what is heard from now on count."""
        self._cross[...], self.is_clear = 0, False

    def _search(self) -> None:
        n = 2 * self._cross.shape[-1]
        # Each lag answers for half a hop to either side. The envelope does not depend on polarity.
        offsets = np.arange(-(reach := math.ceil(n * self._hop_s / self._frame_s / 2)), reach + 1)
        envelope = np.abs(np.fft.ifft(self._cross, n)[..., offsets]).max(axis=1)
        lag, place = np.unravel_index(envelope.argmax(), envelope.shape)
        self.is_clear = bool(envelope[lag, place] > max(_CLEAR * np.median(envelope), 0.5))
        if self.is_clear:
            self.delay_s = float(lag * self._hop_s + offsets[place] * self._frame_s / n)


def _phases(spectrum: ComplexArray) -> ComplexArray:
    return (spectrum / (np.abs(spectrum) + 1e-100)).astype(np.complex64)
