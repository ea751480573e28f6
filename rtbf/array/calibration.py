"""The calibration file: how each input channel departs from an ideal one."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Final, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rtbf.config.base import BrokenRule, Index, Positive, Table
from rtbf.config.beamformer import SignalConfig
from rtbf.config.load import parse_table, read_toml
from rtbf.errors import ConfigError
from rtbf.types import ComplexArray, RealArray

VERSION: Final = 1
_CARRIER_TOLERANCE = 0.02


class ChannelResponse(Table):
    """The channel multiplies its signal by ``10^(gain_db / 20) exp(j phase) exp(-j 2 pi f delay)``."""

    channel: Index
    gain_db: Annotated[float, Field(ge=-100, le=100)] = 0.0
    phase_deg: Annotated[float, Field(ge=-360, le=360)] = 0.0
    delay_us: Annotated[float, Field(ge=-1e6, le=1e6)] = 0.0


class Calibration(Table):
    version: Literal[1]
    kind: Literal["iq", "audio"]
    carrier_hz: Positive | None = None
    channels: list[ChannelResponse]

    @model_validator(mode="before")
    @classmethod
    def _known_version(cls, table: Any) -> Any:
        # Comes first, because a later version may have keys that are unknown here.
        if isinstance(version := table.get("version"), int) and version > VERSION:
            raise BrokenRule("version", f"this rtbf reads version {VERSION}; upgrade it, or calibrate again")
        return table

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.kind == "audio":
            self.forbid("carrier_hz", rule="applies to iq only")
        numbers = [entry.channel for entry in self.channels]
        for i, entry in enumerate(self.channels):
            if numbers.index(entry.channel) < i:
                raise BrokenRule(f"channels[{i}].channel", "is listed twice")
            if self.kind == "iq" and entry.delay_us:
                raise BrokenRule(f"channels[{i}].delay_us", "applies to audio only; use phase_deg")
        return self

    def to_toml(self, comments: Sequence[str] = ()) -> str:
        """Return the file's text, headed by `comments`."""
        lines = [f"# {''.join(c if c.isprintable() else '?' for c in comment)}" for comment in comments]
        lines += [f"version = {self.version}", f'kind = "{self.kind}"']
        if self.carrier_hz:
            lines.append(f"carrier_hz = {self.carrier_hz:.12g}")
        lines.append("channels = [")
        for entry in self.channels:
            delay = f", delay_us = {entry.delay_us:z8.2f}" if self.kind == "audio" else ""
            numbers = f"gain_db = {entry.gain_db:z7.3f}, phase_deg = {entry.phase_deg:z7.2f}{delay}"
            lines.append(f"    {{ channel = {entry.channel}, {numbers} }},")
        return "\n".join([*lines, "]", ""])


def read_calibration(
    path: Path, channels: Sequence[int], signal: SignalConfig, *, allow_spare: bool
) -> tuple[ComplexArray, RealArray]:
    """Return the complex gain and the delay in seconds of each of `channels`.

    With `allow_spare`, the file may list other channels too.
    """
    try:
        calibration = _parse(path)
        _check_signal(calibration, signal, path)
    except ConfigError as error:
        raise ConfigError(f"array.calibration: {error}") from None
    listed = {entry.channel: entry for entry in calibration.channels}
    if set(channels) - set(listed) or (len(listed) > len(channels) and not allow_spare):
        raise ConfigError(
            f"array.calibration: {path} is for the channels {sorted(listed)}, but the array is on "
            f"{list(channels)}; calibrate again, or set array.channels"
        )
    entries = [listed[channel] for channel in channels]
    gain_db, phase_deg, delay_us = np.array([[e.gain_db, e.phase_deg, e.delay_us] for e in entries]).T
    return 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg)), 1e-6 * delay_us


def _parse(path: Path) -> Calibration:
    document = read_toml(path)
    try:
        return parse_table(Calibration, document)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def _check_signal(calibration: Calibration, signal: SignalConfig, path: Path) -> None:
    if calibration.kind != signal.kind:
        raise ConfigError(f'{path} is for {calibration.kind}, but signal.kind = "{signal.kind}"')
    theirs, ours = calibration.carrier_hz, signal.carrier_hz
    if theirs and ours and not math.isclose(theirs, ours, rel_tol=_CARRIER_TOLERANCE):
        raise ConfigError(
            f"{path} was measured at {theirs:.10g} Hz, but the carrier is {ours:.10g} Hz; calibrate again, "
            "or remove carrier_hz from that file to use it anyway"
        )
