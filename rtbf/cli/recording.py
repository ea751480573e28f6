"""Opening the recordings that a command is given, together with the configuration that fits them."""

import argparse
import copy
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rtbf.array.geometry import ANY_CARRIER_HZ, build_array
from rtbf.array.model import Array
from rtbf.array.playback import with_playback
from rtbf.cli.options import config_from_arguments
from rtbf.config.beamformer import BeamConfig, SignalConfig
from rtbf.config.devices import FileSourceConfig
from rtbf.config.load import parse_table, with_stream
from rtbf.config.model import Config
from rtbf.events import Events
from rtbf.formats.names import describe_files
from rtbf.formats.sigmf.reader import read_sigmf_positions
from rtbf.formats.sigmf.store import is_sigmf
from rtbf.limits import MAX_BEAMS
from rtbf.sources.file import FileSource, group_recordings, is_piped, open_file_or_pipe
from rtbf.sources.pipe import PipeSource
from rtbf.stream import StreamInfo

_LOG = logging.getLogger("rtbf")
_FORMAT_KEYS = {
    "datatype": "datatype",
    "input_channels": "n_channels",
    "header_bytes": "header_bytes",
    "channels_first": "channels_first",
    "variable": "variable",
}


def add_recording_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for files and pipes that do not describe themselves").add_argument
    add("--datatype", metavar="TYPE", help="of a raw file's samples: cf32_le, ci16_le, cu8, ri16_le, ...")
    add("--input-channels", type=int, metavar="N", help="in each raw file; by default, the array's")
    add("--header-bytes", type=int, metavar="N", help="to skip at the start of a raw file")
    add("--channels-first", action=argparse.BooleanOptionalAction, help="each row is a channel")
    add("--variable", metavar="NAME", help="the matrix of samples in a .mat or .h5 file")


def find_recordings(paths: Sequence[Path], arguments: argparse.Namespace) -> list[list[Path]]:
    """Return the files of each recording among the command line's files and folders."""
    config = _stated_config(arguments)
    expected = _expected(config, arguments)
    return group_recordings(
        paths, expected.n_channels, _source_config(paths, arguments, config), expected.kind
    )


def open_input(
    paths: Sequence[Path], arguments: argparse.Namespace, events: Events
) -> tuple[Config, FileSource | PipeSource]:
    """As `open_recording`, but the input may be a pipe."""
    if not is_piped(paths):
        return open_recording(paths, arguments, events)
    config = config_from_arguments(arguments)
    source = open_file_or_pipe(_source_config(paths, arguments, config), _expected(config, arguments), events)
    return _completed(arguments, source), source


def open_recording(
    paths: Sequence[Path], arguments: argparse.Namespace, events: Events
) -> tuple[Config, FileSource]:
    """Open one recording, and complete the configuration with what the recording states."""
    config = _stated_config(arguments)
    expected, table = _expected(config, arguments), _source_config(paths, arguments, config)
    source = FileSource(table, expected.n_channels, events, expected.kind, expected.sample_rate_hz)
    origin = source.paths[0]
    if config is None and is_sigmf(origin) and read_sigmf_positions(origin) is not None:
        arguments = copy.copy(arguments)
        arguments.array = str(origin)
    config = _completed(arguments, source)
    if not config.beam and (azimuths_deg := source.recording.azimuths_deg[:MAX_BEAMS]):
        _LOG.info("%s labels signals at %s degrees", origin, ", ".join(f"{a:g}" for a in azimuths_deg))
        beams = [
            BeamConfig(name=f"beam{i}" if i else "main", target="direction", azimuth_deg=a)
            for i, a in enumerate(azimuths_deg)
        ]
        config = config.model_copy(update={"beam": beams})
    return config, source


def _source_config(
    paths: Sequence[Path], arguments: argparse.Namespace, config: Config | None
) -> FileSourceConfig:
    """Return the [source] that reads `paths`, with the format that the configuration and the flags give."""
    table = {}
    if config is not None and isinstance(config.source, FileSourceConfig):
        table = config.source.model_dump(include={*_FORMAT_KEYS.values(), "commands"}, exclude_unset=True)
    table |= format_flags(arguments)
    # Only what beamforms has a use for commands.
    if getattr(arguments, "ignore_commands", True):
        table["commands"] = False
    realtime = bool(getattr(arguments, "realtime", False))
    return parse_table(FileSourceConfig, table | {"kind": "file", "path": list(paths), "realtime": realtime})


def format_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keys of [source] that the flags of `add_recording_arguments` set."""
    flags = {key: getattr(arguments, flag, None) for flag, key in _FORMAT_KEYS.items()}
    return {key: value for key, value in flags.items() if value is not None}


def _completed(arguments: argparse.Namespace, source: FileSource | PipeSource) -> Config:
    name = describe_files(source.files)
    config = with_stream(config_from_arguments(arguments, source.info.kind), source.info, name)
    _array(config).check_channels(source.info.n_channels or 0, name)
    return config


def _stated_config(arguments: argparse.Namespace) -> Config | None:
    return None if arguments.config is None and arguments.array is None else config_from_arguments(arguments)


def _expected(config: Config | None, arguments: argparse.Namespace) -> StreamInfo:
    """Return what the user has said of the input."""
    if config is None:
        return StreamInfo(sample_rate_hz=arguments.sample_rate)
    kind = config.signal.kind if arguments.config or config.signal.kind == "iq" else None
    return StreamInfo(kind, _array(config).n_channels, config.signal.sample_rate_hz)


def _array(config: Config) -> Array:
    """Build the array for its channel map alone, before the recording has given the kind and carrier."""
    signal = SignalConfig(kind="iq", carrier_hz=ANY_CARRIER_HZ)
    table = config.array.model_copy(update={"calibration": None, "speed_m_s": None})
    return with_playback(build_array(table, signal), config)
