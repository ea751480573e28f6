"""From a stream of blocks to an `Observation`, in constant memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import scipy.fft

from rtbf.dsp.screen.screen import Screen
from rtbf.dsp.setup import Setup
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.scene.observation import Observation, observe
from rtbf.stream import Block
from rtbf.types import BoolArray, ComplexArray, RealArray, Samples

Listener: TypeAlias = Callable[[Samples, RealArray], None]
"""Is shown each sound frame, (n_samples, n_sensors), and the factors that the screen has applied to it."""

_BATCH = 8
_IQ_HOP_SAMPLES = 1024
_MOST_DOWNTIME = 0.01


def frequencies_hz(setup: Setup, band_hz: tuple[float, float] | None = None) -> RealArray:
    """Return the frequencies to survey: the carrier, or the audio bins within `band_hz` if given."""
    if setup.kind == "iq":
        if band_hz:
            raise InputError("--band applies to audio; for iq, pick a channel with [downconvert]")
        return np.array([setup.carrier_hz])
    rate_hz = setup.sample_rate_hz or 0.0
    low_hz, high_hz = band_hz or (0.0, rate_hz)
    bins_hz = np.fft.rfftfreq(setup.frame_samples, 1 / rate_hz)[1:-1]
    chosen_hz = bins_hz[(low_hz <= bins_hz) & (bins_hz <= high_hz)]
    if not len(chosen_hz):
        raise InputError(
            f"--band {low_hz:g} {high_hz:g}: holds no frequency bin; they lie {bins_hz[0]:g} Hz apart, "
            f"up to {bins_hz[-1]:g} Hz"
        )
    return chosen_hz


def measure(
    blocks: Iterable[Block],
    setup: Setup,
    frequencies_hz: RealArray,
    events: Events,
    listener: Listener | None = None,
    aligned: bool = True,
) -> Observation:
    """Average the covariance over all that is fit to learn from. `aligned` is as for `Screen`."""
    is_iq = setup.kind == "iq"
    hops = _Hops(setup, _IQ_HOP_SAMPLES if is_iq else setup.hop_samples, events, aligned)
    frames = (hop for hop, _ in hops.of(blocks)) if is_iq else _frames(hops.of(blocks), setup)
    total = _Total(setup, frequencies_hz)
    for frame in frames:
        total.add(frame, hops.factors)
        if listener:
            listener(frame, hops.factors)
    covariance, n_snapshots = total.mean()
    return observe(setup.array, frequencies_hz, covariance, n_snapshots, hops.working, events)


class _Total:
    """Sums ``y y^H``: of IQ samples, or of the spectra of audio frames that overlap by half."""

    def __init__(self, setup: Setup, frequencies_hz: RealArray) -> None:
        n_sensors, self._is_iq = setup.array.n_sensors, setup.kind == "iq"
        self._sum = np.zeros((len(frequencies_hz), n_sensors, n_sensors), complex)
        self._signs: RealArray = np.ones(n_sensors)
        self._waiting: list[ComplexArray] = []
        self._n_frames = self._n_snapshots = 0
        if not self._is_iq:
            self._stride = setup.frame_samples // 2 // setup.hop_samples
            self._window = np.hanning(setup.frame_samples + 1)[:-1, None]
            self._bins = np.round(
                frequencies_hz * setup.frame_samples / (setup.sample_rate_hz or 0.0)
            ).astype(int)

    def add(self, frame: Samples, factors: RealArray) -> None:
        """The screen's `factors` are undone here and applied at the end, so that they hold from the start."""
        self._signs = np.where(factors, factors, self._signs)
        if self._is_iq:
            self._waiting.append(frame[None].astype(complex))
        elif self._n_frames % self._stride == 0:
            self._waiting.append(scipy.fft.rfft(frame * self._window, axis=0)[self._bins, None] * self._signs)
        self._n_frames += 1
        if len(self._waiting) == _BATCH:
            self._settle()

    def mean(self) -> tuple[ComplexArray, int]:
        self._settle()
        if self._n_snapshots < 2:
            raise InputError("the input has too few usable samples")
        total = np.asarray(self._sum * np.outer(self._signs, self._signs) / self._n_snapshots, complex)
        return total, self._n_snapshots

    def _settle(self) -> None:
        if self._waiting:
            snapshots, self._waiting = np.concatenate(self._waiting, axis=1), []
            self._sum += snapshots.mT @ snapshots.conj()
            self._n_snapshots += snapshots.shape[1]


class _Hops:
    """Cuts blocks into hops, and holds back what the beamformer would not learn from either."""

    def __init__(self, setup: Setup, n_samples: int, events: Events, aligned: bool) -> None:
        self.n_samples = n_samples
        self._channels = setup.array.channels
        self._dtype = np.complex64 if setup.kind == "iq" else np.float32
        self._screen = Screen(replace(setup, hop_samples=n_samples), events, lambda _: None, aligned)
        self._n_hops, self._n_down = 0, np.zeros(len(self._channels), int)

    @property
    def factors(self) -> RealArray:
        return self._screen.channels.factors

    @property
    def working(self) -> BoolArray:
        """(n_sensors,): those that were hardly ever left out."""
        return self._n_down <= _MOST_DOWNTIME * self._n_hops

    def of(self, blocks: Iterable[Block]) -> Iterator[tuple[Samples, bool]]:
        """Yield each sound hop, and whether it directly follows the last. One before a gap may be short."""
        was_sound = False
        for hop, follows in self._cut(blocks):
            hop.setflags(write=False)
            hop, sound = self._screen.check(hop, len(hop), True)
            if sound:
                self._n_hops += 1
                self._n_down += self.factors == 0
                yield hop, follows and was_sound
            was_sound = sound

    def _cut(self, blocks: Iterable[Block]) -> Iterator[tuple[Samples, bool]]:
        rest: Samples = np.zeros((0, len(self._channels)), self._dtype)
        end, follows = None, False
        for block in blocks:
            if block.index != end:
                if len(rest):
                    yield rest, follows
                rest, follows = rest[:0], False
            with np.errstate(over="ignore", invalid="ignore"):
                rest = np.concatenate([rest, block.samples.take(self._channels, axis=1)], dtype=self._dtype)
            end = block.end
            while len(rest) >= self.n_samples:
                yield rest[: self.n_samples], follows
                rest, follows = rest[self.n_samples :], True
        if len(rest):
            yield rest, follows


def _frames(hops: Iterable[tuple[Samples, bool]], setup: Setup) -> Iterator[Samples]:
    """Yield the latest frame, (frame_samples, n_sensors), after each hop that completes an unbroken one."""
    recent: Samples = np.zeros((0, setup.array.n_sensors), np.float32)
    for hop, follows in hops:
        recent = np.concatenate([recent, hop])[-setup.frame_samples :] if follows else hop
        if len(recent) == setup.frame_samples and len(hop) == setup.hop_samples:
            yield recent
