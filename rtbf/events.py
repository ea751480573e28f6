"""Counting and reporting of everything that is dropped, skipped or substituted."""

import logging
import math
import threading
import time
from collections import Counter

from rtbf.counters import ROUTINE

_LOG = logging.getLogger("rtbf")
_QUIET_S = 5.0


class Events:
    """Named counters, each of which logs at most once in five seconds. Safe across threads.

    One instance serves a whole stream: its source, beamformer and sinks.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts: Counter[str] = Counter()
        self._lost: Counter[str] = Counter()
        self._logged_at: dict[tuple[str, str], float] = {}

    def count(self, name: str, message: str = "", n: int = 1, *, subject: str = "") -> None:
        """Add `n` to the counter `name` of `rtbf.counters`, and log `message` if there is one.

        `subject`, such as a channel or a beam, has its own log allowance, so that one noisy
        subject does not hide another.
        """
        with self._lock:
            self._counts[name] += n
            total = self._counts[name]
        self._say(name, subject, message, total)

    def lose(self, cause: str, n_samples: int, message: str = "") -> None:
        """Count input samples that will never be processed."""
        with self._lock:
            self._lost[cause] += n_samples
            total = self._lost[cause]
        self._say("lost_samples", cause, message, total)

    @property
    def counts(self) -> dict[str, int]:
        """The counters that have moved."""
        with self._lock:
            return dict(self._counts)

    @property
    def faults(self) -> list[str]:
        """Those of `counts` that are not routine."""
        return sorted(self.counts.keys() - ROUTINE)

    @property
    def lost(self) -> dict[str, int]:
        """Lost input samples by cause."""
        with self._lock:
            return dict(self._lost)

    def _say(self, name: str, subject: str, message: str, total: int) -> None:
        now = time.monotonic()
        if message and now - self._logged_at.get((name, subject), -math.inf) >= _QUIET_S:
            self._logged_at[name, subject] = now
            level = logging.INFO if name in ROUTINE else logging.WARNING
            _LOG.log(level, "%s (%s: %d)", message, name, total, extra={"event": name, "total": total})


class MuteEvents(Events):
    """Counts, but logs nothing: for a rehearsal, or a first look at a file that is read again."""

    def _say(self, name: str, subject: str, message: str, total: int) -> None:
        pass
