"""Playing a beam, with a delay that stays bounded while the card's clock drifts from the source's."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtbf.config.devices import SoundcardSinkConfig
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.portaudio import Card, Device
from rtbf.ring import Ring
from rtbf.stream import Block, StreamInfo
from rtbf.types import RealArray, Samples

_SAMPLES_A_SLIP = 1000
"""Drift of up to one part in this many, ten times a poor crystal's, is followed without a click."""
_SMOOTHING_S = 2.0
_MOST_LATENCIES = 3
_LONGEST_BLOCK_S = 10.0
_DRAIN_S = 0.3


class Playback:
    """A queue that aims to have `latency_s` in hand whenever a block arrives.

    Slow drift is met by stretching or squeezing a block by a sample. Beyond three times the latency,
    the oldest samples are dropped; after running dry, it waits until it has the latency again.
    """

    def __init__(self, rate_hz: float, latency_s: float, events: Events) -> None:
        self._rate_hz, self._events = rate_hz, events
        self._target = max(round(latency_s * rate_hz), 1)
        self._ring = Ring(_MOST_LATENCIES * self._target + round(_LONGEST_BLOCK_S * rate_hz), 1)
        self._resume_at = 0
        """The callback skips the samples that were put before this count."""
        self._mean_fill = float(self._target)
        self._since_slip = 0
        self._n_awaited: int | None = None
        """The samples of silence still to be played before the queue is; None while it is empty."""
        self._n_underflows = self._n_underflows_counted = 0

    @property
    def fill(self) -> int:
        return self._ring.n_put - max(self._ring.n_taken, self._resume_at)

    def put(self, samples: RealArray) -> None:
        """Queue (n,) samples."""
        if n_new := self._n_underflows - self._n_underflows_counted:
            self._n_underflows_counted += n_new
            self._events.count(
                "soundcard_underflows", "playback ran dry; raise latency_s if this recurs", n_new
            )
        n_dropped = 0
        if self.fill > _MOST_LATENCIES * self._target:
            n_dropped = self.fill - self._target
            self._resume_at = self._ring.n_put - self._target
            self._mean_fill = self._target
        samples = self._follow_drift(samples)
        if len(samples) > self._ring.room:
            n_dropped += len(samples) - self._ring.room
        self._ring.put(samples[: self._ring.room, None])
        if n_dropped:
            message = "dropping what the sound card cannot play in time (a file needs realtime)"
            self._events.count("soundcard_dropped_samples", message, n_dropped)

    def take(self, out: Samples, underflowed: bool = False) -> None:
        """The callback's side: overwrite every channel of `out`."""
        ring = self._ring
        ring.n_taken = max(ring.n_taken, self._resume_at)
        out.fill(0)
        if self._n_awaited is None and not ring.fill:
            return
        n_awaited = self._target if self._n_awaited is None else self._n_awaited
        rest = out[n_awaited:]
        n_played = min(len(rest), ring.fill)
        ring.take(rest[:n_played])
        self._n_awaited = max(n_awaited - len(out), 0) if n_played == len(rest) else None
        self._n_underflows += underflowed or self._n_awaited is None

    def _follow_drift(self, samples: RealArray) -> RealArray:
        if self._n_awaited != 0 or len(samples) < 8:
            return samples
        self._mean_fill += min(len(samples) / (_SMOOTHING_S * self._rate_hz), 1) * (
            self.fill - self._mean_fill
        )
        n_allowed, self._since_slip = divmod(self._since_slip + len(samples), _SAMPLES_A_SLIP)
        error = self._mean_fill / self._target - 1
        if not n_allowed or abs(error) < 0.5:
            return samples
        self._events.count("soundcard_slipped_samples", n=n_allowed)
        times = np.linspace(0, len(samples) - 1, len(samples) + (-n_allowed if error > 0 else n_allowed))
        return np.asarray(np.interp(times, np.arange(len(samples)), samples))


class SoundcardSink:
    """Plays one beam on the first two channels of a card. `write` never waits for the card."""

    def __init__(self, config: SoundcardSinkConfig, info: StreamInfo, events: Events) -> None:
        if info.kind == "iq" or info.sample_rate_hz is None:
            raise ConfigError(
                'sink.kind = "soundcard": needs signal.kind = "audio" and signal.sample_rate_hz'
            )
        self._config, self._rate_hz, self._events = config, info.sample_rate_hz, events
        self._playback = Playback(info.sample_rate_hz, config.latency_s, events)
        self._card = Card(config, None, self._prepare, events)
        self._card.start()

    def write(self, block: Block, names: Sequence[str]) -> None:
        beam = self._config.beam or names[0]
        if beam not in names:
            self._events.count("soundcard_missing_beam", f'there is no beam "{beam}" to play')
            return
        samples = block.samples[:, list(names).index(beam)] * np.float32(10 ** (self._config.gain_db / 20))
        if n_clipped := np.count_nonzero(np.abs(samples) > 1):
            self._events.count("soundcard_clipped_samples", "playback clips; lower gain_db", int(n_clipped))
        self._playback.put(np.clip(samples, -1, 1))

    def close(self) -> None:
        deadline_s = time.monotonic() + _DRAIN_S
        while self._playback.fill and time.monotonic() < deadline_s:
            time.sleep(0.005)
        self._card.close()

    def _prepare(self, device: Device) -> dict[str, Any]:
        n_channels = min(device.n_channels["output"], 2)
        return {"channels": n_channels, "samplerate": self._rate_hz, "callback": self._callback}

    def _callback(self, out: Samples, n_samples: int, times: Any, status: Any) -> None:
        self._card.alive_s = time.monotonic()
        self._playback.take(out, status.output_underflow)
