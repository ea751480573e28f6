"""Which microphones are dead, noisy, incoherent or inverted, from spells of sound in turn."""

import numpy as np
import scipy.fft

from rtbf.dsp.screen.hearing import Hearing
from rtbf.dsp.screen.measures import DEAD, FAINT, FAINT_RATIO, OK
from rtbf.dsp.setup import Setup
from rtbf.types import BoolArray, IntArray, RealArray

_FRAME_S, _N_FRAMES = 0.032, 14
_FIRST_BIN = 2
"""Lower bins hold each channel's own offset and drift."""
_N_NEIGHBOURS = 3
_REST_SPELLS, _SHORT_REST_SPELLS = 24, 2
_STRIKES, _PROBATION, _LONGEST_PROBATION = 2, 2, 128
"""Spells in a row that take a microphone out, and that bring it back. Each relapse doubles the second."""
_LOUDNESS_KEPT = 0.9
_TOLERABLE = 0.3
"""Of the talk's power."""
_MAJORITY = 4
"""More microphones than this that agree are not all inverted."""


class Microphones:
    """See `rtbf.dsp.screen.channels.Examiner`."""

    def __init__(self, setup: Setup, aligned: bool) -> None:
        n_sensors, self._aligned = setup.array.n_sensors, aligned
        self._rate_hz = setup.sample_rate_hz or 1.0
        frame = int(np.clip(2 ** np.round(np.log2(_FRAME_S * self._rate_hz)), 64, 4096))
        self._window = (np.hanning(frame + 1)[:-1] / frame).astype(np.float32)
        self.spell_samples = _N_FRAMES * frame
        self.faults = [""] * n_sensors
        self.signs: RealArray = np.ones(n_sensors)
        self._streaks = np.zeros(n_sensors, int)
        self._probations = np.full(n_sensors, _PROBATION)
        self._proposed_signs: RealArray = self.signs
        self._loudness = 0.0
        """A typical microphone's power in the louder of recent spells."""
        self._highest_level, self._spread = 0.0, 1.0
        self.configure(setup)

    def configure(self, setup: Setup) -> None:
        self._array = array = setup.array
        frequencies_hz = np.fft.rfftfreq(len(self._window), 1 / self._rate_hz)[_FIRST_BIN:]
        self._wavenumbers = 2 * np.pi * frequencies_hz / array.speed_m_s
        undo = np.exp(2j * np.pi * np.outer(array.delays_s, frequencies_hz)) / array.gains[:, None]
        self._undo = undo.astype(np.complex64)
        # The two microphones on a digital line are often a sample apart.
        self._distances_m = array.distances_m + array.speed_m_s / self._rate_hz
        np.fill_diagonal(self._distances_m, np.inf)
        self._links = np.zeros((array.n_sensors, array.n_sensors))
        """The last that was seen of each pair: 1 in phase, -1 opposed, 0 nothing."""
        self._unsettled = True

    def is_due(self, n_rested: int, levels: RealArray, faint: BoolArray) -> bool:
        """A rest is cut short by louder sound than has been examined, or by levels that draw apart."""
        if self._unsettled or n_rested >= (_SHORT_REST_SPELLS if any(self.faults) else _REST_SPELLS):
            return True
        highest, spread = _extent(levels)
        return highest > 8 * self._highest_level or not 0.4 < spread / self._spread < 2.5

    def notice(self, before: int, after: int, sensor: int) -> None:
        self._unsettled |= OK in (before, after)
        # From digital silence to a little noise is no recovery.
        if before == DEAD and after == FAINT:
            self.faults[sensor] = "dead"

    def examine(self, spell: RealArray, usable: BoolArray, levels: RealArray) -> None:
        highest, self._spread = _extent(levels)
        self._highest_level = max(highest, _LOUDNESS_KEPT * self._highest_level)
        self._unsettled, sensors = False, np.flatnonzero(usable)
        samples = spell.T[sensors]
        if len(sensors) < 2 or not 1e-35 < (peak := np.abs(samples).max()) < np.inf:
            return
        frames = samples.reshape(len(sensors), _N_FRAMES, -1) * (self._window / peak)
        spectra = scipy.fft.rfft(frames)[..., _FIRST_BIN:] * self._undo[sensors, None]
        distances_m = self._distances_m[np.ix_(sensors, sensors)]
        neighbours = np.argsort(distances_m, axis=1, kind="stable")[:, : min(_N_NEIGHBOURS, len(sensors) - 1)]
        apart_rad = np.take_along_axis(distances_m, neighbours, 1)[..., None] * self._wavenumbers
        hearing = Hearing(spectra, neighbours, apart_rad)

        unit, known = float(peak) ** 2, np.array(self.faults)[sensors] == "noisy"
        typical = hearing.typical(~(hearing.hissing | known))
        self._loudness = max(typical * unit, _LOUDNESS_KEPT * self._loudness)
        faults = _faults(hearing, typical, self._loudness / unit, self._aligned)
        sound = _plainly_sound(hearing, typical, self._loudness / unit)
        for sensor, fault, is_sound in zip(sensors.tolist(), faults, sound, strict=True):
            self._weigh(sensor, fault, is_sound and not fault)
        if self._aligned:
            self._turn(sensors, neighbours, hearing.polarities)

    def _weigh(self, sensor: int, fault: str, is_sound: bool) -> None:
        is_out = bool(self.faults[sensor])
        if is_sound if is_out else fault:
            self._streaks[sensor] += 1
            self._unsettled = True
        elif fault or is_sound:
            self._streaks[sensor] = 0
        if self._streaks[sensor] >= (self._probations[sensor] if is_out else _STRIKES):
            self.faults[sensor], self._streaks[sensor] = fault, 0
            if is_out:
                self._probations[sensor] = min(2 * self._probations[sensor], _LONGEST_PROBATION)

    def _turn(self, sensors: IntArray, neighbours: IntArray, polarities: IntArray) -> None:
        """Take on the signs that two spells in a row call for."""
        rows, columns = np.nonzero(polarities)
        one, other = sensors[rows], sensors[neighbours[rows, columns]]
        self._links[one, other] = self._links[other, one] = polarities[rows, columns]
        signs, links = self.signs[sensors], self._links[np.ix_(sensors, sensors)]
        proposed: RealArray = self.signs.copy()
        if np.any(links * np.outer(signs, signs) < 0):
            self._unsettled |= len(rows) > 0
            proposed[sensors] = _consistent(signs, links, sensors == self._array.reference)
        if (
            np.array_equal(proposed, self._proposed_signs)
            and np.isin(np.flatnonzero(proposed != self.signs), one).any()
        ):
            self.signs = proposed
        self._proposed_signs = proposed


def _faults(hearing: Hearing, typical: float, loudness: float, aligned: bool) -> list[str]:
    """Return what is wrong with each sensor, given a sound one's power now and when it was loud."""
    # Hiss that is well below the talk costs less than the loss of its microphone, although it masks a lull.
    noisy = hearing.hissing & (hearing.floor > _TOLERABLE * loudness)
    masked = (typical / 2 < hearing.power) & (hearing.power < _TOLERABLE * loudness)
    apart = (hearing.agreement < 0.25) & aligned
    incoherent = (apart | (hearing.unmoved & hearing.compact)) & ~masked

    faint, gone = (hearing.power < FAINT_RATIO**n * typical for n in (1, 2))
    deaf = faint & hearing.steady & (hearing.likeness < 0.3)
    # Of two that lie far apart, one may well be beside the source.
    dead = deaf & (hearing.compact | gone) if hearing.is_pair else deaf | gone
    dead |= (hearing.shortfall_db > 20) | (faint & incoherent)
    return list(map(str, np.select([dead, noisy, incoherent], ["dead", "noisy", "incoherent"], "")))


def _plainly_sound(hearing: Hearing, typical: float, loudness: float) -> BoolArray:
    """Return which sensors are well clear of every fault. Without evidence, none is."""
    is_alone = hearing.is_pair | ~hearing.compact
    # Where no neighbour can bear witness, it has to do that a microphone hears something.
    hears = (hearing.likeness > 0.5) | (is_alone & ~hearing.steady)
    hears = np.where(np.isnan(hearing.agreement), hears, hearing.agreement > 0.5)
    strong = is_alone | (hearing.power > typical / 30)
    strong = np.where(np.isnan(hearing.shortfall_db), strong, hearing.shortfall_db < 15)
    quiet = (hearing.excess_db < 6) | (hearing.floor < _TOLERABLE / 3 * loudness)
    return np.asarray(hears & strong & quiet)


def _consistent(signs: RealArray, links: RealArray, reference: BoolArray) -> RealArray:
    """Return `signs`, changed to put in phase each group that is linked widely and without contradiction."""
    left = np.asarray(links.any(axis=1))
    while left.any():
        group: RealArray = np.zeros(len(signs))
        group[left.argmax()] = 1
        while (reached := (group == 0) & (links @ group != 0)).any():
            group[reached] = np.sign(links @ group)[reached]
        left &= group == 0
        # The fewer are the inverted ones, and a tie goes to the reference.
        group *= np.sign(group.sum() + 0.5 * group @ reference) or 1
        is_wide = group.all() or np.sum(group > 0) > min(len(signs) / 2, _MAJORITY)
        if is_wide and np.all(links * np.outer(group, group) >= 0):
            signs = np.where(group, group, signs)
    return signs


def _extent(levels: RealArray) -> tuple[float, float]:
    """Return the highest level, and how many times the lowest it is, up to 1,000."""
    highest = float(levels.max())
    return highest, float((highest + 1e-200) / (levels.min() + 1e-3 * highest + 1e-200))
