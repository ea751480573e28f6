"""Beams to standard output, a FIFO or a device."""

import errno
import os
import select
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from rtbf.config.devices import STANDARD
from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.formats.gaps import GapFiller
from rtbf.formats.layout import Encoding, count_clipping
from rtbf.formats.names import describe_files
from rtbf.formats.output import check_format, output_format, wav_headers
from rtbf.sinks.columns import FixedColumns
from rtbf.stream import Block, StreamInfo

_WAIT_S = 0.05
_STDOUT = 1
_CAN_POLL = hasattr(select, "poll")


class PipeSink:
    """Writes each block at once, and waits for its reader. Raises `BrokenPipeError` when that has gone.

    The samples are bare, unless the name ends in .wav.
    """

    def __init__(self, path: Path, datatype: str | None, info: StreamInfo, events: Events) -> None:
        check_format(path, info, datatype)
        self.keep_waiting: Callable[[], bool] | None = None
        """Called every 50 ms while the reader holds us up. If it returns False, the rest is given up."""
        self._path, self._datatype, self._info, self._events = path, datatype, info, events
        self._name = describe_files([path], "output")
        self._columns, self._gaps = FixedColumns(None, self._name, events), GapFiller(path, info, events)
        self._encoding: Encoding | None = None
        self._given_up = False
        try:
            self._fd = self._open()
        except OSError as error:
            raise InputError(f"cannot write {self._name}: {error.strerror}") from None
        if self._fd is not None and os.isatty(self._fd):
            self.close()
            raise InputError(f"{self._name} is a terminal; pipe the samples into a program, or name a file")

    def write(self, block: Block, names: Sequence[str]) -> None:
        if not len(block.samples):
            return
        block = replace(block, samples=self._columns.pick(block.samples, names))
        header = b""
        if self._encoding is None:
            _, form = output_format(self._path, self._info, block, self._datatype)
            self._encoding = form.encoding
            if self._path.suffix.lower() == ".wav":
                header = wav_headers(self._path, form, self._events)(None)
        for piece in self._gaps.fill(block):
            data, n_clipped = self._encoding.encode(piece.samples)
            count_clipping(self._events, n_clipped, self._name)
            # sox cannot tell the format from a header that comes alone.
            if n_left := min(self._send(memoryview(header + data) if header else data), len(data)):
                n_samples = -(-n_left * len(piece.samples) // len(data))
                message = f"no reader took the last samples from {self._name}"
                self._events.count("undelivered_samples", message, n_samples)
            header = b""

    def check(self) -> None:
        """Raise `BrokenPipeError` if the reader has gone."""
        if self._fd is not None and _CAN_POLL and _poll(self._fd, 0) & (select.POLLERR | select.POLLHUP):
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))

    def close(self) -> None:
        # A reader that came too late for any sample must still see the end.
        fd = self._fd if self._fd is not None or not self._path.is_fifo() else self._open()
        self._fd, self._given_up = None, True
        if fd is not None:
            os.close(fd)

    def _open(self) -> int | None:
        """Return None for a FIFO that has no reader yet."""
        if self._path == STANDARD:
            if sys.stdout is None:
                raise OSError(errno.EBADF, "it is closed")
            return os.dup(_STDOUT)
        try:
            return os.open(self._path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_NONBLOCK", 0))
        except OSError as error:
            if error.errno == errno.ENXIO and self._path.is_fifo():
                return None
            raise

    def _send(self, data: memoryview) -> int:
        """Return how many bytes were given up."""
        try:
            while data and not self._given_up:
                if n_written := self._offer(data):
                    data = data[n_written:]
                elif self.keep_waiting is not None and not self.keep_waiting():
                    # Anything that followed a part of a sample would be noise.
                    self._given_up = True
        except BrokenPipeError:
            raise
        except OSError as error:
            raise RunError(f"cannot write {self._name}: {error.strerror}") from None
        return len(data)

    def _offer(self, data: memoryview) -> int:
        if self._fd is None:
            self._fd = self._open()
        if self._fd is None:
            self._events.count("sink_waits", f"waiting for a reader of {self._name}")
            time.sleep(_WAIT_S)
            return 0
        if _CAN_POLL and not _poll(self._fd, _WAIT_S):
            return 0
        # Standard output is shared, so it is not ours to make non-blocking; but this much always fits.
        limited = self.keep_waiting is not None and self._path == STANDARD
        try:
            return os.write(self._fd, data[: select.PIPE_BUF] if limited else data)
        except BlockingIOError:
            return 0


def _poll(fd: int, timeout_s: float) -> int:
    poller = select.poll()
    poller.register(fd, select.POLLOUT)
    return sum(flags for _, flags in poller.poll(1000 * timeout_s))
