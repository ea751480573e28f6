"""Opening a recording, whatever its format and however many files it takes."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from rtbf.errors import FormatError, InputError
from rtbf.events import Events
from rtbf.formats import hdf5, heimdall, mat, names, npy, raw, sound, wav
from rtbf.formats.recording import (
    Hints,
    Recording,
    as_iq_pairs,
    one_after_another,
    report_damage,
    side_by_side,
    takes_as_iq_pairs,
)
from rtbf.formats.sigmf.reader import read_sigmf
from rtbf.formats.sigmf.store import DATA, is_sigmf

_SUFFIXES = {*sound.SUFFIXES, *raw.DATATYPES, *hdf5.SUFFIXES, ".npy", ".mat", ".iqf"}


def is_recording(path: Path) -> bool:
    """Judge by its name whether a file in a folder holds samples."""
    return not path.name.startswith(".") and (path.suffix.lower() in _SUFFIXES or is_sigmf(path))


def is_raw(path: Path) -> bool:
    return path.suffix.lower() in raw.DATATYPES or not is_recording(path)


def read_files(paths: Sequence[Path], hints: Hints, events: Events) -> Recording:
    """Open the files of one recording: Heimdall frames, rotated parts, or a file for each channel."""
    try:
        if all(path.suffix.lower() == ".iqf" for path in paths):
            return heimdall.read_iqf(paths, events)
        if len(paths) == 1:
            return _read_file(paths[0], hints, events)
        if len({names.split_part(path)[0] for path in paths}) == 1:
            return _read_parts(paths, hints, events)
        return _read_channels(paths, hints, events)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or paths[0]}: {error.strerror or error}") from None


def _read_parts(paths: Sequence[Path], hints: Hints, events: Events) -> Recording:
    for before, after in pairwise(paths):
        if names.split_part(after)[1] != names.split_part(before)[1] + 1:
            events.count("missing_parts", f"the parts between {before} and {after} are missing")
    parts = [_read_file(path, hints, events) for path in paths[:-1]]
    try:
        parts.append(_read_file(paths[-1], hints, events))
    except FormatError as error:
        # A writer that is killed, or finds the disk full, may have only just created its last part.
        report_damage(events, paths[-1], f"is left out: {error}")
    return one_after_another(parts)


def _read_channels(paths: Sequence[Path], hints: Hints, events: Events) -> Recording:
    if is_raw(paths[0]) and hints.n_channels is None and not names.names_a_channel(paths[0]):
        raise FormatError(
            f"{paths[0].name} to {paths[-1].name} could be one channel each, or separate recordings; give "
            "the number of channels in each with --input-channels or source.n_channels"
        )
    hints = replace(hints, expected_channels=1)
    recording = side_by_side([_read_file(path, hints, events) for path in paths], events)
    message = f"channels, in order: {', '.join(path.name for path in paths)}"
    events.count("channel_files", message, len(paths), subject=str(paths[0]))
    return recording


def _read_file(path: Path, hints: Hints, events: Events) -> Recording:
    recording = _read_as_stored(path, hints, events)
    paired = takes_as_iq_pairs(path, recording.is_complex, recording.n_channels, hints, events)
    return as_iq_pairs(recording) if paired else recording


def _read_as_stored(path: Path, hints: Hints, events: Events) -> Recording:
    suffix = path.suffix.lower()
    if path.is_dir():
        next(path.iterdir(), None)  # Only a folder that cannot be listed comes here, and this says why.
    if names.is_stream(path):
        name = names.describe_files([path])
        raise InputError(f"{name} is not a regular file; only run and replay read a pipe, as their one input")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file" if path.exists() else f"{path} does not exist")
    if hints.datatype and (is_raw(path) or suffix == DATA):
        return raw.read_raw(path, hints, events)
    if is_sigmf(path):
        return read_sigmf(path, events)
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise FormatError(f"{path} is empty")
    # What a file starts with counts for more than what it is called.
    if start.startswith(wav.MAGICS):
        return wav.read_wav(path, hints, events)
    if start.startswith(heimdall.MAGIC):
        return heimdall.read_iqf([path], events)
    if start.startswith(npy.MAGIC) or suffix == ".npy":
        return npy.read_npy(path, hints, events)
    if start.startswith(mat.MAGIC) or suffix == ".mat":
        return mat.read_mat(path, hints, events)
    if suffix == ".npz":
        raise FormatError(f"{path} is an archive of arrays; unzip it, and name the .npy file of the samples")
    if start.startswith(hdf5.MAGIC) or suffix in hdf5.SUFFIXES:
        return hdf5.read_hdf5(path, hints, events)
    if start.startswith(sound.MAGICS) or suffix in sound.SUFFIXES:
        return sound.read_sound(path, hints, events)
    if suffix and suffix not in raw.DATATYPES:
        raise FormatError(
            f"{path} is of an unknown format; rtbf reads WAV, FLAC and other sound files, SigMF, .npy, .mat, "
            "acoular's .h5, Heimdall's .iqf, and bare samples, as in .raw"
        )
    return raw.read_raw(path, hints, events)
