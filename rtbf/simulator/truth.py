"""The SINR that weights reach in a scene, and the best that any could."""

import numpy as np

from rtbf.array.model import direction
from rtbf.config.beamformer import BeamConfig, DownconvertConfig
from rtbf.dsp.downconvert import CUTOFF
from rtbf.simulator.scene import Scene
from rtbf.types import ComplexArray, RealArray

_IQ_BINS = 256
_IN_BAND = 0.1
"""Audio bins in which the target is 10 dB or more below its peak are outside its band."""


class Truth:
    """A scene's exact covariances, on the bins of a beamformer's weights.

    IQ has one bin: the whole feed, or the channel that `downconvert` keeps. For audio the SINR is
    that within the target's band, with each bin scaled to leave the target undistorted. The target
    counts as switched on; the other emitters count while they are.
    """

    def __init__(
        self, scene: Scene, frame_samples: int = 1024, downconvert: DownconvertConfig | None = None
    ) -> None:
        self._scene, medium = scene, scene.medium
        decimation = downconvert.decimation if downconvert else 1
        n_fft = frame_samples if medium.audio else max(_IQ_BINS, 32 * decimation)
        self._frequency_hz = frequency_hz = medium.frequencies_hz(n_fft)
        kept = np.ones(len(frequency_hz), bool)
        if downconvert and decimation > 1:
            distance = ((frequency_hz - downconvert.offset_hz) / medium.sample_rate_hz + 0.5) % 1 - 0.5
            kept = np.abs(distance) < CUTOFF / decimation
        self._spectra = [emitter.spectrum(n_fft) * kept for emitter in scene.emitters]
        self._noise_power = medium.noise_power * (2 / n_fft if medium.audio else kept.mean())

    def nearest(self, beam: BeamConfig, index: int) -> int:
        """Return the emitter that lies closest to where `beam` points."""
        towards = [direction(e.azimuth_deg(index), e.config.elevation_deg) for e in self._scene.emitters]
        return int(np.argmax(towards @ direction(beam.azimuth_deg, beam.elevation_deg)))

    def sinr_db(self, weights: ComplexArray, index: int, target: int = 0) -> float:
        """Return the SINR of emitter `target` at sample `index` for `weights`, (n_bins, n_sensors)."""
        signal, rest = (
            np.einsum("fi,fij,fj->f", weights.conj(), covariance, weights).real
            for covariance in self.covariances(index, target)
        )
        return self._over_band(signal / np.maximum(rest, np.finfo(float).tiny), target)

    def sensor_sinr_db(self, index: int, target: int = 0) -> float:
        """Return the SINR at the reference sensor alone."""
        array = self._scene.medium.array
        return self.sinr_db(np.eye(array.n_sensors, dtype=complex)[[array.reference]], index, target)

    def optimal_sinr_db(self, index: int, target: int = 0) -> float:
        """Return the largest SINR that any weights reach: the top generalised eigenvalue."""
        signal, rest = self.covariances(index, target)
        values, vectors = np.linalg.eigh(rest)
        white = vectors / np.sqrt(np.maximum(values, self._noise_power))[:, None]
        return self._over_band(np.linalg.eigvalsh(white.conj().mT @ signal @ white)[:, -1], target)

    def covariances(self, index: int, target: int = 0) -> tuple[ComplexArray, ComplexArray]:
        """Return those of the target and of all else, each (n_bins, n_sensors, n_sensors)."""
        signal = self._covariance(target, index)
        rest = np.zeros_like(signal) + self._noise_power * np.eye(signal.shape[-1])
        for number, emitter in enumerate(self._scene.emitters):
            if number != target and emitter.is_on(index):
                rest += self._covariance(number, index)
        return signal, rest

    def _covariance(self, number: int, index: int) -> ComplexArray:
        medium, emitter, spectrum = self._scene.medium, self._scene.emitters[number], self._spectra[number]
        frequency_hz = self._frequency_hz
        if not medium.wideband:
            frequency_hz, spectrum = np.array([emitter.frequency_hz]), spectrum.sum(keepdims=True)
        rays = emitter.rays(frequency_hz, emitter.azimuth_deg(index)) * np.sqrt(spectrum)[:, None, None]
        if not medium.audio:
            rays = rays.reshape(1, -1, rays.shape[-1])
        return np.asarray(rays.mT @ rays.conj())

    def _over_band(self, sinr: RealArray, target: int) -> float:
        spectrum = self._spectra[target] if self._scene.medium.audio else np.ones(1)
        band = spectrum >= _IN_BAND * spectrum.max()
        disturbance = np.sum(spectrum[band] / np.maximum(sinr[band], 1e-30))
        return float(10 * np.log10(spectrum[band].sum() / disturbance))
