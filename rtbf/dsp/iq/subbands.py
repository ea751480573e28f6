"""A filter bank that splits the band into subbands, and joins the beams' subbands again.

It is a windowed FFT that hops by half its size, with a window several times as long, so that a station
stays out of all but the adjacent subbands. The filters' power responses sum to one: equal weights in all
subbands give what one weight a sensor would.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from rtbf.dsp.iq.lengths import bank_lengths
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
        self._synthesis = (self._hop * taps).reshape(-1, self._hop)
        n_folds = -(-self._length // n_bands)
        taps = np.pad(taps, (0, n_folds * n_bands - self._length))
        self._analysis = np.repeat(taps, 2 * n_sensors).reshape(n_folds, -1)
        self._n_kept = self._length - self._hop
        self._input = np.zeros((len(taps) - self._hop + frame_samples, n_sensors), np.complex64)
        self._tail = np.zeros((0, len(self._synthesis) - 1, self._hop), np.complex64)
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
        """Return the subbands, (n_bands, n_snapshots, n_sensors), and those snapshots fit to learn from.

        These are every other one, as the rest add little, and are made only of usable samples.
        """
        kept, n_sensors = self._n_kept, frame.shape[1]
        self._input[:kept] = self._input[len(frame) : len(frame) + kept]
        self._input[kept : kept + len(frame)] = frame
        values = self._input.view(np.float32).ravel()
        windows = sliding_window_view(values, self._analysis.size)[:: 2 * n_sensors * self._hop]
        folded = np.einsum("tfv,fv->tv", windows.reshape(-1, *self._analysis.shape), self._analysis)
        folded = folded.view(np.complex64).reshape(-1, self._n_bands, n_sensors)
        subbands = fft.fft(folded, axis=1, overwrite_x=True).swapaxes(0, 1)

        first = -(-max(kept - self._n_sound, 0) // self._hop)
        self._n_sound = min(self._n_sound + n_usable, kept) if n_usable == len(frame) else 0
        return subbands, np.ascontiguousarray(subbands[:, first : n_usable // self._hop : 2])

    def join(self, subbands: Samples, weights: ComplexArray, out: Samples) -> None:
        """Set `out`, (n_samples, n_beams), to ``w^H y`` for `weights`, (n_beams, n_bands, n_sensors)."""
        beams = subbands @ weights.transpose(1, 2, 0).conj().astype(np.complex64)
        pieces = fft.ifft(np.ascontiguousarray(beams.T), norm="forward", overwrite_x=True)
        n_beams, n_hops, _ = pieces.shape
        sums = np.zeros((n_beams, n_hops + self._tail.shape[1], self._hop), np.complex64)
        sums[:, : self._tail.shape[1]] = self._tail
        pieces = np.concatenate([pieces, pieces[..., : self._hop]], axis=-1)
        for i, taps in enumerate(self._synthesis):
            start = i * self._hop % self._n_bands
            sums[:, i : i + n_hops] += pieces[..., start : start + self._hop] * taps
        self._tail = sums[:, n_hops:]
        out[:] = sums[:, :n_hops].reshape(n_beams, -1).T
