"""Control a running daemon. A change is checked whole and lands between frames; a bad one changes nothing."""

import argparse
import json
import math
import tomllib
from pathlib import Path
from typing import Any

from rtbf.daemon.control.client import Client, ControlError
from rtbf.daemon.control.discovery import running_daemons
from rtbf.errors import InputError
from rtbf.transport.keys import write_key_file

_ACTIONS = {
    "status": "show the feed, the beams, the channels and the counters",
    "steer": "point a beam elsewhere",
    "add": "add a beam",
    "remove": "remove a beam",
    "freeze": "stop learning, and keep the weights",
    "resume": "learn again",
    "reset": "forget what has been learned",
    "weights": "show the weights, as last applied",
    "calibrate": "apply a file that rtbf calibrate wrote",
    "reload": "read the configuration file again",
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
    for name in ("add", "remove"):
        of[name].add_argument("name", metavar="NAME")
    of["add"].add_argument("azimuth", type=float, metavar="AZIMUTH_DEG")
    of["add"].add_argument("settings", nargs="*", type=_setting, metavar="KEY=VALUE", help="as in [[beam]]")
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
            return json.dumps(status) if arguments.json else "\n".join(_status_lines(status))
        case "weights":
            return _weights_text(client.weights(), arguments.json)
        case "steer":
            index = client.steer(arguments.azimuth, arguments.elevation, arguments.range, beam=arguments.beam)
        case "add":
            settings = dict(arguments.settings)
            for key in settings.keys() & {"name", "azimuth_deg"}:
                raise InputError(f"{key} is given by position: rtbf ctl add NAME AZIMUTH_DEG")
            index = client.add_beam(arguments.name, arguments.azimuth, **settings)
        case "remove":
            index = client.remove_beam(arguments.name)
        case "calibrate":
            index = client.calibrate(arguments.file)
        case action:
            index = getattr(client, action)()
    return json.dumps({"index": index}) if arguments.json else f"done, from sample {index} on"


def _status_lines(status: dict[str, Any]) -> list[str]:
    samples, latency_s = status["samples"], status["latency_s"]
    lost = ", ".join(f"{n:,} lost ({cause})" for cause, n in samples["lost"].items()) or "none lost"
    rate = f" at {status['sample_rate_hz']:.10g} Hz" if status["sample_rate_hz"] else ""
    latency = "".join(f", {name} latency {1e3 * s:.2f} ms" for name, s in (latency_s or {}).items())
    every = status["refresh_every"]
    adaptation = "on every frame" if every == 1 else f"on one frame in {every}, because of overload"
    lines = [
        f"feed        {status['feed']}: {status['kind']}{rate} from {status['addresses']['source']}",
        f"samples     {samples['processed']:,} processed, {lost}",
        f"load        {status['load']:.0%}{latency}; up {status['uptime_s']:.0f} s",
        f"adaptation  {'frozen' if status['frozen'] else adaptation}",
        f"counters    {', '.join(f'{name} {n:,}' for name, n in status['counters'].items()) or 'none'}",
        f"\n{'beam':<16}{'method':<15}{'azimuth':>8}{'elevation':>11}{'level dB':>10}{'gap dB':>8}",
    ]
    for beam in status["beams"]:
        lines.append(
            f"{beam['name']:<15} {beam['method']:<15}{beam['azimuth_deg']:8.1f}{beam['elevation_deg']:11.1f}"
            f"{_shown(beam['level_db'], 1):>10}{_shown(beam['gap_db'], 3):>8}"
        )
    lines.append(f"\n{'channel':<9}{'level dB':>8}  state")
    for channel in status["channels"]:
        notes = ", left out" * (not channel["in_use"]) + ", clipping" * channel["clipping"]
        lines.append(f"{channel['channel']:<9}{_shown(channel['level_db'], 1):>8}  {channel['state']}{notes}")
    return lines


def _weights_text(weights: dict[str, Any], as_json: bool) -> str:
    if as_json:
        return json.dumps({name: w[..., None].view(float).tolist() for name, w in weights.items()})
    rows = ((name, k, row) for name, of_beam in weights.items() for k, row in enumerate(of_beam))
    return "\n".join(f"{name} bin {k}: {' '.join(f'{w:+.4f}' for w in row)}" for name, k, row in rows)


def _shown(value: float | None, n_decimals: int) -> str:
    return "-" if value is None else f"{value:.{n_decimals}f}"


def _setting(text: str) -> tuple[str, Any]:
    """A value is read as TOML, or else taken as a string, so that the shell needs no inner quotes."""
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not like spread_deg=5")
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
