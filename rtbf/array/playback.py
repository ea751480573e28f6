"""The input channels that carry what the loudspeakers play."""

from dataclasses import replace

from rtbf.array.model import Array
from rtbf.array.presets import find_preset
from rtbf.config.model import Config
from rtbf.errors import ConfigError


def with_playback(array: Array, config: Config) -> Array:
    """Return `array`, built from `config`, with the channels of [echo] as part of its input."""
    if config.echo is None:
        return array
    preset = config.array.preset
    playback = config.echo.channels or (list(find_preset(preset).playback) if preset else [])
    if not playback:
        whose = f"{preset} has no playback channel" if preset else "only a preset knows its own"
        raise ConfigError(
            f"echo.channels: is required, because {whose}; name the input channels that carry what the "
            "loudspeakers play (--echo N,N)"
        )
    if both := sorted({*playback} & {*array.channels}):
        raise ConfigError(
            f"echo.channels = {playback}: channel {both[0]} is a microphone. Choose another, or change "
            f"array.channels (--channels), which is {list(array.channels)}"
        )
    n_channels = array.n_channels and max(array.n_channels, max(playback) + 1)
    return replace(array, playback=tuple(playback), n_channels=n_channels)
