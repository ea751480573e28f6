"""The calibration file."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtbf.errors import ConfigError
from rtbf.text import read_text
from rtbf.types import ComplexArray, RealArray


@dataclass(frozen=True)
class Calibration:
    """Each sensor's response is ``gain * exp(-j 2 pi f delay_s)``."""

    gains: ComplexArray
    delays_s: RealArray


def read_calibration(path: Path, n_sensors: int) -> Calibration:
    sensors = json.loads(read_text(path))["sensors"]
    if len(sensors) != n_sensors:
        raise ConfigError(f"{path} calibrates {len(sensors)} sensors, but the array has {n_sensors}")
    gain_db, phase_deg, delays_s = np.array([[s["gain_db"], s["phase_deg"], s["delay_s"]] for s in sensors]).T
    return Calibration(10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg)), delays_s)
