"""Holding blocks back until they are due, for input that could come faster than it was recorded."""

import time
from collections.abc import Callable

from rtbf.errors import InputError
from rtbf.stream import Block

_BLOCK_VALUES = 1 << 18
_REALTIME_BLOCK_S = 0.02
_LONGEST_PAUSE_S = 10.0


class Pace:
    """Without `realtime`, every block is due at once."""

    def __init__(self, realtime: bool, name: str) -> None:
        self.rate_hz: float | None = None
        self._realtime, self._name = realtime, name
        self._held: Block | None = None
        self._due_s = 0.0
        self._end: int | None = None

    def block_samples(self, n_channels: int) -> int:
        n_samples = max(_BLOCK_VALUES // n_channels, 1024)
        if not self._realtime:
            return n_samples
        if not self.rate_hz:
            raise InputError(
                f"{self._name} states no rate to be played at; set signal.sample_rate_hz or --sample-rate"
            )
        return max(1, min(n_samples, round(_REALTIME_BLOCK_S * self.rate_hz)))

    def read(self, fetch: Callable[[], Block | None], timeout_s: float) -> Block | None:
        """Return the next block of `fetch`, if its last sample is due within `timeout_s`."""
        if not self._realtime:
            return fetch()
        if self._held is None and (block := fetch()) is not None and self.rate_hz:
            if self._end is None:
                self._due_s, self._end = time.monotonic(), block.index
            pause_s = min(max(block.index - self._end, 0) / self.rate_hz, _LONGEST_PAUSE_S)
            self._due_s += pause_s + len(block.samples) / self.rate_hz
            self._held, self._end = block, block.end
        wait_s = self._due_s - time.monotonic()
        time.sleep(max(0.0, min(wait_s, timeout_s)))
        if wait_s > timeout_s:
            return None
        block, self._held = self._held, None
        return block
