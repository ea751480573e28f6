"""Random radio scenes that break the array's model, built without any of rtbf's own code.

Each seed draws an array, a target with echoes, up to three interferers, and the flaws of a real receiver.
Noise is 1 a sensor, before the flaws.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

import rtbf
from tools.iq_scenes import CARRIER_HZ, channel_errors, circle, complex_noise, grid, line, steering

N_SAMPLES = 16384
ARRAYS = {
    "pair": line(2),
    "line of 4": line(4),
    "line of 8": line(8),
    "circle of 4": circle(4, 0.3),
    "circle of 5": circle(5, 0.35),
    "circle of 8": circle(8, 0.6),
    "plane of 9": grid(3, 3),
}
WAVEFORMS = "white", "noise", "qpsk", "bpsk", "fm", "am", "ofdm", "tone"
RIVALS = {"delay-and-sum": {"method": "delay-and-sum"}, "loaded MVDR": {"method": "mvdr", "gamma": 10}}


def low_pass(signal, width):
    return np.fft.ifft(np.fft.fft(signal) * (np.abs(np.fft.fftfreq(len(signal))) <= width / 2))


def waveform(kind, rng, n=N_SAMPLES):
    """Return a signal of unit power, a little off the centre of the band."""
    message = low_pass(rng.standard_normal(n), rng.uniform(0.01, 0.05)).real
    message /= message.std()
    if kind in ("qpsk", "bpsk"):
        n_phases, length = 4 if kind == "qpsk" else 2, rng.choice([2, 4, 8])
        symbols = np.exp(2j * np.pi * rng.integers(n_phases, size=n // length + 1) / n_phases)
        signal = low_pass(np.repeat(symbols, length)[:n], 1.4 / length)
    elif kind == "ofdm":
        carriers = 1j ** rng.integers(4, size=(n // 144 + 1, 128)) * (np.abs(np.fft.fftfreq(128)) < 0.35)
        signal = np.fft.ifft(carriers)[:, np.arange(-16, 128)].ravel()[:n]
    elif kind in ("white", "noise"):
        signal = low_pass(complex_noise((n,), rng), 1 if kind == "white" else rng.uniform(0.1, 0.8))
    else:
        signal = {"fm": np.exp(0.15j * np.cumsum(message)), "am": 1 + 0.3 * message, "tone": np.ones(n)}[kind]
    signal = signal * np.exp(1j * rng.uniform(-0.4, 0.4) * np.arange(n))
    return signal / np.sqrt(np.mean(np.abs(signal) ** 2))


def signature(positions, azimuth_deg, echoes_db, rng):
    """Return a plane wave with eight echoes, from anywhere, that are together `echoes_db` as strong."""
    echoes = steering(positions, rng.uniform(-180, 180, 8)) @ complex_noise((8,), rng) / np.sqrt(8)
    return steering(positions, azimuth_deg)[:, 0] + 10 ** (echoes_db / 20) * echoes


def config_for(positions, *beams, **signal):
    return {
        "signal": {"kind": "iq", "sample_rate_hz": 1e6, "carrier_hz": CARRIER_HZ} | signal,
        "array": {"positions_m": positions.tolist(), "units": "m"},
        "beam": list(beams),
    }


def covariance_of(samples):
    centred = samples - samples.mean(axis=0)
    return centred.T @ centred.conj() / len(samples)


@dataclass(frozen=True)
class Trial:
    label: str
    positions: np.ndarray
    pointed_deg: float
    wanted: np.ndarray
    """(n_samples, n_sensors) as received, like `unwanted`."""
    unwanted: np.ndarray

    def losses_db(self):
        """Return how far the default beam, and then each of `RIVALS`, ends below the optimal SINR."""
        beams = [{"azimuth_deg": self.pointed_deg} | beam for beam in ({}, *RIVALS.values())]
        beamformer = rtbf.Beamformer.from_config(config_for(self.positions, *beams))
        beamformer.process(self.wanted + self.unwanted)
        signal, rest = covariance_of(self.wanted), covariance_of(self.unwanted)
        sinr = [np.vdot(w, signal @ w).real / np.vdot(w, rest @ w).real for w in beamformer.weights[:, 0]]
        return 10 * np.log10(scipy.linalg.eigvalsh(signal, rest)[-1] / np.array(sinr))


def random_trial(seed):
    rng = np.random.default_rng(seed)
    name = rng.choice(list(ARRAYS))
    positions, azimuth_deg = ARRAYS[name], rng.uniform(-40, 40)
    n, flaws = len(positions), [flaw for flaw in FLAWS if rng.random() < 0.35]
    echoes_db = rng.uniform(-20, -3) if rng.random() < 0.7 else -99.0
    kind, snr_db = rng.choice(WAVEFORMS), rng.uniform(-10, 35)
    wanted = 10 ** (snr_db / 20) * np.outer(
        waveform(kind, rng), signature(positions, azimuth_deg, echoes_db, rng)
    )
    label = f"{name}, echoes {echoes_db:.0f} dB, {flaws}: {kind} {snr_db:.0f} dB at {azimuth_deg:.0f}"

    # Interferers lie outside the main lobe, where delay-and-sum passes less than half of their power.
    azimuths_deg = np.arange(-180.0, 180.0)
    pointed_deg = azimuth_deg + rng.uniform(-4, 4)
    lobes = steering(positions, [azimuth_deg, pointed_deg]).conj().T @ steering(positions, azimuths_deg)
    gains = np.abs(lobes).max(axis=0) / n
    others = np.zeros_like(wanted)
    for jammer_deg in rng.choice(azimuths_deg[gains**2 < 0.4], rng.integers(min(n, 4))):
        kind, inr_db = rng.choice(WAVEFORMS), rng.uniform(0, 40)
        others += 10 ** (inr_db / 20) * np.outer(
            waveform(kind, rng), signature(positions, jammer_deg, echoes_db, rng)
        )
        label += f", {kind} {inr_db:.0f} dB at {jammer_deg:.0f}"
    noise = complex_noise(wanted.shape, rng)
    for flaw in flaws:
        wanted, others, noise = FLAWS[flaw](wanted, others, noise, rng)
    return Trial(label, positions, pointed_deg, wanted, others + noise)


def _gains(wanted, others, noise, rng):
    errors = channel_errors(wanted.shape[1], rng)
    return wanted @ errors, others @ errors, noise


def _coupling(wanted, others, noise, rng):
    n = wanted.shape[1]
    leaks = np.eye(n) + rng.uniform(0.03, 0.2) * complex_noise((n, n), rng) / np.sqrt(n)
    return wanted @ leaks, others @ leaks, noise


def _skew(wanted, others, noise, rng):
    turns = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(len(wanted)), rng.normal(0, 0.1, wanted.shape[1])))
    return *(np.fft.ifft(np.fft.fft(x, axis=0) * turns, axis=0) for x in (wanted, others)), noise


def _images(wanted, others, noise, rng):
    """Each channel mirrors its spectrum, about 35 dB down. The target's image is interference."""
    return wanted, others + 0.018 * complex_noise(wanted.shape[1:], rng) * (wanted + others).conj(), noise


def _offsets(wanted, others, noise, rng):
    return wanted, others, noise + 10 ** rng.uniform(0, 1) * complex_noise(noise.shape[1:], rng)


def _uneven_noise(wanted, others, noise, rng):
    return wanted, others, noise * 10 ** rng.uniform(-0.25, 0.25, noise.shape[1])


FLAWS = {
    "gains": _gains,
    "coupling": _coupling,
    "skew": _skew,
    "images": _images,
    "offsets": _offsets,
    "uneven noise": _uneven_noise,
}
