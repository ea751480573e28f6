"""Make a simulated sensor feed or recording for the array in CONFIG.

The scene is CONFIG's simulator [source], or that of --scene, or else a target at each beam and a
jammer. If CONFIG's [source] is a ZeroMQ socket, the feed goes to it, in its format.
"""

import argparse
import os
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from rtbf.cli.options import add_config_arguments, config_from_arguments
from rtbf.cli.output import add_datatype_argument, reports_aside
from rtbf.cli.progress import progress_bar
from rtbf.config.load import load_config, parse_table, with_stream
from rtbf.config.model import Config
from rtbf.config.simulation import SimulatorSourceConfig
from rtbf.config.sockets import FEED_ADDRESS, ZmqSinkConfig, ZmqSourceConfig
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.formats.names import describe_files
from rtbf.pipeline.pipeline import Pipeline
from rtbf.replay.recording import named_files, read_all, refuse_to_overwrite
from rtbf.simulator.truth import Truth
from rtbf.sinks.atomic import atomic_writer, output_paths
from rtbf.sinks.zmq import ZmqSink
from rtbf.sources.simulator import SimulatorSource
from rtbf.stream import Block, StreamInfo

_SOCKET_FLAGS = ("bind", "connect", "format", "pattern")
_N_SCORES = 10
_NUMBERS = {
    "complex64": "f32",
    "complex128": "f64",
    "float32": "f32",
    "float64": "f64",
    "int16": "i16",
    "int32": "i32",
}
"""SigMF's words for those of a source's `dtype`."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--scene", type=Path, metavar="FILE", help="take the simulator [source] of this configuration")
    add("--duration", type=float, metavar="S", help="stop after this much signal")
    add("--seed", type=int, metavar="N", help="for other noise, symbols and channel errors")
    add("--realtime", action=argparse.BooleanOptionalAction, help="pace a feed, or let it run free")
    where = parser.add_argument_group("where it goes").add_mutually_exclusive_group().add_argument
    where(
        "-o", "--output", type=Path, metavar="FILE", help="a .npy, .wav, .sigmf-meta or .raw recording, or -"
    )
    where("--bind", metavar="ADDRESS", help=f"a ZeroMQ feed; by default {FEED_ADDRESS}")
    where("--connect", metavar="ADDRESS", help="a ZeroMQ feed to a reader that binds")
    where("--score", action="store_true", help="through CONFIG's beams, printing true and optimal SINR")
    add("--format", choices=("rtbf", "gnuradio"), help="of the feed")
    add("--pattern", choices=("pubsub", "pushpull"), help="of the feed")
    add(
        "--clean", type=Path, metavar="FILE", help="with -o: also each emitter alone, at the reference sensor"
    )
    add_datatype_argument(parser)
    add_config_arguments(parser, positional=True)


def run(arguments: argparse.Namespace) -> int:
    offline = bool(arguments.output or arguments.score)
    if (arguments.clean or arguments.output_datatype) and not arguments.output:
        raise InputError(f"{'--clean' if arguments.clean else '--output-datatype'} needs -o")
    if offline and (arguments.format or arguments.pattern):
        raise InputError("--format and --pattern apply to a feed; a file's format follows from its name")
    given, events = config_from_arguments(arguments), Events()
    config = given.model_copy(update={"source": _scene_table(given, arguments, offline)})
    source = SimulatorSource(config, events)
    if offline and not source.info.n_samples:
        raise InputError("say how long to simulate, with --duration or source.duration_s")
    if arguments.score:
        _score(with_stream(config, source.info, "the simulator"), source, events)
    elif arguments.output:
        outputs = [path for path in (arguments.output, arguments.clean) if path]
        refuse_to_overwrite(outputs, [arguments.config, arguments.scene, *named_files(config)])
        if len({os.path.realpath(output_paths(path)[0]) for path in outputs}) < len(outputs):
            raise InputError("--clean and -o must name different files")
        with reports_aside(outputs):
            _print_emitters(config, source)
            _record(source, arguments, events)
    else:
        # A feed without an end is done when it is told to stop.
        with suppress(*[KeyboardInterrupt] * (source.info.n_samples is None)):
            _feed(source, _socket_table(given, arguments), config, events)
    return 0


def _scene_table(config: Config, arguments: argparse.Namespace, offline: bool) -> SimulatorSourceConfig:
    source = load_config(arguments.scene).source if arguments.scene else config.source
    table: dict[str, Any] = {"kind": "simulator"}
    if isinstance(source, SimulatorSourceConfig):
        table = source.model_dump(exclude_unset=True)
    elif arguments.scene:
        raise InputError(f'{arguments.scene} has no [source] of kind "simulator"')
    realtime = False if offline else arguments.realtime
    flags = {"duration_s": arguments.duration, "seed": arguments.seed, "realtime": realtime}
    return parse_table(SimulatorSourceConfig, table | {k: v for k, v in flags.items() if v is not None})


def _socket_table(config: Config, arguments: argparse.Namespace) -> ZmqSinkConfig:
    """Return the far end of the configuration's own socket, as amended by the flags."""
    table: dict[str, Any] = {"kind": "zmq"}
    if isinstance(reader := config.source, ZmqSourceConfig):
        if reader.key_file:
            raise InputError("the simulator sends without keys; remove source.key_file")
        table = reader.model_dump(
            include={"kind", "format", "pattern", "topic", "pass_tags"}, exclude_unset=True
        )
        if reader.dtype:
            letter, number = "c" if config.signal.kind == "iq" else "r", _NUMBERS.get(reader.dtype)
            table["dtype"] = letter + number if number else reader.dtype
        if arguments.format == "rtbf":
            table.pop("pass_tags", None)
        if not (arguments.bind or arguments.connect):
            table["connect" if reader.bind else "bind"] = _as_local(
                reader.bind or reader.connect or FEED_ADDRESS
            )
    flags = {key: value for key in _SOCKET_FLAGS if (value := getattr(arguments, key))}
    return parse_table(ZmqSinkConfig, table | flags)


def _as_local(address: str) -> str:
    return address.replace("://*:", "://127.0.0.1:").replace("://0.0.0.0:", "://127.0.0.1:")


def _feed(source: SimulatorSource, table: ZmqSinkConfig, config: Config, events: Events) -> None:
    sink = ZmqSink(table, events, feed=True, message_bytes=source.block_bytes)
    with closing(sink):
        _print_emitters(config, source)
        print(
            f"Feeding {sink.address} ({table.format}, {table.pattern}): {_describe(source.info)}", flush=True
        )
        for block in read_all(source):
            sink.write(block)
        sink.drain()


def _record(source: SimulatorSource, arguments: argparse.Namespace, events: Events) -> None:
    scene, info = source.scene, source.info
    path, clean_path, datatype = arguments.output, arguments.clean, arguments.output_datatype
    if clean_path and not scene.emitters:
        raise InputError("--clean: the scene has no emitter")
    with ExitStack() as stack:
        sink = stack.enter_context(atomic_writer(path, info, events, datatype))
        clean = clean_path and stack.enter_context(atomic_writer(clean_path, info, events, datatype))
        advance = stack.enter_context(progress_bar(path.name, info.n_samples))
        for block in read_all(source):
            sink.write(block, ())
            if clean:
                alone = replace(block, samples=scene.clean(block.index, len(block.samples)))
                clean.write(alone, [emitter.name for emitter in scene.emitters])
            advance(len(block.samples))
    print(f"Wrote {describe_files([path], 'output')}: {_describe(info)}")


def _score(config: Config, source: SimulatorSource, events: Events) -> None:
    """Run the beams, and print the true SINR of their weights at evenly spaced moments."""
    scene, n_samples = source.scene, source.info.n_samples or 0
    if not scene.emitters:
        raise InputError("--score: the scene has no emitter")
    pipeline = Pipeline(config, [], events)
    truth = Truth(scene, pipeline.beamformer.setup.frame_samples, config.downconvert)
    targets = [truth.nearest(beam, 0) for beam in config.beam]
    labels = [
        f"{beam.name} on {scene.emitters[t].name}" for beam, t in zip(config.beam, targets, strict=True)
    ]
    print(
        "True SINR in dB, and in brackets the optimum",
        "  time (s)" + "".join(f"{x:>28}" for x in labels),
        sep="\n",
    )
    for start, end in pairwise(np.linspace(0, n_samples, _N_SCORES + 1).round().astype(int).tolist()):
        for index in range(start, end, source.block_samples):
            pipeline.push(Block(index, scene.samples(index, min(source.block_samples, end - index))))
        cells = (
            f"{truth.sinr_db(weights, end - 1, target):.1f} ({truth.optimal_sinr_db(end - 1, target):.1f})"
            for weights, target in zip(pipeline.beamformer.weights, targets, strict=True)
        )
        print(f"{end / scene.medium.sample_rate_hz:10.4g}" + "".join(f"{cell:>28}" for cell in cells))


def _print_emitters(config: Config, source: SimulatorSource) -> None:
    scene = source.scene
    truth = Truth(scene, downconvert=config.downconvert)
    print(f"{'emitter':<14}{'waveform':<10}{'azimuth':>8}{'SNR':>8}{'SINR: one sensor':>19}{'optimal':>9}")
    for i, emitter in enumerate(scene.emitters):
        settings, index = emitter.config, round(emitter.config.start_s * scene.medium.sample_rate_hz)
        print(
            f"{emitter.name:<14}{settings.waveform:<10}{settings.azimuth_deg:8.1f}{settings.snr_db:8.1f}"
            f"{truth.sensor_sinr_db(index, i):19.1f}{truth.optimal_sinr_db(index, i):9.1f}"
        )


def _describe(info: StreamInfo) -> str:
    length = f"{info.n_samples:,} samples" if info.n_samples is not None else "until interrupted"
    return f"{info.n_channels} channels of {info.kind} at {info.sample_rate_hz:.10g} Hz, {length}"
