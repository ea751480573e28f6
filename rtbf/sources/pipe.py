"""Standard input, a FIFO or a device as a source."""

import logging
import os
import select
import sys
from contextlib import suppress
from pathlib import Path

from rtbf.config.devices import STANDARD, FileSourceConfig
from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.formats.names import describe_files
from rtbf.formats.piped import PipeDecoder
from rtbf.formats.recording import Hints
from rtbf.sources.pace import Pace
from rtbf.stream import Block, StreamInfo
from rtbf.types import Samples

_PIPE_BYTES = 1 << 20
_READ_BYTES = 1 << 18
_REMINDER_S = 2.0


class PipeSource:
    """Gives whatever whole snapshots have come, at once. The writer waits for us, so nothing is lost.

    Opening waits for the first bytes, unless `hints` and `rate_hz` already say all that a header could.
    """

    lossless = True

    def __init__(self, config: FileSourceConfig, hints: Hints, events: Events, rate_hz: float | None) -> None:
        self.config = config
        self.files = self.paths = config.path
        self._name = describe_files(config.path)
        self._decoder = PipeDecoder(config.path[0], hints, events)
        self._pace = Pace(config.realtime, self._name)
        self._pending: Samples | None = None
        self._index = 0
        self._fd = _open(config.path[0], self._name)
        try:
            if hints.datatype and rate_hz:
                self._decoder.assume_bare(rate_hz)
            said = False
            while (form := self._decoder.format) is None:
                if not self._receive(_REMINDER_S) and not said:
                    said = True
                    logging.getLogger("rtbf").info("waiting for samples on %s", self._name)
        except BaseException:
            self.close()
            raise
        self.info = StreamInfo(
            "iq" if form.encoding.is_complex else "audio", form.n_channels, form.sample_rate_hz
        )
        self._pace.rate_hz, self._n_channels = form.sample_rate_hz or rate_hz, form.n_channels

    def read(self, timeout_s: float) -> Block | None:
        return self._pace.read(lambda: self._next_block(timeout_s), timeout_s)

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
        self._fd = -1

    def _next_block(self, timeout_s: float) -> Block | None:
        if self._pending is None:
            self._receive(timeout_s)
        if (pending := self._pending) is None:
            return None
        n_samples = self._pace.block_samples(self._n_channels)
        self._pending = pending[n_samples:] if len(pending) > n_samples else None
        block = Block(self._index, pending[:n_samples], self.info.sample_rate_hz)
        self._index = block.end
        return block

    def _receive(self, timeout_s: float) -> bool:
        """Decode what comes in time, and return whether anything did. Raises `EOFError` at the end."""
        try:
            # Windows can wait on sockets only. There the read itself waits, which replay does not mind.
            if sys.platform != "win32" and not select.select([self._fd], [], [], timeout_s)[0]:
                return False
            data = os.read(self._fd, _READ_BYTES)
        except BlockingIOError:
            return False
        except OSError as error:
            raise RunError(f"cannot read {self._name}: {error.strerror}") from None
        self._pending = self._decoder.feed(data) if data else self._decoder.finish()
        if not data and self._pending is None:
            if not self._index:
                raise InputError(f"{self._name} ended without any samples")
            raise EOFError
        return True


def _open(path: Path, name: str) -> int:
    try:
        if path == STANDARD and sys.stdin is None:
            raise InputError("standard input is closed")
        fd = os.dup(0) if path == STANDARD else os.open(path, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0))
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    if os.isatty(fd):
        os.close(fd)
        raise InputError(f"{name} is a terminal; pipe samples into rtbf, or name a file")
    # A recorder cannot wait while the kernels load. On Linux, this gives it some seconds of room.
    with suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    return fd
