"""One recording through the daemon's pipeline, with nothing dropped."""

import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtbf.config.load import FLAG_OF
from rtbf.config.model import Config
from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.pipeline.pipeline import Pipeline, missing_keys
from rtbf.sinks.file import output_paths
from rtbf.stream import Block, Sink, Source, StreamInfo
from rtbf.types import Samples

SIGNAL_PATH = {"signal", "array", "covariance", "downconvert", "beam"}
"""The tables that decide a beam's samples."""
_READ_TIMEOUT_S = 1.0


@dataclass(frozen=True)
class Summary:
    n_samples: int
    sample_rate_hz: float | None
    elapsed_s: float
    gains_db: dict[str, float | None]
    """Each beam's mean power over the reference sensor's; None if either is silent."""


class Replay:
    """Built before the output is opened, so that a wrong configuration touches nothing."""

    def __init__(self, config: Config, source: Source, events: Events) -> None:
        self._source = source
        for key in missing_keys(config):
            raise InputError(
                f"signal.{key} ({FLAG_OF[key]}): is required, as the recording does not state it"
            )
        self._meter = _Meter()
        self._sinks: list[Sink] = [self._meter]
        self._pipeline = Pipeline(config, self._sinks, events)
        self._pipeline.settle(source.info)

    @property
    def output_info(self) -> StreamInfo:
        return self._pipeline.output_info

    def run(
        self, sinks: Sequence[Sink], advance: Callable[[int], object] = lambda n_samples: None
    ) -> Summary:
        """Write all beams to `sinks`, and tell `advance` the length of each block that is done."""
        self._sinks += sinks
        pipeline, sensor, started_s = self._pipeline, _Meter(), time.monotonic()
        array = pipeline.beamformer.setup.array
        for block in read_all(self._source):
            pipeline.push(block)
            sensor.add(block.samples[:, [array.channels[array.reference]]])
            advance(len(block.samples))
        pipeline.finish()
        if not pipeline.n_processed:
            raise InputError("the recording holds no sample that can be read")
        names, reference = pipeline.beamformer.names, float(sensor.power[0])
        gains_db = {
            name: 10 * math.log10(power / reference) if power > 0 and reference > 0 else None
            for name, power in zip(names, np.broadcast_to(self._meter.power, len(names)), strict=True)
        }
        return Summary(pipeline.n_processed, pipeline.sample_rate_hz, time.monotonic() - started_s, gains_db)


class _Meter:
    """A sink that keeps the mean power of each column's finite samples."""

    def __init__(self) -> None:
        self._energy, self._n_samples = np.zeros(1), 0

    @property
    def power(self) -> Samples:
        return self._energy / max(self._n_samples, 1)

    def add(self, samples: Samples) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            power = np.abs(samples).astype(float) ** 2
            self._energy = self._energy + power.sum(axis=0, where=np.isfinite(power))
        self._n_samples += len(samples)

    def write(self, block: Block, names: Sequence[str]) -> None:
        self.add(block.samples)

    def close(self) -> None:
        """There is nothing to let go of."""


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
            status = Path(os.path.realpath(path)).stat()
        except OSError:
            return None  # Whoever opens it says what is wrong.
        return status.st_dev, status.st_ino

    known = {key: path for path in inputs if path and (key := identity(path))}
    for output in outputs:
        for path in output_paths(output):
            if (key := identity(path)) and (victim := known.get(key)):
                raise InputError(f"the output {output} would overwrite the input {victim}; choose another")
