"""A daemon's beams and input to files."""

import logging
import os
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rtbf.config.devices import FileSinkConfig, RecordConfig
from rtbf.errors import ConfigError, InputError
from rtbf.events import Events
from rtbf.formats.gaps import GapFiller
from rtbf.formats.names import describe_files, is_stream
from rtbf.formats.output import check_format, marks_gaps
from rtbf.formats.sigmf.store import META
from rtbf.formats.writer import Writer
from rtbf.sinks.beams import open_for_beams
from rtbf.sinks.pipe import PipeSink
from rtbf.sinks.rotation import Parts
from rtbf.sinks.spool import Spool
from rtbf.stream import Block, Sink, StreamInfo

_LOG = logging.getLogger("rtbf")


class FileSink(Spool):
    """A daemon's beams: a column each, or a file each if the path has {beam} in it."""

    def __init__(
        self, config: FileSinkConfig, info: StreamInfo, events: Events, *, lossless: bool = False
    ) -> None:
        path = _prepared(config.path, info, config.datatype)
        sink = open_for_beams(path, lambda one: _open(one, config, info, events))
        super().__init__(sink, path.name, events, lossless=lossless, outlasts=config.on_error == "continue")


class InputRecorder(Spool):
    """A daemon's input. As SigMF, it holds all that replay needs to give the live output again."""

    def __init__(
        self, config: RecordConfig, info: StreamInfo, events: Events, *, lossless: bool = False
    ) -> None:
        path = _prepared(config.path, info, config.datatype)
        if not marks_gaps(path):
            _LOG.warning("%s cannot mark gaps, retunes or commands; only SigMF replays exactly", path.name)
        sink = _open(path, config, info, events)
        self.path = sink.path if isinstance(sink, Parts) else path
        """The name that stands for this run's parts."""
        super().__init__(sink, path.name, events, lossless=lossless, outlasts=config.on_error == "continue")

    def write(self, block: Block, names: Sequence[str] = ()) -> None:
        super().write(replace(block, time_ns=block.time_ns or time.time_ns()), ())


def open_writer(path: Path, info: StreamInfo, events: Events, datatype: str | None = None) -> Sink:
    """Return a sink that writes one recording, in the format of its extension, replacing any there."""
    if is_stream(path):
        return PipeSink(path, datatype, info, events)
    return _OneFile(_prepared(path, info, datatype), info, events, datatype)


def check_output(table: RecordConfig, info: StreamInfo) -> None:
    """Refuse a file sink or a [record] that cannot work, and touch nothing."""
    check_format(path := table.path, info, table.datatype)
    if is_stream(path):
        for key in table.given("rotate_s", "rotate_mb"):
            raise ConfigError(
                f"{key}: does not apply to {describe_files([path], 'output')}, which is no file"
            )
        return
    folder = next(filter(Path.exists, path.parents))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ConfigError(f"cannot write {path}: {folder} is not a writable folder")


def prepare_folder(path: Path) -> None:
    """Find out now, rather than at the first block, whether `path` can be written."""
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder; name a file in it")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write in {path.parent}: {error.strerror}") from None


class _OneFile:
    def __init__(self, path: Path, info: StreamInfo, events: Events, datatype: str | None) -> None:
        self._path, self._info, self._events, self._datatype = path, info, events, datatype
        self._gaps = GapFiller(path, info, events)
        self._writer: Writer | None = None

    def write(self, block: Block, names: Sequence[str]) -> None:
        if self._writer is None:
            self._writer = Writer(self._path, self._info, block, names, self._events, "w", self._datatype)
        for piece in self._gaps.fill(block):
            self._writer.write(piece)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


def _open(path: Path, config: RecordConfig, info: StreamInfo, events: Events) -> Sink:
    return (
        PipeSink(path, config.datatype, info, events)
        if is_stream(path)
        else Parts(path, config, info, events)
    )


def _prepared(path: Path, info: StreamInfo, datatype: str | None) -> Path:
    check_format(path, info, datatype)
    if not is_stream(path):
        prepare_folder(path)
    return path.with_suffix(META) if marks_gaps(path) else path
