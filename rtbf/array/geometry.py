"""From an [array] table to an `Array`."""

import numpy as np

from rtbf.array.calibration import read_calibration
from rtbf.array.model import FASTEST_IN_AIR_M_S, Array
from rtbf.array.positions.words import METRES_PER
from rtbf.config.beamformer import ArrayConfig, SignalConfig
from rtbf.errors import ConfigError
from rtbf.limits import MAX_SENSORS
from rtbf.types import ComplexArray, RealArray

SPEED_OF_LIGHT_M_S = 299_792_458.0
SPEED_OF_SOUND_M_S = 343.0
ANY_CARRIER_HZ = 1.0
"""Stands in until the input states the carrier. Every geometry is plausible at it."""
_LEAST_WAVELENGTHS_A_SENSOR = 1e-4


def build_array(config: ArrayConfig, signal: SignalConfig) -> Array:
    """Place the sensors, and read the geometry and calibration files that `config` names."""
    speed_m_s = _speed_m_s(config, signal)
    wavelength_m = speed_m_s / carrier_hz(config, signal) if signal.kind == "iq" else None
    channels, n_channels = config.channels, None
    has_units = config.units is not None
    metres_per_unit = METRES_PER[config.units or "m"]
    if config.layout:
        positions = metres_per_unit * _layout(config, wavelength_m or 1.0)
    elif config.preset:
        from rtbf.array.presets import find_preset

        preset = find_preset(config.preset, config.spacing_m)
        positions = metres_per_unit * preset.positions_m
        if channels is None:
            channels, n_channels = list(preset.channels), preset.n_channels
    elif config.file:
        from rtbf.array.files import read_positions

        read = read_positions(config.file, config.units)
        positions, has_units = read.metres, has_units or bool(read.units)
    elif not config.is_located:
        positions = np.zeros((config.n_sensors or 0, 3))
    else:
        positions = metres_per_unit * np.array([[*p, 0.0][:3] for p in config.positions_m or ()])

    n_sensors = len(positions)
    if channels is None:
        channels, n_channels = list(range(n_sensors)), n_sensors
    _check_counts(config, n_sensors, channels)
    if n_sensors > 1 and config.is_located and not config.given("spacing_wavelengths", "radius_wavelengths"):
        _check_scale(config, signal, positions, has_units)
    gains: ComplexArray = np.ones(n_sensors, complex)
    delays_s: RealArray = np.zeros(n_sensors)
    if config.calibration:
        chosen = config.channels is not None
        gains, delays_s = read_calibration(config.calibration, channels, signal, allow_spare=chosen)
    positions = _rotated(positions, config.rotation_deg)
    return Array(positions, speed_m_s, config.reference, tuple(channels), n_channels, gains, delays_s)


def carrier_hz(config: ArrayConfig, signal: SignalConfig) -> float:
    """Return the frequency at which an IQ array is steered.

    A geometry in wavelengths needs no carrier, and gets the one whose wavelength is a metre.
    """
    if signal.carrier_hz is not None:
        return signal.carrier_hz
    if config.spacing_wavelengths or config.radius_wavelengths or not config.is_located:
        return _speed_m_s(config, signal)
    raise ConfigError("signal.carrier_hz: is required when an iq array's geometry is in metres")


def _speed_m_s(config: ArrayConfig, signal: SignalConfig) -> float:
    return config.speed_m_s or (SPEED_OF_LIGHT_M_S if signal.kind == "iq" else SPEED_OF_SOUND_M_S)


def _layout(config: ArrayConfig, wavelength_m: float) -> RealArray:
    wavelengths = config.spacing_wavelengths or config.radius_wavelengths or 0.0
    size_m = config.spacing_m or config.radius_m or wavelengths * wavelength_m
    n_columns = config.n_columns or config.n_sensors or 0
    n = np.arange(n_columns * (config.n_rows or 1))
    if config.layout == "uca":
        x, y = np.cos(2 * np.pi * n / len(n)), np.sin(2 * np.pi * n / len(n))
    else:
        x, y = np.divmod(n, n_columns)
    return np.column_stack([size_m * x, size_m * y, np.zeros(len(n))])


def _check_scale(config: ArrayConfig, signal: SignalConfig, positions: RealArray, has_units: bool) -> None:
    """Refuse a size that only a slip in some unit explains, since every beam would be useless."""
    key = "array." + config.given("spacing_m", "radius_m", "positions_m", "preset", "file")[0]
    key += f' = "{config.file}"' if config.file else ""
    distances_m = np.linalg.norm(positions[:, None] - positions, axis=-1)
    if not distances_m.any():
        raise ConfigError(f"{key}: all sensors are at one point")
    speed_m_s, closest_m = _speed_m_s(config, signal), distances_m[distances_m > 0].min()
    if signal.kind == "audio":
        plausible_m = 1.9 if speed_m_s < FASTEST_IN_AIR_M_S else 15.0
    elif signal.carrier_hz == ANY_CARRIER_HZ:
        return
    else:
        wavelength_m = speed_m_s / carrier_hz(config, signal)
        plausible_m, span = 30 * wavelength_m, distances_m.max() / wavelength_m
        if span < _LEAST_WAVELENGTHS_A_SENSOR * len(positions):
            raise ConfigError(
                f"signal.carrier_hz = {signal.carrier_hz:.10g}: the array spans {span:.2g} wavelengths, too "
                "few to tell directions apart; give the carrier in Hz, and for sound set array.speed_m_s"
            )
    if not has_units and closest_m > plausible_m:
        raise ConfigError(
            f"{key}: the closest sensors are {closest_m:g} m apart, which looks like millimetres or "
            'centimetres; set array.units (--units) to "mm", "cm" or, if they really are metres, "m"'
        )


def _check_counts(config: ArrayConfig, n_sensors: int, channels: list[int]) -> None:
    if n_sensors > MAX_SENSORS:
        raise ConfigError(f"array: has {n_sensors} sensors; the limit is {MAX_SENSORS}")
    if config.n_sensors not in (None, n_sensors):
        raise ConfigError(f"array.n_sensors = {config.n_sensors}: the geometry has {n_sensors} sensors")
    if len(channels) != n_sensors:
        raise ConfigError(
            f"array.channels = {channels}: must name one channel for each of {n_sensors} sensors"
        )
    if config.reference >= n_sensors:
        raise ConfigError(f"array.reference = {config.reference}: must be a sensor, 0 to {n_sensors - 1}")


def _rotated(positions: RealArray, rotation_deg: float) -> RealArray:
    """Turn the array anticlockwise about +z."""
    cos, sin = np.cos(np.radians(rotation_deg)), np.sin(np.radians(rotation_deg))
    return np.asarray(positions @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]))
