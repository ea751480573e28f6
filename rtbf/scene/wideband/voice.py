"""Tells a voice from a machine: a voice has harmonics, and their pitch glides."""

import math

import numpy as np

from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.levels import Levels
from rtbf.types import RealArray

_PITCHES_HZ = np.geomspace(70, 420, 150)
_BAND_HZ = 90.0, 2000.0
_WIDEST_BIN_HZ = 50.0
_OUTLINE_HZ = 300.0
_VOICED = 0.36
"""The least correlation of a voiced frame with a comb."""
_GLIDE, _LEAP, _GLIDE_S = 2, 11, 0.17
"""A glide is 2 to 10 steps of pitch, of 1.2% each, within this time. A motor is slower."""
_DOUBT = 0.055
"""Each glide counts 1 for its source, and each sighting this much against."""
_LEAST, _FALLS_MUTE, _TALKS, _SURE, _MOST = -3.0, -2.0, 0.4, 4.0, 8.0


class Ear:
    """Listens to what rises above the steady floor, in which a machine's hum lies."""

    def __init__(self, bins: Bins, levels: Levels) -> None:
        hz = bins.frequencies_hz
        self.can_tell = bool(bins.array.in_air and hz[-1] >= _BAND_HZ[1] and hz[1] <= _WIDEST_BIN_HZ)
        """Whether these bins could show a voice at all."""
        self._first, end = map(int, np.searchsorted(hz, _BAND_HZ)) if self.can_tell else (0, 2)
        self._hz = hz = hz[self._first : end]
        self._power, self._floor = (a.ravel()[self._first : end] for a in (levels.power, levels.floor))
        # The outline of a spectrum must not look like a wide comb.
        outline = np.exp(-2 * ((hz - hz[:, None]) / _OUTLINE_HZ) ** 2)
        self._detail = (np.eye(len(hz)) - outline / outline.sum(axis=1, keepdims=True)).astype(np.float32)
        combs = np.cos(2 * np.pi * hz / _PITCHES_HZ[:, None]) / np.sqrt(hz + _OUTLINE_HZ) @ self._detail
        self._combs = (combs / (np.linalg.norm(combs, axis=1, keepdims=True) + 1e-30)).astype(np.float32)
        self._pitch, self._voiced_s = 0, -math.inf

    def glide(self, now_s: float) -> RealArray | None:
        """If the latest frame's pitch has glided, return the weight of its harmonics in the lowest bins."""
        risen = self._power / (4 * self._floor + 1e-200)
        detail = self._detail @ np.log1p(risen).astype(np.float32)
        matches = self._combs @ detail
        pitch = int(matches.argmax())
        if not matches[pitch] > _VOICED * math.sqrt(detail @ detail):
            return None
        steps = abs(pitch - self._pitch) if now_s - self._voiced_s < _GLIDE_S else _LEAP
        if steps >= _GLIDE:
            self._pitch, self._voiced_s = pitch, now_s
        if not _GLIDE <= steps < _LEAP:
            return None
        teeth = np.maximum(np.cos(2 * np.pi / _PITCHES_HZ[pitch] * self._hz), 0)
        return np.concatenate([np.zeros(self._first), teeth * (1 - 1.5 / np.maximum(risen, 1.5)) ** 2])


class Voice:
    """The evidence that one source talks."""

    def __init__(self) -> None:
        self.talks = False
        self._evidence = 0.0

    @property
    def is_sure(self) -> bool:
        return self._evidence > _SURE

    def see(self) -> None:
        self._evidence = max(self._evidence - _DOUBT, _LEAST)
        self.talks &= self._evidence > _FALLS_MUTE

    def hear_glide(self) -> None:
        self._evidence = min(self._evidence + 1, _MOST)
        self.talks |= self._evidence > _TALKS
