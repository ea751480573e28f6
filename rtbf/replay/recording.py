"""One recording through the daemon's pipeline, with nothing dropped."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtbf.config.devices import STANDARD
from rtbf.config.load import FLAG_OF
from rtbf.config.model import Config
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.formats.names import is_stream
from rtbf.pipeline.pipeline import Pipeline, missing_keys
from rtbf.replay.listing import Lister, open_listing
from rtbf.replay.summary import Summary, Tally, headline
from rtbf.sinks.atomic import Drafts, draft_writer, output_paths
from rtbf.sinks.beams import beam_path
from rtbf.stream import Block, Sink, Source, StreamInfo

SIGNAL_PATH = {"signal", "array", "covariance", "downconvert", "dereverberation", "echo", "beam"}
"""The tables that decide a beam's samples."""
_READ_TIMEOUT_S = 1.0
_LOOK_S, _LOOK_SAMPLES, _MIN_LOOKS = 0.1, 1 << 17, 20


@dataclass(frozen=True)
class Products:
    """What a replay writes, beside any sinks."""

    beams: Path | None = None
    datatype: str | None = None
    sources: Path | None = None
    every_s: float | None = None
    """Between two entries of `sources`."""

    def paths(self, config: Config) -> list[Path]:
        """Return the outputs, as far as they are known before any command has added a beam."""
        beams = [beam_path(self.beams, beam.name) for beam in config.with_a_beam().beam] if self.beams else []
        return list(dict.fromkeys(filter(None, [*beams, self.sources])))


class Replay:
    """Built before any output is opened, so that a wrong configuration touches nothing."""

    def __init__(self, config: Config, source: Source, products: Products, events: Events) -> None:
        self._source, self._products, self._events = source, products, events
        for key in missing_keys(config):
            raise InputError(
                f"signal.{key} ({FLAG_OF[key]}): is required, as the recording does not state it"
            )
        self._tally = Tally()
        self._sinks: list[Sink] = [self._tally]
        self._pipeline = Pipeline(config, self._sinks, events)
        self._pipeline.settle(source.info)
        self._look_samples = self._choose_look_samples()

    @property
    def output_info(self) -> StreamInfo:
        return self._pipeline.output_info

    def run(
        self,
        drafts: Drafts,
        sinks: Sequence[Sink] = (),
        advance: Callable[[int], object] = lambda n_samples: None,
    ) -> Summary:
        """Write the products among `drafts` and the beams to `sinks`. `advance` is told of samples done."""
        pipeline, started_s = self._pipeline, time.monotonic()
        self._sinks += sinks
        with self._open_products(drafts) as lister:
            for block, n_elapsed in _in_steps(read_all(self._source), self._look_samples):
                pipeline.push(block)
                advance(len(block.samples))
                if n_elapsed is not None:
                    status, rate_hz = pipeline.beamformer.status(), pipeline.sample_rate_hz
                    self._tally.look(status)
                    if lister is not None:
                        lister(n_elapsed, rate_hz and n_elapsed / rate_hz, status["sources"])
            pipeline.finish()
            if not pipeline.n_processed:
                raise InputError("the recording holds no sample that can be read")
            if not self._tally.n_looks:
                self._tally.look(pipeline.beamformer.status())
        speed = headline(pipeline.n_processed, pipeline.sample_rate_hz, time.monotonic() - started_s)
        return Summary(speed, self._tally.lines(self._events))

    @contextmanager
    def _open_products(self, drafts: Drafts) -> Iterator[Lister | None]:
        products = self._products
        with ExitStack() as stack:
            if products.beams:
                writer = draft_writer(
                    products.beams, self.output_info, self._events, drafts, products.datatype
                )
                self._sinks.append(stack.enter_context(writer))
            yield stack.enter_context(open_listing(products.sources, drafts)) if products.sources else None

    def _choose_look_samples(self) -> int:
        rate_hz, every_s = self._pipeline.sample_rate_hz, self._products.every_s
        if every_s is not None:
            if rate_hz is None:
                raise InputError("--sources-every needs signal.sample_rate_hz (--sample-rate)")
            return max(round(every_s * rate_hz), 1)
        usual = round(_LOOK_S * rate_hz) if rate_hz else _LOOK_SAMPLES
        n_samples = self._source.info.n_samples or usual * _MIN_LOOKS
        return max(min(usual, n_samples // _MIN_LOOKS), self._pipeline.beamformer.setup.hop_samples)


def _in_steps(blocks: Iterable[Block], step: int) -> Iterator[tuple[Block, int | None]]:
    """Cut `blocks` at each multiple of `step` in stream time, and give that time with the piece it ends.

    The time starts at 0, runs on through a gap, and takes up where it was after a restart.
    """
    n_elapsed, last = 0, None
    for block in blocks:
        if not len(block.samples):
            yield block, None
            continue
        if last is not None and block.stream == last.stream:
            n_elapsed += max(block.index - last.end, 0)
        last, start = block, 0
        while start < len(block.samples):
            n = min(step - n_elapsed % step, len(block.samples) - start)
            n_elapsed += n
            yield (
                block.later(start, block.samples[start : start + n]),
                None if n_elapsed % step else n_elapsed,
            )
            start += n


def read_all(source: Source) -> Iterator[Block]:
    """Yield a source's blocks until it ends."""
    while True:
        try:
            block = source.read(_READ_TIMEOUT_S)
        except EOFError:
            return
        if block is not None:
            yield block


def named_files(config: Config) -> list[Path]:
    """Return the geometry, calibration and covariance files that the beams depend on."""

    def paths(value: Any) -> Iterator[Path]:
        if isinstance(value, Path):
            yield value
        elif isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                yield from paths(item)

    return list(paths(config.model_dump(include=SIGNAL_PATH)))


def refuse_to_overwrite(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """Raise `InputError` if writing `outputs` would replace an input, by whatever name or link."""

    def identity(path: Path) -> tuple[int, int] | None:
        try:
            # Resolved first, because "new/../input" exists only once its folder has been made.
            status = os.fstat(0) if path == STANDARD else Path(os.path.realpath(path)).stat()
        except OSError:
            return None  # Whoever opens it says what is wrong.
        return status.st_dev, status.st_ino

    known = {key: path for path in inputs if path and (key := identity(path))}
    for output in outputs:
        for path in () if is_stream(output) else output_paths(output):
            if (key := identity(path)) and (victim := known.get(key)):
                name = "that is on standard input" if victim == STANDARD else victim
                raise InputError(f"the output {output} would overwrite the input {name}; choose another")
