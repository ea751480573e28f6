"""Small configurations and recordings for the tests of replay, simulate and check."""

import signal

import numpy as np

from rtbf.cli.main import main

RADIO = """
[signal]
kind = "iq"
sample_rate_hz = 1e5
frame_samples = 256
[array]
layout = "ula"
n_sensors = 4
spacing_wavelengths = 0.5
[[beam]]
azimuth_deg = 20
"""


def rtbf(*arguments):
    """Run a command in this process and return its exit code."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        return main([str(argument) for argument in arguments])
    finally:
        signal.signal(signal.SIGTERM, handler)


def write(path, text):
    path.write_text(text)
    return path


def record(path, seed=0, n_samples=3000):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, np.random.default_rng(seed).standard_normal((n_samples, 8), np.float32).view(np.complex64))
    return path
