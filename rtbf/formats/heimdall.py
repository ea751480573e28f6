"""The frames of Heimdall v1, the KrakenSDR's acquisition firmware, from its socket or in .iqf files."""

import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.layout import Encoding, Layout
from rtbf.formats.recording import Chunks, Recording, Run, report_damage
from rtbf.limits import MAX_MESSAGE_BYTES
from rtbf.stream import Block
from rtbf.types import Samples

HEADER_BYTES = 1024
MAX_ANTENNAS = 32
MAGIC = struct.pack("<I", 0x2BF7B95A)
STALE_FRAMES = 2
"""The server's two buffers fill and then wait for a client, so its first frames can be of any age."""
_FIELDS = struct.Struct("<4xI20xI8xQ8xQI4xQII12xII128xII4xI768xI")
_VERSION = 7
_DATA, _LAST_TYPE = 0, 4
_COUNTER_PERIOD = 1 << 32
_YEAR_2200_MS = 7_258_118_400_000
_ENCODINGS = {32: Encoding.from_name("cf32_le"), 8: Encoding(np.dtype("u1"), 1, True, 127.5, 127.5)}


@dataclass(frozen=True, slots=True)
class Header:
    frame_type: int
    n_channels: int
    carrier_hz: int
    sample_rate_hz: int
    n_samples: int
    end_ms: int
    """Unix time near the frame's last sample."""
    adc_buffer: int
    """The number of the last of the ADC's buffers that went into the frame."""
    counter: int
    bit_depth: int
    overdrive: int
    """Bit m is set if channel m clipped."""
    delays_aligned: int
    phases_aligned: int
    noise_source: int
    version: int

    @property
    def payload_bytes(self) -> int:
        return self.n_channels * self.n_samples * self.bit_depth // 4

    def chunks(self, payload: Samples, n_samples: int) -> Chunks:
        """Yield the snapshots of a payload that is in memory, as bytes."""
        return channel_major_chunks(_ENCODINGS[self.bit_depth], payload, self.n_channels, n_samples)


def channel_major_chunks(encoding: Encoding, payload: Samples, n_channels: int, n_samples: int) -> Chunks:
    channels = encoding.decode(payload.reshape(n_channels, len(payload) // n_channels))
    for start in range(0, channels.shape[1], n_samples):
        yield channels[:, start : start + n_samples].T.copy()


def count_calibration(events: Events) -> None:
    message = "the receiver is calibrating, and sends no signal from the antennas meanwhile"
    events.count("kraken_calibration_frames", message)


def count_unsynchronised(events: Events) -> None:
    message = "the receiver's channels are not synchronised; beamforming without adapting"
    events.count("kraken_unsynchronised_frames", message)


def check_magic(start: bytes) -> None:
    """Refuse what does not begin as a frame does, from its first four bytes."""
    if start[:4] != MAGIC:
        raise FormatError(f"a Heimdall frame starts with {MAGIC.hex(' ')}, not {start[:4].hex(' ')}")


def parse_header(data: bytes) -> Header:
    """Return a header whose sizes are safe to allocate, or raise `FormatError`."""
    check_magic(data)
    if len(data) != HEADER_BYTES:
        raise FormatError(f"a Heimdall header has {HEADER_BYTES} bytes, not {len(data)}")
    header = Header(*_FIELDS.unpack(data))
    if header.version != _VERSION:
        raise FormatError(f"Heimdall header version {header.version} is not supported, only {_VERSION}")
    if header.frame_type > _LAST_TYPE:
        raise FormatError(f"unknown Heimdall frame type {header.frame_type}")
    if header.n_samples:
        if not 1 <= header.n_channels <= MAX_ANTENNAS:
            raise FormatError(f"a Heimdall frame has 1 to {MAX_ANTENNAS} channels, not {header.n_channels}")
        if header.bit_depth not in _ENCODINGS:
            raise FormatError(f"a Heimdall frame has 8 or 32 bits a component, not {header.bit_depth}")
        if header.payload_bytes > MAX_MESSAGE_BYTES:
            raise FormatError(
                f"a Heimdall frame of {header.payload_bytes} bytes is over the limit of {MAX_MESSAGE_BYTES}"
            )
    return header


class Timeline:
    """Gives data frames their place in stream time, which the receiver's other frames also take up.

    Frames of other types stand for one of the ADC's buffers each, whatever their payload, and some
    buffers end in no frame at all. So a gap is measured in buffers, whose size the data frames show.
    """

    def __init__(self, events: Events) -> None:
        self._events = events
        self._index = 0
        self._n_restarts = 0
        self._begin()

    def _begin(self) -> None:
        self._counter: int | None = None
        self._last_data: Header | None = None
        self._gap_cause: str | None = None
        self._n_samples = self._n_buffers = 0
        """In all the data frames that directly followed another."""

    def pass_over(self, header: Header) -> None:
        """Take from a frame that is not used only whether the receiver has restarted."""
        if self._n_missing(header) >= _COUNTER_PERIOD // 2:
            self._n_restarts += 1
            self._begin()

    def place(self, header: Header, chunks: Callable[[int], Chunks]) -> Run | None:
        """Account for a frame, and return its run if its samples are the antennas'."""
        self.pass_over(header)
        if n_missing := self._n_missing(header):
            self._events.count("kraken_lost_frames", f"{n_missing} Heimdall frames are missing", n_missing)
            self._gap_cause = "kraken_lost_frames"
        self._counter = header.counter
        if header.frame_type != _DATA or not header.n_samples:
            count_calibration(self._events)
            self._gap_cause = self._gap_cause or "kraken_calibration"
            return None
        if not (adapt := bool(header.delays_aligned and header.phases_aligned and not header.noise_source)):
            count_unsynchronised(self._events)
        if clipped := [m for m in range(header.n_channels) if header.overdrive >> m & 1]:
            message = f"the receiver clips on channel {', '.join(map(str, clipped))}; lower its gain"
            self._events.count("kraken_overdriven_frames", message)
        n_absent = self._n_absent(self._last_data, header) if self._last_data else 0
        duration_ns = header.n_samples * 10**9 // header.sample_rate_hz if header.sample_rate_hz else 0
        head = Block(
            self._index + n_absent,
            carrier_hz=float(header.carrier_hz) or None,
            time_ns=header.end_ms * 10**6 - duration_ns if 0 < header.end_ms < _YEAR_2200_MS else None,
            stream=f"heimdall-{self._n_restarts}",
            adapt=adapt,
            gap_cause=(self._gap_cause or "kraken_lost_frames") if n_absent else None,
        )
        run = Run(header.n_samples, chunks, head)
        self._index, self._last_data, self._gap_cause = run.end, header, None
        return run

    def _n_missing(self, header: Header) -> int:
        return 0 if self._counter is None else (header.counter - self._counter - 1) % _COUNTER_PERIOD

    def _n_absent(self, last: Header, header: Header) -> int:
        """Return the samples between two data frames."""
        n_frames = (header.counter - last.counter) % _COUNTER_PERIOD
        n_buffers = (header.adc_buffer - last.adc_buffer) % _COUNTER_PERIOD
        if not n_frames <= n_buffers < _COUNTER_PERIOD // 2:  # Some tools leave the buffers uncounted.
            return (n_frames - 1) * header.n_samples
        if self._n_buffers:
            n_elapsed = n_buffers * self._n_samples / self._n_buffers
        else:
            # The host's clock may be set at any time, but no buffer is longer than a frame.
            n_by_clock = (header.end_ms - last.end_ms) * header.sample_rate_hz / 1000
            n_elapsed = min(n_by_clock, n_buffers * header.n_samples)
        # A frame need not be a whole number of buffers, so the count may be one more than is usual.
        is_usual = (
            not self._n_buffers or (n_buffers - 1) * self._n_samples <= header.n_samples * self._n_buffers
        )
        if n_frames > 1 or not is_usual:
            return max(round(n_elapsed) - header.n_samples, 1)
        self._n_samples += header.n_samples
        self._n_buffers += n_buffers
        return 0


def read_iqf(paths: Sequence[Path], events: Events) -> Recording:
    """Read files of one or more frames each, in the order given."""
    timeline, runs, shapes = Timeline(events), [], {}
    for path in paths:
        for header, offset in _frames(path, events):
            if run := timeline.place(header, partial(_stored_chunks, path, header, offset)):
                runs.append(run)
                shapes[header.n_channels, header.sample_rate_hz] = path
    if not shapes:
        raise FormatError(f"{paths[0]} has no whole data frame; calibration frames cannot be beamformed")
    if len(shapes) > 1:
        found = " and ".join(f"{n} channels at {rate} Hz in {path}" for (n, rate), path in shapes.items())
        raise FormatError(f"these frames are not one recording: there are {found}")
    ((n_channels, rate_hz),) = shapes
    return Recording(tuple(paths), n_channels, True, runs, float(rate_hz) or None, indexed=True)


def _stored_chunks(path: Path, header: Header, offset: int, n_samples: int) -> Chunks:
    layout = Layout(
        _ENCODINGS[header.bit_depth], offset, header.n_samples, header.n_channels, header.n_samples
    )
    return layout.chunks(lambda: path.open("rb"), n_samples)


def _frames(path: Path, events: Events) -> Iterator[tuple[Header, int]]:
    """Yield each whole frame's header, and the offset of its payload."""
    file_bytes, position = path.stat().st_size, 0
    with path.open("rb") as file:
        while (position := _after_padding(file, position)) < file_bytes:
            file.seek(position)
            data = file.read(HEADER_BYTES)
            try:
                cut = len(data) < HEADER_BYTES and data.startswith(MAGIC[: len(data)])
                header = None if cut else parse_header(data)
            except FormatError as error:
                raise FormatError(f"{path}, byte {position}: {error}") from None
            position += HEADER_BYTES
            if header is None or position + header.payload_bytes > file_bytes:
                report_damage(events, path, "is cut short; leaving out its last frame")
                return
            yield header, position
            position += header.payload_bytes


def _after_padding(file: IO[bytes], position: int) -> int:
    """Skip the zeros that the firmware's recorder leaves after a payload."""
    file.seek(position)
    while data := file.read(1 << 16):
        rest = data.lstrip(b"\0")
        position += len(data) - len(rest)
        if rest:
            break
    return position
