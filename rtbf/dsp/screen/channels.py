"""Which channels are in use, and with which sign.

A few samples of each hop show a channel that is silent, stuck or a copy. Level alone proves no more than
that, so the rest is left to an `Examiner`, which now and then compares the channels over a longer spell.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from rtbf.dsp.screen import measures
from rtbf.dsp.screen.antennas import Antennas
from rtbf.dsp.screen.measures import DEAD, DUPLICATED, FAINT, OK, STUCK
from rtbf.dsp.screen.microphones import Microphones
from rtbf.dsp.setup import Setup
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.types import BoolArray, RealArray, Samples

_PROBE_SAMPLES = 64
_PLAIN_FAULTS = {DEAD: "dead", STUCK: "stuck", DUPLICATED: "duplicated"}


class Examiner(Protocol):
    spell_samples: int
    faults: list[str]
    """For each sensor, what is wrong with it, or nothing."""
    signs: RealArray
    """(n_sensors,): -1 where one is inverted."""

    def configure(self, setup: Setup) -> None: ...

    def is_due(self, n_rested: int, levels: RealArray, faint: BoolArray) -> bool:
        """Whether to gather a spell now, `n_rested` spells after the last."""

    def examine(self, spell: RealArray, usable: BoolArray, levels: RealArray) -> None:
        """Judge the `usable` sensors by `spell`, (spell_samples, n_sensors * parts)."""

    def notice(self, before: int, after: int, sensor: int) -> None:
        """Hear that a sensor has gone from one of the states of `measures` to another."""


class Channels:
    """Tells `set_active` when the set of usable sensors changes."""

    def __init__(
        self, setup: Setup, events: Events, set_active: Callable[[BoolArray], None], aligned: bool
    ) -> None:
        self._numbers, n_sensors = setup.array.channels, setup.array.n_sensors
        if strangers := set(setup.trusted) - set(self._numbers):
            raise ConfigError(
                f"array.trusted: channel {min(strangers)} is not one of the sensors, which are on "
                f"{list(self._numbers)}"
            )
        self._trusted = np.isin(self._numbers, setup.trusted)
        self._events, self._set_active = events, set_active
        self._is_iq = setup.kind == "iq"
        self._examiner: Examiner = Antennas(setup) if self._is_iq else Microphones(setup, aligned)
        width = n_sensors * (2 if self._is_iq else 1)

        self._probe, self._spell = _Tray(_PROBE_SAMPLES, width), _Tray(self._examiner.spell_samples, width)
        self._n_rested = self._n_to_wait = 0
        self._gathering = False
        # Audio has quiet spells, so it gets longer.
        probes_per_s = (
            0 if self._is_iq else (setup.sample_rate_hz or 0) / max(setup.hop_samples, _PROBE_SAMPLES)
        )
        self._patience = np.array([max(3, round(0.1 * probes_per_s)), max(6, round(0.25 * probes_per_s))])
        self._measures = np.zeros((2, n_sensors))
        self._ledger = np.zeros((3, n_sensors), np.int64)
        self._scratch = np.zeros((3, width))
        self._seen = self._ledger[0].copy()
        self._faint = np.zeros(n_sensors, bool)

        self.levels: RealArray = self._measures[0]
        """(n_sensors,): the smoothed mean square."""
        self.states = ["ok"] * n_sensors
        self.factors = np.ones(n_sensors, np.float32)
        """(n_sensors,): 0 where a sensor is left out, -1 where it is inverted, and otherwise 1."""
        self.altered = False

    def configure(self, setup: Setup) -> None:
        self._examiner.configure(setup)

    def mended(self, hop: Samples) -> Samples:
        """Return a copy of `hop` with `factors` applied. What is left out may have been NaN."""
        hop = np.where(self.factors != 0, hop, 0)
        return hop if self._is_iq else hop * self.factors

    def judge(self, values: RealArray) -> None:
        """Take a hop seen as float32, (n_samples, n_sensors * parts), read-only."""
        probe = values[-_PROBE_SAMPLES:] if len(values) >= _PROBE_SAMPLES else self._probe.fill(values)
        if probe is not None and measures.judge_channels(
            probe, self._patience, self._measures, self._ledger, self._scratch
        ):
            self._take_states()
        self._n_to_wait -= len(values)
        if self._n_to_wait <= 0:
            self._examine(values)

    def _take_states(self) -> None:
        seen = np.where(self._trusted, OK, self._ledger[0])
        for i in np.flatnonzero(seen != self._seen):
            self._examiner.notice(int(self._seen[i]), int(seen[i]), int(i))
            self._n_to_wait = 0
        self._seen, self._faint = seen, seen == FAINT
        self._decide()

    def _examine(self, values: RealArray) -> None:
        if not (self._gathering or self._examiner.is_due(self._n_rested, self.levels, self._faint)):
            self._n_rested += 1
            # An IQ stream rests until a channel turns faint, and its hops are too cheap to ask often.
            idle = self._is_iq and not self._faint.any()
            self._n_to_wait = 1 << 62 if idle else self._examiner.spell_samples
            return
        self._gathering = self._spell.fill(values) is None
        if not self._gathering:
            self._n_rested = 0
            self._examiner.examine(self._spell.samples, self._seen <= FAINT, self.levels)
            self._decide()

    def _decide(self) -> None:
        signs, twins = np.where(self._trusted, 1, self._examiner.signs), self._ledger[2]
        states = [
            "ok" if trusted else _PLAIN_FAULTS.get(seen) or fault or ("inverted" if sign < 0 else "ok")
            for trusted, seen, fault, sign in zip(
                self._trusted, self._seen, self._examiner.faults, signs, strict=True
            )
        ]
        if states == self.states and "duplicated" not in states:
            return
        active, copies = np.isin(states, ("ok", "inverted")), self._seen == DUPLICATED
        # A radio wave from broadside does this to every sensor, if it has no noise. It is no fault.
        if self._is_iq and len(states) > 2 and copies.all():
            active[:] = True
        # Nothing shows which of two twins is the copy, so both go unless too few sensors would be left.
        if active.sum() < 3:
            active |= copies & (twins > np.arange(len(states)))
        if not active.any():
            active[:] = True
        before, self.factors = self.factors, (active * signs).astype(np.float32)
        for i, state in enumerate(states):
            if state != self.states[i] or self.factors[i] != before[i]:
                self._tell(i, state)
        self.states, self.altered = states, bool(np.any(self.factors != 1))
        # What was learned of a sensor with its other sign is wrong, so it leaves and comes back.
        if (turned := self.factors * before < 0).any() and (active & ~turned).any():
            self._set_active(active & ~turned)
        if np.any(self.factors != before):
            self._set_active(active)

    def _tell(self, sensor: int, state: str) -> None:
        name = f"channel {self._numbers[sensor]}"
        if state == "ok":
            self._events.count("channel_recoveries", f"{name} has recovered and is back in use", subject=name)
            return
        if state == "duplicated":
            state += f" (the same as channel {self._numbers[self._ledger[2, sensor]]})"
        fate = "kept, for lack of others" if self.factors[sensor] else "left out"
        message = f"{name} is {state} and is {'corrected' if state == 'inverted' else fate}"
        self._events.count("channel_faults", f"{message}; array.trusted overrules this", subject=name)


class _Tray:
    """Gathers hops until it is full."""

    def __init__(self, n_samples: int, width: int) -> None:
        self.samples = np.zeros((n_samples, width), np.float32)
        self._n = 0

    def fill(self, values: RealArray) -> RealArray | None:
        """Return a read-only view of all the samples if these complete them, and start again."""
        n = min(len(values), len(self.samples) - self._n)
        self.samples[self._n : self._n + n] = values[:n]
        self._n = (self._n + n) % len(self.samples)
        if self._n:
            return None
        view = self.samples[:]
        view.setflags(write=False)
        return view
