"""A multichannel sound card as a source."""

import time
from collections import deque
from typing import Any

import numpy as np

from rtbf.config.devices import SoundcardSourceConfig
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.portaudio import Card, Device
from rtbf.ring import Ring
from rtbf.stream import Block, StreamInfo
from rtbf.types import Samples

_POLL_S = 0.003


class Capture:
    """Carries samples from a card's callback to a reader, and says where some are missing."""

    def __init__(self, n_channels: int, rate_hz: float, buffer_s: float, events: Events) -> None:
        self._n_channels, self._rate_hz, self._events = n_channels, rate_hz, events
        self._ring = Ring(round(buffer_s * rate_hz), n_channels)
        self._gaps: deque[tuple[int, int, str]] = deque()
        """The ring's count at each gap, the gap's length, and its cause."""
        self._n_missing, self._cause = 0, ""
        self._put_s: float | None = None
        self._n_overflows = self._n_overflows_counted = 0
        self._index = 0
        self.interrupted = False
        """Set when the card is reopened."""

    def put(self, samples: Samples, overflowed: bool, now_s: float) -> None:
        """The callback's side: it takes no lock, and only copies and counts."""
        if self._put_s is not None and (overflowed or self.interrupted):
            # PortAudio does not say how much is missing, so the clock has to.
            n_missing = max(round((now_s - self._put_s) * self._rate_hz) - len(samples), 1)
            self._miss(n_missing, "device_lost" if self.interrupted else "device_overflow")
            self._n_overflows += overflowed
        self._put_s, self.interrupted = now_s, False
        if len(samples) > self._ring.room:
            self._miss(len(samples), "backlog")
            return
        if self._n_missing:
            self._gaps.append((self._ring.n_put, self._n_missing, self._cause))
            self._n_missing = 0
        self._ring.put(samples)

    def take(self) -> Block | None:
        """Return what has arrived, up to the next gap."""
        if n_new := self._n_overflows - self._n_overflows_counted:
            self._n_overflows_counted += n_new
            self._events.count("soundcard_overflows", "the sound card overflowed", n_new)
        end, cause = self._ring.n_put, None
        if end == self._ring.n_taken:
            return None
        if self._gaps and self._gaps[0][0] == self._ring.n_taken:
            _, n_missing, cause = self._gaps.popleft()
            self._index += n_missing
        if self._gaps:
            end = min(end, self._gaps[0][0])
        samples = np.empty((end - self._ring.n_taken, self._n_channels), np.float32)
        time_ns = time.time_ns() - round(self._ring.fill * 1e9 / self._rate_hz)
        self._ring.take(samples)
        block = Block(self._index, samples, self._rate_hz, time_ns=time_ns, gap_cause=cause)
        self._index = block.end
        return block

    def _miss(self, n_samples: int, cause: str) -> None:
        if n_samples > self._n_missing:
            self._cause = cause
        self._n_missing += n_samples


class SoundcardSource:
    """Captures the channels, and at the rate, that `info` asks for; what it leaves open is the card's."""

    lossless = False

    def __init__(self, config: SoundcardSourceConfig, info: StreamInfo, events: Events) -> None:
        if info.kind == "iq":
            raise ConfigError('source.kind = "soundcard": needs signal.kind = "audio"')
        self.info = StreamInfo("audio", config.n_channels or info.n_channels, info.sample_rate_hz)
        self._config, self._events = config, events
        self._capture: Capture | None = None
        self._reading = False
        self._card = Card(config, self.info.n_channels, self._prepare, events)
        self._card.start()

    def read(self, timeout_s: float) -> Block | None:
        self._reading = True
        deadline_s = time.monotonic() + timeout_s
        while (block := self._capture.take() if self._capture else None) is None:
            if time.monotonic() >= deadline_s:
                break
            time.sleep(_POLL_S)
        return block

    def close(self) -> None:
        self._card.close()

    def _prepare(self, device: Device) -> dict[str, Any]:
        n_inputs = device.n_channels["input"]
        n_channels = self.info.n_channels or n_inputs
        if n_channels > n_inputs:
            raise ConfigError(
                f'"{device.name}" has {n_inputs} input channels, but the array needs {n_channels}; choose '
                "another card from `rtbf devices`, or load the firmware that gives the raw microphones"
            )
        rate_hz = self.info.sample_rate_hz or device.default_rate_hz
        self.info = StreamInfo("audio", n_channels, rate_hz)
        self._capture = self._capture or Capture(n_channels, rate_hz, self._config.buffer_s, self._events)
        self._capture.interrupted = True
        return {"channels": n_channels, "samplerate": rate_hz, "callback": self._callback}

    def _callback(self, samples: Samples, n_samples: int, times: Any, status: Any) -> None:
        self._card.alive_s = now_s = time.monotonic()
        # The stream starts when someone listens, not while the daemon is still compiling.
        if self._reading and self._capture:
            self._capture.put(samples, status.input_overflow, now_s)
