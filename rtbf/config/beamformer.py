"""The tables that describe the signal path: [signal], [array], [covariance], [[beam]], [downconvert]."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from rtbf import limits
from rtbf.config.base import (
    Azimuth,
    BrokenRule,
    ConfigPath,
    Count,
    Elevation,
    Frequency,
    Index,
    Length,
    NonNegative,
    Positive,
    Table,
)

SensorCount = Annotated[Count, Field(le=limits.MAX_SENSORS)]
Coordinate = Annotated[float, Field(ge=-limits.MAX_LENGTH, le=limits.MAX_LENGTH)]
Point = Annotated[list[Coordinate], Field(min_length=2, max_length=3)]

_SPACING = ("spacing_m", "spacing_wavelengths")
_RADIUS = ("radius_m", "radius_wavelengths")
_GEOMETRIES = ("layout", "positions_m", "preset", "file")
_GRID = ("n_rows", "n_columns")


class SignalConfig(Table):
    kind: Literal["iq", "audio"]
    sample_rate_hz: Frequency | None = None
    carrier_hz: Frequency | None = None
    frame_samples: Annotated[Count, Field(le=limits.MAX_IQ_FRAME_SAMPLES)] | None = None
    hop_samples: Count | None = None
    subbands: Annotated[Count, Field(le=limits.MAX_SUBBANDS)] = 1
    threads: Annotated[Count, Field(le=256)] = 1

    @model_validator(mode="after")
    def _fit_kind(self) -> Self:
        if self.kind == "iq":
            self.forbid("hop_samples", rule="applies to audio only")
            return self
        self.forbid("carrier_hz", "subbands", rule="applies to iq only")
        if self.frame_samples is not None and not 16 <= self.frame_samples <= limits.MAX_AUDIO_FRAME_SAMPLES:
            raise BrokenRule("frame_samples", f"must be 16 to {limits.MAX_AUDIO_FRAME_SAMPLES} for audio")
        return self


class ArrayConfig(Table):
    layout: Literal["ula", "uca", "ura"] | None = None
    n_sensors: SensorCount | None = None
    n_rows: SensorCount | None = None
    n_columns: SensorCount | None = None
    spacing_m: Length | None = None
    spacing_wavelengths: Length | None = None
    radius_m: Length | None = None
    radius_wavelengths: Length | None = None
    positions_m: Annotated[list[Point], Field(min_length=1, max_length=limits.MAX_SENSORS)] | None = None
    preset: str | None = None
    file: ConfigPath | None = None
    units: Literal["m", "cm", "mm"] | None = None
    rotation_deg: Azimuth = 0.0
    channels: list[Annotated[Index, Field(lt=limits.MAX_CHANNELS)]] | None = None
    reference: Index = 0
    speed_m_s: Annotated[Positive, Field(ge=1e-3, le=1e9)] | None = None
    calibration: ConfigPath | None = None
    trusted: list[Index] = []

    @model_validator(mode="after")
    def _one_geometry(self) -> Self:
        if self.is_located or not self.n_sensors:
            self.exactly_one(*_GEOMETRIES)
        if self.layout is None:
            self.forbid(*_RADIUS, *_GRID, "spacing_wavelengths", rule="needs a layout")
            if self.preset is None:
                self.forbid("spacing_m", rule="needs a layout")
        else:
            self._check_layout()
        if not self.given("positions_m", "file", "spacing_m", "radius_m"):
            self.forbid("units", rule="applies to positions_m, file, spacing_m and radius_m only")
        if self.channels is not None and len(set(self.channels)) < len(self.channels):
            raise BrokenRule("channels", "must not name a channel twice")
        return self

    @property
    def is_located(self) -> bool:
        """False where `n_sensors` stands alone, which says that the geometry is unknown."""
        return bool(self.given(*_GEOMETRIES))

    def _check_layout(self) -> None:
        size, other = (_RADIUS, _SPACING) if self.layout == "uca" else (_SPACING, _RADIUS)
        unused = other if self.layout == "ura" else other + _GRID
        self.forbid(*unused, rule=f"does not apply to a {self.layout}")
        self.exactly_one(*size)
        for key in _GRID if self.layout == "ura" else ("n_sensors",):
            if not self.given(key):
                raise BrokenRule(key, f"is required for a {self.layout}")


class CovarianceConfig(Table):
    window: Literal["exponential", "sliding"] = "exponential"
    memory_samples: Annotated[Count, Field(le=1 << 62)] | None = None
    memory_s: Annotated[Positive, Field(le=1e9)] | None = None

    @model_validator(mode="after")
    def _one_memory(self) -> Self:
        self.at_most_one("memory_samples", "memory_s")
        return self


class ConstraintConfig(Table):
    """Keep the pattern `attenuation_db` below the look direction from `from_deg` to `to_deg`."""

    name: str | None = None
    from_deg: Azimuth
    to_deg: Azimuth
    elevation_deg: Elevation | None = None
    attenuation_db: Annotated[float, Field(gt=0, le=120)]

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not 0 <= self.to_deg - self.from_deg <= 360:
            raise BrokenRule("to_deg", f"must lie 0 to 360 degrees above from_deg ({self.from_deg:g})")
        return self

    @property
    def label(self) -> str:
        return self.name or f"{self.attenuation_db:g} dB from {self.from_deg:g} to {self.to_deg:g} degrees"


class BeamConfig(Table):
    name: str = "main"
    target: Literal["direction", "active", "distinct", "below-noise"]
    azimuth_deg: Azimuth = 0.0
    elevation_deg: Elevation = 0.0
    range_m: Length | None = None
    spread_deg: Annotated[float, Field(ge=0, le=360)] = 0.0
    density: Literal["gaussian", "uniform"] = "gaussian"
    covariance_file: ConfigPath | None = None
    uncertainty_deg: Annotated[float, Field(ge=0, le=90)] | None = None
    track: bool = False
    null_width_deg: Annotated[float, Field(ge=0, le=45)] = 0.0
    post_filter: bool = False
    method: Literal["inner-socp", "mvdr", "delay-and-sum", "closed-form"] = "inner-socp"
    tuning: Literal["auto", "paper"] = "auto"
    gamma: NonNegative | None = None
    gamma_relative: NonNegative | None = None
    eta: NonNegative | None = None
    epsilon: NonNegative | None = None
    solver: Literal["native", "cvxpy", "osqp"] | None = None
    steps_per_frame: Annotated[Count, Field(le=1000)] = 1
    certify: bool = True
    constraint: Annotated[list[ConstraintConfig], Field(max_length=32)] = []
    refresh_s: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _default_target(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        return {
            "target": "direction" if table.keys() & {"azimuth_deg", "covariance_file"} else "active"
        } | table

    @field_validator("name")
    @classmethod
    def _usable_as_topic(cls, name: str) -> str:
        # Without a slash, no topic "<name>/" is a prefix of another.
        if not 1 <= len(name) <= 64 or "/" in name or not name.isprintable():
            raise ValueError("must be 1 to 64 printable characters, without a slash")
        return name

    @model_validator(mode="after")
    def _fit_target(self) -> Self:
        if self.target == "direction":
            if not self.given("azimuth_deg", "covariance_file"):
                raise BrokenRule("azimuth_deg", 'is required for target = "direction"')
            return self
        rule = f'needs azimuth_deg, and does not apply to target = "{self.target}"'
        self.forbid(
            "azimuth_deg", "covariance_file", rule=f'cannot be combined with target = "{self.target}"'
        )
        self.forbid(
            "elevation_deg", "range_m", "spread_deg", "uncertainty_deg", "track", "constraint", rule=rule
        )
        if not self.auto:
            raise BrokenRule("tuning" if self.method == "inner-socp" else "method", rule)
        return self

    @model_validator(mode="after")
    def _fit_method(self) -> Self:
        self.at_most_one("gamma", "gamma_relative")
        if self.covariance_file and self.spread_deg:
            raise BrokenRule("spread_deg", "cannot be combined with covariance_file")
        if self.track and (self.covariance_file or self.constraint):
            other = "covariance_file" if self.covariance_file else "pattern constraints"
            raise BrokenRule("track", f"cannot be combined with {other}")
        if self.method != "closed-form":
            self.forbid("epsilon", rule='applies to method = "closed-form" only')
        if self.method == "delay-and-sum":
            self.forbid("gamma", "gamma_relative", rule="has no effect on delay-and-sum")
        if self.method != "inner-socp":
            self.forbid("eta", rule='applies to method = "inner-socp" only')
            if self.constraint or self.backend != "native":
                raise BrokenRule("constraint" if self.constraint else "solver", 'needs method = "inner-socp"')
        elif self.tuning == "auto":
            self.forbid(
                "gamma", "gamma_relative", "eta", rule='needs tuning = "paper"; "auto" chooses its own'
            )
        if self.constraint and self.solver == "native":
            raise BrokenRule("solver", 'cannot meet pattern constraints; use "cvxpy" or "osqp"')
        return self

    def __eq__(self, other: object) -> bool:
        """An elevation that is left out is found, so it is not the same as one of 0."""
        if not isinstance(other, BeamConfig):
            return NotImplemented
        return super().__eq__(other) and self.given("elevation_deg") == other.given("elevation_deg")

    @property
    def backend(self) -> Literal["native", "cvxpy", "osqp"]:
        """The solver that takes the step (19)."""
        return self.solver or ("cvxpy" if self.constraint else "native")

    @property
    def auto(self) -> bool:
        """Whether rtbf chooses what Algorithm 1 is given. The other methods are as in the textbooks."""
        return self.method == "inner-socp" and self.tuning == "auto"


class DownconvertConfig(Table):
    """Select the channel `offset_hz` above the carrier, and keep one sample in `decimation`."""

    offset_hz: float = 0.0
    decimation: Annotated[Count, Field(le=100_000)] = 1
