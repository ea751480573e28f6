"""Three talkers take turns round a microphone array, in a room with a loud fan."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.signal

from rtbf.array.model import Array, direction
from rtbf.simulator.voice import speak
from rtbf.types import RealArray

RATE_HZ = 16000
TALKERS = ((30.0, 110.0), (135.0, 215.0), (-110.0, 155.0))
"""The azimuth in degrees, and the pitch in Hz."""
FAN_DEG = -40.0

_ORDER = 0, 1, 2, 1, 0, 2
_FIRST_S, _TURN_S, _PAUSE_S = 1.5, 2.4, 0.25
_ROOM_M, _ARRAY_M = np.array([6.0, 5.0, 2.8]), np.array([2.7, 2.3, 0.8])
_DISTANCE_M, _ELEVATION_DEG = 1.3, 17.0
_REFLECTIONS, _WALL_GAIN = 6, 0.72
_RESPONSE_S, _EARLY_S, _OVERSAMPLING = 0.3, 0.05, 16
_LEVEL, _FAN_LEVEL, _HISS_LEVEL = 0.04, 0.03, 0.0005


@dataclass(frozen=True)
class Meeting:
    samples: RealArray
    """(n_samples, n_channels). Channels that are no sensor are silent."""
    wanted: RealArray
    """(n_samples,): the talkers with their early reflections, at the reference sensor."""
    turns: list[tuple[int, slice]]
    """Who talks, and when."""


def hold_meeting(array: Array, seed: int = 0) -> Meeting:
    rng = np.random.default_rng(seed)
    starts = (round((_FIRST_S + i * (_TURN_S + _PAUSE_S)) * RATE_HZ) for i in range(len(_ORDER)))
    turns = [
        (who, slice(start, start + round(_TURN_S * RATE_HZ)))
        for who, start in zip(_ORDER, starts, strict=True)
    ]
    n = turns[-1][1].stop + RATE_HZ // 2
    dry = np.zeros((len(TALKERS), n))
    for who, turn in turns:
        dry[who, turn] = _LEVEL * speak(_TURN_S, TALKERS[who][1], RATE_HZ, rng)

    fan = scipy.signal.lfilter([1], [1, -0.8], rng.standard_normal(n))
    heard = _through(_FAN_LEVEL * fan / fan.std(), _responses(array, FAN_DEG, 0.0))
    wanted = np.zeros(n)
    for sound, (azimuth_deg, _) in zip(dry, TALKERS, strict=True):
        responses = _responses(array, azimuth_deg, _ELEVATION_DEG)
        heard += _through(sound, responses)
        n_early = np.abs(responses[:, array.reference]).argmax() + round(_EARLY_S * RATE_HZ)
        wanted += _through(sound, responses[:n_early])[:, array.reference]
    samples = np.zeros((n, array.n_channels or max(array.channels) + 1))
    samples[:, array.channels] = heard + _HISS_LEVEL * rng.standard_normal(heard.shape)
    return Meeting(samples, wanted, turns)


def _through(sound: RealArray, responses: RealArray) -> RealArray:
    return np.asarray(scipy.signal.oaconvolve(sound[:, None], responses, axes=0)[: len(sound)])


def _responses(array: Array, azimuth_deg: float, elevation_deg: float) -> RealArray:
    """Return (n_taps, n_sensors), each of about unit energy, by Allen and Berkley's mirror images."""
    source_m = _ARRAY_M + _DISTANCE_M * direction(azimuth_deg, elevation_deg)
    cells = np.array(list(product(range(-_REFLECTIONS, _REFLECTIONS + 1), repeat=3)))
    images_m = cells * _ROOM_M + np.where(cells % 2, _ROOM_M - source_m, source_m)
    distances_m = np.linalg.norm(images_m[:, None] - _ARRAY_M - array.offsets_m, axis=-1)
    gains = _WALL_GAIN ** np.abs(cells).sum(axis=1, keepdims=True) / distances_m
    taps = np.round(distances_m / array.speed_m_s * RATE_HZ * _OVERSAMPLING).astype(int)
    n_taps = round(_RESPONSE_S * RATE_HZ * _OVERSAMPLING)
    fine = [np.bincount(at, gain, n_taps)[:n_taps] for at, gain in zip(taps.T, gains.T, strict=True)]
    responses = scipy.signal.resample_poly(fine, 1, _OVERSAMPLING, axis=1)
    # Images that are all positive pile up at the lowest frequencies, as no real room's do.
    responses = scipy.signal.sosfilt(
        scipy.signal.butter(2, 80, "high", fs=RATE_HZ, output="sos"), responses
    ).T
    return np.asarray(responses / np.sqrt(np.sum(responses**2) / array.n_sensors))
