"""`rtbf replay` into a folder."""

import argparse
import copy
import os
import secrets
import shutil
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from itertools import takewhile
from pathlib import Path

from rtbf.cli.progress import progress_bar
from rtbf.cli.recording import open_recording
from rtbf.config.devices import BEAM_FIELD
from rtbf.errors import InputError
from rtbf.formats.names import describe_files, is_stream
from rtbf.replay import workers
from rtbf.replay.batch import STAMP_FOLDER, Job, Outcome, output_names
from rtbf.replay.listing import FORMATS
from rtbf.replay.recording import Products, refuse_to_overwrite

_SUFFIXES = {"wav": ".wav", "flac": ".flac", "npy": ".npy", "sigmf": ".sigmf-meta", "raw": ".raw"}


def add_batch_arguments(parser: argparse.ArgumentParser) -> None:
    many = parser.add_argument_group("into a folder")
    many.add_argument("--format", choices=_SUFFIXES, help="of the outputs; by default, like each input")
    many.add_argument("--force", action="store_true", help="redo outputs that are up to date")
    where = many.add_mutually_exclusive_group().add_argument
    where("--jobs", type=int, metavar="N", help="work in N processes")
    where("--scheduler", metavar="ADDRESS", help="work on the Dask cluster there, which shares this storage")


def beside(output: Path, listing_format: str) -> Path:
    """Return the list of sources that goes with `output`, and with all its beams."""
    stem = output.stem.replace(BEAM_FIELD, "").strip("._- ")
    return _shared_folder(output.parent) / f"{stem}.sources.{listing_format}".lstrip(".")


def replay_many(
    recordings: list[list[Path]], folder: Path, arguments: argparse.Namespace, pattern: str | None = None
) -> int:
    """With `pattern`, a file's name with {beam} in it, each recording gets a folder of such files."""
    inputs = [file for files in recordings for file in files]
    for pipe in filter(is_stream, inputs) if len(inputs) == 1 else ():
        raise InputError(f"{describe_files([pipe])} has no name to give to an output; give -o a file, or -")
    if arguments.sources not in (None, *FORMATS):
        raise InputError(f"--sources {arguments.sources}: with a folder for -o, give just csv or jsonl")
    if pattern and arguments.format:
        raise InputError(f"--format does not apply, as {pattern} has its own extension")
    names = output_names(recordings, Path(pattern).suffix if pattern else _SUFFIXES.get(arguments.format))
    outputs = [folder / (name.with_suffix("") / pattern if pattern else name) for name in names]
    root = _shared_folder(folder).absolute()
    refuse_to_overwrite(outputs, [*inputs, arguments.config])
    scratch = root / STAMP_FOLDER / f"{secrets.token_hex(6)}.partial"
    anywhere = _with_absolute_paths(arguments)
    jobs = [
        Job(
            name=f"{describe_files(files)} -> {output}",
            open=partial(open_recording, [file.absolute() for file in files], anywhere),
            products=Products(
                output.absolute(),
                arguments.output_datatype,
                arguments.sources
                and beside(output.absolute() if pattern else root / name, arguments.sources),
                arguments.sources_every,
            ),
            folder=root,
            stamp=root / STAMP_FOLDER / f"{output.absolute().relative_to(root)}.json",
            scratch=scratch,
            force=arguments.force,
        )
        for files, name, output in zip(recordings, names, outputs, strict=True)
    ]
    try:
        scratch.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"cannot write in the folder {folder}: {error.strerror}") from None
    outcomes: list[Outcome] = []
    try:
        _run_jobs(jobs, arguments, outcomes)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        tally = Counter("failed" if o.error else "written" if o.summary else "up to date" for o in outcomes)
        n_left = len(jobs) - len(outcomes)
        counts = [f"{tally[state]} {state}" for state in ("written", "up to date", "failed")]
        print(", ".join(counts + [f"{n_left} not done"] * bool(n_left)))
    return min(
        (2 if outcome.bad_input else 1 for outcome in outcomes if outcome.error), default=int(n_left > 0)
    )


def _shared_folder(folder: Path) -> Path:
    return Path(*takewhile(lambda part: BEAM_FIELD not in part, folder.parts))


def _run_jobs(jobs: Sequence[Job], arguments: argparse.Namespace, outcomes: list[Outcome]) -> None:
    """Append to `outcomes`, so that they outlast an interrupt."""
    if arguments.scheduler:
        results = workers.on_cluster(jobs, arguments.scheduler)
    elif (arguments.jobs or 1) > 1:
        results = workers.in_processes(jobs, arguments.jobs)
    else:
        results = workers.in_turn(jobs)
    with closing(results), progress_bar(f"{len(jobs)} recordings", len(jobs)) as advance:
        for job, outcome in results:
            outcomes.append(outcome)
            if outcome.error:
                print(f"{job.name}: failed: {outcome.error}", file=sys.stderr)
            elif summary := outcome.summary:
                print(
                    f"{job.name}: {summary.headline}", *summary.lines, *outcome.notes, sep="\n  ", flush=True
                )
            else:
                print(f"{job.name}: up to date", flush=True)
            advance(1)


def _with_absolute_paths(arguments: argparse.Namespace) -> argparse.Namespace:
    arguments = copy.copy(arguments)
    arguments.inputs = None
    for name, value in vars(arguments).items():
        if isinstance(value, Path):
            setattr(arguments, name, value.absolute())
    if arguments.array and os.path.isfile(arguments.array):
        arguments.array = str(Path(arguments.array).absolute())
    return arguments
