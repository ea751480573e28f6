"""All that can be found wrong with a configuration without opening a socket or a device."""

from contextlib import closing

from rtbf.array.presets import find_preset
from rtbf.array.resolution import spacing_m
from rtbf.config.devices import STANDARD
from rtbf.config.load import with_stream
from rtbf.config.model import Config
from rtbf.config.sockets import SocketConfig
from rtbf.daemon.monitor.access import Access
from rtbf.dsp.setup import make_setup
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.pipeline.pipeline import Pipeline, missing_keys, stand_in
from rtbf.sinks.file import check_output
from rtbf.sources.file import is_piped
from rtbf.sources.open import expected_input, open_source
from rtbf.sources.zmq import make_decoder
from rtbf.stream import StreamInfo
from rtbf.transport.keys import read_key_file

_SUPPOSED_RATE_HZ = {"audio": 48e3, "iq": 1e6}


def preflight(config: Config) -> tuple[Config, list[str]]:
    """Raise `InputError`, or return `config` with a rate and carrier, and notes on what was supposed."""
    config = _with_source(config)
    check_outputs(config)
    for table in (config.source, *config.sink, config.control, config.telemetry):
        if isinstance(table, SocketConfig) and table.key_file:
            read_key_file(table.key_file)
    if config.monitor:
        Access(config.monitor)
    config, notes = _suppose_the_rest(config)
    if config.beam:
        Pipeline(config, [], Events()).settle(StreamInfo())
    else:
        notes.append("There is no [[beam]]; run and replay need one, or --azimuth.")
    return config, notes


def _with_source(config: Config) -> Config:
    """Take the rate and carrier from a source that can state them without a feed."""
    table = config.source
    if table is not None and table.kind == "zmq":
        make_decoder(table, expected_input(config), Events())
    if table is not None and table.kind == "kraken":
        return with_stream(config, StreamInfo("iq"), "a KrakenSDR's feed")
    if table is not None and table.kind == "soundcard":
        return with_stream(config, StreamInfo("audio"), "a sound card's feed")
    if table is None or table.kind == "zmq" or (table.kind == "file" and is_piped(table.path)):
        return config
    with closing(open_source(config, Events())) as source:
        origin = str(table.path[0]) if table.kind == "file" else "the simulator"
        config = with_stream(config, source.info, origin)
        for key in missing_keys(config):
            raise ConfigError(f"signal.{key}: is required, because {origin} does not state it")
        make_setup(config).array.check_channels(source.info.n_channels or 0, origin)
    return config


def check_outputs(config: Config) -> None:
    names = [beam.name for beam in config.beam]
    files = [config.record] if config.record else []
    for i, sink in enumerate(config.sink):
        if sink.kind == "file":
            files.append(sink)
            continue
        if sink.kind != "zmq" and config.signal.kind == "iq":
            raise ConfigError(f'sink[{i}].kind = "{sink.kind}": needs signal.kind = "audio"')
        wanted = (sink.beams or []) if sink.kind == "zmq" else [sink.beam]
        for name in set(wanted) - {None, *names} if names else ():
            raise ConfigError(f"sink[{i}]: there is no beam {name!r}; choose from {', '.join(names)}")
    for table in files:
        check_output(table, StreamInfo(config.signal.kind))
    if sum(table.path == STANDARD for table in files) > 1:
        raise ConfigError('path = "-": standard output can carry only one of the outputs')


def _suppose_the_rest(config: Config) -> tuple[Config, list[str]]:
    missing = missing_keys(config)
    if not missing:
        return config, []
    supposed: dict[str, float] = {}
    if "sample_rate_hz" in missing:
        preset = config.array.preset
        usual_hz = find_preset(preset, config.array.spacing_m).sample_rate_hz if preset else None
        shift_hz = abs(config.downconvert.offset_hz) if config.downconvert else 0.0
        supposed["sample_rate_hz"] = max(usual_hz or _SUPPOSED_RATE_HZ[config.signal.kind], 4 * shift_hz)
    if "carrier_hz" in missing:
        array = make_setup(stand_in(config)).array
        supposed["carrier_hz"] = float(f"{0.49 * array.speed_m_s / (spacing_m(array) or 1.0):.2g}")
    notes = [
        f"signal.{k} is left to the source; these figures suppose {v:.10g}." for k, v in supposed.items()
    ]
    update: dict[str, object] = {"signal": config.signal.model_copy(update=supposed)}
    # A supposed value must not get a constraint or a covariance file refused.
    if "carrier_hz" in missing or config.signal.kind == "audio":
        if any(beam.constraint or beam.covariance_file for beam in config.beam):
            notes.append(
                "Constraints and covariance files were not checked; pass --carrier or --sample-rate."
            )
        update["beam"] = stand_in(config).beam
    return config.model_copy(update=update), notes
