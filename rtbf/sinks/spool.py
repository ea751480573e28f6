"""Keeps a slow disk away from the thread that forms the beams."""

import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.stream import Block, Sink

MAX_QUEUED_BYTES = 256 << 20
_BLOCK_OVERHEAD_BYTES = 512
_CLOSE_S = 1.0


class Spool:
    """Feeds a sink from a thread of its own, through a queue that is bounded in bytes.

    When the queue is full, a `lossless` spool waits; any other drops the block and counts it. The
    sink's error is raised by the next `write`, or by `close`.
    """

    def __init__(self, sink: Sink, name: str, events: Events, *, lossless: bool) -> None:
        self._sink, self._name, self._events, self._lossless = sink, name, events, lossless
        self._changed = threading.Condition()
        self._queue: deque[tuple[Block, Sequence[str]]] = deque()
        self._n_bytes = 0
        self._dropping = self._closing = self._reported = False
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._work, name=f"spool {name}", daemon=True)
        self._thread.start()

    def write(self, block: Block, names: Sequence[str]) -> None:
        with self._changed:
            if self._lossless:
                self._changed.wait_for(lambda: self._n_bytes < MAX_QUEUED_BYTES or self._error)
            self._raise_error()
            if self._n_bytes >= MAX_QUEUED_BYTES:
                self._dropping = True
                self._drop(len(block.samples), "the disk is too slow")
                return
            if self._dropping:
                block, self._dropping = replace(block, gap_cause="slow_disk"), False
            self._queue.append((block, tuple(names)))
            self._n_bytes += block.samples.nbytes + _BLOCK_OVERHEAD_BYTES
            self._changed.notify_all()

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
            self._raise_error()

    def _drop(self, n_samples: int, reason: str) -> None:
        message = f"{n_samples} samples are missing from {self._name}: {reason}"
        self._events.count("unrecorded_samples", message, n_samples, subject=self._name)

    def _raise_error(self) -> None:
        if self._error is None:
            return
        self._reported = True
        if isinstance(self._error, RunError | OSError):
            raise RunError(f"{self._error}; what was recorded before is whole")
        if isinstance(self._error, InputError):
            raise self._error
        raise RunError(f"recording to {self._name} failed: {self._error!r}") from self._error

    def _work(self) -> None:
        try:
            while self._write_next():
                pass
        except Exception as error:
            with self._changed:
                self._error = error
                self._changed.notify_all()
        finally:
            self._sink.close()

    def _write_next(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing)
            if not self._queue:
                return False
            # It stays queued until it is written, so that `close` counts it if the disk is stuck.
            block, names = self._queue[0]
        self._sink.write(block, names)
        with self._changed:
            if self._queue:
                self._queue.popleft()
            self._n_bytes -= block.samples.nbytes + _BLOCK_OVERHEAD_BYTES
            self._changed.notify_all()
        return True
