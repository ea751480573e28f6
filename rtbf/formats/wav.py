"""WAV and RF64 with integer or float samples.

libsndfile trusts a stale length, and can neither update one nor turn a WAV into RF64 as it grows.
Recordings that were never closed need all three, so the header is handled here.
"""

import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.layout import Encoding, Layout, SampleFormat
from rtbf.formats.recording import Hints, Recording, report_damage
from rtbf.formats.sound import read_sound

MAGICS = (b"RIFF", b"RF64", b"BW64")
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_DATATYPES = {
    (_PCM, 1): "ru8",
    (_PCM, 2): "ri16_le",
    (_PCM, 3): "ri24_le",
    (_PCM, 4): "ri32_le",
    (_FLOAT, 4): "rf32_le",
    (_FLOAT, 8): "rf64_le",
}
_CHUNK = struct.Struct("<4sI")
_FORMAT = struct.Struct("<HHIIHH")
_LARGEST = 0xFFFF_FFFF
_MAX_CHUNKS = 1000


@dataclass(frozen=True)
class Header:
    format: SampleFormat | None
    """None if the samples are compressed."""
    offset: int
    n_bytes: int
    """Of the samples, as stated."""
    is_rf64: bool


def read_wav(path: Path, hints: Hints, events: Events) -> Recording:
    file_bytes = path.stat().st_size
    with path.open("rb") as file:
        if (header := read_header(file, path)) is None:
            raise FormatError(f"{path} is not a whole WAV file: it has no format followed by samples")
        if (form := header.format) is None:
            return read_sound(path, hints, events)
        offset, n_stated, snapshot_bytes = header.offset, header.n_bytes, form.snapshot_bytes
        n_present = file_bytes - offset
        if n_present - n_stated > _LARGEST and not header.is_rf64:
            n_stated += (n_present - n_stated) >> 32 << 32
            report_damage(events, path, "has outgrown the 4 GiB that its header can state; reading it all")
        if n_present - n_stated > snapshot_bytes and not _is_trailer(file, offset + n_stated, file_bytes):
            n_stated = n_present
            report_damage(events, path, f"was never closed; reading {n_stated // snapshot_bytes} samples")
    layout = Layout(form.encoding, offset, n_stated // snapshot_bytes, form.n_channels)
    return layout.within(file_bytes, path, events).recording(path, form.sample_rate_hz)


def read_header(file: IO[bytes], name: Path | str) -> Header | None:
    """Return None if the file ends before a format is followed by samples."""
    chunks: dict[bytes, bytes] = {}
    position = 12
    for _ in range(_MAX_CHUNKS):
        file.seek(position)
        head = file.read(_CHUNK.size)
        if len(head) < _CHUNK.size:
            break
        label, n_bytes = _CHUNK.unpack(head)
        position += _CHUNK.size
        if label == b"data" and len(chunks.get(b"fmt ", b"")) >= _FORMAT.size:
            if is_rf64 := n_bytes == _LARGEST and b"ds64" in chunks:
                n_bytes = int.from_bytes(chunks[b"ds64"][8:16], "little")
            return Header(_sample_format(chunks[b"fmt "], name), position, n_bytes, is_rf64)
        chunks[label] = file.read(min(n_bytes, 40))
        position += n_bytes + n_bytes % 2
    return None


def wav_header(n_samples: int | None, form: SampleFormat, rate_hz: int) -> bytes:
    """Return the header: WAV while that can hold the samples, then RF64 of the same length.

    Without `n_samples` it is that of a stream, which states the greatest length that it can.
    """
    is_float, snapshot_bytes = form.encoding.dtype.kind == "f", form.snapshot_bytes
    byte_rate, n_bits = min(rate_hz * snapshot_bytes, _LARGEST), 8 * form.encoding.n_bytes
    fields = _FORMAT.pack(
        _FLOAT if is_float else _PCM, form.n_components, rate_hz, byte_rate, snapshot_bytes, n_bits
    )
    body = _chunk(b"fmt ", fields + bytes(2 * is_float))
    if n_samples is None:
        return _CHUNK.pack(b"RIFF", _LARGEST) + b"WAVE" + body + _CHUNK.pack(b"data", _LARGEST)
    if is_float:
        body += _chunk(b"fact", struct.pack("<I", min(n_samples, _LARGEST)))
    # Simple readers expect the format first, so the room that RF64 will need comes after it.
    reserve, n_data = _chunk(b"JUNK", bytes(28)), n_samples * snapshot_bytes
    n_riff = len(b"WAVE" + body + reserve) + _CHUNK.size + n_data + n_data % 2
    if n_riff < _LARGEST:
        return _CHUNK.pack(b"RIFF", n_riff) + b"WAVE" + body + reserve + _CHUNK.pack(b"data", n_data)
    sizes = _chunk(b"ds64", struct.pack("<QQQI", n_riff, n_data, n_samples, 0))
    return _CHUNK.pack(b"RF64", _LARGEST) + b"WAVE" + sizes + body + _CHUNK.pack(b"data", _LARGEST)


def trailer_bytes(head: bytes, n_most: int) -> int | None:
    """Tell the metadata that may follow the samples from more samples, by their first eight bytes.

    Returns the length of the chunk; 0 for a tag, which runs to the end; and None for samples.
    """
    label, n_bytes = _CHUNK.unpack_from(head.ljust(_CHUNK.size, b"\0"))
    if all(32 <= letter < 127 for letter in label) and n_bytes <= n_most:
        return int(_CHUNK.size + n_bytes + n_bytes % 2)
    return 0 if label.startswith((b"ID3", b"TAG", b"LIST")) else None


def _chunk(label: bytes, body: bytes) -> bytes:
    return _CHUNK.pack(label, len(body)) + body


def _sample_format(chunk: bytes, name: Path | str) -> SampleFormat | None:
    tag, n_channels, rate_hz, _, snapshot_bytes, n_bits = _FORMAT.unpack_from(chunk)
    if not n_channels:
        raise FormatError(f"{name} has no channels")
    kind = int.from_bytes(chunk[24:26], "little") if tag == _EXTENSIBLE else tag
    datatype = _DATATYPES.get((kind, snapshot_bytes // n_channels))
    if datatype is None or snapshot_bytes % n_channels:
        return None
    encoding = Encoding.from_name(datatype)
    if (tag, n_bits, encoding.n_bytes) == (_PCM, 24, 4):
        # This is arecord's S24_LE, which has its bits at the bottom of the four bytes.
        encoding = replace(encoding, n_unused_bits=8)
    return SampleFormat(encoding, n_channels, float(rate_hz) or None)


def _is_trailer(file: IO[bytes], position: int, file_bytes: int) -> bool:
    # Not every writer pads a chunk to an even length.
    for start in {position, position + position % 2}:
        file.seek(start)
        if trailer_bytes(file.read(_CHUNK.size), file_bytes - start) is not None:
            return True
    return False
