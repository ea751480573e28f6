"""What flows between sources, the beamformer and sinks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np

from rtbf.types import Samples


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive snapshots. Nobody writes to `samples` once the block is handed on."""

    index: int = 0
    """Stream time of the first sample. A jump forward from the previous block is a gap."""
    samples: Samples = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    """(n_samples, n_channels) from a source; (n_samples, n_beams) on the way to a sink."""
    sample_rate_hz: float | None = None
    carrier_hz: float | None = None
    time_ns: int | None = None
    """Unix time of the first sample."""
    stream: str | None = None
    """Changes when the sender restarts."""
    adapt: bool = True
    """False for samples that are to be beamformed but not learned from."""
    gap_cause: str | None = None
    """Why samples are missing before this block, where the source knows."""
    refresh_every: int | None = None
    """In recorded input: the daemon's `Beamformer.refresh_every` here, which replay repeats."""
    commands: tuple[dict[str, Any], ...] = ()
    """In recorded input: those carried out just before the first sample. Such a block may have no samples."""
    state: dict[str, Any] | None = None
    """In recorded input: what commands have made of the beams so far, for a replay that starts here."""

    @property
    def end(self) -> int:
        """The index that the next block has if nothing is lost."""
        return self.index + len(self.samples)

    def later(self, n_samples: int, samples: Samples) -> "Block":
        """Return the block of `samples`, which start `n_samples` after this one does."""
        time_ns, cause, commands = (
            (None, None, ()) if n_samples else (self.time_ns, self.gap_cause, self.commands)
        )
        if self.time_ns is not None and self.sample_rate_hz:
            time_ns = self.time_ns + round(n_samples * 1e9 / self.sample_rate_hz)
        index = self.index + n_samples
        return replace(
            self, index=index, samples=samples, time_ns=time_ns, gap_cause=cause, commands=commands
        )


@dataclass(frozen=True, slots=True)
class StreamInfo:
    """What is known of a stream before its first block. None is "not stated"."""

    kind: Literal["iq", "audio"] | None = None
    n_channels: int | None = None
    sample_rate_hz: float | None = None
    carrier_hz: float | None = None
    n_samples: int | None = None


class Source(Protocol):
    """Yields blocks to one thread. Faults that it survives are counted in the stream's `Events`."""

    @property
    def info(self) -> StreamInfo: ...

    @property
    def lossless(self) -> bool:
        """True if the source waits for its reader, as a file does, rather than drop samples."""

    def read(self, timeout_s: float) -> Block | None:
        """Return the next block, or None if none came in time. Raise `EOFError` at the stream's end."""

    def close(self) -> None: ...


class Sink(Protocol):
    """Takes blocks from one thread."""

    def write(self, block: Block, names: Sequence[str]) -> None:
        """Deliver a block whose columns are the beams `names`, which may change between blocks."""

    def close(self) -> None:
        """Flush what can be flushed promptly, and let go."""
