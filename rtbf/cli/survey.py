"""What `rtbf scan` and `rtbf calibrate` share: one recording or covariance matrix, observed."""

import argparse
import copy
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from rtbf.cli.options import add_config_arguments
from rtbf.cli.progress import progress_bar
from rtbf.cli.recording import add_recording_arguments, open_recording
from rtbf.dsp.downconvert import Downconverter
from rtbf.dsp.screen.rotation import Rotation
from rtbf.dsp.setup import make_setup
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.formats.files import read_files
from rtbf.formats.recording import Hints
from rtbf.replay.recording import named_files, read_all, refuse_to_overwrite
from rtbf.scene.observation import Observation, from_matrix
from rtbf.stream import Block
from rtbf.survey.fit import usual_band_hz
from rtbf.survey.measure import Listener, frequencies_hz, measure


def number(lowest: float, highest: float = math.inf) -> Callable[[str], float]:
    """Return a parser of flags that takes a finite number in this range."""

    def number(text: str) -> float:
        if not (lowest <= (value := float(text)) <= highest and value < math.inf):
            rule = f"from {lowest:g} to {highest:g}" if highest < math.inf else f"at least {lowest:g}"
            raise argparse.ArgumentTypeError(f"must be {rule}, got {text}")
        return value

    return number


def add_survey_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", type=Path, metavar="INPUT", help="one recording, or a square covariance matrix"
    )
    add = parser.add_argument_group("which part of a recording").add_argument
    add("--start", type=number(0), metavar="S", help="skip this many seconds")
    add("--duration", type=number(1e-9), metavar="S", help="use this many seconds")
    add("--band", type=number(0), nargs=2, metavar=("LOW", "HIGH"), help="of audio, in Hz")
    add_config_arguments(parser, beams=False)
    add_recording_arguments(parser)


def repeated_flags(arguments: argparse.Namespace) -> list[str]:
    """Return the flags that gave the array and the recording's format, for another command."""
    parser = argparse.ArgumentParser()
    add_config_arguments(parser, beams=False)
    add_recording_arguments(parser)
    words = []
    for key in vars(parser.parse_args([])):
        flag, value = key.replace("_", "-"), getattr(arguments, key)
        if isinstance(value, bool):
            words.append(f"--{'' if value else 'no-'}{flag}")
        elif isinstance(value, list):
            words += [f"--{flag}", ",".join(map(str, value))]
        elif value is not None:
            words += [f"--{flag}", f"{value:.12g}" if isinstance(value, float) else str(value)]
    return words


class Survey:
    """The input of a survey, opened but not yet read. `calibrated` applies the configuration's file."""

    def __init__(self, arguments: argparse.Namespace, events: Events, *, calibrated: bool) -> None:
        self._arguments, self._events, self._calibrated = arguments, events, calibrated
        if arguments.channels_first is None and _is_square(arguments, events):
            arguments = copy.copy(arguments)
            arguments.channels_first = False
        config, self._source = open_recording(arguments.inputs, arguments, events)
        array = config.array if calibrated else config.array.model_copy(update={"calibration": None})
        self.config = config.model_copy(update={"array": array, "beam": []})
        if arguments.output:
            inputs = [*self._source.paths, *named_files(self.config), arguments.config]
            refuse_to_overwrite([arguments.output], inputs)
        self.name = self._source.paths[0].name
        self.setup = make_setup(self.config)
        band_hz = arguments.band
        if not (band_hz or calibrated) and self.setup.kind == "audio":
            band_hz = usual_band_hz(self.setup.array, self.setup.sample_rate_hz or 0.0)
        self.frequencies_hz = frequencies_hz(self.setup, band_hz)

    def observe(self, listener: Listener | None = None) -> Observation:
        """Read the input."""
        info = self._source.info
        with closing(self._source):
            if info.n_samples == info.n_channels:
                return self._stored()
            with progress_bar(self.name, info.n_samples) as advance:
                blocks = self._downconverted(self._chosen(advance))
                return measure(
                    blocks, self.setup, self.frequencies_hz, self._events, listener, self._calibrated
                )

    def _stored(self) -> Observation:
        if self.setup.kind == "audio":
            raise InputError(
                f'{self.name} is square and real; a covariance matrix is complex, with signal.kind = "iq"'
            )
        if self._arguments.start or self._arguments.duration:
            raise InputError("--start and --duration apply to a recording, not to a covariance matrix")
        matrix = np.concatenate([block.samples for block in read_all(self._source)])
        return from_matrix(matrix, self.setup.array, self.setup.carrier_hz, self._events)

    def _chosen(self, advance: Callable[[int], None]) -> Iterator[Block]:
        """Yield the part that the flags select, at the first carrier."""
        start, stop = self._span()
        origin = None
        rotation = Rotation(self.config, self._events) if Rotation.may_befall(self.config) else None
        for block in read_all(self._source):
            advance(len(block.samples))
            if rotation:
                rotation.hear(block.samples)
            origin = block.index if origin is None else origin
            first = max(origin + start - block.index, 0)
            last = int(min(origin + stop - block.index, len(block.samples)))
            if last <= 0:
                return
            if first >= last:
                continue
            if block.carrier_hz != self._source.info.carrier_hz and self.setup.kind == "iq":
                self._events.lose("other_carrier", last - first, "what follows a retune is left out")
            elif not block.adapt:
                self._events.lose("unfit", last - first, "samples that are marked as unfit are left out")
            else:
                yield block.later(first, block.samples[first:last])

    def _span(self) -> tuple[int, float]:
        start_s, duration_s = self._arguments.start or 0.0, self._arguments.duration
        if not start_s and duration_s is None:
            return 0, math.inf
        rate_hz, runs = self.config.signal.sample_rate_hz, self._source.recording.runs
        if rate_hz is None:
            raise InputError("--start and --duration need a sample rate; give --sample-rate")
        length_s = (runs[-1].end - runs[0].head.index) / rate_hz
        if start_s >= length_s:
            raise InputError(f"--start {start_s:g}: {self.name} is only {length_s:.4g} s long")
        return round(start_s * rate_hz), (start_s + (duration_s or math.inf)) * rate_hz

    def _downconverted(self, blocks: Iterator[Block]) -> Iterator[Block]:
        if self.config.downconvert is None:
            yield from blocks
            return
        converter, end = Downconverter(self.config.downconvert, self.config.signal.sample_rate_hz), None
        for block in blocks:
            if end not in (None, block.index):
                yield converter.flush()
            yield converter.process(block)
            end = block.end
        if end is not None:
            yield converter.flush()


def _is_square(arguments: argparse.Namespace, events: Events) -> bool:
    """Whether the input is a square matrix, which as a recording would be refused as ambiguous."""
    if len(arguments.inputs) > 1 or arguments.inputs[0].suffix.lower() not in (".npy", ".mat"):
        return False
    try:
        stored = read_files(
            arguments.inputs, Hints(channels_first=False, variable=arguments.variable), events
        )
    except InputError:
        return False  # It is reported when the file is opened in earnest.
    return stored.n_samples == stored.n_channels
