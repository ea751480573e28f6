"""A recording that goes on for as long as a daemon does, in as many parts as it takes."""

import logging
import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rtbf.config.devices import RecordConfig
from rtbf.errors import ConfigError, RunError
from rtbf.events import Events
from rtbf.formats.gaps import GapFiller
from rtbf.formats.names import part_path
from rtbf.formats.writer import Writer
from rtbf.sinks.retention import make_room, next_run, run_path
from rtbf.stream import Block, StreamInfo

_LOG = logging.getLogger("rtbf")
# This keeps a part's metadata well under the size that is read back.
_MAX_METADATA_BYTES = 2 << 20


class Parts:
    """Writes `path`, or if that is taken `NAME.run2.EXT` and so on. No existing file is replaced.

    After an error it may be written to again, and then begins a new part.
    """

    def __init__(
        self, path: Path, config: RecordConfig, info: StreamInfo, events: Events, *, announce: bool = True
    ) -> None:
        self._base, self._config, self._info, self._events = path, config, info, events
        self._announce = announce
        self._gaps = GapFiller(path, info, events)
        self._writer: Writer | None = None
        self._names: Sequence[str] = ()
        self._run, self._number = next_run(path), 0
        self._max_samples = sys.maxsize

    @property
    def path(self) -> Path:
        """The name that stands for this run's parts."""
        return run_path(self._base, self._run)

    def write(self, block: Block, names: Sequence[str]) -> None:
        try:
            for piece in self._gaps.fill(block):
                self._write(piece, names)
        except (RunError, OSError):
            self._give_up_part()
            raise

    def close(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.close()

    def _write(self, block: Block, names: Sequence[str]) -> None:
        while len(block.samples) or block.commands:
            writer = self._writer_for(block, names)
            n_samples = min(self._max_samples - writer.n_samples, len(block.samples))
            writer.write(replace(block, samples=block.samples[:n_samples]))
            block = replace(block.later(n_samples, block.samples[n_samples:]), commands=())

    def _give_up_part(self) -> None:
        writer = self._writer
        self._gaps = GapFiller(self._base, self._info, self._events)
        with suppress(RunError, OSError):
            self.close()
        if writer and not writer.n_samples:
            writer.discard()
            self._number -= 1

    def _writer_for(self, block: Block, names: Sequence[str]) -> Writer:
        writer = self._writer
        self._info = replace(self._info, carrier_hz=block.carrier_hz or self._info.carrier_hz)
        has_room = writer and (writer.n_samples < self._max_samples or not len(block.samples))
        if (
            writer
            and has_room
            and tuple(names) == self._names
            and writer.metadata_bytes < _MAX_METADATA_BYTES
        ):
            return writer
        self.close()
        if not self._number:
            # Another daemon may have taken the name while this one waited for its feed.
            self._run = next_run(self._base)
        make_room(self._base, self._run, self._config, self._events)
        numbered = self._number or self._config.given("rotate_s", "rotate_mb")
        path = part_path(self.path, self._number + 1) if numbered else self.path
        self._writer = writer = Writer(
            path, self._info, block, names, self._events, "x", self._config.datatype
        )
        self._number += 1
        self._names, self._max_samples = tuple(names), self._part_samples(block, writer.format.snapshot_bytes)
        if self._announce:
            _LOG.info("recording to %s", writer.paths[0])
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
