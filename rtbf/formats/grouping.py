"""Deciding which of the files that a user names are one recording."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from rtbf.errors import InputError
from rtbf.events import MuteEvents
from rtbf.formats import names
from rtbf.formats.files import is_raw, is_recording, read_files
from rtbf.formats.recording import Hints
from rtbf.formats.sigmf.store import DATA, META, is_sigmf


def group_files(paths: Iterable[Path], hints: Hints) -> list[list[Path]]:
    """Return the files of each recording among `paths`, which may be files or folders."""
    files = list(dict.fromkeys(file for path in paths for file in _expand(path)))
    sequences: dict[Path, list[Path]] = defaultdict(list)
    for file in _without_companions(files):
        sequences[_sequence_name(file)].append(file)

    groups, channels = [], []
    for sequence in sequences.values():
        if len(sequence) == 1 and len(sequences) > 1 and _may_be_a_channel(sequence[0], hints):
            channels += sequence
        else:
            groups.append(sorted(sequence, key=names.natural_key))
    for suffix in dict.fromkeys(file.suffix.lower() for file in channels):
        groups += _channel_groups([file for file in channels if file.suffix.lower() == suffix], hints)
    order = {file: k for k, file in enumerate(files)}
    return sorted(groups, key=lambda group: min(map(order.__getitem__, group)))


def _expand(path: Path) -> list[Path]:
    try:
        return _named_by(path)
    except OSError:
        return [path]  # It fails when it is read, without stopping the others.


def _named_by(path: Path) -> list[Path]:
    if path.is_file() or names.is_stream(path):
        return [path]
    if path.is_dir():
        files = [file for file in path.iterdir() if is_recording(file) and not file.is_dir()]
        if not files:
            raise InputError(f"the folder {path} holds no recording")
        return sorted(files, key=names.natural_key)
    # The name that a recording was configured with stands for all its parts.
    wholes = {path, path.with_name(path.name + META)}
    if path.suffix.lower() in (".sigmf", DATA):
        wholes.add(path.with_suffix(META))
    siblings = path.parent.iterdir() if path.parent.is_dir() else ()
    return [file for file in siblings if names.split_part(file)[0] in wholes] or [path]


def _without_companions(files: Sequence[Path]) -> list[Path]:
    """Leave out the data files and streams that another of `files` brings with it."""
    companions: set[Path] = set()
    for file in files:
        if len(files) > 1 and is_sigmf(file) and file.suffix.lower() != DATA:
            try:
                companions.update(read_files([file], Hints(), MuteEvents()).paths[1:])
            except InputError:
                companions.add(file.with_suffix(DATA))
    return [file for file in files if file not in companions]


def _sequence_name(file: Path) -> Path:
    if file.suffix.lower() == ".iqf":
        return file.with_name(re.sub(r"\d+$", "", file.stem) + ".iqf")
    return names.split_part(file)[0]


def _may_be_a_channel(file: Path, hints: Hints) -> bool:
    if hints.expected_channels == 1:
        return False
    if is_raw(file):
        return hints.n_channels in (None, 1)
    try:
        return read_files([file], replace(hints, expected_channels=1), MuteEvents()).n_channels == 1
    except InputError:
        # Its neighbours are not a recording without it, and its own fault is the one to report.
        return names.names_a_channel(file)


def _channel_groups(files: list[Path], hints: Hints) -> list[list[Path]]:
    groups = [files] if len(files) == hints.expected_channels else _by_number(files, hints.expected_channels)
    if is_raw(files[0]) and hints.n_channels is None:
        return [part for group in groups for part in _split_unless_channels(group, hints)]
    if all(len(group) == 1 for group in groups):
        groups = [files]
    return [_in_channel_order(group) for group in groups]


def _by_number(files: list[Path], n_channels: int | None) -> list[list[Path]]:
    """Group files whose names differ in one number only: the one most like a channel's."""
    fields = {file: names.fields(file) for file in files}

    def grouped(place: int) -> list[list[Path]]:
        groups: dict[tuple[str, ...], list[Path]] = defaultdict(list)
        for file, parts in fields.items():
            groups[(*parts[:-place], *parts[1 - place :])].append(file)
        return list(groups.values())

    def likeness(place: int) -> tuple[bool, bool, int]:
        sizes = [len(group) for group in grouped(place)]
        named = any(len(f) > place and names.is_channel_word(f[-place - 1]) for f in fields.values())
        return max(sizes) > 1, named, sizes.count(n_channels or 0)

    places = range(2, max(map(len, fields.values())), 2)
    return grouped(max(places, key=likeness)) if places else [files]


def _split_unless_channels(group: list[Path], hints: Hints) -> list[list[Path]]:
    """Raw files do not say how many channels they have, so their names, number and sizes must."""
    sizes = {file.stat().st_size if os.path.isfile(file) else None for file in group}
    if names.names_a_channel(group[0]) or (len(group) == hints.expected_channels and len(sizes) == 1):
        return [_in_channel_order(group)]
    return [[file] for file in group]


def _in_channel_order(files: list[Path]) -> list[Path]:
    """Keep an order that the user chose; mend one that a shell gave, with mic10 before mic2."""
    texts = [str(file) for file in files]
    collated = [re.sub(r"[\W_]", "", text).casefold() for text in texts]
    from_shell = texts == sorted(texts) or collated == sorted(collated)
    return sorted(files, key=names.natural_key) if from_shell else files
