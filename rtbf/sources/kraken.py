"""A KrakenSDR, through the TCP data port of its Heimdall v1 firmware."""

import logging
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from rtbf.config.kraken import KrakenSourceConfig
from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.heimdall import HEADER_BYTES, MAGIC, Header, Timeline, check_magic, parse_header
from rtbf.stream import Block, StreamInfo

_LOG = logging.getLogger("rtbf")
_FIRST_RETRY_S, _LAST_RETRY_S = 0.1, 5.0
_CONNECT_S = 1.0
_GOODBYE_S = 0.6
_BLOCK_SAMPLES = 1 << 15


class KrakenSource:
    """Asks for one frame after another, and reconnects with back-off after any fault.

    The server hangs up on a request that comes before the last frame has been read whole.
    """

    lossless = False
    info = StreamInfo("iq")

    def __init__(self, config: KrakenSourceConfig, events: Events) -> None:
        self._config, self._events = config, events
        self._name = f"Heimdall at {config.host}:{config.port}"
        self._timeline = Timeline(events)
        self._socket: socket.socket | None = None
        self._retry_s, self._retry_at_s, self._heard_s = _FIRST_RETRY_S, 0.0, 0.0
        self._blocks: Iterator[Block] = iter(())
        self._expect(None)

    def read(self, timeout_s: float) -> Block | None:
        deadline_s = time.monotonic() + timeout_s
        while True:
            block = next(self._blocks, None)
            try:
                if block is None:
                    self._advance(max(deadline_s - time.monotonic(), 0))
                elif self._socket is not None and not self._is_whole:
                    # A frame outgrows the socket's buffer, so it is taken in while the last is handed out.
                    self._receive(self._socket, 0)
            except FormatError as error:
                self._give_up("kraken_malformed_frames", f"{self._name}: {error}")
            except (OSError, UnicodeError) as error:
                self._lose_connection(getattr(error, "strerror", None) or str(error))
            if block is not None or time.monotonic() >= deadline_s:
                return block or next(self._blocks, None)

    def close(self) -> None:
        # The server does not guard against SIGPIPE, so it is left to finish the frame that was asked for.
        if self._socket is not None:
            deadline_s = time.monotonic() + _GOODBYE_S
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)
                while (left_s := deadline_s - time.monotonic()) > 0:
                    self._socket.settimeout(left_s)
                    if not self._socket.recv(1 << 20):
                        break
        self._disconnect()

    def _disconnect(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    @property
    def _is_whole(self) -> bool:
        return self._header is not None and self._n_received == len(self._buffer)

    def _advance(self, wait_s: float) -> None:
        if self._socket is None:
            self._connect(wait_s)
        elif self._header is not None and self._is_whole:
            self._hand_out(self._header, self._socket)
        else:
            self._receive(self._socket, wait_s)

    def _connect(self, wait_s: float) -> None:
        if (early_s := self._retry_at_s - time.monotonic()) > 0:
            time.sleep(min(early_s, wait_s))
            return
        self._socket = socket.create_connection((self._config.host, self._config.port), _CONNECT_S)
        self._request(self._socket, b"streaming")
        _LOG.info("connected to %s", self._name)

    def _expect(self, header: Header | None) -> None:
        """Make room for the payload of `header`, or without one for the next header."""
        self._header = header
        self._buffer = np.empty(header.payload_bytes if header else HEADER_BYTES, np.uint8)
        self._n_received = 0

    def _receive(self, connection: socket.socket, wait_s: float) -> None:
        connection.settimeout(wait_s)
        try:
            n_bytes = connection.recv_into(self._buffer[self._n_received :].data)
        except (TimeoutError, BlockingIOError):
            if time.monotonic() - self._heard_s < self._config.timeout_s:
                return
            raise TimeoutError(f"nothing came for {self._config.timeout_s:g} s") from None
        if not n_bytes:
            raise ConnectionError("it hung up")
        self._heard_s = time.monotonic()
        self._n_received += n_bytes
        if self._header is None and self._n_received == HEADER_BYTES:
            self._expect(parse_header(self._buffer.tobytes()))
        elif self._header is None and self._n_received >= len(MAGIC):
            check_magic(self._buffer[: len(MAGIC)].tobytes())

    def _hand_out(self, header: Header, connection: socket.socket) -> None:
        if run := self._timeline.place(header, partial(header.chunks, self._buffer)):
            self._blocks = run.blocks(_BLOCK_SAMPLES, float(header.sample_rate_hz) or None)
        self._retry_s = _FIRST_RETRY_S
        self._request(connection, b"IQDownload")

    def _request(self, connection: socket.socket, word: bytes) -> None:
        self._heard_s = time.monotonic()
        self._expect(None)
        connection.sendall(word)

    def _lose_connection(self, reason: str) -> None:
        if self._socket is None:
            hint = "is it running, with out_data_iface_type = eth?"
            self._give_up("kraken_connect_failures", f"cannot reach {self._name}: {reason}; {hint}")
        else:
            self._give_up("kraken_disconnects", f"lost {self._name}: {reason}; reconnecting")

    def _give_up(self, event: str, message: str) -> None:
        self._events.count(event, message)
        self._disconnect()
        self._retry_at_s = time.monotonic() + self._retry_s
        self._retry_s = min(2 * self._retry_s, _LAST_RETRY_S)
