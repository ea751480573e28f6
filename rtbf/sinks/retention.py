"""The runs and parts that a configured name has left in its folder, and which of them are to go."""

import os
import re
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rtbf.config.devices import RecordConfig
from rtbf.events import Events
from rtbf.formats.output import written_paths

_DAY_S = 86_400


def next_run(path: Path) -> int:
    """Return a number above those of all earlier runs, so that numbers keep their order as old runs go."""
    return 1 + max((run for run, _, _ in _files_of(path, re.IGNORECASE)), default=0)


def run_path(path: Path, run: int) -> Path:
    return path.with_stem(f"{path.stem}.run{run}") if run > 1 else path


def make_room(path: Path, run: int, config: RecordConfig, events: Events) -> None:
    """Before a part of `run` is begun, delete those that are not to be kept. Only numbered parts ever are."""
    if not config.given("keep_parts", "keep_mb", "keep_days"):
        return
    parts: dict[tuple[int, int], dict[Path, os.stat_result]] = defaultdict(dict)
    for its_run, number, file in _files_of(path):
        with suppress(FileNotFoundError):
            if number is not None and file.is_file():
                parts[its_run, number][file] = file.stat()
    n_own, total_mb, now_s = 0, 0.0, time.time()
    for (its_run, _), files in sorted(parts.items(), reverse=True):
        n_own += its_run == run
        total_mb += sum(status.st_size for status in files.values()) / 1e6
        age_days = (now_s - max(status.st_mtime for status in files.values())) / _DAY_S
        if (
            (config.keep_parts and its_run == run and n_own >= config.keep_parts)
            or (config.keep_mb and total_mb > config.keep_mb)
            or (config.keep_days and age_days > config.keep_days)
        ):
            for file in files:
                file.unlink(missing_ok=True)
            events.count("deleted_parts", f"deleted {max(files).name}")


def _files_of(path: Path, flags: int = 0) -> Iterator[tuple[int, int | None, Path]]:
    """Yield the run, the part's number if it has one, and the file."""
    suffixes = "|".join(re.escape(file.suffix) for file in written_paths(path))
    pattern = re.compile(rf"{re.escape(path.stem)}(?:\.run(\d+))?(?:\.part(\d{{4,}}))?(?:{suffixes})", flags)
    for file in path.parent.iterdir():
        if match := pattern.fullmatch(file.name):
            yield int(match[1] or 1), int(match[2]) if match[2] else None, file
