"""The last moments of the beams and of the microphones, for a browser that listens."""

import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtbf.stream import Block
from rtbf.types import Samples

KEPT_S = 1.0
RATES_HZ = (8_000, 192_000)
"""What browsers can play."""
_WANTED_S = 5.0
_MAX_BLOCKS = 4096


class _Piece(NamedTuple):
    start: int
    samples: Samples
    names: Sequence[str]


class Tap:
    """A sink that keeps the latest blocks, but only while someone asks for them. It neither copies nor locks.

    Samples are numbered as they pass, so gaps and restarts of the feed do not show.
    """

    def __init__(self) -> None:
        self._pieces: deque[_Piece] = deque(maxlen=_MAX_BLOCKS)
        self._end = 0
        self._wanted_until = 0.0

    def write(self, block: Block, names: Sequence[str]) -> None:
        pieces, start = self._pieces, self._end
        self._end += len(block.samples)
        if time.monotonic() > self._wanted_until:
            pieces.clear()
            return
        pieces.append(_Piece(start, block.samples, names))
        while len(pieces) > 1 and self._end - pieces[1].start >= KEPT_S * (block.sample_rate_hz or 0.0):
            pieces.popleft()

    def close(self) -> None:
        self._pieces.clear()

    def since(self, start: int | None, column: str | int) -> tuple[int, Samples]:
        """Return the number of the next sample, and what is kept of a beam or a channel from `start` on.

        Any thread may call this. A listener begins with None, which gives no samples.
        """
        self._wanted_until = time.monotonic() + _WANTED_S
        end, parts = self._end, [np.zeros(0, np.float32)]
        for first, samples, names in self._pieces.copy():
            end = first + len(samples)
            if start is None or end <= start:
                continue
            if isinstance(column, int) or column in names:
                i = column if isinstance(column, int) else names.index(column)
                parts.append(samples[max(start - first, 0) :, i])
        with np.errstate(over="ignore"):
            return end, np.nan_to_num(np.concatenate(parts).astype("<f4"), posinf=0.0, neginf=0.0)


class Sound:
    def __init__(self) -> None:
        self.beams, self.input = Tap(), Tap()
