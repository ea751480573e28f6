"""Which bins of a recording have something to tell of directions."""

from dataclasses import replace

import numpy as np
import scipy.ndimage

from rtbf.scene.observation import Observation
from rtbf.scene.spectra import Spectra
from rtbf.types import BoolArray, RealArray

_MOST_BINS = 256
_CHANCE = 0.03
"""Noise may pass for a signal in this share of the bins."""
_LEAKAGE_MARGIN = 30.0
_DISTORTION = 1e-6
"""Rounding a tone to 16 bits makes others below this share of its power, with phases of their own."""
_TONE_BINS, _TONE_RISE = 33, 100.0
"""A tone stands so many times above the median of so many bins."""


def telling_part(observation: Observation) -> Observation:
    """Keep the bins in which a signal stands above the noise; if hardly any does, the tones or else all."""
    power = np.einsum("bii->b", observation.covariance).real
    has_signal = (Spectra(observation).n_signals > 0) & _is_own(power)
    if has_signal.mean() > _CHANCE:
        return _part(observation, has_signal)
    return tones(observation) or _part(observation, np.ones(len(power), bool))


def tones(observation: Observation) -> Observation | None:
    """Keep the bins at which steady tones peak, if there are any."""
    power = np.einsum("bii->b", observation.covariance).real
    is_tone = power > _TONE_RISE * scipy.ndimage.median_filter(power, _TONE_BINS, mode="mirror")
    is_tone &= (power == scipy.ndimage.maximum_filter1d(power, 5)) & (power > 100 * _DISTORTION * power.max())
    return _part(observation, is_tone) if is_tone.any() else None


def _is_own(power: RealArray) -> BoolArray:
    """What a Hann window leaks from another bin has that bin's phases, and so a false direction."""
    apart = np.abs(np.arange(1 - len(power), len(power))).clip(1.5)
    leaked = np.convolve(power, (np.pi * apart * (apart**2 - 1)) ** -2.0 * (apart > 1.5), "valid")
    return np.asarray(power > _LEAKAGE_MARGIN * leaked + _DISTORTION * power.max())


def _part(observation: Observation, kept: BoolArray) -> Observation:
    bins = np.flatnonzero(kept)
    bins = bins[:: -(-len(bins) // _MOST_BINS)]
    return replace(
        observation, frequencies_hz=observation.frequencies_hz[bins], covariance=observation.covariance[bins]
    )
