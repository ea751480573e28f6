"""A whole configuration, and the rules that span its tables."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from rtbf import limits
from rtbf.config.base import BrokenRule, Table
from rtbf.config.beamformer import ArrayConfig, BeamConfig, CovarianceConfig, DownconvertConfig, SignalConfig
from rtbf.config.daemon import ControlConfig, MonitorConfig, TelemetryConfig
from rtbf.config.devices import (
    FileSinkConfig,
    FileSourceConfig,
    RecordConfig,
    SoundcardSinkConfig,
    SoundcardSourceConfig,
    VirtualMicrophoneConfig,
)
from rtbf.config.kraken import KrakenSourceConfig
from rtbf.config.rooms import DereverberationConfig, EchoConfig
from rtbf.config.simulation import SimulatorSourceConfig
from rtbf.config.sockets import ZmqSinkConfig, ZmqSourceConfig

SourceConfig = Annotated[
    ZmqSourceConfig | SimulatorSourceConfig | FileSourceConfig | SoundcardSourceConfig | KrakenSourceConfig,
    Field(discriminator="kind"),
]
SinkConfig = Annotated[
    ZmqSinkConfig | FileSinkConfig | SoundcardSinkConfig | VirtualMicrophoneConfig,
    Field(discriminator="kind"),
]


class Config(Table):
    version: Literal[1] = 1
    signal: SignalConfig
    array: ArrayConfig
    covariance: CovarianceConfig = CovarianceConfig()
    downconvert: DownconvertConfig | None = None
    dereverberation: DereverberationConfig | None = None
    echo: EchoConfig | None = None
    beam: Annotated[list[BeamConfig], Field(max_length=limits.MAX_BEAMS)] = []
    source: SourceConfig | None = None
    sink: list[SinkConfig] = []
    record: RecordConfig | None = None
    control: ControlConfig | None = None
    telemetry: TelemetryConfig | None = None
    monitor: MonitorConfig | None = None

    @field_validator("beam", mode="before")
    @classmethod
    def _name_the_unnamed(cls, beams: Any) -> Any:
        if not isinstance(beams, list):
            return beams
        return [
            {"name": f"beam{i}" if i else "main"} | beam if isinstance(beam, dict) else beam
            for i, beam in enumerate(beams)
        ]

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        audio = self.signal.kind == "audio"
        if audio:
            self.forbid("downconvert", rule="applies to iq only")
            for key in self.array.given("spacing_wavelengths", "radius_wavelengths"):
                raise BrokenRule(f"array.{key}", "audio has no one wavelength; give the size in metres")
            if not self.array.is_located:
                raise BrokenRule("array", "needs one of layout, positions_m, preset, file")
        else:
            self.forbid("dereverberation", "echo", rule="applies to audio only")
        for i, beam in enumerate(self.beam):
            if audio and beam.target == "below-noise":
                raise BrokenRule(f"beam[{i}].target", "applies to iq only")
            if beam.target == "direction" and not self.array.is_located:
                raise BrokenRule(
                    f"beam[{i}].azimuth_deg", "needs a geometry, but [array] gives only n_sensors"
                )
            if beam.name in (earlier.name for earlier in self.beam[:i]):
                raise BrokenRule(f"beam[{i}].name", "is taken by an earlier beam")
            for key in ("constraint", "null_width_deg", "refresh_s") if audio else ("post_filter",):
                if getattr(beam, key):
                    raise BrokenRule(f"beam[{i}].{key}", f"applies to {'iq' if audio else 'audio'} only")
        for i, sink in enumerate(self.sink):
            if sink.kind == "zmq" and sink.dtype and sink.dtype.startswith("r") != audio:
                raise BrokenRule(
                    f"sink[{i}].dtype", f"must begin with {'r' if audio else 'c'} for {self.signal.kind}"
                )
        return self

    def with_a_beam(self) -> "Config":
        """Return this configuration, with one "active" beam if it names none."""
        return self if self.beam else self.model_copy(update={"beam": [BeamConfig(target="active")]})

    def to_dict(self) -> dict[str, Any]:
        """Return what the user set, with absolute paths, ready to be edited and loaded again."""
        return self.model_dump(mode="json", exclude_unset=True, exclude_none=True)
