"""Writing recordings so that they can be opened at any moment, however the writer ends."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from rtbf.errors import RunError
from rtbf.events import Events
from rtbf.formats.flac import FlacEncoder, check_flac
from rtbf.formats.layout import count_clipping
from rtbf.formats.npy import npy_header
from rtbf.formats.output import marks_gaps, output_format, wav_headers, whole_rate, written_paths
from rtbf.formats.sigmf.writer import CaptureLog
from rtbf.stream import Block, StreamInfo


class Writer:
    """Appends blocks to one recording. Only SigMF keeps their indices and commands.

    Except in FLAC, nothing is buffered, and the header is brought up to date after every block.
    """

    def __init__(
        self,
        path: Path,
        info: StreamInfo,
        first: Block,
        names: Sequence[str],
        events: Events,
        mode: str = "w",
        datatype: str | None = None,
    ) -> None:
        """Create the files, shaped for blocks like `first`. With `mode` "x" they must not exist."""
        datatype, self.format = output_format(path, info, first, datatype)
        self.paths = written_paths(path)
        self.n_samples = 0
        self._events, self._suffix = events, path.suffix.lower()
        self._header = self._choose_header(path)
        self._files: list[io.FileIO] = []
        self._captures: CaptureLog | None = None
        self._flac: FlacEncoder | None = None
        form = self.format
        if self._suffix == ".flac":
            shape = form.n_components, whole_rate(path, form.sample_rate_hz, events)
            check_flac(path, *shape)
        with self._failing_cleanly(self.discard):
            # The metadata comes first, so that samples are never without it.
            for name in reversed(self.paths):
                self._files.insert(0, io.FileIO(name, mode))
            _write_at(self._files[0], 0, self._header(0))
            if marks_gaps(path):
                info = replace(info, n_channels=form.n_channels, sample_rate_hz=form.sample_rate_hz)
                self._captures = CaptureLog(info, datatype, names, partial(_replace_end, self._files[1]))
            if self._suffix == ".flac":
                self._flac = FlacEncoder(self._files[0], *shape, 8 * form.encoding.n_bytes)

    @property
    def metadata_bytes(self) -> int:
        return self._captures.n_bytes if self._captures else 0

    def write(self, block: Block) -> None:
        if len(block.samples) and block.samples.shape[1] != self.format.n_channels:
            raise RunError(
                f"{self.paths[0]} has {self.format.n_channels} channels, but the stream now has "
                f"{block.samples.shape[1]}; what came before is whole"
            )
        with self._failing_cleanly(self.close):
            # Marks go first and lengths last, so that no moment shows samples in the wrong place.
            if self._captures and (len(block.samples) or block.commands):
                self._captures.note(block, self.n_samples)
            if not len(block.samples):
                return
            if self._flac:
                integers, n_clipped = self.format.encoding.quantise(block.samples)
                self._flac.write(integers)
            else:
                data, n_clipped = self.format.encoding.encode(block.samples)
                header = self._header(self.n_samples + len(block.samples))
                end = len(header) + self.n_samples * self.format.snapshot_bytes
                _replace_end(self._files[0], end, b"", data)
                if self._suffix == ".wav" and (end + len(data)) % 2:
                    _write_at(self._files[0], end + len(data), b"\0")
                _write_at(self._files[0], 0, header)
        self.n_samples += len(block.samples)
        count_clipping(self._events, n_clipped, self.paths[0].name)

    def close(self) -> None:
        try:
            if self._flac:
                self._flac.close()
        finally:
            for file in self._files:
                file.close()

    def discard(self) -> None:
        """Remove the files that this has made."""
        for file in self._files:
            file.close()
            with suppress(OSError):
                Path(file.name).unlink()

    def _choose_header(self, path: Path) -> Callable[[int], bytes]:
        if self._suffix == ".npy":
            return partial(npy_header, form=self.format)
        return wav_headers(path, self.format, self._events) if self._suffix == ".wav" else lambda n: b""

    @contextmanager
    def _failing_cleanly(self, clean_up: Callable[[], None]) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            clean_up()
            raise RunError(f"cannot write {self.paths[0].name}: {error.strerror or error}") from None
        except RunError:
            clean_up()
            raise


def _write_at(file: io.FileIO, position: int, data: bytes | memoryview) -> None:
    file.seek(position)
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def _replace_end(file: io.FileIO, position: int, old: bytes, new: bytes | memoryview) -> None:
    """Replace the file's last bytes, or leave it as it was."""
    try:
        _write_at(file, position, new)
    except OSError:
        with suppress(OSError):
            file.truncate(position + len(old))
            _write_at(file, position, old)
        raise
