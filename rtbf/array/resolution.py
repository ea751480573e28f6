"""What an array can tell apart, judged by its delay-and-sum pattern at a beam's elevation."""

import numpy as np

from rtbf.array.model import Array, angles_deg, direction
from rtbf.config.beamformer import BeamConfig
from rtbf.types import RealArray

_ALIKE = 0.9
"""A lobe within half a decibel of the main one cannot be told from it."""


def pattern(array: Array, frequency_hz: float, beam: BeamConfig) -> tuple[RealArray, RealArray]:
    """Return azimuths once round from the beam's own, and the relative power gain at each."""
    wavelengths = array.aperture_m * frequency_hz / array.speed_m_s
    azimuth_deg = beam.azimuth_deg + np.linspace(0, 360, int(np.clip(80 * wavelengths, 720, 2**14)) + 1)
    steering = array.steering(frequency_hz, azimuth_deg, beam.elevation_deg, beam.range_m)
    steering /= np.linalg.norm(steering, axis=1, keepdims=True)
    return azimuth_deg, np.abs(steering @ steering[0].conj()) ** 2


def beamwidth_deg(array: Array, frequency_hz: float, beam: BeamConfig) -> float | None:
    """Return the main lobe's full width at half power, or None if the gain never falls that far."""
    azimuth_deg, gain = pattern(array, frequency_hz, beam)
    low = np.flatnonzero(gain < 0.5)
    if not len(low):
        return None
    edges = ([low[0], low[0] - 1], [low[-1], low[-1] + 1])
    first_deg, last_deg = (np.interp(0.5, gain[edge], azimuth_deg[edge]) for edge in edges)
    return float(360 - last_deg + first_deg)


def mirror_deg(array: Array, beam: BeamConfig) -> tuple[float, float] | None:
    """Return the azimuth and elevation that a line or plane receives just as it does the beam's."""
    axes, towards = array.axes, direction(beam.azimuth_deg, beam.elevation_deg)
    if len(axes) not in (1, 2):
        return None
    normal = np.cross(axes[0], axes[1] if len(axes) == 2 else [0, 0, 1])
    if np.linalg.norm(normal) < 1e-6:
        normal = direction(beam.azimuth_deg)
    image = towards - 2 * normal * (normal @ towards) / (normal @ normal)
    if np.linalg.norm(image - towards) < 1e-2:
        return None
    azimuth_deg, elevation_deg = angles_deg(image)
    return float(azimuth_deg), float(elevation_deg)


def grating_lobes_deg(array: Array, frequency_hz: float, beam: BeamConfig) -> list[float]:
    """Return the azimuths of lobes as strong as the main one, other than its mirror image."""
    azimuth_deg, gain = pattern(array, frequency_hz, beam)
    peaks = 1 + np.flatnonzero((gain[1:-1] > gain[:-2]) & (gain[1:-1] >= gain[2:]) & (gain[1:-1] > _ALIKE))
    # A grating lobe gets its gain by a path difference of whole wavelengths; a mirror image by none.
    shift = direction(azimuth_deg[peaks], beam.elevation_deg) - direction(azimuth_deg[0], beam.elevation_deg)
    aliased = np.ptp(shift @ array.offsets_m.T, axis=1) > 0.5 * array.speed_m_s / frequency_hz
    return sorted(((azimuth_deg[peaks[aliased]] + 180) % 360 - 180).tolist())


def aliasing_hz(array: Array, highest_hz: float, beam: BeamConfig) -> float | None:
    """Return the lowest frequency, to 3%, at which `beam` has a grating lobe; None if above `highest_hz`."""
    frequency_hz = 0.4 * array.speed_m_s / (spacing_m(array) or 1e-9)
    while frequency_hz <= highest_hz:
        if grating_lobes_deg(array, frequency_hz, beam):
            return frequency_hz
        frequency_hz *= 1.03
    return None


def spacing_m(array: Array) -> float:
    """Return the distance between the closest two sensors that are apart, or 0 if none are."""
    distances_m = array.distances_m
    return float(distances_m[distances_m > 0].min()) if distances_m.any() else 0.0


def may_be_speech(array: Array, sample_rate_hz: float) -> bool:
    """Whether an audio array is better shown at the frequencies of speech than over its whole band."""
    return array.in_air and 8e3 <= sample_rate_hz <= 96e3
