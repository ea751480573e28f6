"""Putting a feed's blocks on one time line, through gaps, repeats, late messages and restarts."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, TypeAlias

from rtbf.events import Events
from rtbf.stream import Block

Join: TypeAlias = Literal["follows", "gap", "start"]
"""How a block relates to the one before. "start" is the first of a stream, or of a restarted one."""
Step: TypeAlias = tuple[Block, Join]

_REMEMBERED = 1024
_RESTART_BLOCKS = 8
_RESTART_BYTES = 128 << 20


class Sequencer:
    """Decides which blocks are processed, and counts the samples that are missing.

    A block from the past is a repeat, a latecomer, or the first of a sender that has restarted
    without saying so. Only what follows it can tell, so such blocks are held while they follow
    one another. If eight do, it is a restart, and they are all processed. It is settled sooner
    when they catch up with the present, so a block that brings new indices never waits. A new
    connection settles it at once, because ZeroMQ sends nothing twice.
    """

    def __init__(self, events: Events) -> None:
        self._events = events
        self._stream: str | None = None
        self._expected: int | None = None
        self._first_index = self._n_excused = 0
        self._is_reconnected = False
        self._held: list[Block] = []
        self._seen: deque[tuple[int, bytes]] = deque(maxlen=_REMEMBERED)
        self._gaps: deque[range] = deque(maxlen=_REMEMBERED)

    def push(self, block: Block) -> Iterator[Step]:
        """Yield what is now to be processed. `block` has at least one sample."""
        is_reconnected, self._is_reconnected = self._is_reconnected, False
        if block.stream is not None and self._stream not in (None, block.stream):
            yield from self.finish()
            yield from self._restart([block], "its stream id changed")
        elif is_reconnected and block.stream is None and block.index < (self._expected or 0):
            yield from self.finish()
            yield from self._restart([block], "a new sender's index went back")
        elif self._held and block.end > (self._expected or 0):
            if block.index == self._held[-1].end and self._has_begun_anew():
                yield from self._restart_with_held()
            self._discard_held()
            yield from self._place(block)
        elif self._held and _fingerprint(block) == _fingerprint(self._held[-1]):
            self._count_repeat(block)
        elif self._held and self._joins_held(block):
            self._held.append(block)
            n_bytes = sum(held.samples.nbytes for held in self._held)
            if len(self._held) >= _RESTART_BLOCKS or n_bytes > _RESTART_BYTES:
                yield from self._restart_with_held()
        else:
            self._discard_held()
            yield from self._place(block)

    def reject(self, block: Block, cause: str, message: str) -> None:
        """Count an unusable block as lost, and not again as part of the gap that it leaves."""
        self._events.lose(cause, len(block.samples), message)
        if self._expected is not None and block.index >= self._expected:
            self._n_excused += len(block.samples)

    def reconnected(self) -> None:
        """The next block is the first of a new connection."""
        self._is_reconnected = True

    def pause(self) -> Iterator[Step]:
        """The feed has gone quiet, so do not keep new samples waiting for more evidence."""
        if any(map(self._is_news, self._held)):
            yield from self._restart_with_held()

    def finish(self) -> Iterator[Step]:
        yield from self.pause()
        self._discard_held()

    def _place(self, block: Block) -> Iterator[Step]:
        expected = self._expected
        if expected is None:
            self._first_index = block.index
            self._gaps.append(range(block.index))
            yield self._accept(block, "start")
        elif block.index == expected:
            yield self._accept(block, "follows")
        elif block.index > expected:
            if (n_lost := block.index - expected - self._n_excused) > 0:
                cause = block.gap_cause or "gap"
                self._events.lose(cause, n_lost, f"samples {expected} to {block.index - 1} are lost: {cause}")
            self._gaps.append(range(expected, block.index))
            yield self._accept(block, "gap")
        elif block.end > expected and block.index > 0:
            self._count_repeat(block)
            rest = replace(
                block, index=expected, samples=block.samples[expected - block.index :], time_ns=None
            )
            yield self._accept(rest, "follows")
        elif _fingerprint(block) in self._seen and (block.index > 0 or block.stream is not None):
            self._count_repeat(block)
        else:
            self._held.append(block)

    def _accept(self, block: Block, join: Join) -> Step:
        self._expected, self._n_excused = block.end, 0
        self._stream = block.stream or self._stream
        self._seen.append(_fingerprint(block))
        return block, join

    def _joins_held(self, block: Block) -> bool:
        """A restarted sender may lose messages like any other."""
        last = self._held[-1]
        return block.index == last.end or (block.index > last.end and all(map(self._is_news, (last, block))))

    def _has_begun_anew(self) -> bool:
        """One block that was sent again with other samples is not yet a restart, unless it is the first."""
        news = list(filter(self._is_news, self._held))
        return len(news) > 1 or any(block.index <= self._first_index for block in news)

    def _is_news(self, block: Block) -> bool:
        return not self._is_late(block) and _fingerprint(block) not in self._seen

    def _is_late(self, block: Block) -> bool:
        return any(block.index in gap for gap in self._gaps)

    def _restart_with_held(self) -> Iterator[Step]:
        held, self._held = self._held, []
        return self._restart(held, f"its index went back from {self._expected}")

    def _restart(self, blocks: list[Block], sign: str) -> Iterator[Step]:
        self._events.count("feed_restarts", f"the feed restarted at sample {blocks[0].index}: {sign}")
        self._expected = None
        self._seen.clear()
        self._gaps.clear()
        for block in blocks:
            yield from self._place(block)

    def _discard_held(self) -> None:
        for block in self._held:
            if self._is_late(block):
                self._events.count("late_messages", f"the message at sample {block.index} came too late")
            else:
                self._count_repeat(block)
        self._held = []

    def _count_repeat(self, block: Block) -> None:
        self._events.count("repeated_messages", f"the feed repeated samples from {block.index} on")


def _fingerprint(block: Block) -> tuple[int, bytes]:
    return block.index, block.samples[-1, :8].tobytes()
