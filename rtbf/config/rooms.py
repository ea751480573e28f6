"""The tables that take a room out of the microphones: [dereverberation] and [echo]."""

from typing import Annotated

from pydantic import Field, field_validator

from rtbf import limits
from rtbf.config.base import Index, Table


class DereverberationConfig(Table):
    enabled: bool = True


class EchoConfig(Table):
    channels: (
        Annotated[
            list[Annotated[Index, Field(lt=limits.MAX_CHANNELS)]],
            Field(min_length=1, max_length=limits.MAX_PLAYBACK_CHANNELS),
        ]
        | None
    ) = None
    """The input channels that carry what the loudspeakers play; by default, the preset's."""

    @field_validator("channels")
    @classmethod
    def _each_once(cls, channels: list[int] | None) -> list[int] | None:
        if channels and len(set(channels)) < len(channels):
            raise ValueError("must not name a channel twice")
        return channels
