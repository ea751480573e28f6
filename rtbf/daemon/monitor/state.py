"""What the page draws: the status, the beam patterns and the spatial spectrum."""

import functools
import json
import threading
import time
from typing import Any

import numpy as np

from rtbf.array.model import Array, direction
from rtbf.counters import FAULTS, ROUTINE
from rtbf.daemon.control.desk import Controls
from rtbf.daemon.monitor.metrics import ailment
from rtbf.daemon.monitor.sound import RATES_HZ
from rtbf.dsp.setup import Setup
from rtbf.types import ComplexArray, RealArray

AZIMUTH_DEG = np.arange(-180, 180, 0.5)
_FRESH_S = 0.1
_BUSY_SHARE = 0.05
_ELEVATION_STEP_DEG = 10


class PageState:
    """Browsers share one state, so that however many there are they cost the beam little."""

    def __init__(self, daemon: Controls, *, may_act: bool, may_listen: bool) -> None:
        self._daemon, self._may_act, self._may_listen = daemon, may_act, may_listen
        self._lock = threading.Lock()
        self._body, self._stale_at = b"", 0.0
        self._steering = functools.lru_cache(8)(_steering)

    def encoded(self) -> bytes:
        with self._lock:
            if time.monotonic() >= self._stale_at:
                started_s = time.thread_time()
                self._body = json.dumps(self._measure(), allow_nan=False).encode()
                self._stale_at = time.monotonic() + max(
                    _FRESH_S, (time.thread_time() - started_s) / _BUSY_SHARE
                )
            return self._body

    def expire(self) -> None:
        self._stale_at = 0.0

    def _measure(self) -> dict[str, Any]:
        try:
            setup, weights, spectrum = self._daemon.view(AZIMUTH_DEG)
        except TimeoutError:
            plot, has_geometry = None, True
        else:
            has_geometry = spectrum is not None
            plot = None if spectrum is None else self._plot(setup, weights, spectrum)
        status = self._daemon.status()
        return status | {
            "ailment": ailment(status),
            "meanings": {name: FAULTS.get(name) or ROUTINE.get(name, "") for name in status["counters"]},
            "may_act": self._may_act,
            "may_listen": self._may_listen and RATES_HZ[0] <= (status["sample_rate_hz"] or 0) <= RATES_HZ[1],
            "has_geometry": has_geometry,
            "plot": plot,
        }

    def _plot(self, setup: Setup, weights: ComplexArray, spectrum: RealArray) -> dict[str, Any]:
        bins, frequencies_hz = setup.shown_bins[0], tuple(setup.shown_bins[1].tolist())
        patterns = {}
        found_deg = {beam["name"]: beam["elevation_deg"] for beam in self._daemon.status()["beams"]}
        for beam, of_beam in zip(setup.beams, weights, strict=True):
            elevation_deg = beam.elevation_deg
            if found_deg.get(beam.name) not in (None, elevation_deg):
                # In steps, so that a source that moves does not need new steering vectors each time.
                elevation_deg = _ELEVATION_STEP_DEG * round(found_deg[beam.name] / _ELEVATION_STEP_DEG)
            steering = self._steering(setup.array, frequencies_hz, elevation_deg, beam.range_m)
            response = np.einsum("fan,fn->fa", steering, of_beam[bins].conj().astype(np.complex64))
            patterns[beam.name] = _relative_db(np.mean(np.abs(response) ** 2, axis=0))
        return {
            "facing_deg": _facing_deg(setup),
            "band_hz": [frequencies_hz[0], frequencies_hz[-1]] if setup.kind == "audio" else None,
            "subbands": [len(bins), setup.subbands] if setup.subbands > 1 else None,
            "spectrum_db": _relative_db(spectrum),
            "patterns_db": list(patterns.items()),
        }


def _steering(
    array: Array, frequencies_hz: tuple[float, ...], elevation_deg: float, range_m: float | None
) -> ComplexArray:
    return array.steering(frequencies_hz, AZIMUTH_DEG, elevation_deg, range_m).astype(np.complex64)


def _facing_deg(setup: Setup) -> float | None:
    """Return the broadside of a level line array if all beams lie on that side: the other only mirrors it."""
    axes = setup.array.axes
    if len(axes) != 1 or abs(axes[0, 2]) > 0.1:
        return None
    normal_deg = round(float(np.degrees(np.arctan2(axes[0, 0], -axes[0, 1]))), 1)
    towards = direction([beam.azimuth_deg for beam in setup.beams if beam.target == "direction"])
    sides = sorted(((normal_deg + turn_deg) % 360 - 180 for turn_deg in (0, 180)), key=abs)
    return next((side for side in sides if np.all(towards @ direction(side) > -1e-9)), None)


def _relative_db(power: RealArray) -> list[float]:
    power = np.nan_to_num(np.asarray(power, float), posinf=0.0)
    relative = power / power.max() if power.max() > 0 else power
    return list(np.round(10 * np.log10(np.maximum(relative, 1e-9)), 2).tolist())
