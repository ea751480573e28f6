"""Keeps what is not a measurement (NaN, spikes, broken channels) away from the covariance."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtbf.dsp.screen import measures
from rtbf.dsp.screen.channels import Channels
from rtbf.dsp.setup import Setup
from rtbf.events import Events
from rtbf.types import BoolArray, ComplexArray, RealArray, Samples

LARGEST_SAMPLE = 1e30
"""Beyond this, sums in single precision could overflow, so a sample counts as infinite."""
_SPIKE_JUMP = 10.0
_MAX_SPIKES_IN_A_ROW = 3
_PULSES_REMEMBERED = 8
_PULSES_ALIKE = 0.95
_CEILING_DECAY = 0.9995
_CLIPPING_SHOWN_HOPS = 64


@dataclass(frozen=True)
class ChannelReport:
    channel: int
    state: str
    """ok, dead, stuck or duplicated; for audio also noisy, incoherent or inverted."""
    in_use: bool
    level_db: float | None
    """Mean square, in dB of the input's unit; None in digital silence."""
    clipping: bool


class Screen:
    """Examines each hop, and tells `set_active` when the set of usable sensors changes."""

    def __init__(
        self, setup: Setup, events: Events, set_active: Callable[[BoolArray], None], aligned: bool = True
    ) -> None:
        """Unless the channels are taken to be `aligned`, none is blamed for its phase or its delay."""
        n_sensors = setup.array.n_sensors
        self.channels = Channels(setup, events, set_active, aligned)
        self._numbers = setup.array.channels
        self._events = events
        self._is_iq = setup.kind == "iq"
        self._n_hops = 0
        self._last_peak = self._ceiling = 0.0
        self._spikes_in_a_row = 0
        self._pulses: deque[ComplexArray] = deque(maxlen=_PULSES_REMEMBERED)
        self._clipped_counts = np.zeros(n_sensors, np.int64)
        self._clipped_at = np.full(n_sensors, -math.inf)

    def check(self, hop: Samples, n_real: int, judge: bool) -> tuple[Samples, bool]:
        """Return the hop made safe, and whether it is fit to learn from.

        Parameters
        ----------
        hop : (hop_samples, n_sensors)
            Read-only. It is copied if a value has to change.
        n_real
            The samples after these are padding.
        judge
            False if the samples say nothing of the channels' health.
        """
        self._n_hops += 1
        values = hop.view(np.float32)
        if judge and n_real == len(hop):
            self.channels.judge(values)
        if self.channels.altered:
            hop = _read_only(self.channels.mended(hop))
            values = hop.view(np.float32)

        peak = measures.peak_magnitude(values)
        if not peak < LARGEST_SAMPLE:
            return self._without_non_finite(hop), False
        if peak > _SPIKE_JUMP * self._last_peak and self._is_spike(values[:n_real]):
            return hop, False
        if peak >= self._ceiling and peak > 0:
            self._look_for_clipping(values, peak)
        self._ceiling = _CEILING_DECAY * min(max(self._ceiling, peak), _SPIKE_JUMP * peak)
        self._last_peak, self._spikes_in_a_row = peak, 0
        return hop, True

    def configure(self, setup: Setup) -> None:
        """Take on another calibration."""
        self.channels.configure(setup)

    def reports(self) -> list[ChannelReport]:
        channels = self.channels
        return [
            ChannelReport(
                channel=number,
                state=channels.states[i],
                in_use=bool(channels.factors[i]),
                level_db=10 * math.log10(level) if level > 1e-100 else None,
                clipping=bool(self._n_hops - self._clipped_at[i] < _CLIPPING_SHOWN_HOPS),
            )
            for i, (number, level) in enumerate(zip(self._numbers, channels.levels, strict=True))
        ]

    def _without_non_finite(self, hop: Samples) -> Samples:
        with np.errstate(over="ignore", invalid="ignore"):
            finite = np.abs(hop) < LARGEST_SAMPLE
        channels = self._named(np.asarray(~finite.all(axis=0)))
        message = f"NaN or infinity on {channels}: read as zero, and not learned from"
        self._events.count("non_finite_frames", message)
        return _read_only(np.where(finite, hop, 0))

    def _is_spike(self, values: RealArray) -> bool:
        """Tell a spike, whose energy lies in a few samples, from a source that has switched on."""
        n_few = max(2, len(values) // 32)
        if self._spikes_in_a_row == _MAX_SPIKES_IN_A_ROW or len(values) < 8 * n_few:
            return False
        energy = np.square(values, dtype=float).sum(axis=1)
        order = np.argsort(energy)
        if energy[order[:-n_few]].sum() >= 0.01 * energy[order[-n_few:]].sum():
            return False
        lasts = energy[order[-3]] > 0.01 * energy[order[-1]]
        if self._is_iq and lasts and self._recurs(values[order[-1]].astype(float).view(complex)):
            return False
        self._spikes_in_a_row += 1
        self._events.count("spikes", "a spike was kept out of the covariance")
        return True

    def _recurs(self, snapshot: ComplexArray) -> bool:
        """Tell whether a pulse comes from where an earlier one did. Then it is a source, such as a radar."""
        snapshot = snapshot / np.linalg.norm(snapshot)
        if any(abs(np.vdot(earlier, snapshot)) > _PULSES_ALIKE for earlier in self._pulses):
            return True
        self._pulses.append(snapshot)
        return False

    def _look_for_clipping(self, values: RealArray, peak: float) -> None:
        if measures.count_clipped(values, peak, self._clipped_counts):
            clipped = self._clipped_counts > 0
            self._clipped_at[clipped] = self._n_hops
            message = f"clipping at {peak:.5g} on {self._named(clipped)}; lower the input gain"
            self._events.count("clipped_frames", message)

    def _named(self, sensors: BoolArray) -> str:
        numbers = [str(self._numbers[i]) for i in np.flatnonzero(sensors)]
        return f"channel{'s' if len(numbers) > 1 else ''} {', '.join(numbers)}"


def _read_only(samples: Samples) -> Samples:
    samples.setflags(write=False)
    return samples
