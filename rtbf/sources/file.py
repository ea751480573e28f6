"""A recording as a source."""

from collections.abc import Generator, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Literal

from rtbf.config.devices import FileSourceConfig
from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.formats.files import read_files
from rtbf.formats.grouping import group_files
from rtbf.formats.names import is_stream
from rtbf.formats.recording import Hints
from rtbf.sources.pace import Pace
from rtbf.sources.pipe import PipeSource
from rtbf.stream import Block, StreamInfo


def is_piped(paths: Iterable[Path]) -> bool:
    """Whether the input is one pipe, which can be opened and read only once."""
    return [is_stream(path) for path in paths] == [True]


def open_file_or_pipe(
    config: FileSourceConfig, expected: StreamInfo, events: Events
) -> "FileSource | PipeSource":
    """`expected` is what the configuration says of the input."""
    if is_piped(config.path):
        hints = _hints(config, expected.n_channels, expected.kind)
        return PipeSource(config, hints, events, expected.sample_rate_hz)
    return FileSource(config, expected.n_channels, events, expected.kind, expected.sample_rate_hz)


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
    `rate_hz` paces a recording that states no rate.
    """

    lossless = True

    def __init__(
        self,
        config: FileSourceConfig,
        n_channels: int | None,
        events: Events,
        kind: Literal["iq", "audio"] | None = None,
        rate_hz: float | None = None,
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
        self._pace = Pace(config.realtime, str(self.paths[0]))
        self._pace.rate_hz = recording.sample_rate_hz or rate_hz
        self._blocks: Generator[Block, None, None] | None = None

    def read(self, timeout_s: float) -> Block | None:
        return self._pace.read(self._next_block, timeout_s)

    def close(self) -> None:
        if self._blocks is not None:
            self._blocks.close()

    def _next_block(self) -> Block:
        if self._blocks is None:
            self._blocks = self.recording.blocks(self._pace.block_samples(self.recording.n_channels))
        try:
            if self.config.commands:
                return next(self._blocks)
            return replace(next(b for b in self._blocks if len(b.samples)), commands=(), state=None)
        except StopIteration:
            raise EOFError from None
        except OSError as error:
            raise RunError(
                f"cannot read {error.filename or self.paths[0]}: {error.strerror or error}"
            ) from None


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
