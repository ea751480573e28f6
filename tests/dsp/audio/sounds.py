"""Talkers, waves and rooms that need no recordings, and ways to measure a beam."""

import functools

import numpy as np
import pyroomacoustics
import scipy.signal

import rtbf
from rtbf.array.model import direction

RATE = 16000
LINE = np.c_[np.zeros(6), 0.04 * np.arange(6), np.zeros(6)]
CIRCLE = 0.045 * direction(np.arange(6) * 60)


def make(*beams, positions=LINE, signal=(), array=(), **tables):
    return rtbf.Beamformer.from_config(
        config_of(*beams, positions=positions, signal=signal, array=array, **tables)
    )


def config_of(*beams, positions=LINE, signal=(), array=(), **tables):
    """Beams point at 20 degrees unless they say otherwise."""
    return {
        "signal": {"kind": "audio", "sample_rate_hz": RATE} | dict(signal),
        "array": {"positions_m": positions.tolist()} | dict(array),
        "beam": [beam if "target" in beam else {"azimuth_deg": 20} | beam for beam in beams or [{}]],
        **tables,
    }


def run(beamformer, samples):
    """Return (n_beams, n_samples)."""
    return np.concatenate([beamformer.process(samples), beamformer.flush()]).T


def db(samples):
    return 10 * np.log10(np.mean(np.square(samples, dtype=float)) + 1e-300)


def hiss(seconds, seed, n_sensors=None, level=1.0):
    n = int(seconds * RATE)
    return level * np.random.default_rng(seed).standard_normal((n, n_sensors) if n_sensors else n)


def rushing(seconds, seed):
    """Steady noise at unit power, in the band where these small arrays can tell directions apart."""
    sound = scipy.signal.sosfilt(
        scipy.signal.butter(4, [700, 4000], "band", fs=RATE, output="sos"), hiss(seconds, seed)
    )
    return sound / sound.std()


@functools.cache
def talker(seconds, seed):
    """Syllables of gliding pitch under random formants, at unit power."""
    rng, parts = np.random.default_rng(seed), []
    while sum(map(len, parts)) < seconds * RATE:
        n = int(rng.uniform(0.12, 0.3) * RATE)
        pitch_hz = rng.uniform(100, 240) * np.linspace(1, rng.uniform(0.85, 1.15), n)
        voice = np.diff(np.floor(np.cumsum(pitch_hz) / RATE), prepend=0) + 0.02 * rng.standard_normal(n)
        formants = (
            scipy.signal.iirpeak(hz, 4, RATE) for hz in rng.uniform([400, 1000, 2300], [900, 2200, 4500])
        )
        syllable = sum(scipy.signal.lfilter(b, a, voice) for b, a in formants)
        parts += [rng.uniform(0.5, 1) * syllable * np.hanning(n), np.zeros(int(rng.uniform(0, 0.12) * RATE))]
    sound = np.concatenate(parts)[: int(seconds * RATE)]
    return sound / sound.std()


def wave(sound, azimuth_deg, positions=LINE, elevation_deg=0, range_m=1e4, rate=RATE):
    """Return what the sensors receive in free space, where sensor 0 receives `sound`."""
    source = positions.mean(axis=0) + range_m * direction(azimuth_deg, elevation_deg)
    distance_m = np.linalg.norm(positions - source, axis=1)
    cycles = np.outer(np.fft.rfftfreq(len(sound), 1 / rate), distance_m[0] - distance_m) / 343
    spectrum = np.fft.rfft(sound)[:, None] * np.exp(2j * np.pi * cycles) * distance_m[0] / distance_m
    return np.fft.irfft(spectrum, len(sound), axis=0)


def moving(sound, azimuths_deg, positions=LINE, elevations_deg=0):
    """Return `wave` for a source that passes the given angles at even intervals."""
    n = len(sound) // 256 - 1
    azimuths_deg, elevations_deg = (
        np.interp(np.linspace(0, 1, n), np.linspace(0, 1, np.size(path)), np.atleast_1d(path))
        for path in (azimuths_deg, elevations_deg)
    )
    heard = np.zeros((len(sound) + 256, len(positions)))
    for i in range(n):
        part = np.pad(sound[256 * i :][:512] * np.hanning(513)[:512], 128)
        heard[256 * i :][:768] += wave(part, azimuths_deg[i], positions, elevations_deg[i])
    return heard[128:-128]


def in_room(sound, azimuth_deg, positions=LINE, elevation_deg=0, n_taps=None):
    """The same from 1.5 m in a room with a reverberation time of 0.35 s, at unit power."""
    responses = _responses(azimuth_deg, elevation_deg, tuple(map(tuple, positions)))[:n_taps]
    heard = scipy.signal.oaconvolve(sound[:, None], responses, axes=0)[: len(sound)]
    return heard / heard[:, 0].std()


@functools.cache
def _responses(azimuth_deg, elevation_deg, positions):
    size_m, centre_m = [6, 5, 3], np.array([2.6, 2.3, 1.1])
    material = pyroomacoustics.Material(pyroomacoustics.inverse_sabine(0.35, size_m)[0])
    room = pyroomacoustics.ShoeBox(size_m, fs=RATE, materials=material, max_order=14)
    room.add_source(centre_m + 1.5 * direction(azimuth_deg, elevation_deg))
    room.add_microphone_array((centre_m + positions - np.mean(positions, axis=0)).T)
    room.compute_rir()
    return np.array([response[:3000] for (response,) in room.rir]).T


def gain_db(weights, samples):
    """Return the level of `samples` through fixed `weights`, (n_bins, n_sensors), over that at sensor 0."""
    spectra = scipy.signal.stft(samples, nperseg=2 * len(weights) - 2, axis=0)[2]
    return db(np.abs(np.einsum("ki,kit->kt", weights.conj(), spectra))) - db(np.abs(spectra[:, 0]))
