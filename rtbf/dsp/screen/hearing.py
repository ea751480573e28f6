"""What half a second of sound shows of each microphone.

Whatever the room and the sources, microphones that lie within a small part of a wavelength receive nearly
the same. So each is compared with its nearest neighbours, in the bins where they are that close. A tone can
have a node anywhere, so no verdict rests on a few bins.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.ndimage

from rtbf.types import BoolArray, ComplexArray, IntArray, RealArray

_LEAST_BINS = 6
"""A tone takes up three."""
_SAME_SOUND = 0.85
"""A squared coherence that takes a sound 11 dB above the sensors' noise."""
_TELLING = 0.6
_CLOSE_RAD, _IN_STEP_RAD = 1.15, 1.3
"""Of the wave over the distance between two microphones."""
_PHASE_ERROR_RAD = 0.25
_STEADY_DB = 1.5
_HISS_DB = 13.0
"""Healthy microphones differ in their own noise by less."""
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Hearing:
    spectra: ComplexArray
    """(n_sensors, n_frames, n_bins), calibrated, and no larger than about 1."""
    neighbours: IntArray
    """(n_sensors, n_neighbours)"""
    apart_rad: RealArray
    """(n_sensors, n_neighbours, n_bins): the wavenumber times the distance."""

    @property
    def is_pair(self) -> bool:
        return len(self.spectra) == 2

    def typical(self, among: BoolArray) -> float:
        """Return the upper median of those sensors' powers, or the least of all if there are none."""
        return float(np.sort(self.power[among])[among.sum() // 2] if among.any() else self.power.min())

    @cached_property
    def _cells(self) -> RealArray:
        return np.asarray(np.abs(self.spectra) ** 2 + _TINY)

    @cached_property
    def _power(self) -> RealArray:
        return np.asarray(self._cells.mean(axis=1, dtype=float))

    @cached_property
    def _cross(self) -> ComplexArray:
        """(n_sensors, n_neighbours, n_bins): the complex coherence."""
        others = self.spectra.conj()
        sums = [(self.spectra * others[column]).mean(axis=1) for column in self.neighbours.T]
        return np.asarray(
            np.stack(sums, axis=1) / np.sqrt(self._power[:, None] * self._power[self.neighbours])
        )

    @cached_property
    def _coherence(self) -> RealArray:
        return np.asarray(np.abs(self._cross) ** 2)

    @cached_property
    def _own(self) -> BoolArray:
        """(n_sensors, 1, n_bins): what is there has not leaked from another bin."""
        power = self._power
        nearby = scipy.ndimage.maximum_filter1d(power, 9)
        own = (power > 0.02 * nearby) & (power > 1e-5 * power.max(axis=1, keepdims=True))
        return np.asarray(own[:, None])

    @cached_property
    def _shared(self) -> BoolArray:
        """(n_sensors, n_neighbours, n_bins): both hear one sound."""
        return np.asarray((self._coherence > _SAME_SOUND) & self._own)

    @cached_property
    def _witnesses(self) -> BoolArray:
        """(n_sensors, n_neighbours, n_bins): a close neighbour hears a sound, so this one should too."""
        hears = np.asarray(self._shared.any(axis=1))
        return np.asarray(hears[self.neighbours] & (self.apart_rad < _CLOSE_RAD))

    @cached_property
    def _background_db(self) -> RealArray:
        """(n_sensors, n_frames): the mean over bins of the level in dB, which a tone hardly moves."""
        return np.asarray(10 * np.log10(self._cells).mean(axis=2))

    @cached_property
    def power(self) -> RealArray:
        return np.asarray(self._power.sum(axis=1))

    @cached_property
    def floor(self) -> RealArray:
        """The power of each sensor's quietest frame."""
        return np.asarray(self._cells.sum(axis=2).min(axis=1), float)

    @cached_property
    def steady(self) -> BoolArray:
        """As a sensor's own noise is, and speech is not."""
        return np.asarray(self._background_db.std(axis=1) < _STEADY_DB)

    @cached_property
    def unmoved(self) -> BoolArray:
        """Carries plain noise of its own, while most of its neighbours follow a sound that comes and goes."""
        swing_db = self._background_db.std(axis=1)
        is_moved = np.median(swing_db[self.neighbours], axis=1) > 1.5 * _STEADY_DB
        return np.asarray(is_moved & (swing_db < _STEADY_DB / 2) & (self.likeness < 0.25))

    @cached_property
    def hissing(self) -> BoolArray:
        loud = self.compact & self.steady & (self.excess_db > _HISS_DB) & ~(self.agreement > _SAME_SOUND)
        # Of two, the one that hisses can be told only while the other hears something.
        return np.asarray((loud & ~(self.is_pair & self.steady[::-1])) | self.unmoved)

    @cached_property
    def compact(self) -> BoolArray:
        """Has a neighbour close enough to be compared with."""
        return np.asarray(np.sum(self.apart_rad[:, 0] < _IN_STEP_RAD, axis=1) >= _LEAST_BINS)

    @cached_property
    def excess_db(self) -> RealArray:
        """The background over that of a middling neighbour, or of a louder one with the same sound."""
        level_db = self._background_db.mean(axis=1)
        others_db = level_db[self.neighbours]
        akin = self._shared.sum(axis=2) >= _LEAST_BINS
        loudest_db = np.where(akin, others_db, -np.inf).max(axis=1)
        middling_db = np.sort(others_db, axis=1)[:, (others_db.shape[1] - 1) // 2]
        return np.asarray(level_db - np.maximum(loudest_db, middling_db))

    @cached_property
    def agreement(self) -> RealArray:
        """The squared coherence with the best neighbour where it must be high; NaN without evidence."""
        return _mean(self._coherence.max(axis=1), np.asarray(self._witnesses.any(axis=1)))

    @cached_property
    def shortfall_db(self) -> RealArray:
        """How far a sound lies below its level at two close neighbours; NaN without evidence."""
        if self.is_pair:
            return np.full(len(self.spectra), np.nan)
        second = np.sort(self._power[self.neighbours] * self._witnesses, axis=1)[:, -2]
        return _mean(10 * np.log10(second / self._power + _TINY), second > 0)

    @cached_property
    def likeness(self) -> RealArray:
        """The share of each sensor's power that it has in common with a neighbour, at any distance."""
        return np.asarray(np.sum(self._coherence.max(axis=1) * self._power, axis=1) / self.power)

    @cached_property
    def polarities(self) -> IntArray:
        """(n_sensors, n_neighbours): 1 if a pair is in phase, -1 if it is opposed, 0 without evidence."""
        telling = (self._coherence > _TELLING) & self._own & (self.apart_rad < _IN_STEP_RAD)
        n_telling = telling.sum(axis=2)
        # Unequal delays also turn the phase, but do not keep it within the angle that a wave could.
        least = np.cos(self.apart_rad + _PHASE_ERROR_RAD) * np.abs(self._cross)
        alike, opposed = (
            np.sum(telling & (sign * self._cross.real > least), axis=2) > 0.8 * n_telling for sign in (1, -1)
        )
        return np.asarray((alike.astype(int) - opposed) * (n_telling >= _LEAST_BINS))


def _mean(values: RealArray, where: BoolArray) -> RealArray:
    """Return the mean over those bins, or NaN if they are too few."""
    n_bins = where.sum(axis=1)
    return np.asarray(np.sum(values, axis=1, where=where) / np.where(n_bins >= _LEAST_BINS, n_bins, np.nan))
