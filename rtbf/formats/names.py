"""What the names of files say about how they belong together."""

import re
import stat
from collections.abc import Sequence
from pathlib import Path

from rtbf.config.devices import STANDARD

_PART = re.compile(r"(.*)\.part(\d{4,})")
_CHANNEL_WORD = re.compile(
    r"(?<![a-z])(ch|chn|chan|channel|mic|microphone|ant|antenna|rx|sensor|hydrophone|el|element)[ ._-]?$",
    re.IGNORECASE,
)


def is_standard_output(path: Path) -> bool:
    return path == STANDARD or str(path) in ("/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")


def is_stream(path: Path) -> bool:
    """Whether `path` is standard input or output, a FIFO or a device, which cannot seek or be replaced."""
    if is_standard_output(path):
        return True
    try:
        mode = path.stat().st_mode
    except (OSError, ValueError):
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def describe_files(files: Sequence[Path], role: str = "input") -> str:
    """Name a recording, so that none of the files that were taken for it goes unmentioned."""
    if len(files) > 1:
        return f"{files[0]} to {files[-1].name} ({len(files)} files)"
    return f"standard {role}" if files[0] == STANDARD else str(files[0])


def part_path(path: Path, number: int) -> Path:
    """Return the name of a rotated recording's part, counted from 1."""
    return path.with_stem(f"{path.stem}.part{number:04d}")


def split_part(path: Path) -> tuple[Path, int]:
    """Undo `part_path`. A file with no part in its name is its own first part."""
    match = _PART.fullmatch(path.stem)
    return (path.with_name(match[1] + path.suffix), int(match[2])) if match else (path, 1)


def fields(path: Path) -> list[str]:
    """Split a path into text, number, text, ..., text."""
    return re.split(r"([0-9]+)", str(path.with_name(path.stem)).casefold())


def natural_key(path: Path) -> list[str | int]:
    """Sorts mic2 before mic10."""
    return [*(int(field) if k % 2 else field for k, field in enumerate(fields(path))), -1, path.name]


def is_channel_word(text: str) -> bool:
    """Whether a number that follows `text` is that of a channel."""
    return bool(_CHANNEL_WORD.search(text))


def names_a_channel(path: Path) -> bool:
    return any(map(is_channel_word, fields(Path(path.name))[:-1:2]))
