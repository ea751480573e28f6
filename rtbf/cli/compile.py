"""Compile the kernels for this CPU and keep them, so that no later start waits. Run it after installing.

Run it as the user who will run rtbf, and with the same NUMBA_CACHE_DIR if that is set.
"""

import argparse
import time
from typing import Any

import numpy as np

from rtbf.config.simulation import EmitterConfig
from rtbf.dsp.beamformer import Beamformer
from rtbf.errors import RunError
from rtbf.kernels.compiler import is_cached
from rtbf.simulator.waveforms import Waveform
from rtbf.solvers.api import solve

_LINE = {"layout": "ula", "n_sensors": 3}
_AUDIO = {"signal": {"kind": "audio", "sample_rate_hz": 16000}, "array": _LINE | {"spacing_m": 0.05}}
_IQ = {"signal": {"kind": "iq"}, "array": _LINE | {"spacing_wavelengths": 0.5}}
_CONFIGS: dict[str, list[dict[str, Any]]] = {
    "audio": [_AUDIO | {"dereverberation": {}, "echo": {"channels": [3]}}],
    "iq": [_IQ, _IQ | {"signal": {"kind": "iq", "subbands": 8}}],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", nargs="?", choices=_CONFIGS, help="only for this kind of signal")


def run(arguments: argparse.Namespace) -> int:
    if not is_cached():
        raise RunError("there is no writable folder to keep the kernels in; set NUMBA_CACHE_DIR to one")
    _compile_the_rest()
    for kind in [arguments.kind] if arguments.kind else _CONFIGS:
        started_s = time.monotonic()
        for config in _CONFIGS[kind]:
            Beamformer(config).compile_kernels()
        print(f"{kind}: ready after {time.monotonic() - started_s:.0f} s", flush=True)
    return 0


def _compile_the_rest() -> None:
    """The simulator and `rtbf.solve` have kernels that no beamformer calls."""
    Waveform(EmitterConfig(azimuth_deg=0, waveform="qpsk"), 0.0, 0.5, 1.0, (0,))(0, 1, 1)
    solve(np.eye(2), np.ones((1, 2)), 0.1, 0.1)
