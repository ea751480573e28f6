"""A feed from a ZeroMQ socket, in rtbf's format or GNU Radio's."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from rtbf.config.sockets import ZmqSourceConfig
from rtbf.errors import ConfigError, FormatError
from rtbf.events import Events
from rtbf.formats import gnuradio, native
from rtbf.stream import Block, StreamInfo
from rtbf.transport.receiver import Receiver

_BLOCK_OVERHEAD_BYTES = 1024
_COLLECT_S = 0.02
_COLLECT_EVERY_S = 0.002
_PATIENCE_S = 1.0
"""How long the first message of a GNU Radio feed waits for the second."""


class ZmqSource:
    """A `Source` whose blocks are views of the messages that ZeroMQ received.

    A subscriber moves what has arrived into a queue of its own as it reads. That shows how far
    behind the reader is, and lets the oldest samples go first. PULL leaves the sender to wait.
    """

    def __init__(self, table: ZmqSourceConfig, events: Events, expected: StreamInfo | None = None) -> None:
        """`expected` supplies what GNU Radio's messages and `table` leave unsaid."""
        self.info = StreamInfo()
        self.lossless = table.pattern == "pushpull"
        self.stall_s = table.stall_s
        self.arrived_at = 0.0
        """When the block last read was taken from the socket, by `time.monotonic`."""
        self.on_drop: Callable[[Block], None] = lambda block: None
        """Is given each block that is dropped under overload."""
        self.on_reconnect: Callable[[], None] = lambda: None
        """Is called just before the first block of a connection is handed out."""
        self.refusal: str | None = None
        """Why the latest message was of no use, if it was not."""
        self.refused_at = 0.0
        self._table, self._events = table, events
        self._topic = table.topic.encode()
        self._decoder = make_decoder(table, expected or StreamInfo(), events)
        self._queue: deque[tuple[float, Block, int]] = deque()
        """Each block with when it came, and on which connection."""
        self._n_bytes = 0
        self._collect_due = self._release_due = 0.0
        self._connection = self._decoded_connection = 0
        self._after_malformed = False
        self._receiver = Receiver(table, events)

    @property
    def address(self) -> str:
        return self._receiver.address

    @property
    def fill(self) -> float:
        """How full the queue is, in bytes or in time, whichever is more. Above 1 it drops samples."""
        waited_s = time.monotonic() - self._queue[0][0] if self._queue else 0.0
        return max(self._n_bytes / self._table.queue_bytes, waited_s / self._table.queue_s)

    def read(self, timeout_s: float) -> Block | None:
        if not self._queue:
            if (frames := self._receiver.receive(timeout_s)) is not None:
                self._admit(frames)
            elif time.monotonic() >= self._release_due:
                self._release()
        if self._queue and not self.lossless and time.monotonic() >= self._collect_due:
            self._collect()
            self._shed()
            self._collect_due = time.monotonic() + _COLLECT_EVERY_S
        return self._pop() if self._queue else None

    def drain(self) -> Iterator[Block]:
        """Yield, without waiting, the blocks that have arrived and have not been read."""
        self._collect()
        self._release()
        while self._queue:
            yield self._pop()

    def close(self) -> None:
        self._receiver.close()

    def _collect(self) -> None:
        deadline = time.monotonic() + _COLLECT_S
        while self._n_bytes <= self._table.queue_bytes and time.monotonic() < deadline:
            if (frames := self._receiver.receive()) is None:
                return
            self._admit(frames)

    def _admit(self, frames: list[memoryview]) -> None:
        if self._decoded_connection != self._receiver.n_connections:
            self._release()
            self._decoded_connection = self._receiver.n_connections
            if self._decoder is not None:
                self._decoder.restart()
        if self._topic and frames[0][: len(self._topic)] != self._topic:
            self._refuse(f'its topic does not begin with source.topic = "{self._table.topic}"')
        elif self._decoder is None:
            self._enqueue(lambda: [native.decode(frames)])
        else:
            self._enqueue(partial(self._decoder.push, frames))
            self._release_due = time.monotonic() + _PATIENCE_S

    def _release(self) -> None:
        if self._decoder is not None:
            self._enqueue(self._decoder.release)

    def _enqueue(self, decode: Callable[[], list[Block]]) -> None:
        try:
            blocks = decode()
        except FormatError as error:
            self._events.count("malformed_messages", f"skipped a message from {self.address}: {error}")
            self._refuse(str(error))
            self._after_malformed = True
            return
        for block in blocks:
            if len(block.samples):
                cause = block.gap_cause or ("malformed" if self._after_malformed else None)
                entry = replace(block, gap_cause=cause) if cause else block
                self._queue.append((time.monotonic(), entry, self._decoded_connection))
                self._n_bytes += block.samples.nbytes + _BLOCK_OVERHEAD_BYTES
                self.refusal, self._after_malformed = None, False

    def _refuse(self, reason: str) -> None:
        self.refusal, self.refused_at = reason, time.monotonic()

    def _shed(self) -> None:
        if len(self._queue) < 2 or self.fill <= 1:
            return
        # One long gap costs less than many short ones. The newest block stays, to show the gap's end.
        while len(self._queue) > 1 and self.fill > 0.5:
            self.on_drop(self._pop())
        arrived_at, block, connection = self._queue[0]
        self._queue[0] = arrived_at, replace(block, gap_cause="overload"), connection

    def _pop(self) -> Block:
        self.arrived_at, block, connection = self._queue.popleft()
        if connection != self._connection:
            self._connection = connection
            self.on_reconnect()
        self._n_bytes -= block.samples.nbytes + _BLOCK_OVERHEAD_BYTES
        return block


def make_decoder(table: ZmqSourceConfig, expected: StreamInfo, events: Events) -> gnuradio.Decoder | None:
    """Return the decoder of a GNU Radio feed. rtbf's own format needs none."""
    if table.format == "rtbf":
        return None
    n_channels = table.n_channels or expected.n_channels or table.vlen
    if n_channels is None:
        raise ConfigError("source.n_channels: is required, because GNU Radio's messages do not state it")
    if table.n_channels is None and table.vlen != n_channels and 1 < (table.vlen or 1) < 2 * n_channels:
        raise ConfigError(
            f"source.vlen = {table.vlen}: the array has {n_channels} channels; choose among the feed's with "
            "array.channels, or set source.n_channels if an item is not a snapshot"
        )
    dtype = table.dtype or ("float32" if expected.kind == "audio" else "complex64")
    return gnuradio.Decoder(
        n_channels,
        events,
        dtype="ci16_le" if (dtype, expected.kind) == ("int16", "iq") else dtype,
        vlen=table.vlen,
        pass_tags=table.pass_tags if table.given("pass_tags") else None,
        sample_rate_hz=expected.sample_rate_hz,
    )
