"""Outputs that appear, or replace earlier ones, only once they are complete."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from rtbf.config.devices import RecordConfig
from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.formats.names import is_stream
from rtbf.formats.output import check_format, marks_gaps, written_paths
from rtbf.formats.sigmf.store import META
from rtbf.formats.sigmf.writer import pack
from rtbf.sinks.beams import open_for_beams
from rtbf.sinks.file import prepare_folder
from rtbf.sinks.pipe import PipeSink
from rtbf.sinks.rotation import Parts
from rtbf.stream import Block, Sink, StreamInfo


class Drafts:
    """Files that wait in hidden folders, and are put in place when the `with` block ends without an error.

    They wait in `scratch`, which should be on the same file system, or else beside their places.
    `approve` is shown the places first, and may raise.
    """

    def __init__(
        self, scratch: Path | None = None, approve: Callable[[list[Path]], None] = lambda paths: None
    ) -> None:
        self.paths: list[Path] = []
        """Where the files were put."""
        self._scratch, self._approve = scratch, approve
        self._folders: dict[Path, Path] = {}
        self._cleanup = ExitStack()

    def __enter__(self) -> "Drafts":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with self._cleanup:
            if failure is None:
                self._put_in_place()

    def folder_for(self, path: Path) -> Path:
        """Return the folder whose files will be put beside `path`."""
        for place in output_paths(path):
            _check_replaceable(place)
        prepare_folder(path)
        if path.parent not in self._folders:
            folder = tempfile.TemporaryDirectory(".partial", ".rtbf-", self._scratch or path.parent)
            self._folders[path.parent] = Path(self._cleanup.enter_context(folder))
        return self._folders[path.parent]

    def _put_in_place(self) -> None:
        # Sorted, so that SigMF's samples are in place before the metadata that announces them.
        moves = {
            draft: parent / draft.name
            for parent, folder in self._folders.items()
            for draft in sorted(folder.iterdir())
        }
        self._approve(list(moves.values()))
        try:
            for draft, place in moves.items():
                _check_replaceable(place)
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
            for draft, place in moves.items():
                # A link stays, and the file that it leads to is replaced.
                shutil.move(draft, os.path.realpath(place))
        except OSError as error:
            raise RunError(f"cannot write {place}: {error.strerror}") from None
        self.paths = list(moves.values())


def output_paths(path: Path) -> list[Path]:
    """Return the files that `draft_writer` makes for `path`, as long as the beams stay the same."""
    return [path] if _is_archive(path) else written_paths(path)


@contextmanager
def draft_writer(
    path: Path, info: StreamInfo, events: Events, drafts: Drafts, datatype: str | None = None
) -> Iterator[Sink]:
    """Write what a daemon's file sink would, among `drafts`. A pipe gets its samples as they come."""
    check_format(path, info, datatype)
    archived: set[Path] = set()

    def open_one(place: Path) -> Sink:
        if is_stream(place):
            return PipeSink(place, datatype, info, events)
        draft = drafts.folder_for(place) / (place.with_suffix(META) if marks_gaps(place) else place).name
        if _is_archive(place):
            archived.add(draft.parent)
        return Parts(draft, RecordConfig(path=draft, datatype=datatype), info, events, announce=False)

    with closing(_NumberedStreams(open_for_beams(path, open_one))) as sink:
        yield sink
    try:
        for meta in [meta for folder in archived for meta in folder.glob(f"*{META}")]:
            pack(files := written_paths(meta), meta.with_suffix(path.suffix))
            for file in files:
                file.unlink()
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def atomic_writer(
    path: Path, info: StreamInfo, events: Events, datatype: str | None = None
) -> Iterator[Sink]:
    """`draft_writer`, for an output that is put in place by itself."""
    with Drafts() as drafts, draft_writer(path, info, events, drafts, datatype) as sink:
        yield sink


class _NumberedStreams:
    """Stream ids are random. Numbers mark a restart just as well, and make equal samples equal files."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._stream: str | None = None
        self._n_streams = 0

    def write(self, block: Block, names: Sequence[str]) -> None:
        self._n_streams += block.stream != self._stream
        self._stream = block.stream
        self._sink.write(replace(block, stream=str(self._n_streams) if self._n_streams else None), names)

    def close(self) -> None:
        self._sink.close()


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".sigmf"


def _check_replaceable(path: Path) -> None:
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder; name a file in it")
    if is_stream(path):
        raise InputError(f"cannot write {path}: it is not a regular file")
