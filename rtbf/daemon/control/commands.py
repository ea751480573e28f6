"""The commands of the control socket: what each looks like and what it does."""

import logging
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from rtbf.config.base import ConfigPath, Table, suggestion
from rtbf.config.load import parse_table
from rtbf.config.model import Config
from rtbf.dsp.beamformer import Beamformer
from rtbf.dsp.setup import make_setup
from rtbf.errors import ConfigError
from rtbf.pipeline.pipeline import Pipeline, stand_in

VERSION = 1
Action: TypeAlias = Callable[[Pipeline], dict[str, Any]]
"""The quick part of a command, which the loop does between frames. Returns additions to the reply."""

_LOG = logging.getLogger("rtbf")
_ARGUMENTS = {
    "status": (),
    "steer": ("beam", "azimuth_deg", "elevation_deg", "range_m"),
    "add": ("settings",),
    "remove": ("beam",),
    "freeze": (),
    "resume": (),
    "reset": (),
    "weights": ("beam",),
    "calibrate": ("path",),
    "reload": (),
}
_REQUIRED = {"add": "settings", "remove": "beam", "calibrate": "path"}
_LIVE_TABLES = ("array", "covariance", "beam")


class Command(Table):
    v: int = VERSION
    command: str
    beam: str | None = None
    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    range_m: float | None = None
    settings: dict[str, Any] | None = None
    path: ConfigPath | None = None


def refusal(error: str) -> dict[str, Any]:
    return {"v": VERSION, "ok": False, "error": error}


def parse(document: dict[str, Any]) -> Command:
    try:
        command = parse_table(Command, document)
    except RecursionError:
        raise ConfigError("the command is nested too deeply") from None
    name = command.command
    if command.v != VERSION:
        raise ConfigError(f"v = {command.v}: this daemon speaks version {VERSION}")
    if name not in _ARGUMENTS:
        raise ConfigError(f"command = {name[:80]!r}: is unknown; {suggestion(name[:80], _ARGUMENTS)}")
    for key in command.given(*Command.model_fields.keys() - {"v", "command", *_ARGUMENTS[name]}):
        raise ConfigError(f"{key}: does not apply to {name}")
    if name in _REQUIRED and not command.given(_REQUIRED[name]):
        raise ConfigError(f"{_REQUIRED[name]}: is required for {name}")
    return command


def prepare(command: Command, config: Config, load: Callable[[], Config] | None) -> Action:
    """Do all of a command that needs no beamformer, such as reading files, and return the rest."""
    if command.command == "weights":
        columns = range(len(config.beam)) if command.beam is None else [_find(config, command.beam)]
        return lambda pipeline: _weights(pipeline.beamformer, list(columns))
    if command.command in ("freeze", "resume", "reset"):
        return lambda pipeline: _set_adaptation(pipeline.beamformer, command.command)
    changed = _reloaded(config, load) if command.command == "reload" else _edited(config, command)
    # A file that is slow to read, or wrong, shows here and not in the loop.
    make_setup(stand_in(changed))
    # A general solver takes seconds to import and to refuse constraints, which the loop cannot spare.
    if slow := [beam for beam in changed.beam if beam.backend != "native" and beam not in config.beam]:
        Beamformer(stand_in(changed.model_copy(update={"beam": slow})))

    def reconfigure(pipeline: Pipeline) -> dict[str, Any]:
        turned = command.azimuth_deg is not None
        pipeline.reconfigure(changed, config.beam[_find(config, command.beam)].name if turned else None)
        return {}

    return reconfigure


def log(command: Command, index: int) -> None:
    if command.command != "weights":
        given = command.model_dump(mode="json", exclude={"v", "command"}, exclude_none=True)
        what = f"{command.command} {given}" if given else command.command
        _LOG.info("%s at sample %d", what, index, extra={"event": "command"})


def _weights(beamformer: Beamformer, columns: list[int]) -> dict[str, Any]:
    weights = beamformer.weights[columns]
    return {
        "beams": [beamformer.names[i] for i in columns],
        "weights": np.stack([weights.real, weights.imag], -1),
    }


def _set_adaptation(beamformer: Beamformer, name: str) -> dict[str, Any]:
    if name == "reset":
        beamformer.reset()
    else:
        beamformer.frozen = name == "freeze"
    return {}


def _find(config: Config, name: str | None) -> int:
    names = [beam.name for beam in config.beam]
    if name is None and len(names) > 1:
        raise ConfigError(f"beam: is required when there are several; choose from {', '.join(names)}")
    if name is not None and name not in names:
        raise ConfigError(f"beam = {name[:80]!r}: there is no such beam; {suggestion(name[:80], names)}")
    return 0 if name is None else names.index(name)


def _edited(config: Config, command: Command) -> Config:
    document = {name: table for name, table in config.to_dict().items() if name in ("signal", *_LIVE_TABLES)}
    beams = document["beam"]
    if command.command == "steer":
        direction = command.model_dump(include={"azimuth_deg", "elevation_deg", "range_m"}, exclude_none=True)
        if not direction:
            raise ConfigError("steer needs azimuth_deg, elevation_deg or range_m")
        beams[_find(config, command.beam)] |= direction | (
            {"target": "direction"} if "azimuth_deg" in direction else {}
        )
    elif command.command == "add":
        beams.append(command.settings)
    elif command.command == "remove":
        del beams[_find(config, command.beam)]
        if not beams:
            raise ConfigError(f"beam = {command.beam!r}: the last beam cannot be removed")
    else:
        document["array"]["calibration"] = command.path
    edited = parse_table(Config, document)
    return config.model_copy(update={name: getattr(edited, name) for name in _LIVE_TABLES})


def _reloaded(config: Config, load: Callable[[], Config] | None) -> Config:
    if load is None:
        raise ConfigError("this daemon has no configuration file to reload")
    loaded = load()
    before, after = config.model_dump(), loaded.model_dump()
    for name in before:
        if name not in _LIVE_TABLES and before[name] != after[name]:
            raise ConfigError(f"[{name}] cannot change without a restart")
    return loaded
