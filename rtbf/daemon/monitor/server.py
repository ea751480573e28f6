"""A small HTTP server in threads of its own. The processing loop never waits for it."""

import contextlib
import io
import json
import logging
import socket
import socketserver
import sys
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any

from rtbf.config.daemon import MonitorConfig
from rtbf.daemon.control.desk import Controls
from rtbf.daemon.monitor.access import Access
from rtbf.daemon.monitor.metrics import ailment, exposition
from rtbf.daemon.monitor.sound import Sound
from rtbf.daemon.monitor.state import PageState
from rtbf.errors import FormatError, RunError
from rtbf.formats.native import parse_json_object

MAX_CONNECTIONS = 32
MAX_REQUEST_BYTES = 32 << 10
_MAX_BODY_BYTES = 4 << 10
_PATIENCE_S = 10.0
_POLL_S = 0.1
_ACTIONS = ("steer", "lock", "unlock", "freeze", "resume", "reset")
_JSON, _TEXT = "application/json", "text/plain; charset=utf-8"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"
_PAGE = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/monitor.css": ("monitor.css", "text/css; charset=utf-8"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
} | {
    f"/{name}.js": (f"{name}.js", "text/javascript; charset=utf-8")
    for name in ("monitor", "panels", "plots", "sound", "text")
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


class Monitor:
    """Serves from construction until `close`."""

    def __init__(self, config: MonitorConfig, daemon: Controls, sound: Sound | None = None) -> None:
        self._server = _Server(config, daemon, sound)
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(config.host, config.host)
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._server.server_address[1]}/"
        self._thread = threading.Thread(
            target=self._server.serve_forever, args=(_POLL_S,), name="rtbf-monitor", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        if self._thread.is_alive():
            self._server.shutdown()
        self._thread.join()
        self._server.server_close()
        self._server.keep_newest(0)


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 2 * MAX_CONNECTIONS

    def __init__(self, config: MonitorConfig, daemon: Controls, sound: Sound | None) -> None:
        self.config, self.controls, self.sound = config, daemon, sound
        self.access = Access(config)
        self.state = PageState(daemon, may_act=not config.read_only, may_listen=sound is not None)
        folder = files(__package__) / "page"
        self.page = {path: ((folder / name).read_bytes(), kind) for path, (name, kind) in _PAGE.items()}
        self._connections: dict[socket.socket, None] = {}
        # A dropped connection's thread may still be waiting for the loop, so threads have their own bound.
        self._threads_left = threading.BoundedSemaphore(2 * MAX_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in config.host else socket.AF_INET
        try:
            super().__init__((config.host, config.port), _Handler)
        except OSError as error:
            where = f"{config.host}, port {config.port}"
            raise RunError(f"cannot serve the monitor on {where}: {error.strerror}") from None

    def keep_newest(self, n_connections: int) -> None:
        """Hang up on the oldest, so that idle clients cannot lock out a health check."""
        connections = list(self._connections)
        for connection in connections[: max(len(connections) - n_connections, 0)]:
            self._connections.pop(connection, None)
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def process_request(self, request: Any, client_address: Any) -> None:
        self.keep_newest(MAX_CONNECTIONS - 1)
        if self._threads_left.acquire(timeout=_POLL_S):
            self._connections[request] = None
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._connections.pop(request, None)
            self._threads_left.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):
            logging.getLogger("rtbf").exception("the monitor failed on a request")


class _Rationed(io.RawIOBase):
    """Reads a connection until the request has had its share of bytes or of time."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection, self._n_left = connection, MAX_REQUEST_BYTES
        self._deadline_s = time.monotonic() + _PATIENCE_S

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        left_s = self._deadline_s - time.monotonic()
        if left_s <= 0 or self._n_left <= 0:
            raise ConnectionAbortedError
        self._connection.settimeout(left_s)
        n_bytes = self._connection.recv_into(buffer, min(len(buffer), self._n_left))
        self._n_left -= n_bytes
        return n_bytes


class _Handler(BaseHTTPRequestHandler):
    """One request a connection."""

    server: _Server
    server_version, sys_version = "rtbf", ""

    def setup(self) -> None:
        super().setup()
        self.rfile.close()
        self.rfile = io.BufferedReader(_Rationed(self.connection))

    def log_message(self, format: str, *args: Any) -> None:
        """The page asks several times a second, which would drown the log."""

    def do_GET(self) -> None:
        server, path = self.server, self.path.partition("?")[0]
        if not self._admit():
            return
        if path in server.page:
            self._reply(HTTPStatus.OK, *server.page[path])
        elif path == "/metrics":
            self._reply(HTTPStatus.OK, exposition(server.controls.status()), _METRICS)
        elif path == "/healthz":
            reason = ailment(server.controls.status())
            self._say(HTTPStatus.SERVICE_UNAVAILABLE if reason else HTTPStatus.OK, reason or "ok")
        elif path == "/page/state":
            self._reply(HTTPStatus.OK, server.state.encoded(), _JSON)
        else:
            self._say(HTTPStatus.NOT_FOUND, "there are /, /metrics and /healthz")

    do_HEAD = do_GET

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not (length.isdecimal() and len(length) < 9 and int(length) <= _MAX_BODY_BYTES):
            self._say(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"needs a Content-Length up to {_MAX_BODY_BYTES}")
            return
        body = self.rfile.read(int(length))
        if not self._admit():
            return
        if self.path not in ("/page/command", "/page/sound"):
            self._say(HTTPStatus.NOT_FOUND, "nothing here takes a POST")
        elif not self.server.access.is_own_page(self.headers.get("Origin", ""), self.headers["Host"]):
            self._say(HTTPStatus.FORBIDDEN, "only the monitor's own page may act; programs use rtbf ctl")
        else:
            try:
                request = parse_json_object(body, "the command")
            except FormatError as error:
                self._say(HTTPStatus.BAD_REQUEST, str(error))
                return
            (self._play if self.path == "/page/sound" else self._act)(request)

    def _play(self, request: dict[str, Any]) -> None:
        """Answer {"of": a beam's name or a channel's number, "from": n} with float32 samples."""
        sound, column, start = self.server.sound, request.get("of"), request.get("from")
        status = self.server.controls.status()
        known = [beam["name"] for beam in status["beams"]] + [c["channel"] for c in status["channels"]]
        if sound is None:
            self._say(HTTPStatus.FORBIDDEN, "listening needs audio, and monitor.listen = true")
        elif not isinstance(column, str | int) or column not in known:
            self._say(HTTPStatus.BAD_REQUEST, "there is no such beam or channel")
        elif not isinstance(start, int | None):
            self._say(HTTPStatus.BAD_REQUEST, "from: must be a whole number")
        else:
            end, samples = (sound.beams if isinstance(column, str) else sound.input).since(start, column)
            self._reply(HTTPStatus.OK, samples.tobytes(), "application/octet-stream", {"Rtbf-Next": str(end)})

    def _act(self, command: dict[str, Any]) -> None:
        if self.server.config.read_only:
            self._say(HTTPStatus.FORBIDDEN, "this monitor is read-only")
            return
        if command.get("command") not in _ACTIONS:
            self._say(HTTPStatus.FORBIDDEN, f"the page may only {', '.join(_ACTIONS)}")
            return
        reply = self.server.controls.request(command)
        self.server.state.expire()
        if reply["ok"]:
            self._reply(HTTPStatus.OK, json.dumps(reply).encode(), _JSON)
        else:
            self._say(HTTPStatus.BAD_REQUEST, reply["error"])

    def _admit(self) -> bool:
        if not self.server.access.knows_host(self.headers.get("Host", "")):
            self._say(HTTPStatus.FORBIDDEN, "unknown Host; add its name to monitor.allowed_hosts")
        elif not self.server.access.admits(self.headers.get("Authorization", "")):
            self._say(HTTPStatus.UNAUTHORIZED, "needs the password in monitor.password_file")
        else:
            return True
        return False

    def _say(self, status: HTTPStatus, text: str) -> None:
        self._reply(status, f"{text}\n".encode(errors="replace"), _TEXT)

    def _reply(self, status: HTTPStatus, body: bytes, kind: str, more: dict[str, str] | None = None) -> None:
        self.connection.settimeout(_PATIENCE_S)
        self.send_response(status)
        content = {"Content-Type": kind, "Content-Length": str(len(body))}
        for name, value in (_HEADERS | content | (more or {})).items():
            self.send_header(name, value)
        if status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", 'Basic realm="rtbf", charset="UTF-8"')
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
