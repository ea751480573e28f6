"""Controlling a running daemon from Python."""

import json
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq

from rtbf.config.base import suggestion
from rtbf.config.load import parse_table
from rtbf.config.sockets import SocketConfig
from rtbf.daemon.control.discovery import has_local_sockets, running_daemons
from rtbf.errors import RunError
from rtbf.events import Events
from rtbf.transport.endpoint import HANDSHAKE_FAILED, Endpoint

if TYPE_CHECKING:
    from rtbf.types import ComplexArray

_VERSION = 1


class ControlError(RunError):
    """The daemon refused a command, or did not answer."""

    def __init__(self, message: str, *, refused: bool = False) -> None:
        super().__init__(message)
        self.refused = refused
        """True if the daemon said no, in which case nothing has changed."""


class Client:
    """Talks to one daemon. It holds no connection between calls, so any thread may use it at any time.

    A method that changes something returns the index of the first output sample that the change affects.
    All of them raise `ControlError`.

    Parameters
    ----------
    daemon
        The control socket's address, or the name of a local daemon, which is that of its configuration
        file without ".toml". It may be left out if only one runs.
    timeout_s
        How long to wait for each answer. A daemon that is given by address may still be starting.
    key_file, server_key
        For CURVE: this client's key pair and the daemon's public key.
    """

    def __init__(
        self,
        daemon: str | None = None,
        *,
        timeout_s: float = 10.0,
        key_file: str | os.PathLike[str] | None = None,
        server_key: str | None = None,
    ) -> None:
        if not 0 < timeout_s <= 1e6:
            raise ValueError(f"timeout_s must be above 0 and at most 1e6, got {timeout_s}")
        if not (has_local_sockets() or (daemon or "").startswith("tcp://")):
            raise ControlError(
                "finding a local daemon needs Linux or macOS; from Windows, give the tcp:// address "
                "that is the daemon's control.bind"
            )
        self.address = daemon if daemon and "://" in daemon else _find(daemon)
        table = {"connect": self.address, "key_file": key_file and Path(key_file), "server_key": server_key}
        self._table, self._timeout_s = parse_table(SocketConfig, table), timeout_s

    def status(self) -> dict[str, Any]:
        """Return the state of the feed, the beams, the sources and the channels, and every counter."""
        return dict(self._request("status")["status"])

    def sources(self) -> list[dict[str, Any]]:
        """Return what is out there now: each with id, azimuth_deg, elevation_deg, level_db, active, beam."""
        return list(self.status().get("sources", []))

    def steer(
        self,
        azimuth_deg: float | None = None,
        elevation_deg: float | None = None,
        range_m: float | None = None,
        *,
        beam: str | None = None,
        target: str | None = None,
    ) -> int:
        """Point a beam elsewhere. What is left out stays as it is; `beam` is needed if there are several.

        A `target` such as "active", in place of a direction, lets the beam find its source itself.
        """
        direction = {"azimuth_deg": azimuth_deg, "elevation_deg": elevation_deg, "range_m": range_m}
        return self._change("steer", beam=beam, target=target, **direction)

    def lock(
        self,
        beam: str | None = None,
        timeout_s: float | None = None,
        *,
        source: int | None = None,
        azimuth_deg: float | None = None,
    ) -> int:
        """Hold an active beam until `unlock`, or for `timeout_s` of input, by default 30.

        It holds whoever spoke in the last second, or the `source` of that id, or what is at `azimuth_deg`.
        `beam` is needed if several are active.
        """
        return self._change("lock", beam=beam, timeout_s=timeout_s, source=source, azimuth_deg=azimuth_deg)

    def unlock(self, beam: str | None = None) -> int:
        return self._change("unlock", beam=beam)

    def add_beam(self, name: str, azimuth_deg: float | None = None, **settings: Any) -> int:
        """Add a beam, by default an active one. `settings` are the other keys of a [[beam]] table."""
        if azimuth_deg is not None:
            settings["azimuth_deg"] = azimuth_deg
        if settings.get("covariance_file"):
            settings["covariance_file"] = _absolute(settings["covariance_file"])
        return self._change("add", settings={"name": name, **settings})

    def remove_beam(self, name: str) -> int:
        return self._change("remove", beam=name)

    def freeze(self) -> int:
        """Stop learning, and keep the weights as they are."""
        return self._change("freeze")

    def resume(self) -> int:
        return self._change("resume")

    def reset(self) -> int:
        """Forget what has been learned."""
        return self._change("reset")

    def calibrate(self, path: str | os.PathLike[str]) -> int:
        """Apply a file that `rtbf calibrate` wrote. It is the daemon that reads it."""
        return self._change("calibrate", path=_absolute(path))

    def reload(self) -> int:
        """Read the configuration file again."""
        return self._change("reload")

    def save(self) -> Path:
        """Store the steering, the beams and the locks for `control.restore`, and return the daemon's file."""
        return Path(self._request("save")["path"])

    def record(self, path: str | os.PathLike[str] | None = None) -> int:
        """Start to record the input, by default as [record] says. It is the daemon that writes the file."""
        return self._change("record", path=None if path is None else _absolute(path))

    def stop_recording(self) -> int:
        """Returns once the recording is closed."""
        return self._change("stop_recording")

    def weights(self) -> "dict[str, ComplexArray]":
        """Return each beam's weights, (n_bins, n_sensors), as last applied: a beam is w^H y."""
        import numpy as np

        reply = self._request("weights")
        return dict(zip(reply["beams"], np.array(reply["weights"], float).view(complex)[..., 0], strict=True))

    def _change(self, command: str, **arguments: Any) -> int:
        return int(self._request(command, **arguments)["index"])

    def _request(self, command: str, **arguments: Any) -> dict[str, Any]:
        given = {key: value for key, value in arguments.items() if value is not None}
        request = json.dumps({"v": _VERSION, "command": command} | given, default=_as_json)
        try:
            reply = json.loads(self._exchange(request.encode()))
            if reply["ok"]:
                return dict(reply)
            raise ControlError(reply["error"], refused=True)
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise ControlError(f"{self.address} answered, but not as an rtbf daemon does") from None

    def _exchange(self, request: bytes) -> bytes:
        # A socket for each request means that one which timed out can never be delivered later.
        endpoint = Endpoint(self._table, zmq.REQ, Events(), {zmq.MAXMSGSIZE: -1}, HANDSHAKE_FAILED)
        try:
            poller, deadline = zmq.Poller(), time.monotonic() + self._timeout_s
            poller.register(endpoint.monitor, zmq.POLLIN)
            for wanted in (zmq.POLLOUT, zmq.POLLIN):
                poller.register(endpoint.socket, wanted)
                ready = dict(poller.poll(max(0, round(1000 * (deadline - time.monotonic())))))
                if endpoint.monitor in ready:
                    raise ControlError(f"{self.address} refused the connection; check the keys")
                if not ready:
                    raise ControlError(f"no answer from {self.address} in {self._timeout_s:g} s")
                if wanted == zmq.POLLOUT:
                    endpoint.socket.send(request)
            return endpoint.socket.recv()
        finally:
            endpoint.close()


def _find(name: str | None) -> str:
    running = running_daemons()
    if name in running or (name is None and len(running) == 1):
        return running[name or next(iter(running))]
    if not running:
        raise ControlError("found no running daemon; if it has a control.bind, give that address")
    if name is None:
        raise ControlError(f"several daemons are running; name one of {', '.join(running)}")
    raise ControlError(f"no daemon is called {name!r}; {suggestion(name, running)}")


def _absolute(path: str | os.PathLike[str]) -> str:
    return str(Path(path).expanduser().absolute())


def _as_json(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise ControlError(f"{value!r} cannot be sent in a command", refused=True)
