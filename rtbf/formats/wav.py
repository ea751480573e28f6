"""WAV and RF64 with integer or float samples.

libsndfile trusts a stale length, and can neither update one nor turn a WAV into RF64 as it grows.
Recordings that were never closed need all three, so the header is handled here.
"""

import struct
from pathlib import Path
from typing import IO

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.layout import Encoding, Layout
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


def read_wav(path: Path, hints: Hints, events: Events) -> Recording:
    file_bytes = path.stat().st_size
    with path.open("rb") as file:
        chunks, offset, n_stated = _find_data(file, path)
        tag, n_channels, rate_hz, _, snapshot_bytes, _ = _FORMAT.unpack_from(chunks[b"fmt "])
        if tag == _EXTENSIBLE:
            tag = int.from_bytes(chunks[b"fmt "][24:26], "little")
        if not n_channels:
            raise FormatError(f"{path} has no channels")
        datatype = _DATATYPES.get((tag, snapshot_bytes // n_channels))
        if datatype is None or snapshot_bytes % n_channels:
            return read_sound(path, hints, events)
        n_present = file_bytes - offset
        if n_stated == _LARGEST and b"ds64" in chunks:
            n_stated = int.from_bytes(chunks[b"ds64"][8:16], "little")
        elif n_present - n_stated > _LARGEST:
            n_stated += (n_present - n_stated) >> 32 << 32
            report_damage(events, path, "has outgrown the 4 GiB that its header can state; reading it all")
        if n_present - n_stated > snapshot_bytes and not _is_trailer(file, offset + n_stated, file_bytes):
            n_stated = n_present
            report_damage(events, path, f"was never closed; reading {n_stated // snapshot_bytes} samples")
    layout = Layout(Encoding.from_name(datatype), offset, n_stated // snapshot_bytes, n_channels)
    return layout.within(file_bytes, path, events).recording(path, float(rate_hz) or None)


def wav_header(n_samples: int, n_channels: int, rate_hz: int) -> bytes:
    """Return the header for 32-bit floats: WAV while that can hold them, then RF64 of the same length."""
    snapshot_bytes = 4 * n_channels
    n_data = n_samples * snapshot_bytes
    byte_rate = min(rate_hz * snapshot_bytes, _LARGEST)
    body = _chunk(
        b"fmt ", _FORMAT.pack(_FLOAT, n_channels, rate_hz, byte_rate, snapshot_bytes, 32) + bytes(2)
    )
    body += _chunk(b"fact", struct.pack("<I", min(n_samples, _LARGEST)))
    reserve = _chunk(b"JUNK", bytes(28))
    n_riff = len(b"WAVE" + reserve + body) + _CHUNK.size + n_data
    if n_riff < _LARGEST:
        return _CHUNK.pack(b"RIFF", n_riff) + b"WAVE" + reserve + body + _CHUNK.pack(b"data", n_data)
    sizes = _chunk(b"ds64", struct.pack("<QQQI", n_riff, n_data, n_samples, 0))
    return _CHUNK.pack(b"RF64", _LARGEST) + b"WAVE" + sizes + body + _CHUNK.pack(b"data", _LARGEST)


def _chunk(name: bytes, body: bytes) -> bytes:
    return _CHUNK.pack(name, len(body)) + body


def _find_data(file: IO[bytes], path: Path) -> tuple[dict[bytes, bytes], int, int]:
    """Return the start of each chunk before the samples, and the samples' offset and stated size."""
    chunks: dict[bytes, bytes] = {}
    position = 12
    for _ in range(_MAX_CHUNKS):
        file.seek(position)
        head = file.read(_CHUNK.size)
        if len(head) < _CHUNK.size:
            break
        name, n_bytes = _CHUNK.unpack(head)
        position += _CHUNK.size
        if name == b"data" and len(chunks.get(b"fmt ", b"")) >= _FORMAT.size:
            return chunks, position, n_bytes
        chunks[name] = file.read(min(n_bytes, 40))
        position += n_bytes + n_bytes % 2
    raise FormatError(f"{path} is not a whole WAV file: it has no format followed by samples")


def _is_trailer(file: IO[bytes], position: int, file_bytes: int) -> bool:
    """Tell the metadata that may follow the samples from more samples."""
    # Not every writer pads a chunk to an even length.
    for start in {position, position + position % 2}:
        file.seek(start)
        name, n_bytes = _CHUNK.unpack(file.read(_CHUNK.size).ljust(_CHUNK.size, b"\0"))
        named = all(32 <= letter < 127 for letter in name)
        if (named and start + n_bytes <= file_bytes) or name.startswith((b"ID3", b"TAG", b"LIST")):
            return True
    return False
