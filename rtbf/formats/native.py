"""rtbf's wire format, version 1: a topic, a JSON header and the samples, one frame each."""

import functools
import json
import reprlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np

from rtbf import limits
from rtbf.config.sockets import SampleType
from rtbf.errors import FormatError
from rtbf.formats.layout import Encoding
from rtbf.stream import Block
from rtbf.types import Samples

VERSION = 1
STATUS_TOPIC = b"status/"
"""On the telemetry socket, where it is followed by one frame of JSON."""
MAX_INDEX = (1 << 63) - 1
_DTYPES = {name: np.dtype(name).newbyteorder("<") for name in get_args(SampleType)}
_NAMES = {dtype: name for name, dtype in _DTYPES.items()}
_MAX_STREAM_ID = 256


class WireType(NamedTuple):
    name: str
    n_bytes: int
    has_integer_parts: bool
    decode: Callable[[Samples], Samples]
    """From an array of bytes."""


@functools.lru_cache(64)
def wire_type(name: str) -> WireType:
    """NumPy's names are for values as they are, and SigMF's, such as ci16_le, for a full scale of 1."""
    if (dtype := _DTYPES.get(name)) is not None:
        return WireType(name, dtype.itemsize, False, lambda data: data.view(dtype))
    encoding = Encoding.from_name(name)
    has_integer_parts = encoding.is_complex and encoding.dtype.kind != "f"
    return WireType(name, encoding.sample_bytes, has_integer_parts, encoding.decode)


def encode(topic: bytes, block: Block, dtype: str | None = None, data: memoryview | None = None) -> list[Any]:
    """Return the frames of one message. The last shares memory with `block.samples` where it can.

    `data` is sent instead where it is given: the same samples in the SigMF datatype `dtype`.
    """
    samples = np.ascontiguousarray(block.samples, block.samples.dtype.newbyteorder("<"))
    rest = _steady_keys(dtype or _NAMES[samples.dtype], block.sample_rate_hz, block.carrier_hz, block.stream)
    if block.time_ns is not None:
        rest = b'"time_ns": %d, %b' % (block.time_ns, rest)
    n_rows, n_columns = samples.shape
    header = b'{"v": %d, "index": %d, "shape": [%d, %d], %b' % (VERSION, block.index, n_rows, n_columns, rest)
    return [topic, header, samples if data is None else data]


@functools.lru_cache(16)
def _steady_keys(dtype: str, rate_hz: float | None, carrier_hz: float | None, stream: str | None) -> bytes:
    """Return the end of a header, which seldom changes and is the slowest part to write."""
    keys = {"dtype": dtype, "sample_rate_hz": rate_hz, "carrier_hz": carrier_hz, "stream": stream}
    return json.dumps({key: value for key, value in keys.items() if value is not None}).encode()[1:]


def decode(frames: Sequence[bytes | memoryview]) -> Block:
    """Return the block in one message, if it can as a view of its last frame. Raises only `FormatError`."""
    if len(frames) != 3:
        hint = '; for GNU Radio, set format = "gnuradio"' if len(frames) < 3 else ""
        raise FormatError(f"a message must have 3 frames (topic, header, samples), not {len(frames)}{hint}")
    header = parse_json_object(frames[1], "the header")
    version, index, name, shape = map(header.get, ("v", "index", "dtype", "shape"))
    if type(version) is not int or version != VERSION:
        raise _wrong("v", version, f"{VERSION}, the only version that this release reads")
    if not _is_count(index, MAX_INDEX):
        raise _wrong("index", index, "an integer from 0 to 2^63 - 1")
    try:
        sample = wire_type(name if type(name) is str else "")
    except FormatError:
        raise _wrong("dtype", name, f"one of {', '.join(_DTYPES)}, or like ci16_le, ci8 or cu8") from None
    if not _is_shape(shape):
        raise _wrong("shape", shape, f"[n_samples, n_channels], with 1 to {limits.MAX_CHANNELS} channels")
    n_samples, n_channels = header["shape"]
    n_bytes = n_samples * n_channels * sample.n_bytes
    if len(frames[2]) != n_bytes:
        raise FormatError(f"{name} of shape {shape} takes {n_bytes} bytes, but {len(frames[2])} came")
    return Block(
        header["index"],
        sample.decode(np.frombuffer(frames[2], np.uint8)).reshape(n_samples, n_channels),
        _frequency(header, "sample_rate_hz"),
        _frequency(header, "carrier_hz"),
        _time_ns(header),
        _stream(header),
    )


def parse_json_object(frame: bytes | memoryview, what: str) -> dict[str, Any]:
    """Parse a small JSON object from a peer. Raises only `FormatError`, which names it as `what`."""
    if len(frame) > limits.MAX_HEADER_BYTES:
        raise FormatError(f"{what} has {len(frame)} bytes; the limit is {limits.MAX_HEADER_BYTES}")
    try:
        value = json.loads(str(frame, "utf-8").lstrip("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{what} is not UTF-8 JSON: {error}") from None
    if not isinstance(value, dict):
        raise FormatError(f"{what} must be a JSON object")
    return value


def _is_count(value: Any, most: int) -> bool:
    return type(value) is int and 0 <= value <= most


def _is_shape(shape: Any) -> bool:
    if type(shape) is not list or len(shape) != 2:
        return False
    return _is_count(shape[0], MAX_INDEX) and _is_count(shape[1], limits.MAX_CHANNELS) and shape[1] > 0


def _frequency(header: dict[str, Any], key: str) -> float | None:
    value = header.get(key)
    # Senders that do not know a rate or carrier often say 0.
    if value is None or value == 0:
        return None
    if type(value) not in (int, float) or not limits.MIN_FREQUENCY_HZ <= value <= limits.MAX_FREQUENCY_HZ:
        raise _wrong(key, value, f"a number from {limits.MIN_FREQUENCY_HZ:g} to {limits.MAX_FREQUENCY_HZ:g}")
    return float(value)


def _time_ns(header: dict[str, Any]) -> int | None:
    value = header.get("time_ns")
    if value is not None and (type(value) not in (int, float) or not abs(value) <= MAX_INDEX):
        raise _wrong("time_ns", value, "a number that fits in 64 bits")
    return None if value is None else int(value)


def _stream(header: dict[str, Any]) -> str | None:
    value = header.get("stream")
    if value is not None and (type(value) not in (str, int, float) or len(str(value)) > _MAX_STREAM_ID):
        raise _wrong("stream", value, f"a string or number of at most {_MAX_STREAM_ID} characters")
    return None if value is None else str(value)


def _wrong(key: str, value: Any, rule: str) -> FormatError:
    return FormatError(f'the header\'s "{key}" is {reprlib.repr(value)}, but must be {rule}')
