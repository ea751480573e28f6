"""From a stream of blocks to an `Observation`, in constant memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.fft

from rtbf.array.resolution import may_be_speech
from rtbf.dsp.screen.screen import Screen
from rtbf.dsp.setup import Setup
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.scene.observation import Observation, observe
from rtbf.stream import Block
from rtbf.types import BoolArray, ComplexArray, RealArray, Samples

FRAMES_PER_MOMENT = 4
"""A moment is about a syllable at the default frame: short enough that one talker dominates it."""

_IQ_HOP_SAMPLES = 1024
_SPEECH_HZ = (300.0, 4000.0)
"""Higher up, the body of a real array scatters enough to bend directions."""
_WIDE_BAND = (0.02, 0.45)
_MOST_DOWNTIME = 0.01


def frequencies_hz(setup: Setup, band_hz: tuple[float, float] | None = None) -> RealArray:
    """Return the frequencies to survey: the carrier, or the audio bins within `band_hz` or a usual band."""
    if setup.kind == "iq":
        if band_hz:
            raise InputError("--band applies to audio; for iq, pick a channel with [downconvert]")
        return np.array([setup.carrier_hz])
    rate_hz = setup.sample_rate_hz or 0.0
    low_hz, high_hz = (share * rate_hz for share in _WIDE_BAND)
    if band_hz:
        low_hz, high_hz = band_hz
    elif may_be_speech(setup.array, rate_hz):
        low_hz, high_hz = _SPEECH_HZ[0], min(_SPEECH_HZ[1], high_hz)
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
    listener: Callable[[ComplexArray], None] | None = None,
    aligned: bool = True,
) -> Observation:
    """Average the covariance over all that is fit to learn from.

    `listener` is shown each batch of snapshots, (n_bins, n_snapshots, n_sensors): for audio, a moment.
    """
    n_sensors = setup.array.n_sensors
    hops = _Hops(setup, _IQ_HOP_SAMPLES if setup.kind == "iq" else setup.frame_samples // 2, events, aligned)
    if setup.kind == "iq":
        batches: Iterator[ComplexArray] = (hop[None].astype(complex) for hop, _ in hops.of(blocks))
    else:
        batches = _moments(hops, blocks, setup, frequencies_hz)
    total, n_snapshots = np.zeros((len(frequencies_hz), n_sensors, n_sensors), complex), 0
    for snapshots in batches:
        total += snapshots.mT @ snapshots.conj()
        n_snapshots += snapshots.shape[1]
        if listener:
            listener(snapshots)
    if n_snapshots < 2:
        raise InputError("the input has too few usable samples")
    total /= n_snapshots
    return observe(setup.array, frequencies_hz, total, n_snapshots, hops.working, events)


class _Hops:
    """Cuts blocks into hops, and holds back what the beamformer would not learn from either."""

    def __init__(self, setup: Setup, n_samples: int, events: Events, aligned: bool) -> None:
        self.n_samples = n_samples
        self._channels = setup.array.channels
        self._dtype = np.complex64 if setup.kind == "iq" else np.float32
        self._screen = Screen(replace(setup, hop_samples=n_samples), events, self._set_active, aligned)
        self._active = np.ones(len(self._channels), bool)
        self._n_hops, self._n_down = 0, np.zeros(len(self._channels), int)

    @property
    def working(self) -> BoolArray:
        """(n_sensors,): those that were hardly ever found dead, stuck or duplicated."""
        return self._n_down <= _MOST_DOWNTIME * self._n_hops

    def of(self, blocks: Iterable[Block]) -> Iterator[tuple[Samples, bool]]:
        """Yield each sound hop, and whether it directly follows the last. One before a gap may be short."""
        was_sound = False
        for hop, follows in self._cut(blocks):
            hop.setflags(write=False)
            hop, sound = self._screen.check(hop, len(hop), True)
            if sound:
                self._n_hops += 1
                self._n_down += ~self._active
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

    def _set_active(self, active: BoolArray) -> None:
        self._active = active


def _moments(
    hops: _Hops, blocks: Iterable[Block], setup: Setup, frequencies_hz: RealArray
) -> Iterator[ComplexArray]:
    """Yield the spectra of a few Hann-windowed frames at a time, each of two hops."""
    length = 2 * hops.n_samples
    window = np.hanning(length + 1)[:-1, None]
    bins = np.round(frequencies_hz * setup.frame_samples / (setup.sample_rate_hz or 0.0)).astype(int)

    def frames() -> Iterator[Samples]:
        last = None
        for hop, follows in hops.of(blocks):
            if follows and last is not None and len(last) + len(hop) == length:
                yield np.concatenate([last, hop]) * window
            last = hop

    source = frames()
    while moment := list(islice(source, FRAMES_PER_MOMENT)):
        yield scipy.fft.rfft(np.stack(moment, axis=1), setup.frame_samples, axis=0)[bins]
