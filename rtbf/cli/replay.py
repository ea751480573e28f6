"""Beamform recordings. The output has one column a beam, and one sample for each sample of the input."""

import argparse
import copy
import os
import secrets
import shutil
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from rtbf.cli.options import add_config_arguments
from rtbf.cli.progress import progress_bar
from rtbf.cli.recording import add_recording_arguments, find_recordings, open_recording
from rtbf.config.model import Config
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.formats.files import is_recording
from rtbf.formats.names import describe_files
from rtbf.replay import workers
from rtbf.replay.batch import STAMP_FOLDER, Job, Outcome, output_names
from rtbf.replay.recording import Replay, Summary, named_files, refuse_to_overwrite
from rtbf.sinks.file import atomic_writer
from rtbf.sinks.open import open_sink
from rtbf.stream import Sink, StreamInfo

_SUFFIXES = {"wav": ".wav", "npy": ".npy", "sigmf": ".sigmf-meta", "raw": ".raw"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="recordings, or folders of them")
    add(
        "-o",
        "--output",
        help="a .wav, .npy, .sigmf-meta or .raw file, or a folder; by default, the [[sink]]s",
    )
    add("--realtime", action="store_true", help="go at the recording's own pace")
    many = parser.add_argument_group("into a folder")
    many.add_argument("--format", choices=_SUFFIXES, help="of the outputs; by default, like each input")
    many.add_argument("--force", action="store_true", help="redo outputs that are up to date")
    where = many.add_mutually_exclusive_group().add_argument
    where("--jobs", type=int, metavar="N", help="work in N processes")
    where("--scheduler", metavar="ADDRESS", help="work on the Dask cluster there, which shares this storage")
    add_config_arguments(parser)
    add_recording_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.jobs is not None and arguments.jobs < 1:
        raise InputError(f"--jobs {arguments.jobs}: must be at least 1")
    if arguments.output in ("-", ""):
        raise InputError("-o needs a file or a folder; the beams cannot go to standard output")
    recordings = find_recordings(arguments.inputs, arguments)
    output = Path(arguments.output) if arguments.output else None
    if output and (os.path.isdir(output) or not output.suffix or arguments.output.endswith("/")):
        return _replay_many(recordings, output, arguments)
    if len(recordings) > 1:
        if output and not is_recording(output):
            return _replay_many(recordings, output, arguments)
        examples = f"{recordings[0][0]} and {recordings[1][0]}"
        raise InputError(f"there are {len(recordings)} recordings, such as {examples}; give -o a folder")
    if arguments.scheduler or arguments.format:
        raise InputError("--scheduler and --format apply when -o is a folder")
    _replay_one(recordings[0], output, arguments)
    return 0


def _replay_one(files: Sequence[Path], output: Path | None, arguments: argparse.Namespace) -> None:
    events = Events()
    config, source = open_recording(files, arguments, events)
    with closing(source):
        if output:
            refuse_to_overwrite([output], [*source.paths, *named_files(config), arguments.config])
        elif not config.sink:
            raise InputError("name the output with -o, or add a [[sink]] to the configuration")
        elif not arguments.realtime and any(sink.kind == "soundcard" for sink in config.sink):
            raise InputError("a sound card cannot play faster than real time; add --realtime, or -o")
        replay = Replay(config, source, events)
        with (
            _sinks(config, output, replay.output_info, events) as sinks,
            progress_bar(files[0].name, source.info.n_samples) as advance,
        ):
            summary = replay.run(sinks, advance)
    print(f"{describe_files(files)} -> {output or 'the sinks'}: {_describe(summary)}")
    for beam in config.beam:
        gain_db = summary.gains_db[beam.name]
        level = "silent" if gain_db is None else f"{gain_db:+.1f} dB against the reference sensor"
        print(f"  beam {beam.name} at {beam.azimuth_deg:g} degrees: {level}")
    tallies = {f"samples lost ({cause})": n for cause, n in events.lost.items()} | events.counts
    if tallies:
        print("  " + ", ".join(f"{name.replace('_', ' ')}: {n}" for name, n in tallies.items()))


@contextmanager
def _sinks(config: Config, output: Path | None, info: StreamInfo, events: Events) -> Iterator[list[Sink]]:
    if output:
        with atomic_writer(output, info, events) as sink:
            yield [sink]
        return
    with ExitStack() as stack:
        sinks = [
            stack.enter_context(closing(open_sink(table, info, events, lossless=True)))
            for table in config.sink
        ]
        yield sinks
        for sink in sinks:
            getattr(sink, "drain", lambda: None)()


def _replay_many(recordings: list[list[Path]], folder: Path, arguments: argparse.Namespace) -> int:
    names = output_names(recordings, _SUFFIXES.get(arguments.format))
    inputs = [file for files in recordings for file in files]
    refuse_to_overwrite([folder / name for name in names], [*inputs, arguments.config])
    stamps = folder.absolute() / STAMP_FOLDER
    scratch = stamps / f"{secrets.token_hex(6)}.partial"
    try:
        scratch.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"cannot write in the folder {folder}: {error.strerror}") from None
    anywhere = _with_absolute_paths(arguments)
    jobs = [
        Job(
            name=f"{describe_files(files)} -> {folder / name}",
            open=partial(open_recording, [file.absolute() for file in files], anywhere),
            output=folder.absolute() / name,
            stamp=stamps / f"{name}.json",
            scratch=scratch,
            force=arguments.force,
        )
        for files, name in zip(recordings, names, strict=True)
    ]
    try:
        outcomes = _run_jobs(jobs, arguments)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    tally = Counter("failed" if o.error else "written" if o.summary else "up to date" for o in outcomes)
    print(", ".join(f"{tally[state]} {state}" for state in ("written", "up to date", "failed")))
    return min((2 if outcome.bad_input else 1 for outcome in outcomes if outcome.error), default=0)


def _run_jobs(jobs: Sequence[Job], arguments: argparse.Namespace) -> list[Outcome]:
    if arguments.scheduler:
        results = workers.on_cluster(jobs, arguments.scheduler)
    elif (arguments.jobs or 1) > 1:
        results = workers.in_processes(jobs, arguments.jobs)
    else:
        results = workers.in_turn(jobs)
    outcomes = []
    with closing(results), progress_bar(f"{len(jobs)} recordings", len(jobs)) as advance:
        for job, outcome in results:
            if outcome.error:
                print(f"{job.name}: failed: {outcome.error}", file=sys.stderr)
            else:
                state = _describe(outcome.summary) if outcome.summary else "up to date"
                print(f"{job.name}: {state}", *outcome.notes, sep="\n  ", flush=True)
            outcomes.append(outcome)
            advance(1)
    return outcomes


def _with_absolute_paths(arguments: argparse.Namespace) -> argparse.Namespace:
    arguments = copy.copy(arguments)
    arguments.inputs = None
    arguments.config = arguments.config and arguments.config.absolute()
    if arguments.array and os.path.isfile(arguments.array):
        arguments.array = str(Path(arguments.array).absolute())
    return arguments


def _describe(summary: Summary) -> str:
    text = f"{summary.n_samples:,} samples in {summary.elapsed_s:.2f} s"
    if summary.sample_rate_hz and summary.elapsed_s:
        duration_s = summary.n_samples / summary.sample_rate_hz
        text += f" ({duration_s:.4g} s of signal, {duration_s / summary.elapsed_s:.3g} times real time)"
    return text
