"""The tables that operate a daemon."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from rtbf.config.base import BrokenRule, ConfigPath, Index, NonNegative, Positive, Table
from rtbf.config.sockets import SocketConfig, is_private


class ControlConfig(SocketConfig):
    """[control]: the socket that `rtbf ctl` talks to. Without `bind` it gets a private ipc path."""

    enabled: bool = True
    state_file: ConfigPath | None = None
    restore: bool = False

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        self.forbid("connect", "server_key", rule="does not apply: the control socket is a server")
        if self.bind and not is_private(self.bind) and not self.client_keys:
            raise BrokenRule("bind", "is open to others, so it needs key_file and client_keys")
        return self


class TelemetryConfig(SocketConfig):
    """[telemetry]: a PUB socket for the weights and the status."""

    weights_interval_s: NonNegative = 0.1
    status_interval_s: Positive = 1.0


class MonitorConfig(Table):
    """[monitor]: the web page, /metrics and /healthz."""

    host: Annotated[str, Field(pattern=r"^[0-9A-Za-z.:-]{1,253}$")] = "127.0.0.1"
    port: Annotated[Index, Field(le=65535)] = 8750
    password_file: ConfigPath | None = None
    allowed_hosts: list[str] = []
    read_only: bool = False
    listen: bool | None = None

    @property
    def may_listen(self) -> bool:
        """A page that is shown to those who may change nothing does not let them hear the room unasked."""
        return not self.read_only if self.listen is None else self.listen

    @property
    def is_private(self) -> bool:
        return is_private(f"tcp://[{self.host}]:0" if ":" in self.host else f"tcp://{self.host}:0")

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if not self.is_private and self.password_file is None:
            raise BrokenRule("host", "is open to others, so it needs password_file")
        return self
