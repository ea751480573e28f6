"""The presumed signal covariance Rs: what a beam expects its target to look like."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from rtbf.array.model import Array
from rtbf.config.beamformer import BeamConfig
from rtbf.errors import ConfigError
from rtbf.types import ComplexArray, RealArray


def presumed_covariance(array: Array, frequency_hz: ArrayLike, beam: BeamConfig) -> ComplexArray:
    """Return Rs, (*frequency shape, n_sensors, n_sensors), scaled to a trace of n_sensors."""
    frequency_hz = np.asarray(frequency_hz, float)
    if beam.covariance_file:
        shape = *frequency_hz.shape, array.n_sensors, array.n_sensors
        signal = _read_covariance(beam.covariance_file, shape, array.reference)
    else:
        wavelengths = array.aperture_m * frequency_hz.max() / array.speed_m_s
        offsets_deg, power = scatter(beam.spread_deg, beam.density, wavelengths)
        rays = array.steering(frequency_hz, beam.azimuth_deg + offsets_deg, beam.elevation_deg, beam.range_m)
        signal = (rays.swapaxes(-1, -2) * power) @ rays.conj()
    trace = np.trace(signal, axis1=-2, axis2=-1).real[..., None, None]
    return np.ascontiguousarray(signal * (array.n_sensors / trace))


def scatter(spread_deg: float, density: str, aperture_wavelengths: float) -> tuple[RealArray, RealArray]:
    """Return the azimuth offsets and powers, which sum to 1, of rays that stand for a scattered source.

    `spread_deg` is the standard deviation of a Gaussian density, or the full width of a uniform one.
    """
    if spread_deg == 0:
        return np.zeros(1), np.ones(1)
    half_width_deg = 5 * spread_deg if density == "gaussian" else spread_deg / 2
    # Gauss-Legendre quadrature is exact to rounding once there are a few nodes for each cycle of phase.
    cycles = 2 * np.radians(half_width_deg) * aperture_wavelengths
    nodes, power = np.polynomial.legendre.leggauss(min(24 + int(2 * cycles), 2000))
    if density == "gaussian":
        power = power * np.exp(-((5 * nodes) ** 2) / 2)
    return half_width_deg * nodes, power / power.sum()


def _read_covariance(path: Path, shape: tuple[int, ...], reference: int) -> ComplexArray:
    key = f'beam.covariance_file = "{path}"'
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise ConfigError(f"{key}: must be a readable .npy file ({error})") from None
    if stored.shape != shape or stored.dtype.kind not in "iufc":
        raise ConfigError(f"{key}: must hold numbers of shape {shape}, not {stored.dtype} {stored.shape}")
    signal = np.array(stored, complex)
    if not np.isfinite(signal).all():
        raise ConfigError(f"{key}: must be finite")
    adjoint = signal.conj().swapaxes(-1, -2)
    if np.abs(signal - adjoint).max() > 1e-5 * np.abs(signal).max():
        raise ConfigError(f"{key}: must be Hermitian")
    values = np.linalg.eigvalsh(signal)
    if np.any(values[..., 0] <= -1e-5 * values[..., -1]):
        raise ConfigError(f"{key}: must be positive semidefinite and not zero")
    if not signal[..., reference, reference].all():
        raise ConfigError(f"{key}: has no power at the reference sensor, {reference}; set array.reference")
    return np.asarray((signal + adjoint) / 2)
