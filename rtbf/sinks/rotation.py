"""A recording that goes on for as long as a daemon does, in as many parts as it takes."""

import logging
import math
import sys
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

from rtbf.config.devices import RecordConfig
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.formats.names import part_path, split_part
from rtbf.formats.writer import GapFiller, Writer, written_paths
from rtbf.stream import Block, StreamInfo

_LOG = logging.getLogger("rtbf")
# This keeps a part's metadata well under the size that is read back.
_MAX_CAPTURES = 10_000


class Parts:
    """Writes `path`, or if that is taken `NAME.run2.EXT` and so on. No existing file is touched."""

    def __init__(self, path: Path, config: RecordConfig, info: StreamInfo, events: Events) -> None:
        self._path, self._config, self._info, self._events = path, config, info, events
        self._gaps = GapFiller(path, info, events)
        self._writer: Writer | None = None
        self._names: Sequence[str] = ()
        self._number = 0
        self._max_samples = sys.maxsize
        self._kept: deque[list[Path]] = deque()

    def write(self, block: Block, names: Sequence[str]) -> None:
        for rest in self._gaps.fill(block):
            while len(rest.samples):
                writer = self._writer_for(rest, names)
                n_samples = self._max_samples - writer.n_samples
                writer.write(replace(rest, samples=rest.samples[:n_samples]))
                rest = rest.later(min(n_samples, len(rest.samples)), rest.samples[n_samples:])

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    def _writer_for(self, block: Block, names: Sequence[str]) -> Writer:
        writer = self._writer
        self._info = replace(self._info, carrier_hz=block.carrier_hz or self._info.carrier_hz)
        has_room = writer and writer.n_samples < self._max_samples and writer.n_captures < _MAX_CAPTURES
        if writer and has_room and tuple(names) == self._names:
            return writer
        self.close()
        if not self._number:
            self._path = _unused(self._path)
        self._number += 1
        numbered = self._number > 1 or self._config.given("rotate_s", "rotate_mb")
        path = part_path(self._path, self._number) if numbered else self._path
        self._writer = writer = Writer(path, self._info, block, names, self._events, "x")
        self._names, self._max_samples = tuple(names), self._part_samples(block, writer.snapshot_bytes)
        _LOG.info("recording to %s", writer.paths[0])
        if self._config.keep_parts:
            self._kept.append(writer.paths)
            for old in self._kept.popleft() if len(self._kept) > self._config.keep_parts else ():
                old.unlink(missing_ok=True)
        return writer

    def _part_samples(self, block: Block, snapshot_bytes: int) -> int:
        limits: list[float] = [sys.maxsize]
        if self._config.rotate_mb:
            limits.append(self._config.rotate_mb * 1e6 / snapshot_bytes)
        if self._config.rotate_s:
            rate_hz = self._info.sample_rate_hz or block.sample_rate_hz
            if rate_hz is None:
                raise ConfigError("rotate_s: needs signal.sample_rate_hz; or use rotate_mb")
            limits.append(self._config.rotate_s * rate_hz + 0.5)
        return max(math.floor(min(limits)), 1)


def _unused(path: Path) -> Path:
    """Return a name that no earlier recording has."""
    taken = {split_part(file)[0].name.casefold() for file in path.parent.iterdir()}
    runs = (path.with_stem(f"{path.stem}.run{n}") if n > 1 else path for n in count(1))
    return next(run for run in runs if taken.isdisjoint(p.name.casefold() for p in written_paths(run)))
