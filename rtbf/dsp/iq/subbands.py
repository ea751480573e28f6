"""A filter bank that splits the band into subbands, and joins the beams' subbands again.

It is a windowed FFT that hops by half its size, with a window several times as long, so that a station
stays out of all but the adjacent subbands. The filters' power responses sum to one: equal weights in all
subbands give what one weight a sensor would.
"""

import numpy as np
from scipy import fft

from rtbf.dsp.iq.lengths import bank_lengths
from rtbf.kernels.compiler import kernel
from rtbf.types import ComplexArray, RealArray, Samples

_DESIGN_POINTS = 256


def prototype(n_bands: int, length: int) -> RealArray:
    """Return a low-pass filter of unit gain that falls, as a smoothed cosine, to nothing one subband away."""
    offsets = (np.arange(_DESIGN_POINTS) + 0.5) / _DESIGN_POINTS
    response = np.cos(np.pi / 2 * offsets - np.sin(2 * np.pi * offsets) / 4)
    times = (np.arange(length) - (length - 1) / 2) / n_bands
    taps = sum(
        gain * np.cos(2 * np.pi * offset * times) for offset, gain in zip(offsets, response, strict=True)
    )
    return np.asarray(taps * 2 / (_DESIGN_POINTS * n_bands))


class FilterBank:
    """Subbands come in the order of an FFT, and their powers sum to the input's."""

    def __init__(self, n_bands: int, n_sensors: int, frame_samples: int) -> None:
        self._n_bands, (self._hop, self._length) = n_bands, bank_lengths(n_bands)
        taps = prototype(n_bands, self._length).astype(np.float32)
        self._synthesis = np.repeat(self._hop * taps, 2)
        n_folds = -(-self._length // n_bands)
        taps = np.pad(taps, (0, n_folds * n_bands - self._length))
        self._analysis = np.repeat(taps, 2 * n_sensors).reshape(n_folds, -1)
        self._n_kept = self._length - self._hop
        self._input = np.zeros((len(taps) - self._hop + frame_samples, n_sensors), np.complex64)
        self._tail = np.zeros((0, self._n_kept), np.complex64)
        self._n_sound = 0

    def restart(self) -> None:
        self._input[:], self._tail[:], self._n_sound = 0, 0, 0

    def keep_beams(self, before: list[str], after: list[str]) -> None:
        """Carry each beam's unfinished output over to its new column."""
        tails = dict(zip(before, self._tail, strict=True))
        self._tail = np.array(
            [tails.get(name, np.zeros(self._tail.shape[1:], np.complex64)) for name in after]
        )

    def split(self, frame: Samples, n_usable: int) -> tuple[Samples, Samples]:
        """Return the spectra, (n_hops, n_bands, n_sensors), and snapshots to learn from, (n_bands, t, ...).

        These are every other spectrum, as the rest add little, and are made only of usable samples.
        """
        kept, n_sensors = self._n_kept, frame.shape[1]
        self._input[:kept] = self._input[len(frame) : len(frame) + kept]
        self._input[kept : kept + len(frame)] = frame
        folded = np.zeros((len(frame) // self._hop, self._analysis.shape[1]), np.float32)
        _fold(self._input.view(np.float32).ravel(), self._analysis, 2 * n_sensors * self._hop, folded)
        spectra = folded.view(np.complex64).reshape(-1, self._n_bands, n_sensors)
        spectra = fft.fft(spectra, axis=1, overwrite_x=True)

        first = -(-max(kept - self._n_sound, 0) // self._hop)
        self._n_sound = min(self._n_sound + n_usable, kept) if n_usable == len(frame) else 0
        return spectra, np.ascontiguousarray(spectra[first : n_usable // self._hop : 2].swapaxes(0, 1))

    def join(self, spectra: Samples, weights: ComplexArray, out: Samples) -> None:
        """Set `out`, (n_samples, n_beams), to ``w^H y`` for `weights`, (n_beams, n_bands, n_sensors)."""
        for beam, conjugates in enumerate(weights.conj().astype(np.complex64)):
            pieces = np.empty(spectra.shape[:2], np.complex64)
            _weigh(spectra, conjugates, pieces)
            pieces = fft.ifft(pieces, norm="forward", overwrite_x=True)
            sums = np.concatenate([self._tail[beam], np.zeros(len(out), np.complex64)])
            _overlap(pieces.view(np.float32), self._synthesis, 2 * self._hop, sums.view(np.float32))
            out[:, beam], self._tail[beam] = sums[: len(out)], sums[len(out) :]


@kernel
def _fold(values: RealArray, taps: RealArray, stride: int, out: RealArray) -> None:
    """Add to each row of `out` a windowed stretch of `values`, wrapped round to the row's length."""
    width = out.shape[1]
    for t in range(len(out)):
        for fold in range(len(taps)):
            stretch, window, row = values[t * stride + fold * width :], taps[fold], out[t]
            for i in range(width):
                row[i] += stretch[i] * window[i]


@kernel
def _weigh(spectra: Samples, factors: Samples, out: Samples) -> None:
    for t in range(len(out)):
        for band in range(len(factors)):
            total = factors[band, 0] * spectra[t, band, 0]
            for i in range(1, factors.shape[1]):
                total += factors[band, i] * spectra[t, band, i]
            out[t, band] = total


@kernel
def _overlap(pieces: RealArray, taps: RealArray, stride: int, out: RealArray) -> None:
    """Add to `out` each row of `pieces`, repeated to the window's length and windowed."""
    width = pieces.shape[1]
    for t in range(len(pieces)):
        for start in range(0, len(taps), width):
            stretch, window, row = out[t * stride + start :], taps[start:], pieces[t]
            for i in range(min(width, len(window))):
                stretch[i] += row[i] * window[i]
