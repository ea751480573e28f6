"""A KrakenSDR, through the TCP data port of its Heimdall software, v1 or v2."""

import logging
import select
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from rtbf.config.kraken import KrakenSourceConfig
from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats import heimdall, heimdall_v2
from rtbf.stream import Block, StreamInfo

_LOG = logging.getLogger("rtbf")
_V2_PORT = 8091
_FIRST_RETRY_S, _LAST_RETRY_S = 0.1, 5.0
_CONNECT_S = 1.0
_PUSH_S = 0.05
_GOODBYE_S = 0.6
_BLOCK_SAMPLES = 1 << 15

Header = heimdall.Header | heimdall_v2.Header


class KrakenSource:
    """Takes one frame after another, and reconnects with back-off after any fault.

    Heimdall v2 pushes its frames. v1 must be asked for each, and hangs up on a request that comes
    before the last frame has been read whole.
    """

    lossless = False
    info = StreamInfo("iq")

    def __init__(
        self, config: KrakenSourceConfig, events: Events, sample_rate_hz: float | None = None
    ) -> None:
        """`sample_rate_hz` is for Heimdall v2, which states none."""
        self.refusal: str | None = None
        """Why the latest frame was of no use, if it was not."""
        self.refused_at = 0.0
        self._config, self._events = config, events
        self._ports = [config.port] if config.given("port") else [config.port, _V2_PORT]
        self._timeline = heimdall.Timeline(events)
        self._timeline_v2 = heimdall_v2.Timeline(events, sample_rate_hz or heimdall_v2.SAMPLE_RATE_HZ)
        self._socket: socket.socket | None = None
        self._retry_s, self._retry_at_s, self._heard_s = _FIRST_RETRY_S, 0.0, 0.0
        self._blocks: Iterator[Block] = iter(())
        self._n_stale, self._is_pushed = 0, False
        self._expect(None)

    @property
    def address(self) -> str:
        return f"kraken://{self._config.host}:{self._ports[0]}"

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
                self._give_up("kraken_malformed_frames", f"{self.address}: {error}")
                self._refuse(str(error))
            except (OSError, UnicodeError) as error:
                self._lose_connection(getattr(error, "strerror", None) or str(error))
            if block is not None or time.monotonic() >= deadline_s:
                return block or next(self._blocks, None)

    def close(self) -> None:
        # v1 does not guard against SIGPIPE, so it is left to finish the frame that was asked for.
        if self._socket is not None and not self._is_pushed:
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
        self._socket = self._dial()
        self._n_stale, self._heard_s = heimdall.STALE_FRAMES, time.monotonic()
        self._timeline_v2.reconnected()
        self._expect(None)
        # v2 never reads, so the request does it no harm if its first packet is late.
        self._is_pushed = bool(select.select([self._socket], [], [], _PUSH_S)[0])
        if not self._is_pushed:
            self._socket.sendall(b"streaming")
        _LOG.info("connected to %s", self.address)

    def _dial(self) -> socket.socket:
        if len(self._ports) > 1:
            with suppress(OSError):
                return socket.create_connection((self._config.host, self._ports[0]), _CONNECT_S)
            self._ports.reverse()
        return socket.create_connection((self._config.host, self._ports[0]), _CONNECT_S)

    def _expect(self, header: Header | None) -> None:
        """Make room for the payload of `header`, or without one for the start of the next header."""
        self._header = header
        self._buffer = np.empty(header.payload_bytes if header else heimdall_v2.HEADER_BYTES, np.uint8)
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
        if self._header is None and self._n_received >= len(heimdall.MAGIC):
            self._parse(self._buffer[: self._n_received].tobytes())

    def _parse(self, start: bytes) -> None:
        self._is_pushed = start.startswith(heimdall_v2.MAGIC)
        if self._is_pushed:
            if len(start) == heimdall_v2.HEADER_BYTES:
                self._expect(heimdall_v2.parse_header(start))
        elif len(start) == heimdall.HEADER_BYTES:
            self._expect(heimdall.parse_header(start))
        else:
            heimdall.check_magic(start)
            self._buffer = np.resize(self._buffer, heimdall.HEADER_BYTES)

    def _hand_out(self, header: Header, connection: socket.socket) -> None:
        run, refusal = None, None
        if isinstance(header, heimdall_v2.Header):
            run = self._timeline_v2.place(header, self._buffer, self._heard_s)
            rate_hz, refusal = self._timeline_v2.sample_rate_hz, self._timeline_v2.refusal
        elif self._n_stale:
            self._n_stale -= 1
            self._timeline.pass_over(header)
            self._events.count("kraken_stale_frames")
        else:
            run = self._timeline.place(header, partial(header.chunks, self._buffer))
            rate_hz = float(header.sample_rate_hz)
        if run is not None:
            self._blocks = run.blocks(_BLOCK_SAMPLES, rate_hz or None)
        if not self._n_stale or self._is_pushed:
            self._retry_s = _FIRST_RETRY_S
        self._refuse(refusal)
        self._expect(None)
        self._heard_s = time.monotonic()
        if not self._is_pushed:
            connection.sendall(b"IQDownload")

    def _refuse(self, reason: str | None) -> None:
        self.refusal, self.refused_at = reason, time.monotonic()

    def _lose_connection(self, reason: str) -> None:
        if self._socket is None:
            place = f"{self._config.host}:{' or '.join(map(str, sorted(self._ports)))}"
            hint = "is it running, and if it is v1, with out_data_iface_type = eth?"
            self._give_up("kraken_connect_failures", f"cannot reach Heimdall at {place}: {reason}; {hint}")
        else:
            self._give_up("kraken_disconnects", f"lost {self.address}: {reason}; reconnecting")

    def _give_up(self, event: str, message: str) -> None:
        self._events.count(event, message)
        self._disconnect()
        self._retry_at_s = time.monotonic() + self._retry_s
        self._retry_s = min(2 * self._retry_s, _LAST_RETRY_S)
