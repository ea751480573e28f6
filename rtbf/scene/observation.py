"""The covariance of a whole recording, on the channels that worked."""

from dataclasses import dataclass

import numpy as np

from rtbf.array.model import Array
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.types import BoolArray, ComplexArray, RealArray

_DEAD = 1e-6
"""A channel with less than this share of the median power is dead."""
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Observation:
    array: Array
    """The working sensors only."""
    frequencies_hz: RealArray
    """(n_bins,): the carrier for IQ, and bins for audio."""
    covariance: ComplexArray
    """(n_bins, n_sensors, n_sensors), in any units."""
    n_snapshots: float
    """How many went into each bin; infinite for a stored matrix, which does not say."""


def observe(
    array: Array,
    frequencies_hz: RealArray,
    covariance: ComplexArray,
    n_snapshots: float,
    working: BoolArray,
    events: Events,
) -> Observation:
    """Leave out the sensors that are not `working`, (n_sensors,), and those that received nothing."""
    power = np.einsum("bii->i", covariance).real / np.abs(array.gains) ** 2
    if not power.any():
        raise InputError("the input is silent")
    dead = working & (power <= _DEAD * np.median(power[power > 0]))
    for channel in np.compress(dead, array.channels):
        events.count("channel_faults", f"channel {channel} is dead and is left out", subject=str(channel))
    kept = np.flatnonzero(working & ~dead)
    if len(kept) < 2:
        raise InputError(f"at least two working channels are needed, but there are {len(kept)}")
    return Observation(
        array.part(working & ~dead), frequencies_hz, covariance[:, kept[:, None], kept], n_snapshots
    )


def from_matrix(matrix: ComplexArray, array: Array, carrier_hz: float, events: Events) -> Observation:
    """Take a stored ``E[y y^H]`` of all input channels, (n_channels, n_channels)."""
    channels = np.array(array.channels)
    covariance = np.array(matrix[channels[:, None], channels], complex)
    # Correlators flag a bad input by filling its row and column with NaN.
    flagged = np.isnan(covariance).all(axis=0)
    covariance[flagged] = covariance[:, flagged] = 0
    if not np.isfinite(covariance).all():
        raise InputError("the covariance matrix holds NaN or infinity")
    if np.abs(covariance - covariance.conj().T).max() > _ROUNDING * np.abs(covariance).max():
        raise InputError(
            "the input is square, so it is taken for a covariance matrix, but it is not Hermitian; "
            "store both triangles, or give a recording with more samples than channels"
        )
    values = np.linalg.eigvalsh(covariance)
    if values[0] < -_ROUNDING * values[-1]:
        raise InputError(
            f"the covariance matrix is not positive semidefinite: its eigenvalues run from {values[0]:.3g} "
            f"to {values[-1]:.3g}; keep the channels' powers on the diagonal"
        )
    everything = np.ones(len(channels), bool)
    return observe(array, np.array([carrier_hz]), covariance[None], np.inf, everything, events)
