"""Beamform recordings. The output has one column a beam, and one sample for each sample of the input."""

import argparse
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from rtbf.cli.head_start import head_start
from rtbf.cli.options import add_config_arguments
from rtbf.cli.output import add_datatype_argument, reports_aside
from rtbf.cli.progress import progress_bar
from rtbf.cli.recording import add_recording_arguments, find_recordings, open_input
from rtbf.cli.replay_many import add_batch_arguments, beside, replay_many
from rtbf.config.devices import BEAM_FIELD, FileSinkConfig
from rtbf.config.model import Config
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.formats.files import is_recording
from rtbf.formats.names import describe_files, is_standard_output, is_stream
from rtbf.replay.listing import FORMATS, listing_format
from rtbf.replay.recording import Products, Replay, named_files, refuse_to_overwrite
from rtbf.sinks.atomic import Drafts
from rtbf.sinks.open import open_sink
from rtbf.stream import Sink, StreamInfo


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="recordings, folders of them, or - for a pipe")
    add(
        "-o",
        "--output",
        help="a .wav, .flac, .npy, .sigmf-meta or .raw file, a folder, or - for a pipe; with {beam} in it, "
        "one for each beam; by default, the [[sink]]s",
    )
    add_datatype_argument(parser)
    add(
        "--sources",
        metavar="FILE",
        help="list who was active when, and where, in a .csv or .jsonl file; csv or jsonl alone puts it "
        "beside the output",
    )
    add("--sources-every", type=float, metavar="S", help="the step of that list; by default 0.1")
    add("--realtime", action="store_true", help="go at the recording's own pace")
    add("--ignore-commands", action="store_true", help="do not repeat the steering that a daemon recorded")
    add_batch_arguments(parser)
    add_config_arguments(parser)
    add_recording_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.jobs is not None and arguments.jobs < 1:
        raise InputError(f"--jobs {arguments.jobs}: must be at least 1")
    if arguments.sources_every is not None and not (
        arguments.sources and 0 < arguments.sources_every < math.inf
    ):
        raise InputError(f"--sources-every {arguments.sources_every:g}: needs --sources, and must be above 0")
    if "" in (arguments.output, arguments.sources):
        raise InputError("-o and --sources need a name, not an empty one")
    recordings = find_recordings(arguments.inputs, arguments)
    output = Path(arguments.output) if arguments.output else None
    if output and not is_stream(output):
        is_folder = os.path.isdir(output) or not output.suffix or arguments.output.endswith("/")
        if is_folder or (len(recordings) > 1 and not is_recording(output)):
            return replay_many(recordings, output, arguments)
        if len(recordings) > 1 and BEAM_FIELD in output.name:
            return replay_many(recordings, output.parent, arguments, output.name)
    if len(recordings) > 1:
        examples = f"{recordings[0][0]} and {recordings[1][0]}"
        raise InputError(f"there are {len(recordings)} recordings, such as {examples}; give -o a folder")
    if arguments.scheduler or arguments.format:
        raise InputError("--scheduler and --format apply when -o is a folder")
    products = Products(
        output, arguments.output_datatype, _listing(output, arguments), arguments.sources_every
    )
    with head_start():
        _replay_one(recordings[0], products, arguments)
    return 0


def _listing(output: Path | None, arguments: argparse.Namespace) -> Path | None:
    if arguments.sources in FORMATS:
        if output is None or is_stream(output):
            raise InputError(f"--sources {arguments.sources}: there is no file to put it beside; name one")
        return beside(output, arguments.sources)
    if arguments.sources is None:
        return None
    listing_format(path := Path(arguments.sources))
    if output and is_standard_output(output) and is_standard_output(path):
        raise InputError("standard output can carry the beams or the sources, but not both")
    return path


def _replay_one(files: Sequence[Path], products: Products, arguments: argparse.Namespace) -> None:
    events = Events()
    config, source = open_input(files, arguments, events)
    with closing(source):
        if products.beams:
            config = config.model_copy(update={"sink": []})
        elif not config.sink and not products.sources:
            raise InputError("name the output with -o, or add a [[sink]] to the configuration")
        elif not arguments.realtime and any(sink.kind not in ("file", "zmq") for sink in config.sink):
            raise InputError("sound cannot be played faster than real time; add --realtime, or -o")
        approve = partial(refuse_to_overwrite, inputs=[*source.paths, *named_files(config), arguments.config])
        approve(products.paths(config))
        replay = Replay(config, source, products, events)
        with (
            Drafts(approve=approve) as drafts,
            _sinks(config, products.datatype, replay.output_info, events) as sinks,
            progress_bar(describe_files([Path(files[0].name)]), source.info.n_samples) as advance,
        ):
            summary = replay.run(drafts, sinks, advance)
    piped = [getattr(sink, "path", None) for sink in config.sink]
    outputs = [describe_files([path], "output") for path in (products.beams, products.sources) if path]
    with reports_aside([products.beams, products.sources, *piped]):
        places = ", ".join(["the sinks"] * bool(config.sink) + outputs)
        print(f"{describe_files(files)} -> {places}: {summary.headline}", *summary.lines, sep="\n  ")


@contextmanager
def _sinks(config: Config, datatype: str | None, info: StreamInfo, events: Events) -> Iterator[list[Sink]]:
    with ExitStack() as stack:
        sinks = []
        for table in config.sink:
            if isinstance(table, FileSinkConfig):
                # A replay has no live beam to save, and must not pass for done without its files.
                table = table.model_copy(update={"datatype": datatype or table.datatype, "on_error": "stop"})
            sinks.append(stack.enter_context(closing(open_sink(table, info, events, lossless=True))))
        yield sinks
        for sink in sinks:
            getattr(sink, "drain", lambda: None)()
