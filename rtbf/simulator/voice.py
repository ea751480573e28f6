"""A voice that speaks no language: syllables of a hiss and a vowel, with the rhythm and pitch of speech."""

import numpy as np
import scipy.signal

from rtbf.types import RealArray

_VOWELS_HZ = np.array(
    [(730, 1090, 2440), (530, 1840, 2480), (300, 2200, 2950), (500, 880, 2410), (330, 900, 2240)]
)
"""The first three formants of a low voice's a, e, i, o and u."""
_UPPER_FORMANTS_HZ = 3400.0, 4400.0
_HARMONICS_UP_TO = 0.45


def speak(duration_s: float, pitch_hz: float, rate_hz: int, rng: np.random.Generator) -> RealArray:
    """Return a sentence at unit power, whose pitch falls from above `pitch_hz` to below it."""
    sentence, start = np.zeros(round(duration_s * rate_hz)), 0
    while (n := round(rng.uniform(0.13, 0.26) * rate_hz)) < len(sentence) - start:
        glide = np.linspace(rng.uniform(0.94, 1.06), rng.uniform(0.94, 1.06), n) * (
            1.12 - 0.24 * start / len(sentence)
        )
        # A higher voice comes from a shorter throat.
        formants_hz = rng.choice(_VOWELS_HZ, 2) * (pitch_hz / 110) ** 0.22
        syllable = _vowel(pitch_hz * glide, formants_hz, rate_hz)
        if rng.random() < 0.5:
            n_hiss, centre_hz = n // 3, min(rng.uniform(2500, 6000), 0.4 * rate_hz)
            hiss = scipy.signal.lfilter(
                *scipy.signal.iirpeak(centre_hz, 2, rate_hz), rng.standard_normal(n_hiss)
            )
            syllable *= np.linspace(-1, 4, n).clip(0, 1)
            syllable[:n_hiss] += 0.5 * hiss * np.hanning(n_hiss)
        sentence[start : start + n] = rng.uniform(0.5, 1) * syllable
        start += n + round(rng.choice([0, 0, 0.03, 0.12]) * rate_hz)
    return sentence / float(sentence.std())


def _vowel(pitch_hz: RealArray, formants_hz: RealArray, rate_hz: int) -> RealArray:
    """Sum the harmonics of `pitch_hz`, (n,), under resonances that glide between `formants_hz`, (2, 3)."""
    n = len(pitch_hz)
    orders = np.arange(1, int(_HARMONICS_UP_TO * rate_hz / pitch_hz.max()))[:, None]
    frequencies_hz, response = orders * pitch_hz, 1 / orders.astype(complex)
    for formant_hz in [*np.linspace(formants_hz[0], formants_hz[1], n).T, *_UPPER_FORMANTS_HZ]:
        ratio = frequencies_hz / formant_hz
        response = response / (1 - ratio**2 + 1j * ratio * (60 / formant_hz + 0.04))
    sound = np.sum(response * np.exp(2j * np.pi * np.cumsum(frequencies_hz, axis=1) / rate_hz), axis=0).real
    return np.asarray(sound / sound.std() * scipy.signal.windows.tukey(n, 0.6))
