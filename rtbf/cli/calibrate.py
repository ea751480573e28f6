"""Measure each channel's gain and phase, and for audio its delay, from a splitter or a known source."""

import argparse
import os
import shlex
import tempfile
from pathlib import Path

import numpy as np

from rtbf.array.calibration import VERSION, Calibration, ChannelResponse
from rtbf.cli.survey import Survey, add_survey_arguments, number
from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.scene.observation import Observation
from rtbf.survey.fit import Fit, fit_channels
from rtbf.types import ComplexArray


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="the .toml file to write")
    add_origin = parser.add_mutually_exclusive_group(required=True).add_argument
    add_origin("--splitter", action="store_true", help="the same signal was fed to every channel")
    add_origin("--azimuth", type=number(-360, 360), metavar="DEG", help="of the one source")
    add("--elevation", type=number(-90, 90), metavar="DEG", help="of the source; by default 0")
    add("--range", type=number(1e-3, 1e6), metavar="M", help="of a near source, from the array's centre")
    add_survey_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    output: Path = arguments.output
    if output.suffix.lower() != ".toml":
        raise InputError(f"{output}: a calibration file is TOML, so its name must end in .toml")
    if not (os.path.isdir(output.parent) and os.access(output.parent, os.W_OK)):
        raise InputError(f"cannot write {output}: {output.parent} is not a writable folder")
    if arguments.splitter and (arguments.elevation is not None or arguments.range):
        raise InputError("--elevation and --range place a source, and do not apply to --splitter")
    events = Events()
    survey = Survey(arguments, events, calibrated=False)
    signal, array = survey.config.signal, survey.setup.array
    if arguments.range and signal.kind == "iq" and not signal.carrier_hz:
        raise InputError(f"--range {arguments.range:g}: needs signal.carrier_hz or --carrier")
    if not (arguments.splitter or survey.config.array.is_located):
        raise InputError("--azimuth needs a geometry, but the array has only n_sensors; use --splitter")
    observation = survey.observe()
    ideal, origin = _expected(observation, arguments)
    fit = fit_channels(observation, ideal, events)

    measured = {response.channel: response for response in fit.responses}
    calibration = Calibration(
        version=VERSION,
        kind=signal.kind,
        carrier_hz=signal.carrier_hz,
        channels=[measured.get(channel, ChannelResponse(channel=channel)) for channel in array.channels],
    )
    notes = [
        f"Measured on {survey.name}: {origin}, {fit.snr_db:.0f} dB above everything else.",
        f"Relative to channel {observation.array.channels[observation.array.reference]}.",
        *(f"Channel {c} did not work, and is taken as ideal." for c in array.channels if c not in measured),
    ]
    _write(output, calibration.to_toml(notes))
    print(*notes, "", _table(fit, signal.kind == "audio"), "", sep="\n")
    print(f"Wrote {output}. Use it with --calibration {shlex.quote(str(output))}, or as array.calibration.")
    return 0


def _expected(observation: Observation, arguments: argparse.Namespace) -> tuple[ComplexArray, str]:
    """Return what ideal channels would have received, (n_bins, n_sensors), and from where."""
    if arguments.splitter:
        return np.ones(observation.covariance.shape[:2], complex), "a splitter"
    place = arguments.azimuth, arguments.elevation or 0.0, arguments.range
    where = f"azimuth {place[0]:g}, elevation {place[1]:g}" + (f", {place[2]:g} m" if place[2] else "")
    return observation.array.steering(observation.frequencies_hz, *place), f"a source at {where}"


def _table(fit: Fit, audio: bool) -> str:
    lines = ["channel  gain (dB)  phase (deg)" + "  delay (us)  misfit (deg)" * audio]
    for response, misfit_deg in zip(fit.responses, fit.misfits_deg, strict=True):
        line = f"{response.channel:7}  {response.gain_db:z9.2f}  {response.phase_deg:z11.1f}"
        lines.append(line + f"  {response.delay_us:z10.1f}  {misfit_deg:12.1f}" * audio)
    return "\n".join(lines)


def _write(path: Path, text: str) -> None:
    """Replace `path` at once, so that a daemon never reads half a file and a failure keeps the old one."""
    try:
        with tempfile.TemporaryDirectory(".partial", ".rtbf-", path.parent) as folder:
            draft = Path(folder, path.name)
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None
