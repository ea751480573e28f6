"""Each channel's gain, phase and delay, from one signal whose ideal reception is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from rtbf.array.calibration import ChannelResponse
from rtbf.array.model import Array
from rtbf.array.resolution import may_be_speech
from rtbf.config.load import parse_table
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.scene.observation import Observation
from rtbf.types import ComplexArray, RealArray

_ITERATIONS = 60
_MOST_WEIGHT = 30.0
"""Above this signal-to-noise ratio, a bin's error comes from reflections and not from noise."""
_LEAST_COHERENCE = 5.0
"""In standard deviations of the coherence that noise alone shows."""
_LEAST_BAND = 1.2
_LONGEST_DELAY_FRAMES = 1 / 8
_POOR_FIT_DEG = 30.0
_SPEECH_HZ = (300.0, 4000.0)
"""Higher up, the body of a real array scatters too much."""
_WIDE_BAND = (0.02, 0.45)


@dataclass(frozen=True)
class Fit:
    responses: list[ChannelResponse]
    """Of the working sensors, relative to the reference."""
    misfits_deg: RealArray
    """(n_sensors,): the root mean square of the phase over frequency that the fit leaves unexplained."""
    snr_db: float
    """The source over everything else, at a typical sensor and frequency."""


def usual_band_hz(array: Array, rate_hz: float) -> tuple[float, float]:
    """Return the band in which a gain and a delay describe an audio channel."""
    low_hz, high_hz = (share * rate_hz for share in _WIDE_BAND)
    return (
        (_SPEECH_HZ[0], min(_SPEECH_HZ[1], high_hz)) if may_be_speech(array, rate_hz) else (low_hz, high_hz)
    )


def fit_channels(observation: Observation, ideal: ComplexArray, events: Events) -> Fit:
    """Compare what the sensors received with the `ideal` steering vectors, (n_bins, n_sensors)."""
    array, frequencies_hz = observation.array, observation.frequencies_hz
    scale = np.sqrt(np.maximum(np.einsum("bii->bi", observation.covariance).real, 1e-200))
    coherence = observation.covariance / (scale[:, :, None] * scale[:, None])
    vectors = _common_factor(coherence)
    reference = slice(array.reference, array.reference + 1)
    shares = np.clip(np.abs(vectors) ** 2, 1e-30, 1 - 1e-9)
    # Weigh each bin by the inverse variance of the phase between a sensor and the reference.
    together = shares * shares[:, reference]
    heard = together > np.clip(_LEAST_COHERENCE**2 / observation.n_snapshots, 1e-4, 0.5)
    weights = np.minimum(together / (1 - together), _MOST_WEIGHT) * heard
    if len(deaf := np.compress(~heard.any(axis=0), array.channels)):
        where = "" if len(deaf) >= array.n_sensors - 1 else f" on channel {', '.join(map(str, deaf))}"
        raise InputError(
            f"no source stands out of the noise{where}; record a stronger one, or for longer, "
            "or leave a broken channel out of array.channels"
        )
    responses = np.sqrt(shares) * np.exp(1j * np.angle(vectors)) * scale / ideal
    responses /= responses[:, reference]

    bin_weights = np.delete(weights, array.reference, axis=1).mean(axis=1)
    _look_for_second_source(coherence, vectors, bin_weights, observation.n_snapshots, events)
    low_hz, high_hz = np.quantile(frequencies_hz, [0.1, 0.9], weights=bin_weights, method="inverted_cdf")
    wideband = high_hz > _LEAST_BAND * low_hz
    if len(frequencies_hz) > 1 and not wideband:
        message = "the source is too narrow in frequency to show delays, so the phases hold only near it"
        events.count("doubtful_calibrations", message, subject="band")
    fitted = [
        _fit_channel(channel, responses[:, i], weights[:, i], frequencies_hz, wideband)
        for i, channel in enumerate(array.channels)
    ]
    misfits_deg = np.array([misfit for _, misfit in fitted])
    if misfits_deg.max() > _POOR_FIT_DEG:
        message = (
            f"a gain, a phase and a delay describe channel {array.channels[misfits_deg.argmax()]} poorly; "
            "keep other sources quiet, and move the source nearer and away from walls"
        )
        events.count("doubtful_calibrations", message, subject="fit")
    typical = np.average(np.median(shares, axis=1), weights=bin_weights)
    return Fit([response for response, _ in fitted], misfits_deg, 10 * math.log10(typical / (1 - typical)))


def _common_factor(coherence: ComplexArray) -> ComplexArray:
    """Return g, (n_bins, n_sensors), such that ``g g^H`` best fits each matrix off its diagonal.

    The top eigenvector alone would take each channel's own noise for signal. The fit is by alternating
    least squares, damped. Two sensors leave their ratio open, and keep the eigenvector's.
    """
    others = 1 - np.eye(coherence.shape[1])
    cross = coherence * others
    values, vectors = np.linalg.eigh(cross)
    factor = vectors[:, :, -1] * np.sqrt(np.maximum(values[:, -1:], 0) * len(others) / (len(others) - 1))
    for _ in range(_ITERATIONS):
        fitted = (cross @ factor[..., None])[..., 0] / np.maximum(np.abs(factor) ** 2 @ others, 1e-200)
        factor = (factor + fitted) / 2
    return np.asarray(factor)


def _look_for_second_source(
    coherence: ComplexArray, factor: ComplexArray, bin_weights: RealArray, n_snapshots: float, events: Events
) -> None:
    n_bins, n = factor.shape
    left = (coherence - factor[:, :, None] * factor[:, None].conj()) * (1 - np.eye(n))
    other = np.average(np.abs(np.linalg.eigvalsh(left)).max(axis=1), weights=bin_weights)
    source = np.average(np.sum(np.abs(factor) ** 2, axis=1), weights=bin_weights)
    by_chance = 3 * (1 - source / n) * math.sqrt(n / n_snapshots)
    # Over many bins, what else arrives tends to cancel from the fit.
    if other > max(by_chance, (0.01 if n_bins == 1 else 0.1) * source):
        message = (
            f"something else arrives about {10 * math.log10(source / other):.0f} dB below the source, which "
            "bends the result; record one source alone"
        )
        events.count("doubtful_calibrations", message, subject="sources")


def _fit_channel(
    channel: int, response: ComplexArray, weights: RealArray, frequencies_hz: RealArray, wideband: bool
) -> tuple[ChannelResponse, float]:
    """Fit one channel's `response`, (n_bins,), and return the misfit in degrees too."""
    phasors = weights / weights.sum() * np.exp(1j * np.angle(response))
    delay_s, phase = _delay_and_phase(channel, phasors, frequencies_hz) if wideband else (0.0, None)
    aligned = phasors * np.exp(2j * np.pi * frequencies_hz * delay_s)
    phase = float(np.angle(aligned.sum())) if phase is None else phase
    misfit = math.sqrt(np.average(np.angle(aligned * np.exp(-1j * phase)) ** 2, weights=weights))
    gain_db = float(np.average(20 * np.log10(np.abs(response)), weights=weights))
    fitted = {"gain_db": gain_db, "phase_deg": math.degrees(phase), "delay_us": 1e6 * delay_s}
    return parse_table(ChannelResponse, {"channel": channel} | fitted), math.degrees(misfit)


def _delay_and_phase(
    channel: int, phasors: ComplexArray, frequencies_hz: RealArray
) -> tuple[float, float | None]:
    """Return the delay at which `phasors` line up, and their phase if it is just a polarity.

    In a room a constant phase trades against the delay, and both come out wrong. Microphones seldom
    have one, so it is fitted only where that halves what is left unexplained.
    """
    frame_s = 1 / (frequencies_hz[1] - frequencies_hz[0])
    n_lags = 16 * round(frequencies_hz[-1] * frame_s)
    spectrum = np.zeros(n_lags, complex)
    spectrum[np.round(frequencies_hz * frame_s).astype(int)] = phasors
    correlation, lags_s = n_lags * np.fft.ifft(spectrum), np.fft.fftfreq(n_lags, 1 / frame_s)

    def at(delay_s: float) -> complex:
        return complex(phasors @ np.exp(2j * np.pi * frequencies_hz * delay_s))

    def best(part: Callable[[Any], Any]) -> tuple[float, float]:
        lag_s, step_s = lags_s[np.abs(part(correlation)).argmax()], lags_s[1]
        found = scipy.optimize.minimize_scalar(
            lambda steps: -abs(part(at(lag_s + steps * step_s))), bounds=(-1, 1)
        )
        return float(lag_s + found.x * step_s), 1 + float(found.fun)

    (free_s, free_loss), (real_s, real_loss) = best(np.abs), best(np.real)
    if abs(free_s) > _LONGEST_DELAY_FRAMES * frame_s:
        raise InputError(
            f"channel {channel} seems to be {1e3 * free_s:+.1f} ms late, which is too much for frames of "
            f"{1e3 * frame_s:.0f} ms; raise signal.frame_samples, or align the channels first"
        )
    if real_loss > 2 * free_loss + 1e-9:
        return free_s, None
    return real_s, 0.0 if at(real_s).real > 0 else math.pi
