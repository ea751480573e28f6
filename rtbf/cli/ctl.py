"""Control a running daemon. A change is checked whole and lands between frames; a bad one changes nothing."""

import argparse
import json
import math
import tomllib
from pathlib import Path
from typing import Any

from rtbf.cli.status import source_lines, status_lines, weight_lines
from rtbf.daemon.control.client import Client, ControlError
from rtbf.daemon.control.discovery import running_daemons
from rtbf.errors import InputError
from rtbf.transport.keys import write_key_file

_ACTIONS = {
    "status": "show the feed, the beams, the sources, the channels and the counters",
    "sources": "list what is out there now",
    "lock": "hold an active beam on whoever just spoke",
    "unlock": "let it follow the conversation again",
    "steer": "point a beam elsewhere",
    "add": "add a beam",
    "remove": "remove a beam",
    "freeze": "stop learning, and keep the weights",
    "resume": "learn again",
    "reset": "forget what has been learned",
    "weights": "show the weights, as last applied",
    "calibrate": "apply a file that rtbf calibrate wrote",
    "reload": "read the configuration file again",
    "save": "store the steering, the beams and the locks, for rtbf run --restore",
    "record": "start or stop recording the input",
    "list": "list the daemons that can be reached by name",
    "keygen": "make a CURVE key pair, and print its public key",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _add_shared(parser)
    parser.set_defaults(daemon=None, timeout=10.0, key_file=None, server_key=None, json=False)
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    of = {name: actions.add_parser(name, help=text, allow_abbrev=False) for name, text in _ACTIONS.items()}
    of["steer"].add_argument("azimuth", type=float, nargs="?", metavar="AZIMUTH_DEG")
    of["steer"].add_argument("--elevation", type=float, metavar="DEG")
    of["steer"].add_argument("--range", type=float, metavar="M")
    of["steer"].add_argument("--beam", metavar="NAME", help="needed if there are several")
    of["steer"].add_argument("--target", metavar="KIND", help="such as active, in place of a direction")
    for name in ("lock", "unlock"):
        of[name].add_argument("--beam", metavar="NAME", help="needed if several are active")
    of["lock"].add_argument(
        "--for", type=_seconds, dest="lock_s", metavar="S", help="of input; by default 30"
    )
    on = of["lock"].add_mutually_exclusive_group().add_argument
    on("--source", type=int, metavar="ID", help="on this one of rtbf ctl sources")
    on("--azimuth", type=float, metavar="DEG", help="on whoever is, or will be, there")
    of["record"].add_argument("verb", nargs="?", metavar="start|stop", help="by default start")
    of["record"].add_argument("file", nargs="?", metavar="FILE", help="by default that of [record]")
    for name in ("add", "remove"):
        of[name].add_argument("name", metavar="NAME")
    of["add"].add_argument("azimuth", nargs="?", metavar="AZIMUTH_DEG", help="without it the beam is active")
    of["add"].add_argument("settings", nargs="*", metavar="KEY=VALUE", help="as in [[beam]]")
    for name in ("calibrate", "keygen"):
        of[name].add_argument("file", type=Path, metavar="FILE")
    for name in _ACTIONS.keys() - {"list", "keygen"}:
        _add_shared(of[name])


def _add_shared(parser: argparse.ArgumentParser) -> None:
    """These may stand before or after the action, so they have no default that would undo the other place."""
    add = parser.add_argument_group("reaching the daemon", argument_default=argparse.SUPPRESS).add_argument
    add("-d", "--daemon", metavar="NAME|ADDRESS", help="needed if several run, or with control.bind")
    add("--timeout", type=_seconds, metavar="S", help="to wait for the answer; by default 10")
    add("--key-file", type=Path, metavar="FILE", help="this client's CURVE key pair")
    add("--server-key", metavar="KEY", help="the daemon's public key")
    add("--json", action="store_true", help="print the answer as JSON")


def run(arguments: argparse.Namespace) -> int:
    if arguments.action == "keygen":
        print(write_key_file(arguments.file))
    elif arguments.action == "list":
        for name, address in running_daemons().items():
            print(f"{name:<20} {address}")
    else:
        keys = {"key_file": arguments.key_file, "server_key": arguments.server_key}
        try:
            print(_ask(Client(arguments.daemon, timeout_s=arguments.timeout, **keys), arguments))
        except ControlError as error:
            raise InputError(str(error)) if error.refused else error from None
    return 0


def _ask(client: Client, arguments: argparse.Namespace) -> str:
    match arguments.action:
        case "status":
            status = client.status()
            return json.dumps(status) if arguments.json else "\n".join(status_lines(status))
        case "sources":
            sources = client.sources()
            return json.dumps(sources) if arguments.json else "\n".join(source_lines(sources))
        case "weights":
            weights = client.weights()
            pairs = {name: w[..., None].view(float).tolist() for name, w in weights.items()}
            return json.dumps(pairs) if arguments.json else "\n".join(weight_lines(weights))
        case "save":
            path = client.save()
            return json.dumps({"path": str(path)}) if arguments.json else f"saved to {path}"
        case "steer":
            direction = arguments.azimuth, arguments.elevation, arguments.range
            index = client.steer(*direction, beam=arguments.beam, target=arguments.target)
        case "lock":
            on = {"source": arguments.source, "azimuth_deg": arguments.azimuth}
            index = client.lock(arguments.beam, arguments.lock_s, **on)
        case "unlock":
            index = client.unlock(arguments.beam)
        case "add":
            index = client.add_beam(arguments.name, **_beam_table(arguments.azimuth, arguments.settings))
        case "record":
            index = _record(client, arguments.verb, arguments.file)
        case "remove":
            index = client.remove_beam(arguments.name)
        case "calibrate":
            index = client.calibrate(arguments.file)
        case action:
            index = getattr(client, action)()
    return json.dumps({"index": index}) if arguments.json else f"done, from sample {index} on"


def _record(client: Client, verb: str | None, file: str | None) -> int:
    match verb, file:
        case "stop", None:
            return client.stop_recording()
        case ("start", path) | (path, None):
            return client.record(path)
    raise InputError("say rtbf ctl record [start] [FILE], or rtbf ctl record stop")


def _beam_table(azimuth: str | None, settings: list[str]) -> dict[str, Any]:
    if azimuth is not None and "=" not in azimuth:
        try:
            azimuth = f"azimuth_deg={float(azimuth)}"
        except ValueError:
            raise InputError(f"{azimuth!r} is neither an azimuth in degrees nor like spread_deg=5") from None
    table = dict(pairs := [_setting(text) for text in filter(None, [azimuth, *settings])])
    keys = ["name", *(key for key, _ in pairs)]
    for key in {key for key in keys if keys.count(key) > 1}:
        raise InputError(f"{key} is given twice: rtbf ctl add NAME [AZIMUTH_DEG] [KEY=VALUE ...]")
    return table


def _setting(text: str) -> tuple[str, Any]:
    """A value is read as TOML, or else taken as a string, so that the shell needs no inner quotes."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{text!r} is not like spread_deg=5")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds <= 1e6:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds above 0")
    return seconds
