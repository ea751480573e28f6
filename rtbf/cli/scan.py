"""List the directions of the sources in a recording or a covariance matrix, and draw the spatial spectrum."""

import argparse
import json
import math
import shlex
from dataclasses import asdict, dataclass, field, replace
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
from rtbf.survey.transmitters import Transmitters, is_told_apart, list_sources, without_offset
from rtbf.types import RealArray

_MAX_SOURCES = 64
_SHOWN_ALIASES = 3
_ALWAYS = 0.95


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--method", choices=TITLES, help="list the peaks of this spectrum; by default, what a beam would find"
    )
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
    grid = make_grid(survey.setup.array, survey.frequencies_hz, arguments.elevation, events)
    found = (_scan_audio if survey.setup.kind == "audio" else _scan_iq)(survey, grid, arguments)
    sources = [_with_mirror(source, survey.setup.array, grid) for source in found.sources]
    command = _replay_command(arguments, sources, survey) if found.heard.n_snapshots < math.inf else None

    if arguments.json:
        report = {"v": 1, "method": found.method, "sources": [asdict(source) for source in sources]}
        print(json.dumps(report | {"replay": command, "counters": events.counts}))
    else:
        drawn = found.method if found.method in TITLES else "capon"
        notes = found.notes + ([f"For a beam on each:\n  {command}"] if command else [])
        print(f"{survey.name}: {_describe(found.heard, survey.setup.kind == 'audio')}, {TITLES[drawn]}\n")
        print(text_chart(grid, drawn, found.values[drawn]), _table(sources, found.method), *notes, sep="\n\n")
    if arguments.output:
        draw_spectra(arguments.output, grid, found.values, sources)
    return 0


@dataclass(frozen=True)
class _Found:
    method: str
    heard: Observation
    sources: list[Source]
    values: dict[str, RealArray]
    """Each spectrum that is needed, on the grid."""
    notes: list[str] = field(default_factory=list)


def _in_spectrum(observation: Observation, method: str, grid: Grid, n_sources: int | None) -> _Found:
    if method == "music" and (n_sources or 0) >= (n_sensors := observation.array.n_sensors):
        raise InputError(f"--sources {n_sources}: MUSIC needs fewer than the {n_sensors} sensors")
    spectra = Spectra(observation, n_sources)
    values = spectra.at(grid.directions)
    return _Found(method, observation, find_peaks(spectra, method, grid, values[method], n_sources), values)


def _scan_iq(survey: Survey, grid: Grid, arguments: argparse.Namespace) -> _Found:
    method, n_sources = arguments.method, arguments.sources
    if method == "srp-phat":
        raise InputError("--method srp-phat applies to audio; for iq choose bartlett, capon or music")
    transmitters = Transmitters(survey.setup.array.channels)
    observation = survey.observe(transmitters.listen)
    # A stored matrix has no samples by which to tell signals apart.
    if not 2 * observation.array.n_sensors <= observation.n_snapshots < math.inf:
        return _in_spectrum(observation, method or "capon", grid, n_sources)
    scene = transmitters.scene(observation)
    found = _in_spectrum(without_offset(observation, scene), method or "capon", grid, n_sources)
    if method or not is_told_apart(scene):
        return found
    sources = list_sources(scene, observation, grid, arguments.elevation)
    if n_sources:
        # Each source accounts for the peak that is nearest to it.
        peaks = found.sources
        for source in sources[: len(peaks)]:
            del peaks[int(np.argmax([peak.towards @ source.towards for peak in peaks]))]
        sources = (sources + [replace(peak, clear=False) for peak in peaks])[:n_sources]
    if any(map(scene.misfits, scene.sources)):
        found.notes.append(
            "A source fits no direction. Check the cables' order and the geometry, or calibrate."
        )
    return replace(found, method="signatures", sources=sources)


def _scan_audio(survey: Survey, grid: Grid, arguments: argparse.Namespace) -> _Found:
    speech = may_be_speech(survey.setup.array, survey.setup.sample_rate_hz or 0.0)
    method, n_sources = arguments.method or ("srp-phat" if speech else "capon"), arguments.sources
    if method != "srp-phat" and not arguments.output:
        return _in_spectrum(telling_part(survey.observe()), method, grid, n_sources)
    census = Census(survey.setup, survey.frequencies_hz)
    whole = survey.observe(census.listen)
    sources = census.sources(grid, n_sources, arguments.elevation)
    # The census listens to broadband onsets, which a steady tone or a narrow band does not have.
    is_lost = not (arguments.method or any(source.clear for source in sources))
    if method != "srp-phat" or (is_lost and arguments.band):
        found = _in_spectrum(telling_part(whole), "capon" if is_lost else method, grid, n_sources)
    elif is_lost and (steady := tones(whole)):
        found = _in_spectrum(steady, "capon", grid, n_sources)
        found.notes.append("Only steady tones were found. In a room, echoes can give those any direction.")
    else:
        values = Spectra(telling_part(whole), n_sources).at(grid.directions) if arguments.output else {}
        found = _Found(method, whole, sources, values)
        if sources and sources[0].share > _ALWAYS:
            found.notes.append(
                "One source is the loudest throughout. --method capon may show others beneath it."
            )
    found.values["srp-phat"] = census.density(grid.directions)
    return found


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
