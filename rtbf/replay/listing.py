"""The list of sources through a recording, as CSV or JSON lines."""

import csv
import io
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from rtbf.config.devices import STANDARD
from rtbf.errors import InputError, RunError
from rtbf.formats.names import describe_files, is_stream
from rtbf.sinks.atomic import Drafts

VERSION = 1
FORMATS = ("csv", "jsonl")
Lister: TypeAlias = Callable[[int, float | None, list[dict[str, Any]]], None]
"""Takes the stream time in samples and in seconds, and `status()["sources"]` then."""
_KEYS = ("id", "azimuth_deg", "elevation_deg", "level_db", "active", "beam")


def listing_format(path: Path) -> str:
    suffix = path.suffix.lower()[1:]
    if suffix not in FORMATS and not is_stream(path):
        raise InputError(f"--sources {path}: must end in .csv or .jsonl")
    return suffix if suffix in FORMATS else "jsonl"


@contextmanager
def open_listing(path: Path, drafts: Drafts) -> Iterator[Lister]:
    """A file is written among `drafts`. A pipe gets each line as it comes."""
    as_text = _csv_rows if listing_format(path) == "csv" else _json_line
    place = 1 if path == STANDARD else path if is_stream(path) else drafts.folder_for(path) / path.name

    def write(text: str) -> None:
        rest = memoryview(text.encode())
        try:
            while rest:
                rest = rest[file.write(rest) :]
        except BrokenPipeError:
            raise
        except OSError as error:
            raise RunError(f"cannot write {describe_files([path], 'output')}: {error.strerror}") from None

    with io.FileIO(place, "a", closefd=path != STANDARD) as file:
        if as_text is _csv_rows:
            write(",".join(("v", "sample", "time_s", *_KEYS)) + "\n")
        yield lambda sample, time_s, sources: write(
            as_text(sample, time_s and round(time_s, 9), [_rounded(source) for source in sources])
        )


def _rounded(source: dict[str, Any]) -> dict[str, Any]:
    return {key: round(source[key], 1) if isinstance(source[key], float) else source[key] for key in _KEYS}


def _json_line(sample: int, time_s: float | None, sources: list[dict[str, Any]]) -> str:
    return json.dumps({"v": VERSION, "sample": sample, "time_s": time_s, "sources": sources}) + "\n"


def _csv_rows(sample: int, time_s: float | None, sources: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    rows = ([VERSION, sample, time_s, *(s | {"active": int(s["active"])}).values()] for s in sources)
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
