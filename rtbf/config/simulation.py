"""The simulator's tables: a [source] of kind "simulator" and its [[source.emitter]] list."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rtbf.config.base import (
    Azimuth,
    BrokenRule,
    Count,
    Elevation,
    Index,
    Length,
    NonNegative,
    Positive,
    Table,
)

Decibels = Annotated[float, Field(ge=-200, le=200)]
Seconds = Annotated[Positive, Field(le=1e9)]


class EmitterConfig(Table):
    """One thing that radiates: a target or an interferer, as the beams see fit."""

    name: str | None = None
    azimuth_deg: Azimuth
    elevation_deg: Elevation = 0.0
    range_m: Length | None = None
    snr_db: Decibels = 10.0
    spread_deg: Annotated[float, Field(ge=0, le=360)] = 0.0
    density: Literal["gaussian", "uniform"] = "gaussian"
    echoes_db: Annotated[float, Field(ge=-200, le=20)] | None = None
    echo_delay_s: Annotated[NonNegative, Field(le=10)] = 0.0
    waveform: Literal["noise", "tone", "bpsk", "qpsk", "am", "fm", "chirp"] = "noise"
    frequency_hz: float | None = None
    bandwidth_hz: Annotated[float, Field(ge=1e-3)] | None = None
    speed_deg_s: Annotated[float, Field(ge=-1e6, le=1e6)] = 0.0
    turn_deg: Azimuth | None = None
    start_s: NonNegative = 0.0
    stop_s: Seconds | None = None
    period_s: Seconds | None = None
    duty: Annotated[float, Field(gt=0, le=1)] = 1.0

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.waveform == "tone":
            self.forbid("bandwidth_hz", rule="does not apply to a tone")
        if self.spread_deg and self.waveform in ("tone", "am", "chirp"):
            raise BrokenRule(
                "spread_deg", f"the rays of a {self.waveform} stay coherent; scatter noise, bpsk, qpsk or fm"
            )
        if self.echoes_db is None:
            self.forbid("echo_delay_s", rule="needs echoes_db")
        if self.period_s is None:
            self.forbid("duty", rule="needs period_s")
            if self.waveform == "chirp":
                raise BrokenRule("period_s", "is required for a chirp")
        if self.stop_s is not None and self.stop_s <= self.start_s:
            raise BrokenRule("stop_s", f"must lie after start_s ({self.start_s:g})")
        if self.turn_deg is not None and (self.turn_deg == self.azimuth_deg or not self.speed_deg_s):
            raise BrokenRule("turn_deg", "needs speed_deg_s, and must differ from azimuth_deg")
        return self


class SimulatorSourceConfig(Table):
    kind: Literal["simulator"]
    seed: Index = 0
    duration_s: Seconds | None = None
    realtime: bool = True
    block_samples: Annotated[Count, Field(le=1 << 16)] | None = None
    noise_db: Decibels | None = None
    gain_error_db: Annotated[float, Field(ge=0, le=20)] = 0.0
    phase_error_deg: Annotated[float, Field(ge=0, le=360)] = 0.0
    coupling_db: Annotated[float, Field(ge=-200, le=0)] | None = None
    dc_offset_db: Decibels | None = None
    skew_samples: Annotated[float, Field(ge=0, le=16)] = 0.0
    wideband: bool | None = None
    emitter: Annotated[list[EmitterConfig], Field(max_length=256)] | None = None
