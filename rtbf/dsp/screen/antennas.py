"""Whether a faint IQ channel is dead, or is a weak antenna that receives what the others do."""

import numpy as np

from rtbf.dsp.screen.measures import DEAD, FAINT, FAINT_RATIO, OK
from rtbf.dsp.setup import Setup
from rtbf.types import BoolArray, RealArray

_SPELL_SAMPLES = 512
_REST_SPELLS = 64
_LIVE, _LOST = 0.04, 0.025
"""Squared coherences. White noise reaches the first in one spell of 10^9."""
_CROSSTALK = 1e-4
"""An open input picks up this much of its neighbours' power."""


class Antennas:
    """See `rtbf.dsp.screen.channels.Examiner`."""

    spell_samples = _SPELL_SAMPLES

    def __init__(self, setup: Setup) -> None:
        n_sensors = setup.array.n_sensors
        self.faults = [""] * n_sensors
        self.signs: RealArray = np.ones(n_sensors)
        self._heard_at = np.zeros(n_sensors)
        """The power of the others when a faint antenna was last coherent with them."""
        self._news = False
        self.configure(setup)

    def configure(self, setup: Setup) -> None:
        self._gains = setup.array.gains

    def is_due(self, n_rested: int, levels: RealArray, faint: BoolArray) -> bool:
        return bool(faint.any()) and (self._news or n_rested >= _REST_SPELLS)

    def notice(self, before: int, after: int, sensor: int) -> None:
        # One that has been heard before may flicker about the threshold, and is in no hurry.
        self._news |= after == FAINT and not self._heard_at[sensor]
        if after == OK or before == DEAD:
            self.faults[sensor] = "" if after == OK else "dead"

    def examine(self, spell: RealArray, usable: BoolArray, levels: RealArray) -> None:
        self._news, sensors = False, np.flatnonzero(usable)
        samples = spell.view(np.complex64)[:, sensors].astype(complex)
        if len(sensors) < 2 or not np.isfinite(samples).all():
            return
        samples /= self._gains[sensors]
        samples -= samples.mean(axis=0)
        power = np.mean(np.abs(samples) ** 2, axis=0)
        if not power.all():
            return
        typical = np.sort(power)[len(power) // 2]
        samples /= np.sqrt(power * len(samples))
        loud = power >= typical
        coherence = (np.abs(samples.conj().T @ samples[:, loud]) ** 2).max(axis=1)
        # Of two antennas, the fainter may be the one that matters, as beside a jammer's own pick-up.
        if len(sensors) > 2:
            coherence[power < _CROSSTALK * typical] = 0
        for i, own, likeness in zip(sensors, power, coherence, strict=True):
            if likeness > _LIVE:
                self.faults[i], self._heard_at[i] = "", typical
            # Between transmissions there is nothing to be coherent with.
            elif likeness < _LOST and own < FAINT_RATIO * typical and typical > self._heard_at[i] / 2:
                self.faults[i] = "dead"
