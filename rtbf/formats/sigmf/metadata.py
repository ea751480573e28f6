"""The fields of SigMF 1.2 and its spatial extension that rtbf reads, validated."""

import json
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from rtbf.errors import FormatError, InputError
from rtbf.limits import MAX_CHANNELS
from rtbf.text import decode_text

EXTENSION = {"name": "rtbf", "version": "1.1.0", "optional": True}
"""Ours: the global rtbf:beams, and the keys of `Capture` that start with rtbf."""
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_Natural = Annotated[int, Field(ge=0, lt=1 << 64)]
_Document = TypeVar("_Document", bound=BaseModel)


class _Object(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _null_is_absent(cls, fields: Any) -> Any:
        return {k: v for k, v in fields.items() if v is not None} if isinstance(fields, dict) else fields


class Extension(_Object):
    name: str
    version: str = ""
    optional: bool = True


class Element(_Object):
    point: tuple[float, float, float] | None = None


class Bearing(_Object):
    azimuth: float | None = None
    """Clockwise from +x."""


class Global(_Object):
    datatype: str = Field(alias="core:datatype")
    sample_rate_hz: float | None = Field(None, alias="core:sample_rate", ge=1e-6, le=1e15)
    n_channels: int = Field(1, alias="core:num_channels", ge=1, le=MAX_CHANNELS)
    offset: _Natural = Field(0, alias="core:offset")
    dataset: str | None = Field(None, alias="core:dataset")
    trailing_bytes: _Natural = Field(0, alias="core:trailing_bytes")
    extensions: list[Extension] = Field([], alias="core:extensions")
    first_element: _Natural = Field(0, alias="spatial:channel_index")
    elements: list[Element] = Field([], alias="spatial:element_geometry")

    @field_validator("extensions", mode="before")
    @classmethod
    def _as_since_version_1(cls, extensions: Any) -> Any:
        return [{"name": name} for name in extensions] if isinstance(extensions, dict) else extensions


class Capture(_Object):
    start: _Natural = Field(0, alias="core:sample_start")
    index: _Natural | None = Field(None, alias="core:global_index")
    header_bytes: _Natural = Field(0, alias="core:header_bytes")
    carrier_hz: float | None = Field(None, alias="core:frequency")
    time: str | None = Field(None, alias="core:datetime")
    elements: list[Element] = Field([], alias="spatial:element_geometry")
    emitter: Bearing = Field(Bearing(), alias="spatial:emitter_bearing")
    phase_offset_deg: float = Field(0.0, alias="spatial:phase_offset")
    calibration: Any = Field(None, alias="spatial:calibration")
    stream: str | None = Field(None, alias="rtbf:stream")
    adapt: bool = Field(True, alias="rtbf:adapt")
    gap_cause: str | None = Field(None, alias="rtbf:gap_cause", max_length=64)
    refresh_every: int = Field(1, alias="rtbf:refresh_every", ge=1, le=1 << 20)
    commands: list[dict[str, Any]] = Field([], alias="rtbf:commands")
    state: dict[str, Any] | None = Field(None, alias="rtbf:state")

    @property
    def time_ns(self) -> int | None:
        """None if the time is absent or not ISO 8601: it only labels samples, so they are read anyway."""
        try:
            time = datetime.fromisoformat(self.time or "")
        except ValueError:
            return None
        return (time.replace(tzinfo=time.tzinfo or UTC) - EPOCH) // timedelta(microseconds=1) * 1000


class Annotation(_Object):
    azimuth: float | None = Field(None, alias="spatial:signal_azimuth")
    bearing: Bearing = Field(Bearing(), alias="spatial:signal_bearing")


class Metadata(_Object):
    """A .sigmf-meta file."""

    common: Global = Field(alias="global")
    captures: list[Capture] = []
    annotations: list[Annotation] = []

    @property
    def azimuths_deg(self) -> tuple[float, ...]:
        """The distinct directions of the labelled signals, anticlockwise as ours are."""
        clockwise = [capture.emitter.azimuth for capture in self.captures]
        clockwise += [a.azimuth if a.bearing.azimuth is None else a.bearing.azimuth for a in self.annotations]
        return tuple(dict.fromkeys((180 - a) % 360 - 180 for a in clockwise if a is not None))


class Stream(_Object):
    name: str
    hash: str = ""

    @model_validator(mode="before")
    @classmethod
    def _from_pair(cls, stream: Any) -> Any:
        return dict(zip(("name", "hash"), stream, strict=False)) if isinstance(stream, list) else stream


class Collection(_Object):
    streams: list[Stream] = Field(alias="core:streams", min_length=1, max_length=MAX_CHANNELS)
    extensions: list[Extension] = Field([], alias="core:extensions")
    elements: list[Element] = Field([], alias="spatial:element_geometry")


class CollectionFile(_Object):
    """A .sigmf-collection file."""

    collection: Collection


def parse(document: type[_Document], data: bytes, name: str) -> _Document:
    """Validate the bytes of the file `name`, or raise `FormatError`."""
    try:
        return document.model_validate(json.loads(decode_text(data, name, ascii_suffices=True)))
    except ValidationError as error:
        fault = error.errors()[0]
        raise FormatError(f"{name}: {'.'.join(map(str, fault['loc']))}: {fault['msg']}") from None
    except (InputError, ValueError, RecursionError) as error:
        raise FormatError(f"{name} is not valid JSON: {error}") from None


def check_extensions(extensions: list[Extension], name: str) -> None:
    for extension in extensions:
        if extension.name == "rtbf" and not extension.version.startswith("1."):
            raise FormatError(f"{name} was written by a later rtbf (format {extension.version}); upgrade")
        if not extension.optional and extension.name not in ("rtbf", "spatial"):
            raise FormatError(f"{name} cannot be read without the SigMF extension {extension.name!r}")
