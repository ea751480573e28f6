"""Recordings made by plain formulas, apart from rtbf's own array model, and the commands that read them."""

import json
import tomllib

import numpy as np

from tests.cli.scenes import rtbf

RATE_HZ = 16000
LINE = np.c_[np.zeros(10), 0.5 * np.arange(10), np.zeros(10)]
"""In wavelengths, as are all radio arrays here."""


def circle(n, radius):
    angles = 2 * np.pi * np.arange(n) / n
    return radius * np.c_[np.cos(angles), np.sin(angles), np.zeros(n)]


def towards(azimuth_deg, elevation_deg=0):
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    return np.array(
        [np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]
    )


def radio(positions, sources, n_samples=8000, errors=1, seed=0):
    """Each source is (azimuth, elevation, SNR in dB). The noise has unit power."""
    rng = np.random.default_rng(seed)
    white = rng.standard_normal((n_samples, len(positions) + len(sources), 2)) @ [1, 1j] / np.sqrt(2)
    samples = white[:, len(sources) :]
    for wave, (*place, snr_db) in zip(white.T, sources, strict=False):
        ray = errors * np.exp(2j * np.pi * positions @ towards(*place))
        samples = samples + 10 ** (snr_db / 20) * np.outer(wave, ray)
    return samples.astype(np.complex64)


def filtered(samples, gains, delays_s):
    frequencies_hz = np.fft.rfftfreq(len(samples), 1 / RATE_HZ)[:, None]
    response = gains * np.exp(-2j * np.pi * frequencies_hz * delays_s)
    return np.fft.irfft(np.fft.rfft(samples, axis=0) * response, len(samples), axis=0)


def sound(positions_m, sources, duration_s=2, take_turns=False, speed_m_s=343, seed=0):
    """As `radio`, with noise at -60 dB. Talkers that take turns speak for a quarter of a second each."""
    rng, time_s = np.random.default_rng(seed), np.arange(duration_s * RATE_HZ) / RATE_HZ
    samples = rng.standard_normal((len(time_s), len(positions_m)))
    for k, (*place, snr_db) in enumerate(sources):
        wave = rng.standard_normal(len(time_s)) * (time_s // 0.25 % len(sources) == k if take_turns else 1)
        samples += filtered(wave[:, None], 10 ** (snr_db / 20), -positions_m @ towards(*place) / speed_m_s)
    return (1e-3 * samples).astype(np.float32)


class Bench:
    """Runs the commands in a folder. After each, `out` and `errors` hold what was printed and logged."""

    def __init__(self, folder, capsys, caplog):
        self.folder, self._capsys, self._caplog = folder, capsys, caplog
        self.config, self.calibration = folder / "array.toml", folder / "channels.toml"

    def configure(self, positions, kind="iq", extra=""):
        signal = "sample_rate_hz = 16000" + "\ncarrier_hz = 299792458" * (kind == "iq")
        array = f"positions_m = {np.asarray(positions).tolist()}\n{extra}"
        self.config.write_text(f'[signal]\nkind = "{kind}"\n{signal}\n[array]\n{array}\n')
        return self

    def run(self, command, recording, *flags):
        if isinstance(recording, np.ndarray):
            np.save(self.folder / "input.npy", recording)
            recording = self.folder / "input.npy"
        self._caplog.clear()
        code = rtbf(command, recording, *(["-c", self.config] if self.config.exists() else []), *flags)
        self.out, errors = self._capsys.readouterr()
        self.errors = errors + self._caplog.text
        return code

    def scan(self, recording, *flags):
        assert self.run("scan", recording, "--json", *flags) == 0, self.errors
        return json.loads(self.out)["sources"]

    def azimuths(self, recording, *flags):
        return sorted(source["azimuth_deg"] for source in self.scan(recording, *flags))

    def calibrate(self, recording, azimuth_deg, *flags):
        """Return each channel's complex gain and delay in microseconds, as the file states them."""
        code = self.run("calibrate", recording, "--azimuth", azimuth_deg, "-o", self.calibration, *flags)
        assert code == 0, self.errors
        channels = tomllib.loads(self.calibration.read_text())["channels"]
        gains = [10 ** (c["gain_db"] / 20) * np.exp(1j * np.radians(c["phase_deg"])) for c in channels]
        return np.array(gains), np.array([c.get("delay_us", 0) for c in channels])
