"""The flags that stand in for a configuration file, or amend one."""

import argparse
import logging
import os
from pathlib import Path
from typing import Any

from rtbf.config.load import load_config, parse_table, read_toml
from rtbf.config.model import Config
from rtbf.errors import ConfigError
from rtbf.limits import MAX_BEAMS

_LOG = logging.getLogger("rtbf")
_TARGETS = ("direction", "active", "distinct", "below-noise")


def add_config_arguments(
    parser: argparse.ArgumentParser, *, positional: bool = False, beams: bool = True
) -> None:
    """Add the configuration file, as CONFIG or as -c CONFIG, and the flags that amend it."""
    if positional:
        parser.add_argument("config", nargs="?", type=Path, metavar="CONFIG", help="a TOML configuration")
    else:
        parser.add_argument("-c", "--config", type=Path, help="a TOML configuration")
    group = parser.add_argument_group("instead of a configuration, or on top of one")
    add = group.add_argument
    add(
        "--array",
        metavar="PRESET|FILE|N",
        help="a preset, such as respeaker-usb-4; a file of positions; or N antennas of unknown geometry",
    )
    add("--calibration", type=Path, metavar="FILE", help="written by rtbf calibrate")
    add("--channels", type=_channel_list, metavar="N,N,...", help="the input channels that are the sensors")
    add("--spacing", type=float, metavar="M", help="between neighbouring antennas of a KrakenSDR preset")
    add(
        "--units", type=str.lower, choices=("m", "cm", "mm"), help="of the file of positions, or of --spacing"
    )
    add("--rotation", type=float, metavar="DEG", help="turn the array anticlockwise")
    add("--sample-rate", type=float, metavar="HZ", help="where the input does not state it")
    add("--carrier", type=float, metavar="HZ", help="of iq input that does not state it")
    if beams:
        add("--azimuth", type=float, action="append", metavar="DEG", help="point the next beam; repeatable")
        add("--elevation", type=float, action="append", metavar="DEG", help="of every beam, or one for each")
        add(
            "--target",
            type=str.lower,
            choices=_TARGETS,
            help="what beams without an --azimuth keep; by default active, or distinct for several --beams",
        )
        add("--beams", type=int, metavar="N", help="so many beams of that --target")
        add("--subbands", type=int, metavar="N", help="iq: a weight for each sensor in each of N subbands")
        add("--dereverberate", action="store_true", help="audio: take out late reverberation")
        add(
            "--echo",
            type=_channel_list,
            nargs="?",
            const=[],
            metavar="N,N",
            help="audio: cancel the echo of what these input channels carry; by default, the preset's",
        )


def config_from_arguments(arguments: argparse.Namespace, kind: str | None = None) -> Config:
    """Return the configuration file with the flags applied.

    `kind` is the input's, "iq" or "audio", and is used only if there is no file.
    """
    if arguments.config is None and arguments.array is None:
        raise ConfigError("give a configuration file, or name the array with --array")
    if arguments.config is None:
        document: dict[str, Any] = {"signal": {"kind": kind or ("iq" if _is_radio(arguments) else "audio")}}
    else:
        document = read_toml(arguments.config)
    amended = _amended(document, arguments)
    if arguments.config is not None and amended == document:
        return load_config(arguments.config)
    return parse_table(Config, amended, arguments.config.parent if arguments.config else Path())


def _is_radio(arguments: argparse.Namespace) -> bool:
    """Whether the flags say what only IQ can have."""
    geometry, flags = _geometry(arguments.array), vars(arguments)
    if arguments.carrier is not None or "n_sensors" in geometry:
        return True
    if "file" in geometry:
        return flags.get("subbands") is not None or flags.get("target") == "below-noise"
    return bool(arguments.array.lower().startswith("kraken"))


def _geometry(array: str) -> dict[str, Any]:
    path = Path(array)
    if path.suffix or os.path.isfile(path):
        return {"file": path.absolute()}
    return {"n_sensors": int(array)} if array.isdecimal() else {"preset": array}


def _amended(document: dict[str, Any], arguments: argparse.Namespace) -> dict[str, Any]:
    document = dict(document)

    def merged(table: Any, **values: Any) -> Any:
        given = {key: value for key, value in values.items() if value is not None}
        return (table or {}) | given if given and isinstance(table, dict | None) else table

    if arguments.array is not None:
        # The medium is the one key that does not belong to the array that is replaced.
        before = document["array"] if isinstance(document.get("array"), dict) else {}
        document["array"] = merged(_geometry(arguments.array), speed_m_s=before.get("speed_m_s"))
        # A command may read its flags several times, and says this once.
        if "calibration" in before and not (arguments.calibration or hasattr(arguments, "uncalibrated")):
            arguments.uncalibrated = True
            _LOG.warning(
                "--array replaces [array], so its calibration is not used; to keep it, add --calibration %s",
                arguments.config.parent / str(before["calibration"]),
            )
    if hasattr(arguments, "beams") and (beams := _beams(document.get("beam"), arguments)):
        document["beam"] = beams
    tables = {
        "signal": merged(
            document.get("signal"),
            sample_rate_hz=arguments.sample_rate,
            carrier_hz=arguments.carrier,
            subbands=getattr(arguments, "subbands", None),
        ),
        "array": merged(
            document.get("array"),
            channels=arguments.channels,
            spacing_m=arguments.spacing,
            units=arguments.units,
            rotation_deg=arguments.rotation,
            calibration=arguments.calibration and arguments.calibration.absolute(),
        ),
        "dereverberation": merged(
            document.get("dereverberation"), enabled=getattr(arguments, "dereverberate", False) or None
        ),
    }
    if (playback := getattr(arguments, "echo", None)) is not None:
        tables["echo"] = merged(document.get("echo", {}), channels=playback or None)
    return document | {name: table for name, table in tables.items() if table is not None}


def _beams(beams: Any, arguments: argparse.Namespace) -> Any:
    """Return the file's beams as the flags change them: one for each azimuth, then those of --target."""
    n_pointed = len(arguments.azimuth or ())
    if arguments.target == "direction" and (not n_pointed or arguments.beams not in (None, n_pointed)):
        raise ConfigError("--target direction needs an --azimuth for each beam")
    adds = arguments.target != "direction" and (arguments.target or arguments.beams is not None)
    if arguments.azimuth:
        beams = _pointed(beams, arguments.azimuth)
    elif adds:
        beams = []
    if arguments.elevation:
        if not isinstance(beams, list) or not beams:
            raise ConfigError("--elevation needs --azimuth; a beam without one finds its own elevation")
        elevations = (
            arguments.elevation * len(beams) if len(arguments.elevation) == 1 else arguments.elevation
        )
        if len(elevations) != len(beams):
            raise ConfigError(
                f"--elevation is given {len(elevations)} times for {len(beams)} beams; "
                "give it once, or once for each --azimuth"
            )
        beams = [
            beam | {"elevation_deg": elevation} if isinstance(beam, dict) else beam
            for beam, elevation in zip(beams, elevations, strict=True)
        ]
    if adds:
        n_beams = 1 if arguments.beams is None else arguments.beams
        if not 1 <= n_beams <= MAX_BEAMS:
            raise ConfigError(f"--beams {n_beams}: must be 1 to {MAX_BEAMS}")
        beams = beams + [{"target": arguments.target or ("distinct" if n_beams > 1 else "active")}] * n_beams
    return beams


def _pointed(beams: Any, azimuths_deg: list[float]) -> list[dict[str, Any]]:
    """Point the file's beams in turn and keep their other settings. Further beams are like the first."""
    stated = [beam for beam in beams if isinstance(beam, dict)] if isinstance(beams, list) else []
    # A covariance file is a direction of its own, and would override the azimuth.
    stated = [
        {k: v for k, v in beam.items() if k not in ("covariance_file", "target")} for beam in stated
    ] or [{}]
    further = {key: value for key, value in stated[0].items() if key != "name"}
    return [
        (stated[i] if i < len(stated) else further) | {"azimuth_deg": azimuth_deg}
        for i, azimuth_deg in enumerate(azimuths_deg)
    ]


def _channel_list(text: str) -> list[int]:
    try:
        return [int(number) for number in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list like 1,2,3,4") from None
