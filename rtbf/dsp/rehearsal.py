"""Small streams that lead through every kernel that a beamformer may need, whatever beams it is given."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rtbf.dsp.setup import Setup
from rtbf.types import Samples

_N_SAMPLES = 2400


def rehearsals(setup: Setup) -> Iterator[tuple[dict[str, Any], Samples]]:
    """Yield configurations and their input. What only a restart can change is as in `setup`."""
    for window in "exponential", "sliding":
        config, samples = _audio(setup, talks=window == "sliding") if setup.kind == "audio" else _iq(setup)
        yield config | {"covariance": {"window": window, "memory_samples": 256}}, samples


def _iq(setup: Setup) -> tuple[dict[str, Any], Samples]:
    noise = np.random.default_rng(0).standard_normal((_N_SAMPLES, 10)).view(complex)
    # Two like signals, which only their directions can tell apart.
    samples = noise[:, :3] + 10 * noise[:, 3:] @ np.exp(1j * np.outer([0, 1.5], np.arange(3)))
    return {
        "signal": {"kind": "iq", "frame_samples": 64, "subbands": min(setup.subbands, 2)},
        "array": {"layout": "ula", "n_sensors": 3, "spacing_wavelengths": 0.5},
        "beam": [
            {"azimuth_deg": 0, "track": True},
            {"azimuth_deg": 0, "tuning": "paper"},
            {"target": "active"},
        ],
    }, samples.astype(np.complex64)


def _audio(setup: Setup, talks: bool) -> tuple[dict[str, Any], Samples]:
    """One source, from broadside, which comes and goes if it `talks`. One beam points away from it.

    The last channel is playback that is silent, and so hides no source.
    """
    noise = np.random.default_rng(0).standard_normal((_N_SAMPLES, 4))
    time_s = np.arange(_N_SAMPLES)[:, None] / 1000
    samples = noise * [1, 1, 1, 0] + noise[::-1, :1] * (time_s % 0.6 > 0.4 if talks else 1) * [30, 30, 30, 0]
    beams = [{"azimuth_deg": 0, "track": True, "post_filter": True, "tuning": t} for t in ("auto", "paper")]
    return {
        "signal": {"kind": "audio", "frame_samples": 64, "sample_rate_hz": 1000},
        "array": {"layout": "ula", "n_sensors": 3, "spacing_m": 0.3, "channels": [0, 1, 2]},
        "beam": [*beams, {"target": "active"}, {"azimuth_deg": 70}],
        "dereverberation": {"enabled": setup.dereverberate},
        "echo": {"channels": [3]} if setup.array.playback else None,
    }, samples.astype(np.float32)
