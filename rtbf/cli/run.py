"""Run the daemon until SIGINT or SIGTERM, or until its source ends. SIGHUP reloads CONFIG.

Without a source, a microphone preset reads the sound card, a KrakenSDR preset reads Heimdall, and any
other array subscribes to tcp://127.0.0.1:5555. Without a sink, beams go out on tcp://127.0.0.1:5556.
"""

import argparse
import logging
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

from rtbf.array.presets import PRESETS
from rtbf.cli.options import add_config_arguments, config_from_arguments
from rtbf.cli.output import add_datatype_argument
from rtbf.cli.recording import add_recording_arguments, format_flags, open_recording
from rtbf.config.load import parse_table
from rtbf.config.model import Config
from rtbf.daemon.logs import configure_logs
from rtbf.errors import InputError, RunError
from rtbf.events import MuteEvents
from rtbf.formats.raw import DATATYPES
from rtbf.memory import lack_of_memory
from rtbf.sources.file import is_piped

_LOG = logging.getLogger("rtbf")
_DEFAULT = ""
"""The value of a flag that is given without one."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--log", choices=("text", "json"), default="text", help="json is one object a line")
    add = (
        parser.add_argument_group("the source, in place of [source]")
        .add_mutually_exclusive_group()
        .add_argument
    )
    add("--connect", metavar="ADDRESS", help="a ZeroMQ feed")
    add("--device", nargs="?", const=_DEFAULT, metavar="NAME", help="a sound card; see rtbf devices")
    add("--kraken", metavar="HOST[:PORT]", help="a KrakenSDR's Heimdall, v1 or v2; without a port, either")
    add("--input", type=Path, metavar="PATH", help="a recording, a FIFO, or - for standard input")
    sinks = parser.add_argument_group("the sinks, in place of every [[sink]]")
    add = sinks.add_argument
    add("--bind", metavar="ADDRESS", help="publish the beams over ZeroMQ")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write them to a .wav, .flac, .npy, .sigmf-meta or .raw file, or to - for standard output",
    )
    add_datatype_argument(sinks)
    add("--play", nargs="?", const=_DEFAULT, metavar="NAME", help="play the first beam on a sound card")
    add(
        "--virtual-microphone",
        nargs="?",
        const=_DEFAULT,
        metavar="NAME",
        help="offer the first beam to other programs, through PulseAudio or PipeWire",
    )
    add = parser.add_argument_group("also").add_argument
    add("--restore", action="store_true", help="start with what rtbf ctl save stored")
    add("--realtime", action="store_true", help="read a recording at its own pace")
    add("--ignore-commands", action="store_true", help="do not repeat the steering that a recording holds")
    add("--record", type=Path, metavar="FILE", help="keep the input; a .sigmf-meta file replays exactly")
    add(
        "--monitor",
        nargs="?",
        const=-1,
        type=int,
        metavar="PORT",
        help="serve the web page, by default on 8750",
    )
    add_config_arguments(parser, positional=True)
    add_recording_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    configure_logs(arguments.log)
    try:
        config = _load(arguments)
    except InputError as error:
        return _report(error, arguments.log)

    # After the logs, because numba may already have something to say on import.
    from rtbf.daemon.service import Service
    from rtbf.daemon.supervisor import Supervisor

    path = arguments.config
    service = Service(config, path.stem if path else "rtbf", partial(_load, arguments) if path else None)
    outcome = Supervisor(service).run()
    code = 0 if outcome.error is None else _report(outcome.error, arguments.log)
    if not outcome.closed:
        sys.stderr.flush()
        os._exit(code)
    return code


def _report(error: BaseException, style: str) -> int:
    """Say what went wrong, and return the exit code."""
    if message := lack_of_memory(error):
        error = RunError(message)
    if not isinstance(error, InputError | RunError | OSError):
        _LOG.critical("a worker died: %r", error, exc_info=error, extra={"event": "failed"})
    elif style == "json":
        _LOG.error("%s", error, extra={"event": "failed"})
    else:
        print(f"rtbf: {error}", file=sys.stderr)
    return 2 if isinstance(error, InputError) else 1


def _load(arguments: argparse.Namespace) -> Config:
    config = _base(arguments)
    document = config.to_dict()
    document["sink"] = sinks = _sinks(arguments) or document.get("sink", [{"kind": "zmq"}])
    if arguments.output_datatype:
        _set_datatype(sinks, arguments.output_datatype)
    document["source"] = source = _source(arguments, config, document.get("source"))
    if source["kind"] == "file":
        # Sound that is to be heard cannot come faster than it was recorded. A pipe has its writer's pace.
        is_heard = any(sink["kind"] not in ("file", "zmq") for sink in sinks)
        if arguments.realtime or (is_heard and not is_piped(map(Path, source["path"]))):
            source["realtime"] = True
        source |= format_flags(arguments) | ({"commands": False} if arguments.ignore_commands else {})
    elif format_flags(arguments) or arguments.realtime or arguments.ignore_commands:
        raise InputError(
            "--datatype, --realtime and the like apply to a file or a pipe; name it with --input"
        )
    if arguments.restore:
        document["control"] = document.get("control", {}) | {"restore": True}
    if arguments.record:
        document["record"] = document.get("record", {}) | {"path": arguments.record}
    if arguments.monitor is not None:
        port = {"port": arguments.monitor} if arguments.monitor != -1 else {}
        document["monitor"] = document.get("monitor", {}) | port
    return parse_table(Config, document)


def _base(arguments: argparse.Namespace) -> Config:
    """Without a configuration file, the input says whether it is radio or sound."""
    path = arguments.input
    if path and arguments.config is None and not is_piped([path]):
        return open_recording([path], arguments, MuteEvents())[0]
    datatype = arguments.datatype or (path and DATATYPES.get(path.suffix.lower())) or ""
    return config_from_arguments(arguments, "iq" if arguments.kraken or datatype[:1].lower() == "c" else None)


def _set_datatype(sinks: list[dict[str, Any]], datatype: str) -> None:
    files, sockets = ([sink for sink in sinks if sink["kind"] == kind] for kind in ("file", "zmq"))
    if not files and not sockets:
        raise InputError("--output-datatype applies to -o or --bind")
    for sink in files or sockets:
        sink["datatype" if files else "dtype"] = datatype


def _source(arguments: argparse.Namespace, config: Config, table: dict[str, Any] | None) -> dict[str, Any]:
    wanted: dict[str, Any]
    if arguments.connect is not None:
        wanted = {"kind": "zmq", "connect": arguments.connect, "bind": None}
    elif arguments.device is not None:
        wanted = {"kind": "soundcard", "device": arguments.device or None}
    elif arguments.input is not None:
        wanted = {"kind": "file", "path": [arguments.input]}
    elif arguments.kraken is not None:
        host, _, port = arguments.kraken.rpartition(":")
        has_port = host and port.isdecimal()
        place = {"host": host.strip("[]"), "port": int(port)} if has_port else {"host": arguments.kraken}
        wanted = {"kind": "kraken", **place}
    else:
        preset = PRESETS.get((config.array.preset or "").lower())
        return table or {
            "kind": "zmq" if preset is None else "kraken" if preset.kind == "iq" else "soundcard"
        }
    return table | wanted if table and table["kind"] == wanted["kind"] else wanted


def _sinks(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    sinks: list[dict[str, Any]] = []
    if arguments.bind is not None:
        sinks.append({"kind": "zmq", "bind": arguments.bind})
    if arguments.output is not None:
        sinks.append({"kind": "file", "path": arguments.output})
    if arguments.play is not None:
        sinks.append({"kind": "soundcard", "device": arguments.play or None})
    if (name := arguments.virtual_microphone) is not None:
        sinks.append({"kind": "virtual-microphone"} | ({"name": name} if name else {}))
    return sinks
