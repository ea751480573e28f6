"""What the processing loop measures of itself and of its feed. Times are from `time.monotonic`."""

import logging
import math
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from rtbf.events import Events
from rtbf.stream import Block
from rtbf.types import Samples

_LOG = logging.getLogger("rtbf")
_LOAD_SMOOTHING_S = 0.5
_LATENCIES_KEPT = 1024
_LEVEL_BLOCKS, _LEVEL_SAMPLES = 8, 2048
_BLOCKS_A_STALL = 3
_REFUSED_S = 1.0


class Timing:
    """The loop's load and latency."""

    def __init__(self, now: float) -> None:
        self.load = 0.0
        self.idle_s = 0.0
        """The loop adds to this whenever it has waited."""
        self.latencies_s: deque[float] = deque(maxlen=_LATENCIES_KEPT)
        self._updated_at = now

    def update(self, now: float) -> None:
        if (elapsed_s := now - self._updated_at) > 0:
            busy = max(0.0, 1 - self.idle_s / elapsed_s)
            self.load += (busy - self.load) * -math.expm1(-elapsed_s / _LOAD_SMOOTHING_S)
            self._updated_at, self.idle_s = now, 0.0

    def percentiles_s(self) -> dict[str, float] | None:
        ordered = sorted(self.latencies_s)
        return {f"p{p}": ordered[len(ordered) * p // 100] for p in (50, 99)} if ordered else None


class Levels:
    """A sink that keeps the latest output, and works out its level only when asked."""

    def __init__(self) -> None:
        self._names: Sequence[str] = ()
        self._latest: deque[Samples] = deque(maxlen=_LEVEL_BLOCKS)

    def write(self, block: Block, names: Sequence[str]) -> None:
        if names != self._names:
            self._names = names
            self._latest.clear()
        self._latest.append(block.samples)

    def close(self) -> None:
        self._latest.clear()

    def levels_db(self) -> dict[str, float]:
        """Return the mean power of each beam that is not silent."""
        if not self._latest:
            return {}
        magnitudes = np.abs(np.concatenate([samples[-_LEVEL_SAMPLES:] for samples in self._latest]))
        powers = zip(self._names, np.square(magnitudes, dtype=float).mean(axis=0), strict=True)
        return {name: 10 * math.log10(power) for name, power in powers if 0 < power < math.inf}


class FeedState:
    """Follows the feed between "waiting", "flowing", "stalled", "blocked" and "ended", and says so."""

    def __init__(self, now: float, stall_s: float, events: Events) -> None:
        self.name = "waiting"
        self.refused: list[str] = []
        """Why nothing that has lately come could be used. Empty while something can."""
        self._stall_s, self._events = stall_s, events
        self._block_s = 0.0
        self._heard_at = self._used_at = now
        self._n_processed = 0
        self._refusals: Mapping[str, float] = {}
        """As they stood when input was last used."""

    @property
    def shown(self) -> str:
        return "refused" if self.refused and self.name not in ("blocked", "ended") else self.name

    def judge(self, n_processed: int, refusals: Mapping[str, float], now: float) -> None:
        """Take note of how much has been used and refused. One bad message among good ones is no matter."""
        if n_processed != self._n_processed:
            self._n_processed, self._refusals, self._used_at, self.refused = n_processed, refusals, now, []
        elif not n_processed or now - self._used_at >= self._patience_s(_REFUSED_S):
            self.refused = [name for name, n in refusals.items() if n != self._refusals.get(name)]

    def hear(self, block: Block, rate_hz: float | None, now: float) -> None:
        """`rate_hz` is the stream's, if it is known. A block that states another is not believed."""
        if self.name == "waiting":
            rate = f" at {block.sample_rate_hz:.10g} Hz" if block.sample_rate_hz else ""
            what = f"{block.samples.shape[1]} channels of {block.samples.dtype}{rate}"
            _LOG.info("the feed starts at sample %d: %s", block.index, what, extra={"event": "feed_started"})
        elif self.name == "stalled":
            message = f"the feed is back after {now - self._heard_at:.1f} s"
            self._events.count("feed_resumptions", message)
        self.name, self._heard_at = "flowing", now
        self._block_s = len(block.samples) / (rate_hz or block.sample_rate_hz or math.inf)

    def unblock(self, now: float) -> None:
        """The time that a sink held the loop up is not the feed's silence."""
        self.name, self._heard_at = "flowing", now

    def stalls(self, now: float) -> bool:
        """Take note of a silence, and return True at the moment when it becomes a stall."""
        if self.name == "waiting" and now - self._heard_at >= self._stall_s:
            self._heard_at = math.inf
            _LOG.info("waiting for the feed to start", extra={"event": "feed_awaited"})
        if self.name != "flowing":
            return False
        if (silent_s := now - self._heard_at) < self._patience_s(self._stall_s):
            return False
        self.name = "stalled"
        self._events.count("feed_stalls", f"nothing has come from the feed for {silent_s:.1f} s")
        return True

    def _patience_s(self, least_s: float) -> float:
        return max(least_s, _BLOCKS_A_STALL * self._block_s)
