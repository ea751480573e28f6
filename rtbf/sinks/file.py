"""Beams and input to files."""

import logging
import os
import re
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtbf.config.devices import BEAM_FIELD, FileSinkConfig, RecordConfig
from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.formats.sigmf.store import META
from rtbf.formats.sigmf.writer import pack
from rtbf.formats.writer import GapFiller, Writer, check_format, marks_gaps, written_paths
from rtbf.sinks.rotation import Parts
from rtbf.sinks.spool import Spool
from rtbf.stream import Block, Sink, StreamInfo

_LOG = logging.getLogger("rtbf")
_MAX_NAME_BYTES = 128


class FileSink(Spool):
    """A daemon's beams: a column each, or a file each if the path has {beam} in it."""

    def __init__(
        self, config: FileSinkConfig, info: StreamInfo, events: Events, *, lossless: bool = False
    ) -> None:
        path = _prepared(config.path, info)
        split = BEAM_FIELD in path.name
        sink = _FileForEachBeam(path, config, info, events) if split else Parts(path, config, info, events)
        super().__init__(sink, path.name, events, lossless=lossless)


class InputRecorder(Spool):
    """A daemon's input. As SigMF, it holds all that replay needs to give the live output again."""

    def __init__(
        self, config: RecordConfig, info: StreamInfo, events: Events, *, lossless: bool = False
    ) -> None:
        path = _prepared(config.path, info)
        if not marks_gaps(path):
            _LOG.warning("%s cannot mark gaps or retunes; only SigMF replays exactly", path.name)
        super().__init__(Parts(path, config, info, events), path.name, events, lossless=lossless)

    def write(self, block: Block, names: Sequence[str] = ()) -> None:
        super().write(replace(block, time_ns=block.time_ns or time.time_ns()), ())


def open_writer(path: Path, info: StreamInfo, events: Events) -> Sink:
    """Return a sink that writes one recording, in the format of its extension, replacing any there."""
    return _OneFile(_prepared(path, info), info, events)


def output_paths(path: Path) -> list[Path]:
    """Return the files that `atomic_writer` makes for `path`."""
    return [path] if _is_archive(path) else written_paths(path)


@contextmanager
def atomic_writer(
    path: Path, info: StreamInfo, events: Events, scratch: Path | None = None
) -> Iterator[Sink]:
    """As `open_writer`, but the output appears, or replaces an earlier one, only if the body succeeds.

    Until then it is kept in `scratch`, which must be on the same file system, or else beside `path`.
    """
    name = _prepared(path, info).name
    with tempfile.TemporaryDirectory(".partial", ".rtbf-", scratch or path.parent) as folder:
        with closing(_OneFile(Path(folder, name), info, events)) as sink:
            yield sink
        try:
            if _is_archive(path):
                pack(written_paths(Path(folder, name)), Path(folder, path.name))
            drafts = {Path(folder, final.name): final for final in output_paths(path)}
            for draft in drafts:
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
            for draft, final in drafts.items():
                draft.replace(final)
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}") from None


class _OneFile:
    def __init__(self, path: Path, info: StreamInfo, events: Events) -> None:
        self._path, self._info, self._events = path, info, events
        self._gaps = GapFiller(path, info, events)
        self._writer: Writer | None = None
        self._stream: str | None = None
        self._n_streams = 0

    def write(self, block: Block, names: Sequence[str]) -> None:
        # Stream ids are random. Numbers mark a restart just as well, and make equal samples equal files.
        self._n_streams += block.stream != self._stream
        self._stream = block.stream
        block = replace(block, stream=str(self._n_streams) if self._n_streams else None)
        if self._writer is None:
            self._writer = Writer(self._path, self._info, block, names, self._events)
        for piece in self._gaps.fill(block) if len(block.samples) else ():
            self._writer.write(piece)

    def close(self) -> None:
        # A stream with no samples leaves a file that says so, but never in place of one that has some.
        if self._writer is None and not any(path.exists() for path in written_paths(self._path)):
            shape, dtype = (0, self._info.n_channels or 1), complex if self._info.kind == "iq" else float
            self.write(Block(0, np.empty(shape, dtype), sample_rate_hz=1.0), ())
        if self._writer is not None:
            self._writer.close()


class _FileForEachBeam:
    def __init__(self, path: Path, config: FileSinkConfig, info: StreamInfo, events: Events) -> None:
        self._path, self._config, self._info, self._events = path, config, info, events
        self._files: dict[str, Parts] = {}

    def write(self, block: Block, names: Sequence[str]) -> None:
        for gone in self._files.keys() - set(names):
            self._files.pop(gone).close()
        for column, name in enumerate(names):
            if name not in self._files:
                path = self._path.with_name(self._path.name.replace(BEAM_FIELD, _harmless(name)))
                self._files[name] = Parts(path, self._config, self._info, self._events)
            self._files[name].write(replace(block, samples=block.samples[:, column : column + 1]), [name])

    def close(self) -> None:
        for file in self._files.values():
            file.close()


def _harmless(name: str) -> str:
    """Percent-encode all that a file system or a shell could take for more than text."""
    quoted = re.sub(r"^-|[^\w-]", lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), name)
    return quoted.encode()[:_MAX_NAME_BYTES].decode(errors="ignore")


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".sigmf"


def _prepared(path: Path, info: StreamInfo) -> Path:
    """Find out now, rather than at the first block, whether `path` can be written."""
    check_format(path, info)
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder; name a file in it")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write in {path.parent}: {error.strerror}") from None
    return path.with_suffix(META) if marks_gaps(path) else path
