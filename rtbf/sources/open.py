"""From a [source] table to a `Source`. Only the chosen kind is imported."""

from rtbf.array.geometry import ANY_CARRIER_HZ, build_array
from rtbf.array.model import Array
from rtbf.array.playback import with_playback
from rtbf.array.presets import find_preset
from rtbf.config.model import Config
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.stream import Source, StreamInfo


def open_source(config: Config, events: Events) -> Source:
    table = config.source
    if table is None:
        raise ConfigError("source: is required; add a [source] table")
    if table.kind == "zmq":
        from rtbf.sources.zmq import ZmqSource

        return ZmqSource(table, events, expected_input(config))
    if table.kind == "simulator":
        from rtbf.sources.simulator import SimulatorSource

        return SimulatorSource(config, events)
    if table.kind == "file":
        from rtbf.sources.file import open_file_or_pipe

        return open_file_or_pipe(table, expected_input(config), events)
    if table.kind == "soundcard":
        from rtbf.sources.soundcard import SoundcardSource

        return SoundcardSource(table, _asked_of_card(config), events)
    from rtbf.sources.kraken import KrakenSource

    return KrakenSource(table, events, config.signal.sample_rate_hz)


def expected_input(config: Config) -> StreamInfo:
    """Return what the configuration says of the input. A channel map leaves the channel count open."""
    signal = config.signal
    return StreamInfo(signal.kind, _array(config).n_channels, signal.sample_rate_hz, signal.carrier_hz)


def with_any_carrier(config: Config) -> Config:
    """Lend an IQ configuration that has no carrier one so low that any geometry is plausible."""
    if config.signal.kind == "audio" or config.signal.carrier_hz:
        return config
    signal = config.signal.model_copy(update={"carrier_hz": ANY_CARRIER_HZ})
    return config.model_copy(update={"signal": signal})


def _array(config: Config) -> Array:
    return with_playback(build_array(config.array, with_any_carrier(config).signal), config)


def _asked_of_card(config: Config) -> StreamInfo:
    array, expected = config.array, expected_input(config)
    rate_hz = expected.sample_rate_hz
    if rate_hz is None and array.preset:
        rate_hz = find_preset(array.preset, array.spacing_m).sample_rate_hz
    built = _array(config)
    return StreamInfo(expected.kind, built.n_channels or max(built.channels + built.playback) + 1, rate_hz)
