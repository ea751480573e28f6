"""Keeps a slow disk away from the thread that forms the beams."""

import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.stream import Block, Sink

MAX_QUEUED_BYTES = 256 << 20
_BLOCK_OVERHEAD_BYTES = 512
_CLOSE_S = 1.0
_RETRY_S = 10.0
_MAX_CARRIED_COMMANDS = 1000


class Spool:
    """Feeds a sink from a thread of its own, through a queue that is bounded in bytes.

    When the queue is full, a `lossless` spool waits; any other drops the block and counts it. The
    sink's error is raised by `check`, the next `write` or `close`. A spool that `outlasts` its disk
    instead counts what it cannot write, and tries again now and then.
    """

    def __init__(
        self, sink: Sink, name: str, events: Events, *, lossless: bool, outlasts: bool = False
    ) -> None:
        self.failed = False
        """Whether the latest attempt to write has failed."""
        self._sink, self._name, self._events = sink, name, events
        self._lossless, self._outlasts = lossless, outlasts
        self._changed = threading.Condition()
        self._queue: deque[tuple[Block, Sequence[str]]] = deque()
        self._n_bytes = 0
        self._overflow, self._outage = _Gap("slow_disk"), _Gap("failed_disk")
        self._retry_at = 0.0
        self._closing = self._reported = False
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._work, name=f"spool {name}", daemon=True)
        self._thread.start()

    def write(self, block: Block, names: Sequence[str]) -> None:
        with self._changed:
            if self._lossless:
                self._changed.wait_for(lambda: self._n_bytes < MAX_QUEUED_BYTES or self._error)
            self.check()
            if self._n_bytes >= MAX_QUEUED_BYTES:
                self._overflow.swallow(block)
                self._drop(len(block.samples), "the disk is too slow")
                return
            self._queue.append((self._overflow.end_with(block), tuple(names)))
            self._n_bytes += block.samples.nbytes + _BLOCK_OVERHEAD_BYTES
            self._changed.notify_all()

    def check(self) -> None:
        """Raise the sink's error, if it has had one."""
        if (error := self._error) is None:
            return
        self._reported = True
        if isinstance(error, InputError | BrokenPipeError | MemoryError):
            raise error
        if isinstance(error, RunError | OSError):
            raise RunError(f"{error}; what was recorded before is whole")
        raise RunError(f"recording to {self._name} failed: {error!r}") from error

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join(None if self._lossless else _CLOSE_S)
        with self._changed:
            if self._queue and self._error is None:
                self._drop(sum(len(block.samples) for block, _ in self._queue), "it was closed first")
                self._queue.clear()
        if not self._reported:
            self.check()

    def _drop(self, n_samples: int, reason: str) -> None:
        message = f"{n_samples} samples are missing from {self._name}: {reason}" if reason else ""
        self._events.count("unrecorded_samples", message, n_samples, subject=self._name)

    def _work(self) -> None:
        try:
            try:
                while self._write_next():
                    pass
            finally:
                self._sink.close()
        except Exception as error:
            with self._changed:
                self._error, self.failed = error, True
                self._changed.notify_all()

    def _write_next(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing)
            if not self._queue:
                return False
            # It stays queued until it is written, so that `close` counts it if the disk is stuck.
            block, names = self._queue[0]
        self._deliver(block, names)
        with self._changed:
            if self._queue:
                self._queue.popleft()
            self._n_bytes -= block.samples.nbytes + _BLOCK_OVERHEAD_BYTES
            self._changed.notify_all()
        return True

    def _deliver(self, block: Block, names: Sequence[str]) -> None:
        if time.monotonic() >= self._retry_at:
            try:
                self._sink.write(block := self._outage.end_with(block), names)
            except (RunError, OSError) as error:
                if not self._outlasts:
                    raise
                message = f"{error}; going on without it, and trying again every {_RETRY_S:g} s"
                self._events.count("recording_failures", "" if self.failed else message, subject=self._name)
                self.failed, self._retry_at = True, time.monotonic() + _RETRY_S
            else:
                if self.failed:
                    logging.getLogger("rtbf").info("%s is being written again", self._name)
                self.failed = False
                return
        self._outage.swallow(block)
        self._drop(len(block.samples), "")


class _Gap:
    """Blocks that are left out of a recording. The one that follows them says why, and has their commands."""

    def __init__(self, cause: str) -> None:
        self._cause, self._is_open = cause, False
        self._commands: deque[dict[str, Any]] = deque(maxlen=_MAX_CARRIED_COMMANDS)

    def swallow(self, block: Block) -> None:
        self._is_open = True
        self._commands += block.commands

    def end_with(self, block: Block) -> Block:
        if not self._is_open:
            return block
        block = replace(block, gap_cause=self._cause, commands=(*self._commands, *block.commands))
        self._is_open = False
        self._commands.clear()
        return block
