"""A recording in any format: runs of consecutive samples, which are read only when asked for."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.limits import MAX_CHANNELS
from rtbf.stream import Block
from rtbf.types import Samples

Chunks: TypeAlias = Generator[Samples, None, None]


@dataclass(frozen=True)
class Hints:
    """What the user has said, for files that do not say it themselves."""

    expected_channels: int | None = None
    """Of the whole recording, as the array needs."""
    kind: Literal["iq", "audio"] | None = None
    datatype: str | None = None
    n_channels: int | None = None
    """Of each raw file."""
    header_bytes: int = 0
    channels_first: bool | None = None
    variable: str | None = None


@dataclass(frozen=True, slots=True)
class Run:
    """Samples with no gap between them."""

    n_samples: int
    chunks: Callable[[int], Chunks]
    """Yields (n, n_channels) arrays of the given length; only the last may be shorter."""
    head: Block = field(default_factory=Block)
    """Its first block, without samples."""

    @property
    def end(self) -> int:
        return self.head.index + self.n_samples

    def blocks(self, n_samples: int, rate_hz: float | None) -> Generator[Block, None, None]:
        head, done = replace(self.head, sample_rate_hz=rate_hz), 0
        for samples in self.chunks(n_samples):
            yield head.later(done, samples)
            done += len(samples)


@dataclass(frozen=True)
class Recording:
    paths: tuple[Path, ...]
    """Every file that is read, the one that stands for the recording first."""
    n_channels: int
    is_complex: bool
    runs: Sequence[Run]
    sample_rate_hz: float | None = None
    indexed: bool = False
    """Whether the indices of the runs are stored in the file, rather than counted from 0."""
    azimuths_deg: tuple[float, ...] = ()
    """Where the file says that its sources are, anticlockwise."""

    def __post_init__(self) -> None:
        if not 1 <= self.n_channels <= MAX_CHANNELS:
            raise FormatError(f"{self.paths[0]} has {self.n_channels} channels; 1 to {MAX_CHANNELS} are read")

    @property
    def n_samples(self) -> int:
        return sum(run.n_samples for run in self.runs)

    def blocks(self, n_samples: int) -> Generator[Block, None, None]:
        """Yield the whole recording, in blocks of at most `n_samples`."""
        for run in self.runs:
            if run.head.commands and not run.n_samples:
                nothing = np.zeros((0, self.n_channels), np.complex64 if self.is_complex else np.float32)
                yield replace(run.head, samples=nothing, sample_rate_hz=self.sample_rate_hz)
            yield from run.blocks(n_samples, self.sample_rate_hz)


def report_damage(events: Events, path: Path | str, what: str) -> None:
    """Say that a file is incomplete, and what is read in spite of it."""
    events.count("damaged_files", f"{path} {what}", subject=str(path))


def report_unscaled(events: Events, path: Path, dtype: np.dtype[Any]) -> None:
    message = f"{path} holds {dtype.name} values, which are used as they are, not scaled to full scale 1"
    events.count("unscaled_files", message)


def takes_as_iq_pairs(
    name: Path | str, is_complex: bool, n_channels: int, hints: Hints, events: Events
) -> bool:
    """Decide whether real channels are the I and Q of half as many, and say so if they are."""
    n_pairs, odd = divmod(n_channels, 2)
    if hints.kind != "iq" or is_complex or odd or hints.expected_channels not in (None, n_pairs):
        return False
    events.count("paired_files", f"{name} holds real channels, which are read as I0, Q0, I1, Q1 and so on")
    return True


def one_after_another(parts: Sequence[Recording]) -> Recording:
    """Join the parts of a rotated recording."""
    _check_alike(parts, "parts of one recording", same_width=True)
    runs: list[Run] = []
    for part in parts:
        shift = runs[-1].end if runs and not part.indexed else 0
        runs += [replace(run, head=replace(run.head, index=run.head.index + shift)) for run in part.runs]
    return replace(parts[0], paths=tuple(path for part in parts for path in part.paths), runs=runs)


def side_by_side(members: Sequence[Recording], events: Events) -> Recording:
    """Join recordings that were made at the same time, each of some of the channels."""
    _check_alike(members, "channels of one recording", same_width=False)
    runs = _together([member.runs for member in members], [member.paths[0] for member in members])
    shortest = min(members, key=lambda member: member.n_samples)
    if n_spare := max(member.n_samples for member in members) - shortest.n_samples:
        what = f"is {n_spare} samples shorter than the longest channel; all stop where it does"
        report_damage(events, shortest.paths[0], what)
    return replace(
        members[0],
        paths=tuple(path for member in members for path in member.paths),
        n_channels=sum(member.n_channels for member in members),
        runs=runs,
    )


def as_iq_pairs(recording: Recording) -> Recording:
    """Read real channels I0, Q0, I1, Q1, ... as complex ones."""

    def chunks(run: Run, n_samples: int) -> Chunks:
        for samples in run.chunks(n_samples):
            yield np.ascontiguousarray(samples, np.float32).view(np.complex64)

    runs = [replace(run, chunks=partial(chunks, run)) for run in recording.runs]
    return replace(recording, n_channels=recording.n_channels // 2, is_complex=True, runs=runs)


def _check_alike(recordings: Sequence[Recording], role: str, *, same_width: bool) -> None:
    def describe(recording: Recording) -> str:
        width = f"{recording.n_channels} channels of " if same_width else ""
        rate = f"{recording.sample_rate_hz:.10g} Hz" if recording.sample_rate_hz else "no stated rate"
        return f"{width}{'complex' if recording.is_complex else 'real'} samples at {rate}"

    first = recordings[0]
    for other in recordings[1:]:
        if describe(other) != describe(first):
            raise FormatError(
                f"{first.paths[0]} and {other.paths[0]} cannot be {role}: the first has "
                f"{describe(first)}, the second {describe(other)}"
            )


def _together(runs_by_member: Sequence[Sequence[Run]], names: Sequence[Path]) -> list[Run]:
    joined: list[Run] = []
    n_runs = min(map(len, runs_by_member))
    for k, runs in enumerate(zip(*runs_by_member, strict=False)):
        head = runs[0].head
        for run, name in zip(runs, names, strict=True):
            differences = {
                "gaps": run.head.index != head.index or (run.end != runs[0].end and k < n_runs - 1),
                "carrier": _differ(run.head.carrier_hz, head.carrier_hz),
                "start time": _differ(run.head.time_ns, head.time_ns, 50_000_000),
            }
            for what in filter(differences.get, differences):
                raise FormatError(f"{names[0]} and {name} were not recorded together: they differ in {what}")
        n_samples, adapt = min(run.n_samples for run in runs), all(run.head.adapt for run in runs)
        joined.append(Run(n_samples, partial(_columns, runs), replace(head, adapt=adapt)))
    return joined


def _differ(one: float | None, other: float | None, tolerance: float = 0) -> bool:
    return one is not None and other is not None and abs(one - other) > tolerance


def _columns(runs: Sequence[Run], n_samples: int) -> Chunks:
    for columns in zip(*(run.chunks(n_samples) for run in runs), strict=False):
        n_common = min(map(len, columns))
        yield np.hstack([column[:n_common] for column in columns])
