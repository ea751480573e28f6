"""Beams, or a whole feed, out to a ZeroMQ socket, in rtbf's format or GNU Radio's."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import zmq

from rtbf.config.sockets import BEAM_ADDRESS, FEED_ADDRESS, ZmqSinkConfig
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.formats import gnuradio, native
from rtbf.formats.layout import Encoding, count_clipping
from rtbf.sinks.columns import FixedColumns
from rtbf.stream import Block
from rtbf.transport.endpoint import Endpoint
from rtbf.types import Samples

_MESSAGE_BYTES = 64 << 10
_WAIT_MS = 50
_LINGER_S = 0.25
_LAST, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)


class ZmqSink:
    """A `Sink`. PUB never waits, and drops for a subscriber that lags. PUSH waits for its reader."""

    def __init__(
        self, table: ZmqSinkConfig, events: Events, *, feed: bool = False, message_bytes: int = _MESSAGE_BYTES
    ) -> None:
        """With `feed`, each block goes out whole on `table.topic` or "array/", and names are ignored.

        Beams go out in messages of up to `message_bytes`. For a feed, give the size of its blocks.
        """
        self.keep_waiting: Callable[[], bool] = lambda: True
        """Called every 50 ms while a PUSH is held up. If it returns False, the message is given up."""
        self._table, self._events = table, events
        self._feed, self._message_bytes = feed, message_bytes
        self._encoding = Encoding.from_name(table.dtype) if table.dtype else None
        self._follows: tuple[str | None, int] | None = None
        if table.topic and table.format == "rtbf" and not feed:
            raise ConfigError(f'sink.topic = "{table.topic}": each beam goes out on the topic "<name>/"')
        if not table.bind and not table.connect:
            table = table.model_copy(update={"bind": FEED_ADDRESS if feed else BEAM_ADDRESS})
        socket_type = zmq.PUB if table.pattern == "pubsub" else zmq.PUSH
        options = {zmq.SNDHWM: max(2, table.queue_bytes // message_bytes)}
        self._endpoint = Endpoint(table, socket_type, events, options)
        self._columns = FixedColumns(table.beams, self.address, events)

    @property
    def address(self) -> str:
        return self._endpoint.address

    def write(self, block: Block, names: Sequence[str] = ()) -> None:
        if self._feed:
            self._send(self._table.topic or ("array/" if self._table.format == "rtbf" else ""), block)
        elif self._table.format == "gnuradio":
            for piece in self._pieces(block, self._columns.pick(block.samples, names)):
                self._send(self._table.topic, piece)
        else:
            for i, name in enumerate(names):
                if self._table.beams is None or name in self._table.beams:
                    column = block.samples if len(names) == 1 else block.samples[:, i : i + 1]
                    for piece in self._pieces(block, column):
                        self._send(f"{name}/", piece)

    def drain(self) -> None:
        """Close at a stream's natural end: PUSH waits until its reader has taken everything."""
        self._endpoint.close(None if self._table.pattern == "pushpull" else 4 * _LINGER_S)

    def close(self) -> None:
        lossless, began = self._table.pattern == "pushpull", time.monotonic()
        linger_s = 3 * _LINGER_S if lossless else _LINGER_S
        self._endpoint.close(linger_s)
        # ZeroMQ does not say what it had to drop. Only the time that it took shows that it did.
        if lossless and time.monotonic() - began > 0.98 * linger_s:
            self._events.count("abandoned_queues", f"the reader of {self.address} left samples unread")

    def _pieces(self, block: Block, samples: Samples) -> Iterator[Block]:
        """Cut `samples` to size, so that a queue that is counted in messages is bounded in bytes."""
        if samples is block.samples and samples.nbytes <= self._message_bytes:
            yield block
            return
        step = max(1, self._message_bytes // (samples.shape[1] * samples.itemsize))
        for start in range(0, len(samples), step):
            time_ns = block.time_ns
            if start and time_ns is not None:
                time_ns = (
                    time_ns + round(start * 1e9 / block.sample_rate_hz) if block.sample_rate_hz else None
                )
            yield replace(
                block, index=block.index + start, samples=samples[start : start + step], time_ns=time_ns
            )

    def _send(self, topic: str, block: Block) -> None:
        data = self._packed(block.samples)
        if self._table.format == "rtbf":
            frames = native.encode(topic.encode(), block, self._table.dtype, data)
        else:
            starts_run, self._follows = (
                self._follows != (block.stream, block.index),
                (block.stream, block.end),
            )
            frames = gnuradio.encode(topic.encode(), block, self._table.pass_tags, starts_run, data)
        while not self._offer(frames):
            if not self.keep_waiting():
                message = f"no reader took the last samples from {self.address}"
                self._events.count("undelivered_samples", message, len(block.samples))
                return
            if not self._endpoint.socket.poll(_WAIT_MS, zmq.POLLOUT):
                self._events.count("sink_waits", f"waiting for a PULL reader on {self.address}")

    def _packed(self, samples: Samples) -> memoryview | None:
        """Return `samples` in the table's `dtype`, if it has one."""
        if self._encoding is None:
            return None
        data, n_clipped = self._encoding.encode(samples)
        count_clipping(self._events, n_clipped, self.address)
        return data

    def _offer(self, frames: list[Any]) -> bool:
        send = self._endpoint.socket.send
        try:
            for frame in frames[:-1]:
                send(frame, _MORE)
            send(frames[-1], _LAST)
        except zmq.Again:
            return False
        return True
