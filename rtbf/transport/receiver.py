"""A SUB or PULL socket that says what happens to its link, and mends it."""

import math
import time

import zmq
from zmq.utils.monitor import parse_monitor_message

from rtbf.config.sockets import FEED_ADDRESS, ZmqSourceConfig
from rtbf.events import Events
from rtbf.transport.endpoint import Endpoint

_OPENED = zmq.EVENT_CONNECTED | zmq.EVENT_ACCEPTED
_WATCHED = _OPENED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_MAX_FRAMES = 8
_QUEUE_MESSAGES = range(4, 1001)
_RETRY_GRACE_S = 0.5
_LINK_CHECK_S = 0.25
_DONTWAIT = int(zmq.DONTWAIT)


class Receiver:
    """Hands out each message's frames without copying them. One thread at a time may use it."""

    def __init__(self, table: ZmqSourceConfig, events: Events) -> None:
        self.n_connections = 0
        """How often a sender has connected."""
        self._table = (
            table if table.bind or table.connect else table.model_copy(update={"connect": FEED_ADDRESS})
        )
        self._events = events
        self._check_due = self._timeout_s = 0.0
        self._reopen_due = math.inf
        self._open()

    @property
    def address(self) -> str:
        return self._endpoint.address

    def receive(self, timeout_s: float = 0.0) -> list[memoryview] | None:
        """Return the next message, or None if none came in time."""
        now = time.monotonic()
        if now >= self._check_due:
            self._check_due = now + _LINK_CHECK_S
            self._follow_link()
        if timeout_s <= 0:
            return self._take(_DONTWAIT)
        # A receive that waits makes a third of the system calls that a poll does.
        if timeout_s != self._timeout_s:
            self._timeout_s, self._socket.rcvtimeo = timeout_s, math.ceil(1000 * timeout_s)
        if (frames := self._take(0)) is None:
            self._idle = True
            self._follow_link()
            if time.monotonic() >= self._reopen_due:
                self._reopen()
        return frames

    def close(self) -> None:
        self._endpoint.close()

    def _open(self) -> None:
        table = self._table
        options = {zmq.MAXMSGSIZE: table.max_message_bytes, zmq.RCVHWM: _QUEUE_MESSAGES[-1]}
        socket_type = zmq.SUB if table.pattern == "pubsub" else zmq.PULL
        self._endpoint = Endpoint(table, socket_type, self._events, options, _WATCHED)
        self._socket = self._endpoint.socket
        if socket_type == zmq.SUB:
            self._socket.subscribe(table.topic)
        self._timeout_s, self._reopen_due = 0.0, math.inf
        self._n_handshakes = self._n_senders = 0
        self._was_connected = False
        self._idle = self._queue_is_new = True

    def _take(self, flags: int) -> list[memoryview] | None:
        try:
            frame = self._socket.recv(flags, False)
        except zmq.Again:
            return None
        frames = [frame.buffer]
        while frame.more:
            frame = self._socket.recv(_DONTWAIT, False)
            if len(frames) < _MAX_FRAMES:
                frames.append(frame.buffer)
        if self._idle:
            # This may be the first message of a new sender.
            self._follow_link()
            self._idle = False
        if self._queue_is_new:
            # ZeroMQ counts its queue in messages, so the first one's size turns bytes into a count.
            # Lowering the count on a queue that is further along can stop it for good.
            n_messages = self._table.queue_bytes // max(1, sum(map(len, frames)))
            self._socket.rcvhwm = min(max(n_messages, _QUEUE_MESSAGES[0]), _QUEUE_MESSAGES[-1])
            self._queue_is_new = False
        return frames

    def _follow_link(self) -> None:
        monitor = self._endpoint.monitor
        while monitor is not None and monitor.poll(0):
            event = parse_monitor_message(monitor.recv_multipart())["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._connected()
            elif event == zmq.EVENT_DISCONNECTED:
                self._disconnected()
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._reopen_due, self._was_connected = math.inf, False
            else:
                self._n_handshakes += 1

    def _connected(self) -> None:
        self.n_connections += 1
        self._n_senders += 1
        self._n_handshakes = max(self._n_handshakes - 1, 0)
        self._was_connected = True
        # A socket that binds has a queue for each sender; one that connects keeps its only queue.
        if self._table.bind and self._idle and self._n_senders == 1:
            self._queue_is_new = True
        self._events.count("connects", f"a sender is on {self.address}")

    def _disconnected(self) -> None:
        # ZeroMQ does not always report a handshake that failed, as with a socket of the wrong type.
        if self._n_handshakes:
            self._n_handshakes -= 1
            pattern = self._table.pattern
            needs = f'the pattern "{pattern}" needs a {"PUB" if pattern == "pubsub" else "PUSH"} socket there'
            message = f"no handshake on {self.address}; {needs}, and any keys must match"
            self._events.count("handshake_failures", message)
        elif self._n_senders:
            self._n_senders -= 1
            most = self._table.max_message_bytes
            why = f", or was cut off for a frame of over {most} bytes" if self._table.bind else ""
            self._events.count("disconnects", f"the sender on {self.address} has gone{why}")
        # After a lost connection ZeroMQ announces a retry at once. After a protocol error it never does.
        if self._table.connect:
            self._reopen_due = time.monotonic() + _RETRY_GRACE_S

    def _reopen(self) -> None:
        if self._was_connected:
            self._events.count(
                "oversized_frames",
                f"{self.address} sent a frame of over {self._table.max_message_bytes} bytes, or one that is "
                "not ZeroMQ's; connecting again",
            )
        self.close()
        self._open()
