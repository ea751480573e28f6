"""The messages of GNU Radio's ZeroMQ stream blocks: an optional key frame, then [tag header] items.

Nothing in them states the sample type, the channel count or whether there is a tag header.
"""

import struct
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rtbf import limits
from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats import pmt
from rtbf.formats.native import MAX_INDEX, wire_type
from rtbf.formats.radio_tags import Radio, Tag
from rtbf.stream import Block
from rtbf.types import Samples

_MAGIC = b"\xf0\x5f\x01"  # 0x5FF0, then the header's version.
_INDEX_TAG = b"rtbf_index"
_EVIDENCE_STEPS = 3
_MOST_WAITING = 8


def read_tags(data: memoryview) -> tuple[int, list[Tag], memoryview]:
    """Split a frame into its first item's index, its tags and its items."""
    if data[: len(_MAGIC)] != _MAGIC:
        raise FormatError("the message has no tag header; pass_tags must be the same at both ends")
    most = limits.MAX_TAG_HEADER_BYTES
    overrun = f"the tags run past {f'the limit of {most} bytes' if len(data) > most else 'the message'}"
    reader = pmt.Reader(data[:most], overrun)
    first_item, n_tags = reader.unpack("<3xQQ")
    tags = []
    for _ in range(n_tags):
        (item,), key, value, _source = reader.unpack("<Q"), reader.value(), reader.value(), reader.value()
        tags.append((item, key, value))
    return first_item, tags, data[reader.position :]


def encode(
    key: bytes, block: Block, pass_tags: bool, starts_run: bool, data: memoryview | None = None
) -> list[Any]:
    """Return the frames of one message whose items are the rows of `block`, or `data` in their place.

    A flowgraph never sees the header's index, so the sample that `starts_run` carries it in a tag.
    """
    payload: Any = np.ascontiguousarray(block.samples) if data is None else data
    if pass_tags:
        header = _MAGIC + struct.pack("<QQ", block.index, starts_run)
        if starts_run:
            header += struct.pack("<Q", block.index)
            header += struct.pack(">BH", pmt.SYMBOL, len(_INDEX_TAG)) + _INDEX_TAG
            header += struct.pack(">BQB", pmt.UINT64, block.index, pmt.NIL)
        payload = header + payload.tobytes()
    return [key, payload] if key else [payload]


class _Message(NamedTuple):
    first_item: int | None
    tags: list[Tag]
    data: memoryview


class Decoder:
    """Turns the messages of one stream into blocks of whole snapshots.

    An item is `vlen` values, and channels take turns, so a message may end within a snapshot.
    If `pass_tags` or `vlen` is None, each sender's messages show it.

    The size of an item follows from the tag headers of two messages in a row, and so betrays a
    sender with other channels or another type. A sender's first messages wait until it is known.
    """

    def __init__(
        self,
        n_channels: int,
        events: Events,
        *,
        dtype: str = "complex64",
        vlen: int | None = None,
        pass_tags: bool | None = None,
        sample_rate_hz: float | None = None,
    ) -> None:
        self._n_channels, self._events = n_channels, events
        self._given_pass_tags, self._given_vlen = pass_tags, vlen
        self._type = wire_type(dtype)
        self._snapshot_bytes = n_channels * self._type.n_bytes
        sizes = [n * self._type.n_bytes for n in ([vlen] if vlen else [n_channels, 1])]
        self._sizes = [*sizes, sizes[-1] // 2] if self._type.has_integer_parts else sizes
        """The bytes that an item may have, likeliest first. GNU Radio may count I and Q as values."""
        self._radio = Radio(events, sample_rate_hz)
        self._next_byte = 0
        self._rest: Samples = np.empty(0, np.uint8)
        self._waiting: list[_Message] = []
        self.restart()

    def push(self, frames: Sequence[bytes | memoryview]) -> list[Block]:
        """Return the snapshots that this message completes, maybe none. Raises only `FormatError`."""
        message = self._parse(frames)
        if message.first_item is not None:
            self._measure(message.first_item, len(message.data))
        if self._shown is None or self._shown in self._sizes:
            self._check_whole(message, self._shown or self._sizes[-1])
        self._waiting.append(message)
        is_in_doubt = message.first_item is not None and self._shown is None and self._is_patient
        return [] if is_in_doubt and len(self._waiting) < _MOST_WAITING else self.release()

    def release(self) -> list[Block]:
        """Wait no longer for the size of an item: the feed is quiet, or has ended. May raise like `push`."""
        messages, self._waiting = self._waiting, []
        if not messages:
            return []
        self._is_patient = False
        try:
            size = self._item_bytes(messages)
            for message in messages:
                self._check_whole(message, size)
        except FormatError:
            if earlier := len(messages) - 1:
                self._events.count("malformed_messages", n=earlier)
            raise
        return [block for message in messages for block in self._blocks(message, size)]

    def restart(self) -> None:
        """Drop a part of a snapshot, and what messages have shown: the next comes from a new sender."""
        self._next_byte += -self._next_byte % self._snapshot_bytes
        self._rest = self._rest[:0]
        self._pass_tags = self._given_pass_tags
        self._latest: tuple[int, int] | None = None
        """The first item and the bytes of the last message."""
        self._steps: deque[float] = deque(maxlen=_EVIDENCE_STEPS)
        """Bytes an item, from each message to the next. A lost message makes it seem fewer."""
        self._shown: int | None = None
        self._supposed = self._sizes[0]
        self._is_patient = True

    def _parse(self, frames: Sequence[bytes | memoryview]) -> _Message:
        if len(frames) not in (1, 2):
            raise FormatError(f'GNU Radio sends 1 or 2 frames, not {len(frames)}; is format = "rtbf" meant?')
        data = memoryview(frames[-1])
        if not self._pass_tags and _has_tag_header(data):
            if self._pass_tags is False:
                raise FormatError("the message starts with a tag header; set pass_tags = true")
            self._pass_tags = True
        if not self._pass_tags:
            return _Message(None, [], data)
        first_item, tags, data = read_tags(data)
        if first_item * self._sizes[0] > MAX_INDEX:
            raise FormatError(f"the tag header's index {first_item} is beyond 2^63 bytes")
        return _Message(first_item, tags, data)

    def _measure(self, first_item: int, n_bytes: int) -> None:
        latest, self._latest = self._latest, (first_item, n_bytes)
        if latest is None or not latest[1] or first_item <= latest[0]:
            return
        self._steps.append(latest[1] / (first_item - latest[0]))
        step = max(self._steps)
        is_steady = self._steps.count(step) == _EVIDENCE_STEPS and step.is_integer()
        is_news = self._shown not in self._sizes or step > (self._shown or 0)
        if step == self._sizes[0] or (is_steady and is_news):
            self._shown = int(step)

    def _item_bytes(self, messages: list[_Message]) -> int:
        """Return the size that was shown, or else the likeliest that fits `messages`."""
        size = self._shown or max(self._steps, default=0)
        if size not in self._sizes and (self._shown or size > self._sizes[0]):
            n_values, wanted = size / self._type.n_bytes, self._sizes[0] // self._type.n_bytes
            raise FormatError(
                f"by its item numbers, the feed has {n_values:g} {self._type.name} values in an item, "
                f"not {wanted}; check dtype, or set source.n_channels and array.channels"
            )
        fitting = (
            n for n in self._sizes if n <= self._supposed and not any(len(m.data) % n for m in messages)
        )
        size = self._shown or next(fitting, self._sizes[-1])
        if size < self._supposed == self._snapshot_bytes and self._n_channels > 1 and not self._given_vlen:
            message = (
                f"the feed seems to interleave {self._n_channels} channels, and is read so; "
                "set vlen = 1 if it does, and else check n_channels and dtype"
            )
            self._events.count("interleaved_feeds", message)
        self._supposed = size
        return size

    def _check_whole(self, message: _Message, size: int) -> None:
        if len(message.data) % size:
            raise FormatError(
                f"{len(message.data)} bytes are not whole items of {size / self._type.n_bytes:g} "
                f"{self._type.name} values; check vlen, n_channels and dtype"
            )

    def _blocks(self, message: _Message, size: int) -> list[Block]:
        position = self._next_byte if message.first_item is None else message.first_item * size
        if position < self._next_byte - self._snapshot_bytes:
            self._radio.restart()
        index, samples = self._snapshots(position, np.frombuffer(message.data, np.uint8))
        tags = [(item * size // self._snapshot_bytes, key, value) for item, key, value in message.tags]
        return list(self._radio.blocks(index, samples, tags))

    def _snapshots(self, position: int, data: Samples) -> tuple[int, Samples]:
        """Cut `data`, which begins at byte `position` of the stream, at the snapshots' edges."""
        follows, self._next_byte = position == self._next_byte, position + len(data)
        if follows and len(self._rest):
            position, data = position - len(self._rest), np.concatenate([self._rest, data])
        index = -(-position // self._snapshot_bytes)
        data = data[index * self._snapshot_bytes - position :]
        n_whole = len(data) - len(data) % self._snapshot_bytes
        self._rest = data[n_whole:]
        return index, self._type.decode(data[:n_whole]).reshape(-1, self._n_channels)


def _has_tag_header(data: memoryview) -> bool:
    # Samples can equal the magic by chance, but hardly also a small count of tags that can be read.
    if data[:3] != _MAGIC or data[14:19] != bytes(5):
        return False
    try:
        read_tags(data)
    except FormatError:
        return False
    return True
