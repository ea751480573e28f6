"""The control socket: one JSON object in, one JSON object out."""

import json
import threading
from contextlib import ExitStack
from typing import Any

import zmq

from rtbf.config.daemon import ControlConfig
from rtbf.daemon.control.commands import refusal
from rtbf.daemon.control.desk import Controls
from rtbf.daemon.control.discovery import claim_address
from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.native import parse_json_object
from rtbf.transport.endpoint import Endpoint

_POLL_MS = 50
_QUEUE_MESSAGES = 16
_LINGER_S = 0.1


class ControlSocket:
    """Bound from construction, and answers from a thread of its own between `start` and `close`."""

    def __init__(self, table: ControlConfig, name: str, controls: Controls, events: Events) -> None:
        self._controls, self._events = controls, events
        options = {zmq.RCVHWM: _QUEUE_MESSAGES, zmq.SNDHWM: _QUEUE_MESSAGES}
        with ExitStack() as stack:
            if table.bind is None:
                table = table.model_copy(update={"bind": stack.enter_context(claim_address(name))})
            self._endpoint = Endpoint(table, zmq.REP, events, options)
        self.address = self._endpoint.address
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="rtbf-control", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        self._endpoint.close(_LINGER_S)

    def _serve(self) -> None:
        socket = self._endpoint.socket
        while not self._closing.is_set():
            if not socket.poll(_POLL_MS):
                continue
            try:
                frames = socket.recv_multipart(zmq.DONTWAIT)
            except zmq.Again:  # REP discards a message that has no envelope.
                continue
            socket.send(json.dumps(self._answer(frames)).encode())

    def _answer(self, frames: list[bytes]) -> dict[str, Any]:
        try:
            if len(frames) != 1:
                raise FormatError(f"a command must be one frame, not {len(frames)}")
            return self._controls.request(parse_json_object(frames[0], "the command"))
        except FormatError as error:
            self._events.count("refused_commands", f"refused a command: {error}")
            return refusal(str(error))
