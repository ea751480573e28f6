"""Opening and closing one ZeroMQ socket safely."""

import contextlib
import os
import socket
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import zmq

from rtbf.config.sockets import SocketConfig, ipc_path
from rtbf.errors import ConfigError, RunError
from rtbf.events import Events
from rtbf.limits import MAX_HEADER_BYTES
from rtbf.transport.keys import read_key_file

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

Socket: TypeAlias = "zmq.Socket[bytes]"

HANDSHAKE_FAILED = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
_DEFAULT_OPTIONS = {
    zmq.LINGER: 0,
    zmq.MAXMSGSIZE: MAX_HEADER_BYTES,
    # Keepalive finds a dead link. ZeroMQ's own heartbeats can abort a process whose queue is full.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 10,
    zmq.TCP_KEEPALIVE_INTVL: 5,
    zmq.TCP_KEEPALIVE_CNT: 3,
}


def is_listening(path: Path) -> bool:
    """Whether a living process has bound the ipc socket at `path`."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1.0)
        try:
            probe.connect(str(path))
        except OSError as error:
            # Its backlog is full, or it is another user's.
            return isinstance(error, TimeoutError | BlockingIOError | PermissionError)
        return True


class Endpoint:
    """A socket with a context of its own, so that its list of keys and its closing touch no other.

    One thread at a time may use it.
    """

    def __init__(
        self,
        table: SocketConfig,
        socket_type: int,
        events: Events,
        options: dict[zmq.SocketOption, int] | None = None,
        watch: int = 0,
    ) -> None:
        """Bind or connect as `table` says. The events in the mask `watch` arrive on `monitor`."""
        self.address = table.bind or table.connect or ""
        """With the port that was chosen, if the table left that open."""
        self.monitor: Socket | None = None
        self._table, self._events = table, events
        self._authenticator: ThreadAuthenticator | None = None
        self._file: Path | None = None
        self._context: zmq.Context[Socket] = zmq.Context()
        self.socket = self._context.socket(socket_type)
        try:
            for option, value in (_DEFAULT_OPTIONS | (options or {})).items():
                self.socket.set(option, value)
            self.socket.ipv6 = "[" in self.address
            if watch:
                self.monitor = self.socket.get_monitor_socket(watch)
            self._secure()
            self._attach()
        except BaseException:
            self.close()
            raise

    def close(self, linger_s: float | None = 0.0) -> None:
        """Close, giving queued messages `linger_s` to leave, or with None as long as they take."""
        if self.socket.closed:
            return
        if self.monitor is not None:
            self.socket.disable_monitor()
            self.monitor.close(linger=0)
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.unlink()
        self.socket.close(linger=-1 if linger_s is None else round(1000 * linger_s))
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.term()

    def callback(self, _domain: str, key: bytes) -> bool:
        """Tell the authenticator whether to admit the client with this public key."""
        admitted = key.decode() in (self._table.client_keys or ())
        if not admitted:
            self._events.count("refused_keys", f"{self.address} refused the unknown key {key.decode()}")
        return admitted

    def _secure(self) -> None:
        if self._table.key_file is None:
            return
        self.socket.curve_publickey, self.socket.curve_secretkey = read_key_file(self._table.key_file)
        if self._table.server_key is not None:
            try:
                self.socket.curve_serverkey = self._table.server_key.encode()
            except zmq.ZMQError:
                raise ConfigError(f'server_key = "{self._table.server_key}": is not a CURVE key') from None
            return
        from zmq.auth.thread import ThreadAuthenticator

        # Without an authenticator, CURVE admits anyone who knows the server's public key.
        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback(credentials_provider=self)
        self.socket.curve_server = True

    def _attach(self) -> None:
        try:
            if self._table.bind is None:
                self.socket.connect(self.address)
            elif path := ipc_path(self.address):
                self._bind_file(path)
            else:
                self.socket.bind(self.address.replace("://localhost:", "://127.0.0.1:"))
                self.address = self.socket.get_string(zmq.LAST_ENDPOINT)
        except zmq.ZMQError as error:
            verb = "bind" if self._table.bind else "connect to"
            raise RunError(f"cannot {verb} {self.address}: {os.strerror(error.errno or 0)}") from None

    def _bind_file(self, path: Path) -> None:
        # ZeroMQ would delete whatever is there, be it a recording or another daemon's socket.
        if path.exists() and not path.is_socket():
            raise RunError(f"cannot bind {self.address}: a file that is not a socket is there")
        if is_listening(path):
            raise RunError(f"cannot bind {self.address}: Address already in use")
        self.socket.bind(self.address)
        self._file = path
