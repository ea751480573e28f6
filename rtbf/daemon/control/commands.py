"""What each command of the control socket does. All that may be slow is done on the caller's thread."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from rtbf.config.model import Config
from rtbf.daemon.outputs import Recording
from rtbf.daemon.state_file import write_state
from rtbf.dsp.beamformer import Beamformer
from rtbf.dsp.setup import make_setup
from rtbf.errors import ConfigError
from rtbf.pipeline.commands import (
    EDITS,
    LIVE_TABLES,
    SWITCHES,
    VERSION,
    Command,
    Grammar,
    edited,
    find_beam,
    live_tables,
)
from rtbf.pipeline.pipeline import Pipeline

_LOG = logging.getLogger("rtbf")
Reply: TypeAlias = dict[str, Any]
InLoop: TypeAlias = Callable[[Callable[[], Reply | None]], Reply]
"""Has the loop do something quick between frames, and returns its result with the "index" of that moment."""

GRAMMAR: Grammar = {
    "status": (),
    "weights": ("beam",),
    **EDITS,
    **SWITCHES,
    "reload": (),
    "save": (),
    "record": ("path",),
    "stop_recording": (),
}


def refusal(error: str) -> Reply:
    return {"v": VERSION, "ok": False, "error": error}


class Commands:
    """One thread at a time may use it, and not the loop's."""

    def __init__(
        self, pipeline: Pipeline, recording: Recording, state_path: Path, load: Callable[[], Config] | None
    ) -> None:
        """`load` reads the configuration anew."""
        self._pipeline, self._recording, self._state_path, self._load = pipeline, recording, state_path, load

    def carry_out(self, command: Command, in_loop: InLoop) -> Reply:
        match command.command:
            case "weights":
                return self._weights(command.beam, in_loop)
            case "save":
                return self._save(in_loop)
            case "record":
                return self._record(command.path, in_loop)
            case "stop_recording":
                return self._stop_recording(in_loop)
            case "reload":
                command = command.model_copy(update={"settings": live_tables(self._reloaded())})
        if command.command in EDITS:
            self._rehearse(edited(self._pipeline.config, command))
        return in_loop(lambda: self._pipeline.carry_out(command))

    def _rehearse(self, config: Config) -> None:
        before, known = self._pipeline.config, self._pipeline.completed(config)
        # A file that is slow to read, or wrong, shows here and not in the loop.
        make_setup(known)
        # A general solver takes seconds to import and to refuse constraints, which the loop cannot spare.
        kept = before.beam if config.array == before.array else []
        if slow := [beam for beam in known.beam if beam.backend != "native" and beam not in kept]:
            Beamformer(known.model_copy(update={"beam": slow}))

    def _weights(self, beam: str | None, in_loop: InLoop) -> Reply:
        def take() -> Reply:
            beamformer = self._pipeline.beamformer
            return {"beams": beamformer.names, "weights": beamformer.weights}

        first = None if beam is None else find_beam(self._pipeline.config, beam)
        reply, chosen = in_loop(take), slice(first, None if first is None else first + 1)
        weights = reply["weights"][chosen]
        pairs = np.stack([weights.real, weights.imag], -1).tolist()
        return reply | {"beams": reply["beams"][chosen], "weights": pairs}

    def _save(self, in_loop: InLoop) -> Reply:
        pipeline = self._pipeline
        reply = in_loop(lambda: {"state": pipeline.state(), "beams": pipeline.beamformer.status()["beams"]})
        write_state(self._state_path, reply.pop("state"))
        for beam in reply.pop("beams"):
            if beam["locked_s"] and beam["azimuth_deg"] is None:
                _LOG.warning('the lock of beam "%s" is not saved: it has no direction', beam["name"])
        return reply | {"path": str(self._state_path)}

    def _record(self, path: Path | None, in_loop: InLoop) -> Reply:
        if self._recording.path is not None:
            raise ConfigError(f"already recording to {self._recording.path}; stop that first")
        table = self._recording.on_command(path)
        if self._recording.is_open:
            self._stop_recording(in_loop)
        recorder = self._recording.open(table)
        try:
            return in_loop(lambda: self._pipeline.record(recorder))
        except TimeoutError:
            self._recording.close()
            raise

    def _stop_recording(self, in_loop: InLoop) -> Reply:
        if not self._recording.is_open:
            raise ConfigError("nothing is being recorded")
        reply = in_loop(lambda: self._pipeline.record(None))
        self._recording.close()
        return reply

    def _reloaded(self) -> Config:
        if self._load is None:
            raise ConfigError("this daemon has no configuration file to reload")
        loaded = self._load()
        before, after = self._pipeline.config.model_dump(), loaded.model_dump()
        for name in before:
            if name not in LIVE_TABLES and before[name] != after[name]:
                raise ConfigError(f"[{name}] cannot change without a restart")
        return loaded
