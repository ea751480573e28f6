"""Arrays that can be bought, with the channels on which their sensors arrive."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rtbf.config.base import suggestion
from rtbf.errors import ConfigError
from rtbf.types import RealArray


@dataclass(frozen=True, eq=False)
class Preset:
    positions_m: RealArray
    """(n_sensors, 3). In `PRESETS`, an antenna array's are for a spacing of one metre."""
    channels: tuple[int, ...]
    """The input channel of each sensor."""
    n_channels: int
    sample_rate_hz: float | None
    """What a sound card is opened at unless the configuration says otherwise."""
    title: str
    kind: Literal["iq", "audio"]
    playback: tuple[int, ...] = ()
    """The input channels that carry what the loudspeakers play."""


def _microphones(
    title: str, rate_hz: float, n_channels: int, first: int, xy_mm: ArrayLike, playback: tuple[int, ...] = ()
) -> Preset:
    positions_m = np.pad(np.asarray(xy_mm, float) / 1000, ((0, 0), (0, 1)))
    channels = tuple(range(first, first + len(positions_m)))
    return Preset(positions_m, channels, n_channels, rate_hz, title, "audio", playback)


def _antennas(title: str, x: ArrayLike, y: ArrayLike) -> Preset:
    positions = np.column_stack([x, y, np.zeros(5)])
    return Preset(positions, tuple(range(5)), 5, None, title, "iq")


_CLOCKWISE = np.exp(-2j * np.pi * np.arange(5) / 5) / (2 * np.sin(np.pi / 5))
_UMA_16_RIGHT = [(x, y) for y in (-63, -21, 21, 63) for x in (21, 63)]
_UMA_16_LEFT = [(x, y) for y in (63, 21, -21, -63) for x in (-63, -21)]

# fmt: off
PRESETS = {
    "respeaker-usb-4": _microphones(
        "ReSpeaker USB Mic Array v2.0, 6-channel firmware", 16000, 6, 1,
        [(-32, 0), (0, -32), (32, 0), (0, 32)], playback=(5,),
    ),
    "respeaker-hat-2": _microphones("ReSpeaker 2-Mics Pi HAT", 16000, 2, 0, [(0, -29), (0, 29)]),
    "respeaker-hat-4": _microphones(
        "ReSpeaker 4-Mic Array for Raspberry Pi", 16000, 4, 0,
        [(-40.5, 0), (0, 40.5), (40.5, 0), (0, -40.5)],
    ),
    "respeaker-hat-6": _microphones(
        "ReSpeaker 6-Mic Circular Array for Raspberry Pi", 16000, 8, 0,
        [(-23.2, 40.1), (-46.3, 0), (-23.2, -40.1), (23.2, -40.1), (46.3, 0), (23.2, 40.1)], playback=(6, 7),
    ),
    "respeaker-xvf3800": _microphones(
        "ReSpeaker XVF3800, 6-channel firmware", 16000, 6, 2,
        [(33, -33), (33, 33), (-33, 33), (-33, -33)],
    ),
    "minidsp-uma-8": _microphones(
        "miniDSP UMA-8, raw firmware", 48000, 8, 0,
        [(0, 0), (0, 43), (37, 21), (37, -21), (0, -43), (-37, -21), (-37, 21)],
    ),
    "minidsp-uma-16": _microphones("miniDSP UMA-16", 48000, 16, 0, _UMA_16_RIGHT + _UMA_16_LEFT),
    "matrix-creator": _microphones(
        "MATRIX Creator", 48000, 8, 0,
        [(20.091, -48.504), (-20.091, -48.504), (-48.504, -20.091), (-48.504, 20.091),
         (-20.091, 48.504), (20.091, 48.504), (48.504, 20.091), (48.504, -20.091)],
    ),
    "matrix-voice": _microphones(
        "MATRIX Voice", 48000, 8, 0,
        [(0, 0), (-38.13, 3.58), (-20.98, 32.04), (11.97, 36.38),
         (35.91, 13.32), (32.81, -19.77), (5.00, -37.97), (-26.57, -27.58)],
    ),
    "ps3-eye": _microphones("PlayStation Eye", 16000, 4, 0, [(0, -30), (0, 10), (0, -10), (0, 30)]),
    "azure-kinect": _microphones(
        "Azure Kinect", 48000, 7, 0,
        [(0, 0), (-40, 0), (-20, 35), (20, 35), (40, 0), (20, -35), (-20, -35)],
    ),
    "kraken-circle": _antennas("KrakenSDR, clockwise from +x", _CLOCKWISE.real, _CLOCKWISE.imag),
    "kraken-line": _antennas("KrakenSDR, along -y", np.zeros(5), -np.arange(5)),
}
# fmt: on


def find_preset(name: str, spacing_m: float | None = None) -> Preset:
    """Return the preset `name`. Antennas, which the user places, need the `spacing_m` between neighbours."""
    preset = PRESETS.get(name.lower())
    if preset is None:
        raise ConfigError(f'array.preset = "{name}": no such preset; {suggestion(name, PRESETS)}')
    if preset.kind == "audio":
        if spacing_m is not None:
            raise ConfigError(f"array.spacing_m = {spacing_m:g}: the sensors of {name} are fixed")
        return preset
    if spacing_m is None:
        raise ConfigError(
            f"array.spacing_m: is required for {name}; give the metres between neighbouring antennas "
            "(--spacing on the command line)"
        )
    return replace(preset, positions_m=spacing_m * preset.positions_m)
