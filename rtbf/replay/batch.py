"""Many recordings into one folder: what each output is called, and whether it is up to date."""

import hashlib
import json
import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from rtbf import __version__
from rtbf.config.model import Config
from rtbf.counters import ROUTINE
from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.formats.names import split_part
from rtbf.formats.sigmf.store import META, is_sigmf
from rtbf.memory import lack_of_memory
from rtbf.replay.recording import SIGNAL_PATH, Products, Replay, named_files, refuse_to_overwrite
from rtbf.replay.summary import Summary
from rtbf.sinks.atomic import Drafts
from rtbf.sources.file import FileSource

STAMP_FOLDER = ".rtbf"
_STAMP_VERSION = 2


@dataclass(frozen=True)
class Job:
    """One recording's work. Its paths are absolute, since another machine may do it."""

    name: str
    open: Callable[[Events], tuple[Config, FileSource]]
    products: Products
    folder: Path
    """That of the whole batch."""
    stamp: Path
    scratch: Path
    """Where unfinished output goes. The job's owner removes it, even after a worker's death."""
    force: bool = False
    version: str = __version__


@dataclass(frozen=True)
class Outcome:
    """A job that has neither a summary nor an error was up to date."""

    summary: Summary | None = None
    error: str | None = None
    bad_input: bool = False
    notes: tuple[str, ...] = ()


class _NotedEvents(Events):
    """Keeps each kind's first message for the report, since a worker's log may be on another machine."""

    def __init__(self) -> None:
        super().__init__()
        self.notes: dict[str, str] = {}

    def _say(self, name: str, subject: str, message: str, total: int) -> None:
        if message and name not in ROUTINE:
            self.notes.setdefault(f"{name} {subject}", message)


def output_names(recordings: Sequence[Sequence[Path]], suffix: str | None = None) -> list[Path]:
    """Name each output after its recording. Namesakes keep the folders, then the extensions, that differ."""
    firsts = [Path(os.path.normpath(split_part(files[0])[0].absolute())) for files in recordings]
    names = [Path(first.stem + (suffix or _usual_suffix(first))) for first in firsts]
    for group in _namesakes(names):
        common = os.path.commonpath([firsts[i].parent for i in group])
        for i in group:
            names[i] = firsts[i].parent.relative_to(common) / names[i]
    for group in _namesakes(names):
        for i in group:
            names[i] = names[i].with_stem(firsts[i].name)
    for first, second, *_ in _namesakes(names):
        raise InputError(f"{firsts[first]} and {firsts[second]} would both become {names[first]}; rename one")
    return names


def _usual_suffix(path: Path) -> str:
    if is_sigmf(path) or path.suffix.lower() == ".iqf":
        return META
    return ".wav" if path.suffix.lower() in (".wav", ".flac", ".rf64", ".w64") else ".npy"


def _namesakes(names: Sequence[Path]) -> list[list[int]]:
    groups = defaultdict(list)
    for i, name in enumerate(names):
        groups[str(name).casefold()].append(i)
    return [group for group in groups.values() if len(group) > 1]


def run_job(job: Job) -> Outcome:
    """Do one job, and return rather than raise whatever goes wrong, so that the others go on."""
    events = _NotedEvents()
    try:
        summary = _replay_unless_current(job, events)
    except Exception as error:
        expected = isinstance(error, InputError | RunError | OSError)
        message = lack_of_memory(error) or (str(error) if expected else repr(error))
        return Outcome(error=message, bad_input=isinstance(error, InputError))
    return Outcome(summary, notes=tuple(events.notes.values()))


def _replay_unless_current(job: Job, events: Events) -> Summary | None:
    if job.version != __version__:
        raise RunError(f"the worker has rtbf {__version__}, but the job is for {job.version}")
    if not job.scratch.is_dir():
        raise RunError(f"the worker cannot see {job.folder}; it needs the same storage and paths")
    config, source = job.open(events)
    with closing(source):
        approve = partial(refuse_to_overwrite, inputs=[*source.paths, *named_files(config)])
        approve(job.products.paths(config))
        causes = _causes(config, source, job.products)
        if not job.force and _is_current(job, causes):
            return None
        replay = Replay(config, source, job.products, events)
        with Drafts(job.scratch, approve) as drafts:
            summary = replay.run(drafts)
    outputs = {path.relative_to(job.folder).as_posix(): _digest(path) for path in drafts.paths}
    job.stamp.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=job.scratch) as folder:
        draft = Path(folder, "stamp")
        draft.write_text(json.dumps(causes | {"outputs": outputs}, indent=1))
        draft.replace(job.stamp)
    return summary


def _causes(config: Config, source: FileSource, products: Products) -> dict[str, Any]:
    """Return all that decides the output, with each file given by its contents and not by its path."""
    settings = config.model_dump(include=SIGNAL_PATH)
    settings["format"] = source.config.model_dump(exclude={"path", "realtime"})
    settings["products"] = products.datatype, products.sources and products.sources.name, products.every_s
    return {
        "v": _STAMP_VERSION,
        "rtbf": __version__,
        "settings": hashlib.sha256(
            json.dumps(settings, default=_digest, sort_keys=True).encode()
        ).hexdigest(),
        "inputs": [_digest(path) for path in source.paths],
    }


def _is_current(job: Job, causes: dict[str, Any]) -> bool:
    with suppress(OSError, ValueError):
        match json.loads(job.stamp.read_bytes()):
            case {"outputs": dict(outputs), **recorded} if outputs and recorded == causes:
                paths = {job.folder / name: digest for name, digest in outputs.items()}
                return all(path.is_file() and _digest(path) == digest for path, digest in paths.items())
    return False


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
