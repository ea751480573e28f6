"""The packets of Heimdall v2, which state no sample rate, counter or time."""

import struct
from dataclasses import dataclass
from functools import partial

import numpy as np

from rtbf import limits
from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.heimdall import MAX_ANTENNAS, channel_major_chunks, count_calibration, count_unsynchronised
from rtbf.formats.layout import Encoding
from rtbf.formats.recording import Run
from rtbf.stream import Block
from rtbf.types import Samples

MAGIC = b"MCHQ"
HEADER_BYTES = 32
SAMPLE_RATE_HZ = 2.4e6
"""As the maker builds it."""
_FIELDS = struct.Struct(">4xIIII8xI")
_TUNER_BYTES = 8
_CONVERGED, _STALE_CALIBRATION, _TUNERS_APART = 4, 0x200, 0x400 | 0x800
_EARLY_BYTES = Encoding(np.dtype("u1"), 1, True, 128.0, 127.0)
_LATER_BYTES = Encoding.from_name("cu8")
_CENTRING_BYTES = range(1 << 20, 1 << 24)
_SHORTFALL_S, _CLOCK_TOLERANCE = 1.0, 1e-3


@dataclass(frozen=True, slots=True)
class Header:
    n_channels: int
    n_samples: int
    state: int
    noise_source: int
    retuning: int

    @property
    def payload_bytes(self) -> int:
        """Each tuner's frequency and gain, and then the samples."""
        return self.n_channels * (_TUNER_BYTES + 2 * self.n_samples)


def parse_header(data: bytes) -> Header:
    """Return a header whose sizes are safe to allocate, or raise `FormatError`."""
    header = Header(*_FIELDS.unpack(data))
    if not 1 <= header.n_channels <= MAX_ANTENNAS:
        raise FormatError(f"a Heimdall packet has 1 to {MAX_ANTENNAS} channels, not {header.n_channels}")
    if header.payload_bytes > limits.MAX_MESSAGE_BYTES // 4:
        raise FormatError(f"a Heimdall packet of {header.payload_bytes} bytes is over the limit")
    return header


class Timeline:
    """Counts packets into stream time. Only the host's clock can tell of those that never came."""

    def __init__(self, events: Events, sample_rate_hz: float) -> None:
        self.sample_rate_hz = sample_rate_hz
        self.refusal: str | None = None
        """Why the latest packet cannot be beamformed, if the receiver is not set up for it."""
        self._events = events
        self._index = 0
        self._gap_cause: str | None = None
        self._heard_s: float | None = None
        self._behind_s = 0.0
        self._was_away = False
        self._byte_sum = self._n_bytes = 0

    def reconnected(self) -> None:
        self._was_away = True
        self._byte_sum = self._n_bytes = 0

    def place(self, header: Header, payload: Samples, now_s: float) -> Run | None:
        """Account for a packet that came at `now_s`, and return its run if its samples are the antennas'."""
        self._keep_time(header.n_samples, now_s)
        index, self._index = self._index, self._index + header.n_samples
        tuners, data = np.split(payload, [header.n_channels * _TUNER_BYTES])
        carriers_hz = tuners.view("<f4")[::2]
        self.refusal = None
        if header.noise_source or header.retuning:
            count_calibration(self._events)
            self._gap_cause = self._gap_cause or "kraken_calibration"
            return None
        if header.state & _TUNERS_APART or (carriers_hz != carriers_hz[0]).any():
            self.refusal = "the receiver's tuners are not on one frequency; put Heimdall in its coherent mode"
            self._events.count("kraken_incoherent_frames", self.refusal)
            self._gap_cause = "kraken_incoherent"
            return None
        if not (adapt := header.state & (0xFF | _STALE_CALIBRATION) == _CONVERGED):
            count_unsynchronised(self._events)
        # Single precision is coarse up there, and the shortest decimal that fits is what was typed in.
        carrier_hz = float(str(carriers_hz[0]))
        is_stated = limits.MIN_FREQUENCY_HZ <= carrier_hz <= limits.MAX_FREQUENCY_HZ
        cause, self._gap_cause = self._gap_cause, None
        head = Block(index, carrier_hz=carrier_hz if is_stated else None, adapt=adapt, gap_cause=cause)
        chunks = partial(channel_major_chunks, self._encoding(data), data, header.n_channels)
        return Run(header.n_samples, chunks, head)

    def _keep_time(self, n_samples: int, now_s: float) -> None:
        late_s = 0.0 if self._heard_s is None else now_s - self._heard_s - n_samples / self.sample_rate_hz
        if self._was_away and self._heard_s is not None:
            self._index += max(round(late_s * self.sample_rate_hz), 1)
            self._gap_cause, self._behind_s = "kraken_disconnect", 0.0
        else:
            self._behind_s = max(
                self._behind_s + late_s - _CLOCK_TOLERANCE * n_samples / self.sample_rate_hz, 0
            )
        self._heard_s, self._was_away = now_s, False
        # That is more than the sockets' buffers can hold.
        if self._behind_s > _SHORTFALL_S:
            message = (
                f"{self._behind_s:.1f} s of samples never came, at places unknown: Heimdall drops packets "
                f"for a slow reader or network, or its rate is below {self.sample_rate_hz:.10g} Hz"
            )
            self._events.count("kraken_shortfalls", message)
            self._behind_s = 0.0

    def _encoding(self, data: Samples) -> Encoding:
        """Versions differ in the code for zero and do not say so. The wrong one is a source at broadside."""
        if self._n_bytes < _CENTRING_BYTES.stop:
            self._byte_sum += int(data.sum())
            self._n_bytes += len(data)
        is_later = self._n_bytes >= _CENTRING_BYTES.start and self._byte_sum < 127.75 * self._n_bytes
        return _LATER_BYTES if is_later else _EARLY_BYTES
