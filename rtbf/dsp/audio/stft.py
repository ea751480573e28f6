"""A streaming short-time Fourier transform that reconstructs perfectly for any frame and hop."""

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import conj, lanes
from rtbf.kernels.tiles import WIDTH, Tiled, count_tiles, split, zeros
from rtbf.types import ComplexArray, RealArray, Samples

_LARGEST_OUTPUT = float(np.finfo(np.float32).max)


def analysis_window(frame_samples: int) -> RealArray:
    """Return the sine window."""
    return np.sin(np.pi * (np.arange(frame_samples) + 0.5) / frame_samples)


def synthesis_window(frame_samples: int, hop_samples: int) -> RealArray:
    """Return the dual of the analysis window. It tapers too, and so cross-fades any change of weights."""
    window = analysis_window(frame_samples)
    phase = np.arange(frame_samples) % hop_samples
    return np.asarray(window / np.bincount(phase, window**2)[phase])


class Analysis:
    """Turns hops of sensor samples into the spectrum of the latest frame."""

    def __init__(self, frame_samples: int, n_sensors: int) -> None:
        self.spectrum = np.zeros((n_sensors, frame_samples // 2 + 1), np.complex128)
        self.snapshots = zeros(count_tiles(self.spectrum.shape[1]), n_sensors)
        """The same spectrum, tiled (n_sensors,), with zeros in the spare places."""
        self._parts = split(self.snapshots)
        self._window = analysis_window(frame_samples)
        self._history = np.zeros((n_sensors, frame_samples), np.float32)
        self._frame = np.zeros((n_sensors, frame_samples))

    def push(self, hop: Samples) -> None:
        """Advance by `hop`, (hop_samples, n_sensors) float32."""
        _advance(self._history, hop, self._window, self._frame)
        np.fft.rfft(self._frame, out=self.spectrum)
        _tile(self.spectrum, self._parts)

    def untile(self) -> None:
        """Bring `spectrum` up to date after a change to `snapshots`."""
        _untile(self._parts, self.spectrum)

    def restart(self) -> None:
        """Forget past samples."""
        self._history[:] = 0


class Synthesis:
    """Weights the spectra of the sensors into beams, and overlap-adds their frames."""

    def __init__(self, frame_samples: int, hop_samples: int, n_beams: int) -> None:
        self._spectra = np.zeros((n_beams, frame_samples // 2 + 1), np.complex128)
        self._tiled = zeros(count_tiles(self._spectra.shape[1]))
        self._parts = split(self._tiled)
        self._window = synthesis_window(frame_samples, hop_samples) / frame_samples
        self._frames, self.tails = np.zeros((2, n_beams, frame_samples))
        """Each of `tails` is what past frames will add to one beam's next samples."""

    def weigh(self, beam: int, snapshots: Tiled, weights: Tiled, gain: Tiled) -> None:
        """Make ``gain * w^H y`` the next frame of `beam`."""
        _beamform(snapshots, weights, gain, self._tiled, self._parts, self._spectra, beam)

    def push(self, out: Samples) -> None:
        """Add the frames, and write the hop that they complete to `out`, (hop_samples, n_beams)."""
        np.fft.irfft(self._spectra, len(self._window), norm="forward", out=self._frames)
        _overlap_add(self._frames, self._window, self.tails, out)


@kernel
def _advance(history: RealArray, hop: Samples, window: RealArray, frame: RealArray) -> None:
    n_kept = len(window) - len(hop)
    for sensor in range(len(history)):
        samples, windowed = history[sensor], frame[sensor]
        kept, fresh = samples[len(hop) :], samples[n_kept:]
        for i in range(n_kept):
            samples[i] = kept[i]
        for i in range(len(hop)):
            fresh[i] = hop[i, sensor]
        for i in range(len(window)):
            windowed[i] = window[i] * samples[i]


@kernel
def _tile(spectrum: ComplexArray, parts: RealArray) -> None:
    n_sensors, n_bins = spectrum.shape
    for i in range(n_sensors):
        for k in range(n_bins):
            parts[k // WIDTH, i, 0, k % WIDTH] = spectrum[i, k].real
            parts[k // WIDTH, i, 1, k % WIDTH] = spectrum[i, k].imag


@kernel
def _untile(parts: RealArray, spectrum: ComplexArray) -> None:
    n_sensors, n_bins = spectrum.shape
    for i in range(n_sensors):
        for k in range(n_bins):
            spectrum[i, k] = complex(parts[k // WIDTH, i, 0, k % WIDTH], parts[k // WIDTH, i, 1, k % WIDTH])


@kernel
def _beamform(
    snapshots: Tiled,
    weights: Tiled,
    gain: Tiled,
    tiled: Tiled,
    parts: RealArray,
    spectra: ComplexArray,
    beam: int,
) -> None:
    """Fill one row of `spectra` by way of `tiled`, of which `parts` is the split view."""
    for t in range(len(snapshots)):
        y, w, total = lanes(snapshots)[t], lanes(weights)[t], 0.0
        for i in range(len(y)):
            total += conj(w[i]) * y[i]
        lanes(tiled)[t] = total * lanes(gain)[t]
    for k in range(spectra.shape[1]):
        spectra[beam, k] = complex(parts[k // WIDTH, 0, k % WIDTH], parts[k // WIDTH, 1, k % WIDTH])


@kernel
def _overlap_add(frames: RealArray, window: RealArray, tails: RealArray, out: Samples) -> None:
    """The last hop of each tail is always zero on entry."""
    hop, n_beams = out.shape
    for beam in range(n_beams):
        frame, tail = frames[beam], tails[beam]
        for i in range(hop):
            out[i, beam] = min(max(tail[i] + window[i] * frame[i], -_LARGEST_OUTPUT), _LARGEST_OUTPUT)
        for i in range(hop, len(frame)):
            tail[i - hop] = tail[i] + window[i] * frame[i]
