"""What comes down a pipe: bare samples, or WAV whose length was not known when its header was written."""

import io
import logging
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats import npy, raw, wav
from rtbf.formats.layout import SampleFormat
from rtbf.formats.names import describe_files
from rtbf.formats.recording import Hints, report_damage, takes_as_iq_pairs
from rtbf.limits import MAX_CHANNELS, MAX_TEXT_BYTES
from rtbf.types import Samples

_UNKNOWN_FROM = 0x7FFF_0000
"""For a length that they do not know, sox states just under 2 GiB, arecord 2 GiB, and others 4 GiB or 0."""
_ARECORD_BYTES = 1 << 31
_SNIFF_BYTES = 12
_ENDLESS = sys.maxsize


class PipeDecoder:
    """Turns bytes, however they are cut, into samples. It holds back only what is not yet a whole snapshot.

    A WAV header counts for more than `hints`: taken for samples, it would shift every channel.
    """

    def __init__(self, path: Path, hints: Hints, events: Events) -> None:
        if hints.channels_first:
            raise FormatError("a pipe must carry its channels interleaved, not one after another")
        self.format: SampleFormat | None = None
        """None until the first bytes have come, or `assume_bare` is called."""
        self._path, self._name, self._hints, self._events = (
            path,
            describe_files([path], "input"),
            hints,
            events,
        )
        self._buffer = bytearray()
        self._n_to_skip = hints.header_bytes
        self._is_wav: bool | None = None
        self._n_stated = self._n_left = 0
        """The bytes of samples that the last header announced, and those of them that are still to come."""
        self._in_trailer = False

    def assume_bare(self, rate_hz: float | None = None) -> None:
        """Take the format from the hints. A WAV header that comes after all must agree in all but type."""
        self._take(replace(raw.raw_format(self._path, self._hints, self._name), sample_rate_hz=rate_hz))

    def feed(self, data: bytes) -> Samples | None:
        """Return the (n, n_channels) samples that `data` completes, if any."""
        self._buffer += data
        pieces = []
        while self._skip():
            if self.format and (n_bytes := self._whole(min(self._n_left, len(self._buffer)))):
                stored = np.frombuffer(self._buffer[:n_bytes], np.uint8)
                pieces.append(self.format.encoding.decode(stored).reshape(-1, self.format.n_channels))
                del self._buffer[:n_bytes]
                self._n_left -= n_bytes
            if self._whole(self._n_left) or not self._cross_boundary():
                break
        return np.concatenate(pieces) if len(pieces) > 1 else next(iter(pieces), None)

    def finish(self) -> Samples | None:
        """At the end, return what was too short to be told from a header; or else say what is amiss."""
        if self._is_wav is None and self._buffer:
            self._begin_bare()
            if (samples := self.feed(b"")) is not None:
                return samples
        if self._is_wav and self.format is None:
            raise FormatError(f"{self._name} ends within its WAV header")
        if self.format is None or not self._whole(self._n_left):
            if self._n_stated == _ARECORD_BYTES:
                logging.getLogger("rtbf").warning("arecord ends a WAV stream at 2 GiB; -t raw has no limit")
        elif 0 < self._n_stated < _UNKNOWN_FROM and self._n_left <= self._n_stated:
            report_damage(self._events, self._name, f"ends {self._n_left} bytes before its stated length")
        elif self._buffer:
            what = f"ends within a sample; leaving out the last {len(self._buffer)} bytes"
            report_damage(self._events, self._name, what)
        return None

    def _begin_bare(self) -> None:
        self._is_wav, self._n_left = False, _ENDLESS
        if self.format is None:
            self.assume_bare()

    def _whole(self, n_bytes: int) -> int:
        return n_bytes - n_bytes % self.format.snapshot_bytes if self.format else 0

    def _skip(self) -> bool:
        n_bytes = min(self._n_to_skip, len(self._buffer))
        del self._buffer[:n_bytes]
        self._n_to_skip -= n_bytes
        return not self._n_to_skip

    def _cross_boundary(self) -> bool:
        """See what comes at the start, or at the stated end of the samples. False if it is too early."""
        ahead = bytes(self._buffer[self._n_left : self._n_left + _SNIFF_BYTES + 1])
        if len(ahead) <= _SNIFF_BYTES:
            return False
        is_padded = self._n_stated % 2 and not self._in_trailer and not ahead[0]
        start, ahead = (self._n_left + 1, ahead[1:]) if is_padded else (self._n_left, ahead)
        if ahead.startswith(wav.MAGICS) and ahead[8:12] == b"WAVE":
            self._is_wav = True
            return self._read_header(start)
        if self._is_wav is None:
            if ahead.startswith((b"fLaC", b"OggS", npy.MAGIC)):
                raise FormatError(
                    f"{self._name} carries a format that needs a file; pipe WAV or bare samples"
                )
            self._begin_bare()
            return True
        n_chunk = wav.trailer_bytes(ahead, MAX_TEXT_BYTES) if 0 < self._n_stated < _UNKNOWN_FROM else None
        if n_chunk is None and not self._in_trailer:
            self._n_left = _ENDLESS
        else:
            self._n_to_skip, self._n_left, self._in_trailer = start + (n_chunk or _ENDLESS), 0, True
        return True

    def _read_header(self, start: int) -> bool:
        header = wav.read_header(io.BytesIO(self._buffer[start:]), self._name)
        if header is None:
            if len(self._buffer) > MAX_TEXT_BYTES:
                raise FormatError(f"{self._name} begins like WAV, but has no format followed by samples")
            return False
        if header.format is None:
            raise FormatError(f"{self._name} carries compressed WAV; pipe integers or floats")
        self._take(header.format)
        self._n_to_skip, self._in_trailer = start + header.offset, False
        self._n_stated = self._n_left = header.n_bytes
        return True

    def _take(self, new: SampleFormat) -> None:
        if new.n_channels > MAX_CHANNELS:
            raise FormatError(f"{self._name} has {new.n_channels} channels; 1 to {MAX_CHANNELS} are read")
        if takes_as_iq_pairs(self._name, new.encoding.is_complex, new.n_channels, self._hints, self._events):
            new = replace(
                new, encoding=replace(new.encoding, is_complex=True), n_channels=new.n_channels // 2
            )
        if old := self.format:
            same_rate = old.sample_rate_hz in (None, new.sample_rate_hz)
            if (old.n_channels, old.encoding.is_complex) != (
                new.n_channels,
                new.encoding.is_complex,
            ) or not same_rate:
                raise FormatError(f"{self._name} was taken for {old}, but a WAV header in it states {new}")
        self.format = new
