"""Zeros where samples are missing, for formats that cannot mark a gap."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtbf.events import Events
from rtbf.formats.names import describe_files
from rtbf.formats.output import marks_gaps
from rtbf.stream import Block, StreamInfo

_MAX_FILL_S = 60
_MAX_FILL_BYTES = 256 << 20
_ZEROS_BYTES = 1 << 20


class GapFiller:
    def __init__(self, path: Path, info: StreamInfo, events: Events) -> None:
        self._name, self._info, self._events = describe_files([Path(path.name)], "output"), info, events
        self._fills = not marks_gaps(path)
        self._end: int | None = None
        self._stream: str | None = None

    def fill(self, block: Block) -> Iterator[Block]:
        """Yield the zeros that belong before `block`, then `block`."""
        if not len(block.samples):
            yield block
            return
        continues = self._end is not None and block.stream == self._stream and self._fills
        n_missing = block.index - (self._end or 0) if continues else 0
        self._end, self._stream = block.end, block.stream
        if n_missing > 0:
            n_channels, rate_hz = block.samples.shape[1], self._info.sample_rate_hz or block.sample_rate_hz
            n_zeros = min(n_missing, _MAX_FILL_BYTES // (8 * n_channels), int(_MAX_FILL_S * (rate_hz or 1e9)))
            what = f"a gap of {n_missing} samples in {self._name}"
            if n_zeros:
                message = f"{what} is filled with zeros; SigMF marks gaps"
                self._events.count("zero_filled_samples", message, n_zeros)
            if n_zeros < n_missing:
                self._events.count(
                    "shortened_gaps", f"{what} is shortened to {n_zeros}, so later ones come early"
                )
            zeros = np.zeros((min(n_zeros, _ZEROS_BYTES // n_channels), n_channels), block.samples.dtype)
            for n_left in range(n_zeros, 0, -len(zeros) or -1):
                yield replace(block, index=block.index - n_left, samples=zeros[:n_left])
        yield block
