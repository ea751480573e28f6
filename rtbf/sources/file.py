"""A recording as a source."""

import time
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import Literal

from rtbf.config.devices import FileSourceConfig
from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.formats.files import read_files
from rtbf.formats.grouping import group_files
from rtbf.formats.recording import Hints
from rtbf.stream import Block, StreamInfo

_BLOCK_VALUES = 1 << 18
_REALTIME_BLOCK_S = 0.02
_LONGEST_PAUSE_S = 10.0


def group_recordings(
    paths: Iterable[Path],
    n_channels: int | None,
    config: FileSourceConfig | None = None,
    kind: Literal["iq", "audio"] | None = None,
) -> list[list[Path]]:
    """Return the files of each recording among `paths`, which may be files or folders.

    `n_channels` and `kind` are what the array expects, and `config` describes raw files.
    """
    return group_files(paths, _hints(config, n_channels, kind))


class FileSource:
    """Reads one recording in constant memory. Gaps in it show as jumps in `Block.index`.

    `n_channels` and `kind` are what the array expects, where that is known. They settle what a file
    leaves open: which side of a matrix is the channels, and whether real channels are I and Q.
    """

    lossless = True

    def __init__(
        self,
        config: FileSourceConfig,
        n_channels: int | None,
        events: Events,
        kind: Literal["iq", "audio"] | None = None,
    ) -> None:
        hints = _hints(config, n_channels, kind)
        files, *others = group_files(config.path, hints)
        if others:
            raise InputError(
                f"expected one recording, not {1 + len(others)}, such as {files[0]} and {others[0][0]}"
            )
        self.recording = recording = read_files(files, hints, events)
        if not recording.n_samples:
            raise InputError(f"{files[0]} holds no samples")
        self.config, self.files = config, files
        self.paths = list(recording.paths)
        """Every file that is read."""
        self.info = StreamInfo(
            "iq" if recording.is_complex else "audio",
            recording.n_channels,
            recording.sample_rate_hz,
            recording.runs[0].head.carrier_hz if recording.is_complex else None,
            recording.n_samples,
        )
        self._realtime = config.realtime
        self._pace_hz = recording.sample_rate_hz
        self._blocks: Generator[Block, None, None] | None = None
        self._held: Block | None = None
        self._due_s = 0.0
        self._end: int | None = None

    def assume_rate(self, sample_rate_hz: float | None) -> None:
        """Give the rate at which to pace a recording that states none."""
        self._pace_hz = self._pace_hz or sample_rate_hz

    def read(self, timeout_s: float) -> Block | None:
        if self._held is None:
            self._held = self._next_block()
        wait_s = self._due_s - time.monotonic() if self._realtime else 0.0
        if wait_s > 0:
            time.sleep(min(wait_s, timeout_s))
        if wait_s > timeout_s:
            return None
        block, self._held = self._held, None
        return block

    def close(self) -> None:
        if self._blocks is not None:
            self._blocks.close()

    def _next_block(self) -> Block:
        if self._blocks is None:
            self._blocks, self._due_s = self.recording.blocks(self._block_samples()), time.monotonic()
        try:
            block = next(self._blocks)
        except StopIteration:
            raise EOFError from None
        except OSError as error:
            raise RunError(
                f"cannot read {error.filename or self.paths[0]}: {error.strerror or error}"
            ) from None
        if self._pace_hz:
            n_missing = 0 if self._end is None else max(block.index - self._end, 0)
            self._due_s += (
                min(n_missing / self._pace_hz, _LONGEST_PAUSE_S) + len(block.samples) / self._pace_hz
            )
        self._end = block.end
        return block

    def _block_samples(self) -> int:
        n_samples = max(_BLOCK_VALUES // self.recording.n_channels, 1024)
        if not self._realtime:
            return n_samples
        if not self._pace_hz:
            raise InputError(
                f"{self.paths[0]} states no rate to be played at; set signal.sample_rate_hz or --sample-rate"
            )
        return max(1, min(n_samples, round(_REALTIME_BLOCK_S * self._pace_hz)))


def _hints(
    config: FileSourceConfig | None, n_channels: int | None, kind: Literal["iq", "audio"] | None
) -> Hints:
    if config is None:
        return Hints(n_channels, kind)
    return Hints(
        n_channels,
        kind,
        config.datatype,
        config.n_channels,
        config.header_bytes,
        config.channels_first,
        config.variable,
    )
