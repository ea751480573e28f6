"""What a radio says of itself in GNU Radio's stream tags: its rate, its carrier and its clock."""

from collections.abc import Iterator, Sequence

from rtbf import limits
from rtbf.events import Events
from rtbf.stream import Block
from rtbf.types import Samples

Tag = tuple[int, object, object]
"""An index, the tag's key and its value."""

_UNIX_FROM_NS = 10**18
"""A radio's clock counts from power-on unless it was set, and none has been on for these 31 years."""
_LONGEST_OVERFLOW_S = 60


class Radio:
    """Puts a flowgraph's samples into the radio's time.

    A flowgraph numbers its items straight through an overflow. Only the next `rx_time` shows
    how many samples the radio dropped.
    """

    def __init__(self, events: Events, sample_rate_hz: float | None) -> None:
        """A rate that is given outranks `rx_rate` tags, which pass through resamplers unchanged."""
        self._events = events
        self._rate_hz, self._rate_is_given = sample_rate_hz, sample_rate_hz is not None
        self._carrier_hz: float | None = None
        self.restart()

    def restart(self) -> None:
        self._clock: tuple[int, int] | None = None
        """The flowgraph's index of the latest `rx_time` tag, and its nanoseconds."""
        self._n_dropped = 0
        self._gap_cause: str | None = None

    def blocks(self, index: int, samples: Samples, tags: Sequence[Tag]) -> Iterator[Block]:
        """Yield `samples`, cut at each overflow. `index` and `tags` count the flowgraph's snapshots."""
        for at, time_ns in sorted(self._heed(tags)):
            if n_dropped := self._n_skipped(at, time_ns):
                n_before = min(max(at - index, 0), len(samples))
                yield from self._block(index, samples[:n_before])
                index, samples = index + n_before, samples[n_before:]
                self._n_dropped += n_dropped
                self._gap_cause = "radio_overflow"
            self._clock = at, time_ns
        yield from self._block(index, samples)

    def _heed(self, tags: Sequence[Tag]) -> Iterator[tuple[int, int]]:
        """Take note of the rate and the carrier, and yield the time stamps."""
        for at, key, value in tags:
            match key, value:
                case "rx_rate", float(hz) | int(hz) if _is_frequency(hz) and not self._rate_is_given:
                    if hz != self._rate_hz:
                        self._rate_hz, self._clock = float(hz), None
                case "rx_freq", float(hz) | int(hz) if _is_frequency(hz):
                    self._carrier_hz = float(hz)
                case "rx_time", (int(whole), float(fraction)) if 0 <= whole < 1 << 33 and 0 <= fraction <= 1:
                    yield at, whole * 10**9 + round(fraction * 1e9)

    def _n_skipped(self, at: int, time_ns: int) -> int:
        if (due_ns := self._time_ns(at)) is None or self._rate_hz is None:
            return 0
        skip_s = (time_ns - due_ns) / 1e9
        # A resampler moves a tag to the nearest sample.
        if abs(skip_s) * self._rate_hz < 0.99:
            return 0
        message = f"the radio's clock jumps by {skip_s:.6g} s at sample {at + self._n_dropped}"
        if not 0 < skip_s < _LONGEST_OVERFLOW_S:
            self._events.count("radio_clock_steps", f"{message}; it was set, or the sample rate is wrong")
            return 0
        self._events.count("radio_overflows", message)
        return round(skip_s * self._rate_hz)

    def _block(self, index: int, samples: Samples) -> Iterator[Block]:
        if len(samples):
            time_ns = self._time_ns(index)
            unix_ns = time_ns if time_ns is not None and time_ns >= _UNIX_FROM_NS else None
            cause, self._gap_cause = self._gap_cause, None
            index += self._n_dropped
            yield Block(index, samples, self._rate_hz, self._carrier_hz, unix_ns, gap_cause=cause)

    def _time_ns(self, index: int) -> int | None:
        if self._clock is None or self._rate_hz is None:
            return None
        return self._clock[1] + round((index - self._clock[0]) * 1e9 / self._rate_hz)


def _is_frequency(hz: float) -> bool:
    return limits.MIN_FREQUENCY_HZ <= hz <= limits.MAX_FREQUENCY_HZ
