"""List the directions of the sources in a recording or a covariance matrix, and draw the spatial spectrum."""

import argparse
import json
import math
import shlex
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from rtbf.array.model import Array
from rtbf.array.resolution import may_be_speech, mirror_deg
from rtbf.cli.figures import check_picture_path
from rtbf.cli.scan_figures import TITLES, draw_spectra, text_chart
from rtbf.cli.survey import Survey, add_survey_arguments, number, repeated_flags
from rtbf.config.beamformer import BeamConfig
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.scene.lattice import Grid, make_grid
from rtbf.scene.observation import Observation
from rtbf.scene.peaks import Source, find_peaks
from rtbf.scene.spectra import Spectra
from rtbf.survey.census import Census
from rtbf.survey.telling import telling_part, tones

_MAX_SOURCES = 64
_SHOWN_ALIASES = 3
_ALWAYS = 0.95


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", choices=TITLES, help="by default srp-phat for microphones, and otherwise capon")
    add("--sources", type=int, metavar="N", help="list this many; by default, all that are clear")
    add("--elevation", type=number(-90, 90), metavar="DEG", help="search at this elevation only")
    add("-o", "--output", type=Path, metavar="PICTURE", help="draw every method to a .png, .svg or .pdf")
    add("--json", action="store_true", help="print the sources as JSON")
    add_survey_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.sources is not None and not 1 <= arguments.sources <= _MAX_SOURCES:
        raise InputError(f"--sources {arguments.sources}: must be 1 to {_MAX_SOURCES}")
    if arguments.output:
        check_picture_path(arguments.output)
    events = Events()
    survey = Survey(arguments, events, calibrated=True)
    array, audio = survey.setup.array, survey.setup.kind == "audio"
    speech = audio and may_be_speech(array, survey.setup.sample_rate_hz or 0.0)
    method = arguments.method or ("srp-phat" if speech else "capon")
    if method == "srp-phat" and not audio:
        raise InputError("--method srp-phat applies to audio; for iq choose bartlett, capon or music")
    every_method = arguments.output is not None

    grid = make_grid(array, survey.frequencies_hz, arguments.elevation, events)
    listens = method == "srp-phat" or (audio and every_method)
    census = Census(survey.setup, survey.frequencies_hz) if listens else None
    whole = survey.observe(census.listen if census else None)
    observation = telling_part(whole) if audio else whole
    if method == "music" and (arguments.sources or 0) >= (n_sensors := observation.array.n_sensors):
        raise InputError(f"--sources {arguments.sources}: MUSIC needs fewer than the {n_sensors} sensors")
    sources, notes = [], []
    if census and method == "srp-phat":
        sources = census.sources(grid, arguments.sources, arguments.elevation)
        # The census listens to onsets, which a steady tone does not have.
        if not (arguments.method or any(source.clear for source in sources)) and (steady := tones(whole)):
            method, observation = "capon", steady
            notes.append("Only steady tones were found. In a room, reflections can give those any direction.")
        elif sources and sources[0].share > _ALWAYS:
            notes.append("One source is the loudest throughout. --method capon may show others beneath it.")
    spectra = Spectra(observation, arguments.sources)
    values = spectra.at(grid.directions) if every_method or method != "srp-phat" else {}
    if census:
        values["srp-phat"] = census.density(grid.directions)
    if method != "srp-phat":
        sources = find_peaks(spectra, method, grid, values[method], arguments.sources)
    sources = [_with_mirror(source, array, grid) for source in sources]
    command = _replay_command(arguments, sources, survey) if whole.n_snapshots < math.inf else None

    if arguments.json:
        listed = [asdict(source) for source in sources]
        report = {"v": 1, "method": method, "sources": listed, "replay": command, "counters": events.counts}
        print(json.dumps(report))
    else:
        notes += [f"For a beam on each:\n  {command}"] if command else []
        heard = _describe(whole if method == "srp-phat" else observation, audio)
        print(f"{survey.name}: {heard}, {TITLES[method]}\n")
        print(text_chart(grid, method, values[method]), _table(sources, method), *notes, sep="\n\n")
    if arguments.output:
        draw_spectra(arguments.output, grid, values, sources)
    return 0


def _replay_command(arguments: argparse.Namespace, sources: list[Source], survey: Survey) -> str | None:
    """Return the command that points a beam at each clear source, if there is one."""
    if not (clear := [source for source in sources if source.clear]):
        return None
    audio = survey.setup.kind == "audio"
    # A talker's elevation above a level array is rough here, and the beam finds it anyway.
    is_level = np.ptp(survey.setup.array.positions_m[:, 2]) == 0
    needs_elevation = any(abs(source.elevation_deg) > 0.05 for source in clear) and not (audio and is_level)
    words = ["rtbf", "replay", *map(str, arguments.inputs), *repeated_flags(arguments)]
    for source in clear:
        words += ["--azimuth", f"{source.azimuth_deg:z.1f}"]
        if needs_elevation or arguments.elevation is not None:
            words += ["--elevation", f"{source.elevation_deg:z.1f}"]
    return shlex.join([*words, "-o", "beams.wav" if audio else "beams.sigmf-meta"])


def _with_mirror(source: Source, array: Array, grid: Grid) -> Source:
    """Add the image behind a line or an upright plane, where the grid did not look."""
    beam = BeamConfig(target="direction", azimuth_deg=source.azimuth_deg, elevation_deg=source.elevation_deg)
    image = mirror_deg(array, beam) if len(grid.azimuths_deg) > 1 and not grid.goes_round else None
    return replace(source, aliases_deg=[image, *source.aliases_deg]) if image else source


def _describe(observation: Observation, audio: bool) -> str:
    low_hz, high_hz = observation.frequencies_hz[[0, -1]]
    text = f"{observation.array.n_sensors} sensors"
    if observation.n_snapshots == math.inf:
        return f"a covariance matrix of {text}"
    if audio:
        digits = 0 if high_hz > 100 else 2
        return f"{text}, " + f"{low_hz:.{digits}f} to " * bool(high_hz > low_hz) + f"{high_hz:.{digits}f} Hz"
    return f"{text}, {observation.n_snapshots:,} snapshots"


def _table(sources: list[Source], method: str) -> str:
    if not sources:
        return "No source stands out. --sources N lists the highest peaks anyway."
    timed = method == "srp-phat"
    lines = [f"source  azimuth  elevation  {'of the time' if timed else 'of the power':>12}"]
    for i, source in enumerate(sources, 1):
        share = f"{source.share:.0%}" if timed else f"{10 * math.log10(source.share):z.1f} dB"
        notes = [] if source.clear else ["doubtful"]
        if source.aliases_deg:
            places = [
                f"{azimuth:z.1f}"
                + (f" at elevation {up:z.1f}" if abs(up - source.elevation_deg) > 0.5 else "")
                for azimuth, up in source.aliases_deg[:_SHOWN_ALIASES]
            ]
            notes.append(f"or {', '.join(places)}{', ...' * (len(source.aliases_deg) > _SHOWN_ALIASES)}")
        place = f"{source.azimuth_deg:z7.1f}  {source.elevation_deg:z9.1f}"
        lines.append(f"{i:6}  {place}  {share:>12}  {'; '.join(notes)}".rstrip())
    return "\n".join(lines)
