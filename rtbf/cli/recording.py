"""Opening the recordings that a command is given, together with the configuration that fits them."""

import argparse
import copy
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from rtbf.array.geometry import ANY_CARRIER_HZ, build_array
from rtbf.array.model import Array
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
from rtbf.sources.file import FileSource, group_recordings

_LOG = logging.getLogger("rtbf")
_FORMAT_KEYS = {
    "datatype": "datatype",
    "input_channels": "n_channels",
    "header_bytes": "header_bytes",
    "channels_first": "channels_first",
    "variable": "variable",
}


def add_recording_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for files that do not describe themselves").add_argument
    add("--datatype", metavar="TYPE", help="of a raw file's samples: cf32_le, ci16_le, cu8, ri16_le, ...")
    add("--input-channels", type=int, metavar="N", help="in each raw file; by default, the array's")
    add("--header-bytes", type=int, metavar="N", help="to skip at the start of a raw file")
    add("--channels-first", action=argparse.BooleanOptionalAction, help="each row is a channel")
    add("--variable", metavar="NAME", help="the matrix of samples in a .mat file")


def find_recordings(paths: Sequence[Path], arguments: argparse.Namespace) -> list[list[Path]]:
    """Return the files of each recording among the command line's files and folders."""
    config = _stated_config(arguments)
    n_channels, kind = _expected(config, arguments)
    return group_recordings(paths, n_channels, _source_config(paths, arguments, config), kind)


def open_recording(
    paths: Sequence[Path], arguments: argparse.Namespace, events: Events
) -> tuple[Config, FileSource]:
    """Open one recording, and complete the configuration with what the recording states."""
    config = _stated_config(arguments)
    n_channels, kind = _expected(config, arguments)
    source = FileSource(_source_config(paths, arguments, config), n_channels, events, kind)
    origin, name = source.paths[0], describe_files(source.files)
    if config is None and is_sigmf(origin) and read_sigmf_positions(origin) is not None:
        arguments = copy.copy(arguments)
        arguments.array = str(origin)
    config = with_stream(config_from_arguments(arguments, source.info.kind), source.info, name)
    _array(config).check_channels(source.recording.n_channels, name)
    source.assume_rate(config.signal.sample_rate_hz)
    if not config.beam and (azimuths_deg := source.recording.azimuths_deg[:MAX_BEAMS]):
        _LOG.info("%s labels signals at %s degrees", origin, ", ".join(f"{a:g}" for a in azimuths_deg))
        beams = [
            BeamConfig(name=f"beam{i}" if i else "main", target="direction", azimuth_deg=a)
            for i, a in enumerate(azimuths_deg)
        ]
        config = config.model_copy(update={"beam": beams})
    return config, source


def _stated_config(arguments: argparse.Namespace) -> Config | None:
    return None if arguments.config is None and arguments.array is None else config_from_arguments(arguments)


def _expected(
    config: Config | None, arguments: argparse.Namespace
) -> tuple[int | None, Literal["iq", "audio"] | None]:
    """Return the channel count and kind that the user has asked for, if any."""
    if config is None:
        return None, None
    kind = config.signal.kind if arguments.config or config.signal.kind == "iq" else None
    return _array(config).n_channels, kind


def _array(config: Config) -> Array:
    """Build the array for its channel map alone, before the recording has given the kind and carrier."""
    signal = SignalConfig(kind="iq", carrier_hz=ANY_CARRIER_HZ)
    return build_array(config.array.model_copy(update={"calibration": None, "speed_m_s": None}), signal)


def _source_config(
    paths: Sequence[Path], arguments: argparse.Namespace, config: Config | None
) -> FileSourceConfig:
    table = {}
    if config is not None and isinstance(config.source, FileSourceConfig):
        table = config.source.model_dump(include=set(_FORMAT_KEYS.values()), exclude_unset=True)
    flags = {key: getattr(arguments, flag, None) for flag, key in _FORMAT_KEYS.items()}
    table |= {key: value for key, value in flags.items() if value is not None}
    realtime = bool(getattr(arguments, "realtime", False))
    return parse_table(FileSourceConfig, table | {"kind": "file", "path": list(paths), "realtime": realtime})
