"""The messages of GNU Radio's ZeroMQ stream blocks: an optional key frame, then [tag header] items.

Nothing in them states the sample type, the channel count or whether there is a tag header.
"""

import struct
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from rtbf import limits
from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats import pmt
from rtbf.formats.native import MAX_INDEX
from rtbf.stream import Block
from rtbf.types import Samples

_MAGIC = b"\xf0\x5f\x01"  # 0x5FF0, then the header's version.
_INDEX_TAG = b"rtbf_index"
_EVIDENCE_MESSAGES = 4

Tag = tuple[int, object, object]
"""An item's index, the tag's key and its value."""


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


def encode(key: bytes, block: Block, pass_tags: bool, starts_run: bool) -> list[Any]:
    """Return the frames of one message whose items are the rows of `block`.

    A flowgraph never sees the header's index, so the sample that `starts_run` carries it in a tag.
    """
    payload: Any = np.ascontiguousarray(block.samples)
    if pass_tags:
        header = _MAGIC + struct.pack("<QQ", block.index, starts_run)
        if starts_run:
            header += struct.pack("<Q", block.index)
            header += struct.pack(">BH", pmt.SYMBOL, len(_INDEX_TAG)) + _INDEX_TAG
            header += struct.pack(">BQB", pmt.UINT64, block.index, pmt.NIL)
        payload = header + payload.tobytes()
    return [key, payload] if key else [payload]


class Decoder:
    """Turns the messages of one stream into blocks of whole snapshots.

    An item is `vlen` values, and channels take turns, so a message may end within a snapshot.
    If `pass_tags` or `vlen` is None, each sender's messages show it.
    A `sample_rate_hz` given here outranks `rx_rate` tags, which pass through resamplers unchanged.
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
        self._n_channels = self._vlen = n_channels
        self._events = events
        self._dtype = np.dtype(dtype).newbyteorder("<")
        self._pass_tags, self._given = pass_tags, (pass_tags, vlen)
        self._rate_hz, self._rate_is_given = sample_rate_hz, sample_rate_hz is not None
        self._carrier_hz: float | None = None
        self._clock: tuple[int, int] | None = None
        """The index and Unix time in nanoseconds of the latest `rx_time` tag."""
        self._next_value = 0
        self._rest: Samples = np.empty(0, self._dtype)
        self.restart()

    def decode(self, frames: Sequence[bytes | memoryview]) -> Block:
        """Return the snapshots that this message completes, maybe none. Raises only `FormatError`."""
        if len(frames) not in (1, 2):
            raise FormatError(f'GNU Radio sends 1 or 2 frames, not {len(frames)}; is format = "rtbf" meant?')
        data, position = memoryview(frames[-1]), self._next_value
        tags: list[Tag] = []
        first_item = None
        if not self._pass_tags and _has_tag_header(data):
            if self._pass_tags is False:
                raise FormatError("the message starts with a tag header; set pass_tags = true")
            self._pass_tags = True
        if self._pass_tags:
            first_item, tags, data = read_tags(data)
        self._check_size(len(data), first_item)
        if first_item is not None and (position := first_item * self._vlen) > MAX_INDEX:
            raise FormatError(f"the tag header's index {first_item} is beyond 2^63 values")
        if position < self._next_value:
            self._clock = None
        for tag in tags:
            self._heed(*tag)
        index, samples = self._snapshots(position, np.frombuffer(data, self._dtype))
        return Block(index, samples, self._rate_hz, self._carrier_hz, self._time_ns(index))

    def restart(self) -> None:
        """Drop a part of a snapshot, and what messages have shown: the next comes from a new sender."""
        self._next_value += -self._next_value % self._n_channels
        self._rest = self._rest[:0]
        self._pass_tags, vlen = self._given
        self._vlen, self._knows_vlen = vlen or self._n_channels, vlen is not None or self._n_channels == 1
        self._latest: deque[tuple[int, int]] = deque(maxlen=_EVIDENCE_MESSAGES)
        """Each message's first item and number of values, while `vlen` is not known."""

    def _check_size(self, n_bytes: int, first_item: int | None) -> None:
        n_values, n_odd_bytes = divmod(n_bytes, self._dtype.itemsize)
        if not self._knows_vlen and n_values and not n_odd_bytes:
            self._learn_vlen(n_values, first_item)
        if n_odd_bytes or n_values % self._vlen:
            raise FormatError(
                f"{n_bytes} bytes are not whole items of {self._vlen} {self._dtype.name} values; "
                "check vlen, n_channels and dtype"
            )

    def _learn_vlen(self, n_values: int, first_item: int | None) -> None:
        """An item is taken for a snapshot, until a message splits one or the headers count single values."""
        if first_item is not None:
            self._latest.append((first_item, n_values))
        item_sizes = [n / (b - a) if b > a else 0 for (a, n), (b, _) in pairwise(self._latest)]
        if self._n_channels in item_sizes:
            self._knows_vlen = True
        elif n_values % self._n_channels or item_sizes == [1] * (_EVIDENCE_MESSAGES - 1):
            self._vlen, self._knows_vlen = 1, True
            message = (
                f"the feed seems to interleave {self._n_channels} channels, and is read so; "
                "set vlen = 1 if it does, and else check n_channels and dtype"
            )
            self._events.count("interleaved_feeds", message)

    def _snapshots(self, position: int, values: Samples) -> tuple[int, Samples]:
        """Cut `values`, the first of which is value number `position`, at the snapshots' edges."""
        follows, self._next_value = position == self._next_value, position + len(values)
        if follows and len(self._rest):
            position, values = position - len(self._rest), np.concatenate([self._rest, values])
        index = -(-position // self._n_channels)
        values = values[index * self._n_channels - position :]
        n_whole = len(values) - len(values) % self._n_channels
        self._rest = values[n_whole:]
        return index, values[:n_whole].reshape(-1, self._n_channels)

    def _heed(self, item: int, key: object, value: object) -> None:
        match key, value:
            case "rx_rate", float(hz) | int(hz) if _is_frequency(hz) and not self._rate_is_given:
                self._rate_hz = float(hz)
            case "rx_freq", float(hz) | int(hz) if _is_frequency(hz):
                self._carrier_hz = float(hz)
            case "rx_time", (int(seconds), float(fraction)) if 0 <= seconds < 1 << 33 and 0 <= fraction <= 1:
                index, time_ns = (
                    item * self._vlen // self._n_channels,
                    seconds * 10**9 + round(fraction * 1e9),
                )
                due_ns = self._time_ns(index)
                if due_ns is not None and self._rate_hz and (time_ns - due_ns) * self._rate_hz >= 1e9:
                    message = f"the radio's clock skips {(time_ns - due_ns) / 1e6:.3f} ms at sample {index}"
                    self._events.count("radio_overflows", message)
                self._clock = index, time_ns

    def _time_ns(self, index: int) -> int | None:
        if self._clock is None or self._rate_hz is None:
            return None
        return self._clock[1] + round((index - self._clock[0]) * 1e9 / self._rate_hz)


def _has_tag_header(data: memoryview) -> bool:
    # Samples can equal the magic by chance, but hardly also a small count of tags that can be read.
    if data[:3] != _MAGIC or data[14:19] != bytes(5):
        return False
    try:
        read_tags(data)
    except FormatError:
        return False
    return True


def _is_frequency(hz: float) -> bool:
    return limits.MIN_FREQUENCY_HZ <= hz <= limits.MAX_FREQUENCY_HZ
