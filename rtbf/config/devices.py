"""The tables for files and hardware."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from rtbf import limits
from rtbf.config.base import BrokenRule, ConfigPath, Count, Index, Positive, Table


def as_in_sigmf(datatype: str) -> str:
    match = re.fullmatch(r"([rc][iu]8)|([rc](?:f32|f64|[iu](?:16|24|32)))(_[lb]e)?", datatype.lower())
    if match is None:
        raise ValueError(
            "must be c (complex) or r (real), then f32, f64, i16, i24, i32, u16, u24 or u32 with _le or "
            "_be, or i8 or u8; for example cf32_le, ci16_le, cu8 or ri16_le"
        )
    return match[1] or match[2] + (match[3] or "_le")


def _dash_stays(path: Any, resolve: ValidatorFunctionWrapHandler) -> Any:
    return STANDARD if path in ("-", STANDARD) else resolve(path)


STANDARD = Path("-")
"""Standard input or output."""
FileOrPipe = Annotated[ConfigPath, WrapValidator(_dash_stays)]
Datatype = Annotated[str, AfterValidator(as_in_sigmf)]
ChannelCount = Annotated[Count, Field(le=limits.MAX_CHANNELS)]
Gain = Annotated[float, Field(ge=-200, le=200)]
Name = Annotated[str, Field(min_length=1)]
BEAM_FIELD = "{beam}"
"""Stands for the beam's name in the path of a file sink."""


class FileSourceConfig(Table):
    kind: Literal["file"]
    path: Annotated[list[FileOrPipe], Field(min_length=1)]
    realtime: bool = False
    datatype: Datatype | None = None
    n_channels: ChannelCount | None = None
    header_bytes: Index = 0
    channels_first: bool | None = None
    variable: Name | None = None
    commands: bool = True

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_many(cls, path: Any) -> Any:
        return path if isinstance(path, list) else [path]


class _SoundcardConfig(Table):
    kind: Literal["soundcard"]
    device: Name | None = None
    wait: bool = False
    timeout_s: Annotated[float, Field(ge=0.1, le=3600)] = 2.0


class SoundcardSourceConfig(_SoundcardConfig):
    n_channels: ChannelCount | None = None
    buffer_s: Annotated[float, Field(ge=0.1, le=60)] = 2.0


class SoundcardSinkConfig(_SoundcardConfig):
    beam: Name | None = None
    gain_db: Gain = 0.0
    latency_s: Annotated[float, Field(ge=0.005, le=10)] = 0.08


class VirtualMicrophoneConfig(Table):
    kind: Literal["virtual-microphone"]
    name: Annotated[str, Field(min_length=1, max_length=64)] = "rtbf"
    beam: Name | None = None
    gain_db: Gain = 0.0

    @field_validator("name")
    @classmethod
    def _needs_no_escaping(cls, name: str) -> str:
        if not name.isprintable() or set(name) & set("\"'\\"):
            raise ValueError("must have no quotation mark or backslash")
        return name


class RecordConfig(Table):
    """[record]: keep the daemon's input."""

    path: FileOrPipe
    datatype: Datatype | None = None
    on_error: Literal["stop", "continue"] = "stop"
    rotate_s: Positive | None = None
    rotate_mb: Positive | None = None
    keep_parts: Count | None = None
    keep_mb: Positive | None = None
    keep_days: Positive | None = None

    @model_validator(mode="after")
    def _rotates_to_keep(self) -> Self:
        if not self.given("rotate_s", "rotate_mb"):
            self.forbid("keep_parts", "keep_mb", "keep_days", rule="needs rotate_s or rotate_mb")
        if BEAM_FIELD in str(self.path.parent):
            raise BrokenRule("path", f"may have {BEAM_FIELD} in the file's name only")
        return self


class FileSinkConfig(RecordConfig):
    kind: Literal["file"]
