"""Recursive estimators of the covariance."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from rtbf.dsp.iq import matrices
from rtbf.dsp.iq.products import blend_mean, gram, gram_in_parts
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.kernels.threads import Run
from rtbf.types import ComplexArray, Samples

# Products in single precision are good to about 1e-7 of a frame's power. They are used while the
# covariance's least eigenvalue stays above this share of it, and the power within their range.
_SINGLE_FLOOR = 1e-5
_SINGLE_RANGE = 1e-24, 1e24
_ROOM = 16.0
_LEVEL_DROP = 1e-6
_FLOOR_DROP = 0.25
_FRAMES_TO_BELIEVE_A_DROP = 3
_SAMPLES_TO_BELIEVE_A_DROP = 64
_LEAST_WORK_A_THREAD = 8_000_000

_Gram: TypeAlias = Callable[[Samples, ComplexArray, bool], None]


class Window(Protocol):
    covariance: ComplexArray
    """(n_sensors, n_sensors): the mean of y y^H, unbiased from the first frame."""
    n_snapshots: float
    """How many equally weighted snapshots would be as good; 0 while there are none."""

    @property
    def mean(self) -> ComplexArray:
        """(n_sensors,): the mean of y, likewise weighted. Frames count as 0 until it is asked for."""

    def add(self, samples: Samples, with_mean: bool = False) -> bool:
        """Take in read-only complex64 `samples`, or return False if they are digital silence."""


def make_window(setup: Setup, events: Events, run: Run) -> Window:
    """Return the window of one band. Its lengths are in that band's snapshots."""
    n_sensors, length = setup.array.n_sensors, max(setup.memory_samples // setup.subbands, 1)
    n_parts = min(setup.threads, setup.frame_samples // setup.subbands * n_sensors**2 // _LEAST_WORK_A_THREAD)
    take_gram = partial(gram_in_parts, n_parts=n_parts, run=run) if n_parts > 1 else gram
    if setup.window == "sliding":
        return SlidingWindow(n_sensors, length, take_gram)
    return ExponentialWindow(n_sensors, length, events, take_gram)


class ExponentialWindow:
    """A frame's weight falls by e for every `memory_samples` that follow it."""

    def __init__(self, n_sensors: int, memory_samples: int, events: Events, take_gram: _Gram = gram) -> None:
        self._take_gram = take_gram
        self.covariance, self._next, self._gram, self._factor = np.zeros((4, n_sensors, n_sensors), complex)
        self.mean: ComplexArray = np.zeros(n_sensors, complex)
        self._had_mean = False
        self.n_snapshots = 0.0
        self.memory_samples = memory_samples
        self._events = events
        self._weight = self._square_weight = self._power = 0.0
        self._precise, self._least = False, 0.0
        self._n_quiet = self._n_quiet_samples = 0

    def add(self, samples: Samples, with_mean: bool = False) -> bool:
        n_new, n_sensors = samples.shape
        decay = math.exp(-n_new / self.memory_samples)
        weight = decay * self._weight + n_new
        keep = decay * self._weight / weight
        while True:
            self._take_gram(samples, self._gram, self._precise)
            added = matrices.blend(self.covariance, keep, self._gram, 1 / weight, self._next) / n_sensors
            power = added * weight / n_new
            in_range = _SINGLE_RANGE[0] < power < _SINGLE_RANGE[1]
            was_precise = self._precise
            self._precise = not (in_range and self._stays_above(_SINGLE_FLOOR * added, keep))
            if was_precise or not self._precise:
                break
        if power == 0:
            return False

        if self._has_dropped(power, n_new):
            self._events.count("level_drops", "the input's level fell, so the covariance starts anew")
            self._weight = self._square_weight = self._power = 0.0
            return self.add(samples, with_mean)
        self.covariance, self._next = self._next, self.covariance
        if with_mean:
            blend_mean(samples, keep, 1 / weight, self.mean)
        elif self._had_mean:
            self.mean[:] = 0
        self._had_mean = with_mean
        self._weight, self._square_weight = weight, decay * decay * self._square_weight + n_new
        self._power = keep * self._power + added
        self.n_snapshots = weight * weight / self._square_weight
        return True

    def _stays_above(self, floor: float, keep: float) -> bool:
        """Tell whether the next covariance's least eigenvalue is above `floor`.

        It falls by no more than the factor `keep` a frame, so one proof with room to spare serves many.
        """
        self._least *= keep
        if self._least < floor:
            proven = (
                level for level in (_ROOM * floor, floor) if matrices.exceeds(self._next, level, self._factor)
            )
            self._least = next(proven, 0.0)
        return self._least >= floor

    def _has_dropped(self, power: float, n_new: int) -> bool:
        """Tell whether frames of this `power` have lately been buried under what the window remembers.

        A strong source that pauses is worth remembering, and costs one null. But after a burst of
        noise or a cut in gain even the least eigenvalue is too high, and hides every source.
        """
        buried = power < _LEVEL_DROP * self._power or (
            power < _FLOOR_DROP * self._power
            and matrices.exceeds(self.covariance, power / _FLOOR_DROP, self._factor)
        )
        self._n_quiet = self._n_quiet + 1 if buried else 0
        self._n_quiet_samples = self._n_quiet_samples + n_new if buried else 0
        return (
            self._n_quiet >= _FRAMES_TO_BELIEVE_A_DROP and self._n_quiet_samples >= _SAMPLES_TO_BELIEVE_A_DROP
        )


class SlidingWindow:
    """The last `length` snapshots, equally weighted.

    Taking old snapshots away leaves rounding behind. So a second sum only ever adds, and replaces
    the first each time that the ring has been written over.
    """

    def __init__(self, n_sensors: int, length: int, take_gram: _Gram = gram) -> None:
        self._take_gram = take_gram
        self.covariance, self._sum, self._fresh, self._gram = np.zeros((4, n_sensors, n_sensors), complex)
        self.n_snapshots = 0.0
        self._ring = np.zeros((length, n_sensors), np.complex64)
        self._place = 0
        self._most_energy = 0.0

    @property
    def mean(self) -> ComplexArray:
        return np.asarray(self._ring.sum(axis=0, dtype=complex) / max(self.n_snapshots, 1))

    def add(self, samples: Samples, with_mean: bool = False) -> bool:
        if not samples.any():
            return False
        length = len(self._ring)
        samples = samples[-length:]
        for part in np.split(samples, [length - self._place]):
            if len(part):
                self._overwrite(part)
        self.n_snapshots = min(self.n_snapshots + len(samples), length)

        energy = self._sum.trace().real
        if energy < _LEVEL_DROP * self._most_energy:
            # What has just left was so strong that its rounding would bury what remains.
            self._sum[:] = self._sum_of(self._ring)
            self._most_energy = energy = self._sum.trace().real
        np.divide(self._sum, self.n_snapshots, out=self.covariance)
        return bool(energy > 0)

    def _overwrite(self, samples: Samples) -> None:
        slot = self._ring[self._place : self._place + len(samples)]
        self._sum -= self._sum_of(slot)
        slot[:] = samples
        self._sum += self._sum_of(slot)
        self._fresh += self._gram
        self._place = (self._place + len(samples)) % len(self._ring)
        if self._place == 0:
            self._sum[:], self._fresh[:], self._most_energy = self._fresh, 0, 0.0
        self._most_energy = max(self._most_energy, self._sum.trace().real)

    def _sum_of(self, samples: Samples) -> ComplexArray:
        view = samples[:]
        view.setflags(write=False)
        self._take_gram(view, self._gram, True)
        return self._gram
