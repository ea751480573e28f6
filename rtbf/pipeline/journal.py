"""Hands a recorder the input together with the commands that came between its blocks."""

from dataclasses import replace
from typing import Any

from rtbf.pipeline.commands import Command
from rtbf.pipeline.state import State
from rtbf.stream import Block, Sink

FLUSHED = "flushed"
"""Marks a recorded command that came after the frames before a gap had been flushed."""
_MAX_WAITING = 64


class Journal:
    def __init__(self, recorder: Sink) -> None:
        self.recorder = recorder
        self._last: Block | None = None
        self._waiting: list[dict[str, Any]] = []
        self._state: dict[str, Any] | None = None

    @property
    def has_begun(self) -> bool:
        return self._last is not None

    def note(self, command: Command, state: State, *, flushed: bool) -> None:
        """Take a command that has led to `state`. Before the first block, that block's state says it all."""
        self._state = state.to_dict()
        if self.has_begun:
            marks = {FLUSHED: True} if flushed else {}
            self._waiting.append({"v": command.v, "command": command.command} | command.arguments | marks)
        if len(self._waiting) >= _MAX_WAITING:
            self.flush()

    def begin(self, block: Block, state: State) -> None:
        """Write the first block. Locks run out and a freeze keeps what was learned, so only it has those."""
        self._state = state.to_dict()
        self.write(block)
        self._state = state.model_copy(update={"locks": [], "frozen": False}).to_dict()

    def write(self, block: Block) -> None:
        commands, self._waiting, self._last = tuple(self._waiting), [], block
        self.recorder.write(replace(block, commands=commands, state=self._state), ())

    def flush(self) -> None:
        """Write the commands that no block has followed yet."""
        if self._waiting and (last := self._last):
            self.write(replace(last.later(len(last.samples), last.samples[:0]), gap_cause=None))
