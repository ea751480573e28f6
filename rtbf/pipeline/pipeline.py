"""From a source's blocks to the sinks, with no socket or clock: the path that `run` and `replay` share."""

import math
import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rtbf.config.load import FLAG_OF, parse_table, with_stream
from rtbf.config.model import Config
from rtbf.dsp.beamformer import Beamformer
from rtbf.errors import ConfigError, InputError
from rtbf.events import Events
from rtbf.pipeline.commands import EDITS, SWITCHES, Command, by_place, edited, find_beam, parse, switch
from rtbf.pipeline.journal import FLUSHED, Journal
from rtbf.pipeline.sequence import Sequencer, Step
from rtbf.pipeline.state import State, difference, locks_of, restored
from rtbf.sources.open import with_any_carrier
from rtbf.stream import Block, Sink, StreamInfo
from rtbf.types import Samples

if TYPE_CHECKING:
    from rtbf.dsp.downconvert import Downconverter

_STAND_IN_RATE_HZ = 16_000.0
_PIECE_SAMPLES, _PIECE_HOPS = 8192, 16


class Pipeline:
    """Sequences blocks, records them, downconverts and beamforms them, and writes the beams.

    One thread at a time may use it. Whoever opened the sinks and the recorder closes them.
    """

    def __init__(
        self, config: Config, sinks: Sequence[Sink], events: Events, recorder: Sink | None = None
    ) -> None:
        self.config = config = config.with_a_beam()
        """As the user gave it and as commands have left it, without what only the feed states."""
        self.beamformer = Beamformer(stand_in(config), events)
        """Until a sample has gone in, it is replaced whenever its configuration changes."""
        self.n_processed = 0
        """Input samples that have gone into the beamformer."""
        self.next_index: int | None = None
        """The index of the next output sample, if no gap comes first. None before any input."""
        self.sample_rate_hz = config.signal.sample_rate_hz
        self.carrier_hz = config.signal.carrier_hz
        self.keep_going: Callable[[], bool] | None = None
        """Called now and then within a long block. If it returns False, the rest is counted as lost."""
        self.input_taps: list[Sink] = []
        """These are given each block of input just before it is beamformed."""
        self._configured, self._sinks, self._events = config, sinks, events
        self._journal = None if recorder is None else Journal(recorder)
        self._sequencer = Sequencer(events)
        self._stated: StreamInfo | None = None
        self._downconverter: Downconverter | None = None
        self._fits: object = None
        self._stream: str | None = None
        self._clock: tuple[int, int] | None = None
        self._run_is_open = self._has_flushed = False
        self._refresh_every = 1
        """As it was for the last block, and so as recorded."""

    @property
    def output_info(self) -> StreamInfo:
        """What is known so far of the beams."""
        rate_hz, carrier_hz = self.sample_rate_hz, self.carrier_hz
        if channel := self.config.downconvert:
            rate_hz, carrier_hz = (
                rate_hz and rate_hz / channel.decimation,
                carrier_hz and carrier_hz + channel.offset_hz,
            )
        return StreamInfo(self.config.signal.kind, len(self.config.beam), rate_hz, carrier_hz)

    @property
    def is_settled(self) -> bool:
        return self._stated is not None

    def push(self, block: Block) -> None:
        """Take the source's next block. One that does not fit the array or the rate is counted as lost.

        Raises `ConfigError`, and changes nothing, if this first block leaves the beamformer
        without a rate or carrier that it can work with.
        """
        if not len(block.samples):
            if block.commands:
                self._take(self._sequencer.pause())
                self._repeat(block)
            return
        if misfit := self._misfit(block):
            self.reject(block, *misfit)
            return
        if self._stated is None:
            self.settle(StreamInfo(sample_rate_hz=block.sample_rate_hz, carrier_hz=block.carrier_hz))
        self._take(self._sequencer.push(block))

    def reject(self, block: Block, cause: str, message: str) -> None:
        """Count the source's next block as lost instead."""
        self._sequencer.reject(block, cause, message)

    def reconnected(self) -> None:
        """Say that the next block is the first of a new connection."""
        self._sequencer.reconnected()

    def pause(self) -> None:
        """Say that a live feed has gone quiet. Unlike `finish`, this leaves the frames as they are."""
        self._take(self._sequencer.pause())

    def finish(self) -> None:
        """Write the beams of every sample that is still inside."""
        self._take(self._sequencer.finish())
        self.beamformer.refresh_every = self._refresh_every
        if self._journal is not None:
            self._journal.flush()
        self._flush()

    def settle(self, stated: StreamInfo) -> None:
        """Take from `stated` the rate and carrier that the configuration lacks. Done by the first block."""
        signal = self.config.signal
        stated = StreamInfo(
            sample_rate_hz=None if signal.sample_rate_hz else stated.sample_rate_hz,
            carrier_hz=None if signal.carrier_hz else stated.carrier_hz,
        )
        config = with_stream(self.config, stated, "the feed")
        if missing := missing_keys(config):
            key = missing[0]
            raise ConfigError(
                f"signal.{key}: is required, because the input does not state it ({FLAG_OF[key]})"
            )
        if config.downconvert and config.signal.sample_rate_hz:
            from rtbf.dsp.downconvert import Downconverter

            self._downconverter = Downconverter(config.downconvert, config.signal.sample_rate_hz)
        if config != self.beamformer.config:
            self._start_anew(config)
        self._stated = stated
        self.sample_rate_hz, self.carrier_hz = config.signal.sample_rate_hz, config.signal.carrier_hz

    def completed(self, config: Config) -> Config:
        """Return `config` with what the feed has stated, or else its `stand_in`. Any thread may call this."""
        return stand_in(config) if self._stated is None else with_stream(config, self._stated, "the feed")

    def carry_out(self, command: Command) -> None:
        """Make a change at `next_index`, and record it; or raise `InputError` and change nothing."""
        if command.command in SWITCHES:
            switch(self.beamformer, command := by_place(command, self.beamformer))
        else:
            turned = command.azimuth_deg is not None
            steered = self.config.beam[find_beam(self.config, command.beam)].name if turned else None
            self._reconfigure(edited(self.config, command), steered)
            if command.command == "reload":
                self._configured = self.config
        if self._journal is not None:
            state = difference(self._configured, self.config)
            self._journal.note(command, state, flushed=self._has_flushed)

    def state(self) -> State:
        """Return the steering, the beams and the locks, as far as they are not the configuration's."""
        locks = locks_of(self.beamformer)
        return difference(self._configured, self.config).model_copy(update={"locks": locks})

    def restore(self, state: State) -> None:
        """Take on an earlier run's `state`, before any input. Raises `InputError` if it does not fit."""

        def skip(reason: str) -> None:
            self._events.count("refused_commands", f"not restored: {reason}", subject=reason)

        self._reconfigure(restored(self.config, state, skip))
        self.beamformer.frozen = state.frozen
        for lock in state.locks:
            try:
                switch(self.beamformer, Command(command="lock", **lock.model_dump()))
            except ConfigError as error:
                skip(f'the lock of beam "{lock.beam}": {error}')

    def record(self, recorder: Sink | None) -> None:
        """Give the input from here on to another recorder, or to none."""
        if self._journal is not None:
            self._journal.flush()
        self._journal = None if recorder is None else Journal(recorder)

    def _reconfigure(self, config: Config, steered: str | None = None) -> None:
        self.beamformer.reconfigure(known := self.completed(config), steered)
        self.config, self._fits = config, None
        if not self.n_processed:
            # So the first samples do not depend on the way to these beams, which no recording holds.
            self._start_anew(known)

    def _start_anew(self, config: Config) -> None:
        old, self.beamformer = self.beamformer, Beamformer(config, self._events)
        self.beamformer.frozen = old.frozen
        active = {beam.name for beam in config.beam if beam.target == "active"}
        for lock in locks_of(old):
            if lock.beam in active:
                self.beamformer.lock(lock.beam, lock.timeout_s, (lock.azimuth_deg, lock.elevation_deg))

    def _repeat(self, block: Block) -> None:
        """Do what the daemon did before it took this recorded block."""
        if block.state is not None and not self.n_processed:
            self._try("beams", block, lambda: self.restore(parse_table(State, block.state or {})))
            return
        for document in block.commands:
            self._try("command", block, partial(self._repeat_command, dict(document)))

    def _repeat_command(self, document: dict[str, Any]) -> None:
        if document.pop(FLUSHED, False):
            self._flush()
        self.carry_out(parse(document, {**EDITS, **SWITCHES}))

    def _try(self, what: str, block: Block, change: Callable[[], None]) -> None:
        try:
            change()
        except InputError as error:
            message = f"skipped the recording's {what} at sample {block.index}: {error}"
            self._events.count("refused_commands", message)

    def _misfit(self, block: Block) -> tuple[str, str] | None:
        """Return the cause and the message if `block` is of no use."""
        samples, stated_hz = block.samples, block.sample_rate_hz
        if self._fits == (form := (samples.shape[1], samples.dtype, stated_hz)):
            return None
        try:
            self.beamformer.setup.array.check_channels(samples.shape[1], "the feed")
        except InputError as error:
            return "wrong_shape", str(error)
        kind = self.config.signal.kind
        if (samples.dtype.kind == "c") != (kind == "iq"):
            return "wrong_type", f'signal.kind = "{kind}", but the feed carries {samples.dtype}'
        if stated_hz and not math.isclose(stated_hz, self.sample_rate_hz or stated_hz, rel_tol=1e-4):
            return (
                "wrong_rate",
                f"the feed states {stated_hz:.10g} Hz, but the rate is {self.sample_rate_hz:.10g} Hz",
            )
        self._fits = form
        return None

    def _take(self, steps: Iterable[Step]) -> None:
        for block, join in steps:
            if block.commands or block.state:
                self._repeat(block)
            self._refresh_every = block.refresh_every or self.beamformer.refresh_every
            self.beamformer.refresh_every = self._refresh_every
            if join != "follows":
                self._flush()
            if join == "start":
                self._stream, self._clock = secrets.token_hex(6), None
            if block.carrier_hz and block.carrier_hz != self.carrier_hz:
                try:
                    self._retune(block.carrier_hz)
                except ConfigError as error:
                    message = f"cannot follow the feed to {block.carrier_hz:.10g} Hz: {error}"
                    self._events.lose("wrong_carrier", len(block.samples), message)
                    continue
            self.sample_rate_hz = self.sample_rate_hz or block.sample_rate_hz
            if block.time_ns is not None:
                self._clock = block.index, block.time_ns
            if self.keep_going is None or len(block.samples) <= _PIECE_SAMPLES:
                self._process(block)
            else:
                self._process_in_pieces(block, self.keep_going)

    def _process_in_pieces(self, block: Block, keep_going: Callable[[], bool]) -> None:
        """One message can hold minutes of sound, and commands and signals cannot wait so long."""
        hop = self.beamformer.setup.hop_samples
        step = hop * max(_PIECE_HOPS, _PIECE_SAMPLES // hop)
        for start in range(0, len(block.samples), step):
            if start and not keep_going():
                self._events.lose("shutdown", len(block.samples) - start, "stopping within a long block")
                return
            self._process(block.later(start, block.samples[start : start + step]))

    def _process(self, block: Block) -> None:
        if self._journal is not None:
            self._record(block, self._journal)
        for tap in self.input_taps:
            tap.write(replace(block, sample_rate_hz=self.sample_rate_hz), ())
        self.n_processed += len(block.samples)
        self._has_flushed = False
        for beams in self._beams_of(self._downconverter.process(block) if self._downconverter else block):
            self._write(beams)

    def _record(self, block: Block, journal: Journal) -> None:
        known = replace(
            block,
            sample_rate_hz=self.sample_rate_hz,
            carrier_hz=self.carrier_hz,
            stream=self._stream,
            refresh_every=self._refresh_every,
        )
        if journal.has_begun:
            journal.write(known)
        else:
            frozen = self.beamformer.frozen and not self.n_processed
            journal.begin(known, self.state().model_copy(update={"frozen": frozen}))

    def _retune(self, carrier_hz: float) -> None:
        if self.config.signal.kind == "audio":
            return
        if self.beamformer.config.signal.carrier_hz is not None:
            self._flush()
            self.beamformer.retune(carrier_hz)
            self._events.count(
                "retunes", f"following the feed from {self.carrier_hz:.10g} to {carrier_hz:.10g} Hz"
            )
        self.carrier_hz = carrier_hz

    def _beams_of(self, block: Block) -> list[Samples]:
        if not len(block.samples):
            return []
        if not self._run_is_open:
            self._run_is_open, self.next_index = True, block.index
        return [self.beamformer.process(block.samples, block.adapt)]

    def _flush(self) -> None:
        """End a run of consecutive samples, so that no frame spans a gap."""
        # One write, since a sink that waits lets commands in, and none may come in mid-flush.
        tails = []
        if self._downconverter is not None and self.n_processed:
            tails += self._beams_of(self._downconverter.flush())
        if self._run_is_open:
            self._run_is_open, self._has_flushed = False, True
            self._write(np.concatenate([*tails, self.beamformer.flush()]))

    def _write(self, beams: Samples) -> None:
        if not len(beams) or self.next_index is None:
            return
        rate_hz, carrier_hz, time_ns, step = self.sample_rate_hz, self.carrier_hz, None, 1
        if channel := self.config.downconvert:
            info, step = self.output_info, channel.decimation
            rate_hz, carrier_hz = info.sample_rate_hz, info.carrier_hz
        if self._clock is not None and self.sample_rate_hz:
            time_ns = self._clock[1] + round(
                (self.next_index * step - self._clock[0]) * 1e9 / self.sample_rate_hz
            )
        block = Block(self.next_index, beams, rate_hz, carrier_hz, time_ns, self._stream)
        # A sink that waits lets commands in, and those must already see the next index.
        self.next_index, names = block.end, self.beamformer.names
        for sink in self._sinks:
            sink.write(block, names)


def missing_keys(config: Config) -> list[str]:
    """Return the keys of [signal] that `config` needs and lacks, so that the feed must state them."""
    signal, array = config.signal, config.array
    timed = config.covariance.memory_s or config.downconvert or any(beam.refresh_s for beam in config.beam)
    in_wavelengths = array.spacing_wavelengths or array.radius_wavelengths or not array.is_located
    needs = {
        "sample_rate_hz": signal.kind == "audio" or timed,
        "carrier_hz": signal.kind == "iq" and (not in_wavelengths or any(b.range_m for b in config.beam)),
    }
    return [key for key, needed in needs.items() if needed and getattr(signal, key) is None]


def stand_in(config: Config) -> Config:
    """Return `config` if it is complete, or else a likeness that can be checked, compiled and shown."""
    missing = missing_keys(config)
    if not missing:
        return config
    if "sample_rate_hz" in missing:
        rate_hz = max(_STAND_IN_RATE_HZ, 64.0 * (config.signal.hop_samples or 0))
        config = with_stream(config, StreamInfo(sample_rate_hz=rate_hz), "")
    if "carrier_hz" in missing:
        config = with_any_carrier(config).model_copy(update={"downconvert": None})
    # Whether these can be met depends on the true rate and carrier.
    beams = [beam.model_copy(update={"constraint": [], "covariance_file": None}) for beam in config.beam]
    return config.model_copy(update={"beam": beams})
