"""The ZeroMQ source and sink tables, and what every socket's table shares."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Literal, Self, TypeAlias, get_args

from pydantic import AfterValidator, Field, TypeAdapter, ValidationError, ValidationInfo, model_validator

from rtbf import limits
from rtbf.config.base import BrokenRule, ConfigPath, Count, Positive, Table
from rtbf.config.devices import Datatype

FEED_ADDRESS = "tcp://127.0.0.1:5555"
BEAM_ADDRESS = "tcp://127.0.0.1:5556"
TELEMETRY_ADDRESS = "tcp://127.0.0.1:5557"
MAX_IPC_BYTES = 103  # macOS; Linux allows 107.
_TCP = re.compile(r"tcp://(?P<host>\[[0-9A-Fa-f:.]+\]|[\w.*-]+):(?P<port>[0-9]{1,5}|\*)")
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


def ipc_path(address: str) -> Path | None:
    """Return the file behind an ipc address. TCP and abstract (@) addresses have none."""
    scheme, _, path = address.partition("://")
    return Path(path) if scheme == "ipc" and not path.startswith("@") else None


def is_private(address: str) -> bool:
    """Whether `address` is on loopback, or is a file whose permissions guard it."""
    if (tcp := _TCP.fullmatch(address)) is None:
        return ipc_path(address) is not None
    try:
        return ipaddress.ip_address(tcp["host"].strip("[]")).is_loopback
    except ValueError:
        return tcp["host"] == "localhost"


def _address(address: str, info: ValidationInfo) -> str:
    if tcp := _TCP.fullmatch(address):
        if tcp["port"] != "*" and int(tcp["port"]) > 65535:
            raise ValueError("must have a port of at most 65535")
        if info.field_name == "connect" and ("*" in address or int(tcp["port"]) == 0):
            raise ValueError("must name one host and port; only bind takes a wildcard")
        return address
    if not re.fullmatch(r"ipc://[^\0]+", address):
        raise ValueError(f"must look like {FEED_ADDRESS} or ipc:///run/rtbf/feed")
    if path := ipc_path(address):
        folder: Path = (info.context or {}).get("folder", Path())
        address = f"ipc://{(folder / path).absolute()}"
    if len(address.encode()) > len("ipc://") + MAX_IPC_BYTES:
        raise ValueError(f"must come to a path of at most {MAX_IPC_BYTES} bytes, but is {address}")
    return address


def _public_key(key: str) -> str:
    if not _Z85_KEY.fullmatch(key):
        raise ValueError("must be a public key of 40 characters, as `rtbf ctl keygen` prints")
    return key


def _wire_type(name: str) -> str:
    if name.lower() in get_args(SampleType):
        return name.lower()
    try:
        return TypeAdapter(Datatype).validate_python(name)
    except ValidationError:
        names = ", ".join(get_args(SampleType))
        raise ValueError(f"must be one of {names}, or for integer IQ ci16_le, ci8 or cu8") from None


Address = Annotated[str, AfterValidator(_address)]
PublicKey = Annotated[str, AfterValidator(_public_key)]
SampleType: TypeAlias = Literal["complex64", "complex128", "float32", "float64", "int16", "int32"]
_Bytes = Annotated[Count, Field(ge=1 << 12, le=1 << 36)]


class SocketConfig(Table):
    """Where a socket is, and its CURVE keys. The end that lists `client_keys` is the CURVE server."""

    bind: Address | None = None
    connect: Address | None = None
    key_file: ConfigPath | None = None
    client_keys: Annotated[list[PublicKey], Field(min_length=1)] | None = None
    server_key: PublicKey | None = None

    @model_validator(mode="after")
    def _one_role(self) -> Self:
        self.at_most_one("bind", "connect")
        self.at_most_one("client_keys", "server_key")
        if self.key_file is None:
            self.forbid("client_keys", "server_key", rule="needs key_file; `rtbf ctl keygen` makes one")
        elif not self.given("client_keys", "server_key"):
            raise BrokenRule("key_file", "needs client_keys, to admit peers, or server_key, to join one")
        return self


class StreamSocketConfig(SocketConfig):
    kind: Literal["zmq"]
    format: Literal["rtbf", "gnuradio"] = "rtbf"
    pattern: Literal["pubsub", "pushpull"] = "pubsub"
    topic: Annotated[str, Field(max_length=255)] = ""
    pass_tags: bool = False

    @model_validator(mode="after")
    def _fit_format(self) -> Self:
        if self.format == "rtbf":
            self.forbid("pass_tags", "vlen", "n_channels", rule='needs format = "gnuradio"')
        elif self.pattern == "pushpull" and self.topic:
            raise BrokenRule("topic", "does not apply: GNU Radio's PUSH and PULL blocks have no key")
        return self


class ZmqSourceConfig(StreamSocketConfig):
    n_channels: Annotated[Count, Field(le=limits.MAX_CHANNELS)] | None = None
    vlen: Annotated[Count, Field(le=1 << 24)] | None = None
    dtype: Annotated[str, AfterValidator(_wire_type)] | None = None
    max_message_bytes: Annotated[_Bytes, Field(le=limits.MAX_MESSAGE_BYTES)] = limits.MAX_MESSAGE_BYTES
    queue_bytes: _Bytes = 128 << 20
    queue_s: Positive = 2.0
    stall_s: Positive = 2.0

    @model_validator(mode="after")
    def _fit_header(self) -> Self:
        if self.format == "rtbf":
            self.forbid("dtype", rule='needs format = "gnuradio"; in rtbf\'s own, each message states it')
        return self


class ZmqSinkConfig(StreamSocketConfig):
    beams: Annotated[list[str], Field(min_length=1, max_length=limits.MAX_BEAMS)] | None = None
    dtype: Datatype | None = None
    queue_bytes: _Bytes = 128 << 20
