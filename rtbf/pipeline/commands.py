"""The commands that change a beam's samples. A recording holds them, so that replay can repeat them."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from rtbf.config.base import Azimuth, ConfigPath, Count, Elevation, Positive, Table, suggestion
from rtbf.config.load import parse_table
from rtbf.config.model import Config
from rtbf.dsp.beamformer import LOCK_S, Beamformer
from rtbf.errors import ConfigError

VERSION = 1
LIVE_TABLES = ("array", "covariance", "beam")
"""Those that can change in mid-stream."""
AIM = ("target", "azimuth_deg", "elevation_deg", "range_m")
Grammar: TypeAlias = Mapping[str, tuple[str, ...]]
"""The arguments of each command. One that ends in "!" is required."""
EDITS: Grammar = {
    "steer": ("beam", *AIM),
    "add": ("settings!",),
    "remove": ("beam!",),
    "calibrate": ("path!",),
    "reload": ("settings!",),
}
SWITCHES: Grammar = {
    "freeze": (),
    "resume": (),
    "reset": (),
    "lock": ("beam", "source", "azimuth_deg", "elevation_deg", "timeout_s"),
    "unlock": ("beam",),
}
_OF_A_DIRECTION = {*AIM, "spread_deg", "uncertainty_deg", "track"}


class Command(Table):
    v: int = VERSION
    command: str
    beam: str | None = None
    target: str | None = None
    azimuth_deg: Azimuth | None = None
    elevation_deg: Elevation | None = None
    range_m: float | None = None
    source: Count | None = None
    timeout_s: Positive | None = None
    settings: dict[str, Any] | None = None
    path: ConfigPath | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude={"v", "command"}, exclude_none=True)


def parse(document: Mapping[str, Any], grammar: Grammar) -> Command:
    try:
        command = parse_table(Command, document)
    except RecursionError:
        raise ConfigError("the command is nested too deeply") from None
    name = command.command
    if command.v != VERSION:
        raise ConfigError(f"v = {command.v}: this daemon speaks version {VERSION}")
    if name not in grammar:
        raise ConfigError(f"command = {name[:80]!r}: is unknown; {suggestion(name[:80], grammar)}")
    allowed = {key.rstrip("!") for key in grammar[name]}
    for key in command.given(*Command.model_fields.keys() - {"v", "command", *allowed}):
        raise ConfigError(f"{key}: does not apply to {name}")
    for key in grammar[name]:
        if key.endswith("!") and not command.given(key[:-1]):
            raise ConfigError(f"{key[:-1]}: is required for {name}")
    return command


def find_beam(config: Config, name: str | None) -> int:
    names = [beam.name for beam in config.beam]
    if name is None and len(names) > 1:
        raise ConfigError(f"beam: is required when there are several; choose from {', '.join(names)}")
    if name is not None and name not in names:
        raise ConfigError(f"beam = {name[:80]!r}: there is no such beam; {suggestion(name[:80], names)}")
    return 0 if name is None else names.index(name)


def live_tables(config: Config) -> dict[str, Any]:
    """Return the tables that commands edit, as plain values. Every beam has its name."""
    tables = {name: table for name, table in config.to_dict().items() if name in LIVE_TABLES}
    beams = zip(config.beam, tables.get("beam", []), strict=True)
    return tables | {"beam": [{"name": beam.name} | table for beam, table in beams]}


def with_tables(config: Config, tables: Mapping[str, Any]) -> Config:
    parsed = parse_table(Config, {**tables, "signal": config.to_dict()["signal"]})
    return config.model_copy(update={name: getattr(parsed, name) for name in LIVE_TABLES}).with_a_beam()


def aimed(beam: Mapping[str, Any], aim: Mapping[str, Any]) -> dict[str, Any]:
    """Return a [[beam]] table with the keys of `aim`. One that is to find its source loses its direction."""
    if aim.get("target", "direction") != "direction":
        beam = {key: value for key, value in beam.items() if key not in _OF_A_DIRECTION}
    return {**beam, **({"target": "direction"} if "azimuth_deg" in aim else {}), **aim}


def edited(config: Config, command: Command) -> Config:
    """Return `config` as one of `EDITS` leaves it."""
    tables = live_tables(config)
    beams = tables["beam"]
    match command.command:
        case "steer":
            if not (aim := {key: getattr(command, key) for key in command.given(*AIM)}):
                raise ConfigError("steer needs azimuth_deg, elevation_deg, range_m or target")
            i = find_beam(config, command.beam)
            beams[i] = aimed(beams[i], aim)
        case "add":
            beams.append(command.settings)
        case "remove":
            del beams[find_beam(config, command.beam)]
            if not beams:
                raise ConfigError(f"beam = {command.beam!r}: the last beam cannot be removed")
        case "calibrate":
            tables["array"]["calibration"] = command.path
        case _:
            tables = command.settings or {}
    return with_tables(config, tables)


def by_place(command: Command, beamformer: Beamformer) -> Command:
    """Put a source's direction in place of its id, which means nothing to another run."""
    if command.source is None:
        return command
    for key in command.given("azimuth_deg", "elevation_deg"):
        raise ConfigError(f"{key}: cannot be combined with source")
    sources = {source["id"]: source for source in beamformer.status()["sources"]}
    if command.source not in sources:
        there = ", ".join(map(str, sources)) or "none"
        raise ConfigError(f"source = {command.source}: there is no such source; there are {there}")
    place = {key: sources[command.source][key] for key in ("azimuth_deg", "elevation_deg")}
    if place["azimuth_deg"] is None:
        raise ConfigError("source: needs a geometry; without one, lock while the beam has that source")
    return command.model_copy(update=place | {"source": None})


def switch(beamformer: Beamformer, command: Command) -> None:
    """Carry out one of `SWITCHES`."""
    match command.command:
        case "lock":
            if command.azimuth_deg is None and command.elevation_deg is not None:
                raise ConfigError("elevation_deg: needs azimuth_deg")
            if command.azimuth_deg is not None and not beamformer.config.array.is_located:
                raise ConfigError("azimuth_deg: needs a geometry, but [array] gives only n_sensors")
            place = (
                None if command.azimuth_deg is None else (command.azimuth_deg, command.elevation_deg or 0.0)
            )
            beamformer.lock(command.beam, command.timeout_s or LOCK_S, place)
        case "unlock":
            beamformer.unlock(command.beam)
        case "reset":
            beamformer.reset()
        case name:
            beamformer.frozen = name == "freeze"
