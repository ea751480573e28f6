"""The work that tools/benchmark.py times: conversations in a room, and transmitters with echoes."""

import functools

import numpy as np
import scipy.signal

import rtbf
from rtbf.simulator.meeting import RATE_HZ, TALKERS, hold_meeting

HOP = 256
IQ_FRAME = 4096


def audio_beamformer(n_sensors, beams, threads=1, **tables):
    signal = {"kind": "audio", "sample_rate_hz": RATE_HZ, "frame_samples": 2 * HOP, "hop_samples": HOP}
    array = {"layout": "uca", "n_sensors": n_sensors, "radius_m": 0.1, "channels": list(range(n_sensors))}
    return rtbf.Beamformer.from_config(
        {"signal": signal | {"threads": threads}, "array": array, "beam": beams, **tables}
    )


def told(n_beams, **keys):
    """Beams on the meeting's talkers in turn."""
    return [{"azimuth_deg": TALKERS[i % 3][0] + i // 3, **keys} for i in range(n_beams)]


@functools.cache
def meeting(n_sensors, seed=0):
    """Return the hops of the demo's meeting. A last channel leads it, as a loudspeaker's signal would."""
    samples = hold_meeting(audio_beamformer(n_sensors, []).setup.array, seed).samples
    samples = np.c_[samples, np.roll(samples[:, 0], -640)].astype(np.float32)
    return samples[: len(samples) // HOP * HOP].reshape(-1, HOP, n_sensors + 1)


def speech(n_sensors, seed=0):
    return list(np.ascontiguousarray(meeting(n_sensors, seed)[..., :-1]))


def steering(n_sensors, azimuth_deg):
    """(n_sensors, n_azimuths), on a line with half a wavelength between its sensors."""
    return np.exp(1j * np.pi * np.outer(np.arange(n_sensors), np.sin(np.radians(azimuth_deg))))


def iq_beamformer(n_sensors, beams, frame=IQ_FRAME, **signal):
    signal = (
        {
            "kind": "iq",
            "sample_rate_hz": 2.4e6,
        }
        | ({"frame_samples": frame} if frame else {})
        | signal
    )
    array = {"layout": "ula", "n_sensors": n_sensors, "spacing_wavelengths": 0.5}
    return rtbf.Beamformer.from_config({"signal": signal, "array": array, "beam": beams})


def transmitters(n_sensors, n_frames, azimuths_deg=(20, -35), sweep_deg=0.0, frame=IQ_FRAME, seed=0):
    """Return frames of QPSK sources, each with echoes 8 dB down. The last moves by `sweep_deg` and back."""
    rng, n_sources = np.random.default_rng(seed), len(azimuths_deg)

    def gaussian(*shape):
        return rng.standard_normal((*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]

    symbols = 1j ** rng.integers(4, size=(n_frames * frame // 4, n_sources))
    waves = scipy.signal.resample_poly(symbols, 4, 1, axis=0) * np.r_[3, np.full(n_sources - 1, 30)]
    echoes, frames = 0.4 * gaussian(n_sensors, n_sources), []
    for share, wave in zip(1 - np.abs(np.linspace(-1, 1, n_frames)), np.split(waves, n_frames), strict=True):
        places_deg = np.r_[azimuths_deg[:-1], azimuths_deg[-1] + share * sweep_deg]
        frames.append(
            (wave @ (steering(n_sensors, places_deg) + echoes).T + gaussian(frame, n_sensors)).astype(
                np.complex64
            )
        )
    return frames
