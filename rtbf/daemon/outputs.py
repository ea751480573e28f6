"""A daemon's sinks and its recorder, which may fail in the background while the feed is quiet."""

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rtbf.config.devices import RecordConfig
from rtbf.config.load import parse_table
from rtbf.config.model import Config
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.formats.names import is_stream
from rtbf.sources.open import expected_input
from rtbf.stream import Block, Sink

if TYPE_CHECKING:
    from rtbf.sinks.file import InputRecorder

_LOG = logging.getLogger("rtbf")


class Outputs:
    """A sink that writes to all of `sinks`. When the reader of a pipe goes, the daemon stops quietly."""

    def __init__(self, stop: threading.Event) -> None:
        self.sinks: list[Sink] = []
        self._stop = stop

    def write(self, block: Block, names: Sequence[str]) -> None:
        for sink in self.sinks:
            self._attempt(sink, partial(sink.write, block, names))

    def check(self) -> None:
        """Raise what the next write would."""
        for sink in self.sinks:
            if check := getattr(sink, "check", None):
                self._attempt(sink, check)

    def close(self) -> None:
        """Each sink is closed on a thread of its own, by whoever opened it."""

    def _attempt(self, sink: Sink, call: Callable[[], None]) -> None:
        try:
            call()
        except BrokenPipeError:
            _LOG.info("the reader of the output has gone", extra={"event": "reader_gone"})
            self.sinks = [other for other in self.sinks if other is not sink]
            self._stop.set()


class Recording:
    """The recorder that is running, if any. It is opened and closed off the loop, as a disk can be slow."""

    def __init__(self, config: Config, events: Events, *, lossless: bool) -> None:
        self._config, self._events, self._lossless = config, events, lossless
        self._recorder: InputRecorder | None = None

    @property
    def path(self) -> Path | None:
        """Where the input goes. None if nowhere, or while writing fails."""
        recorder = self._recorder
        return None if recorder is None or recorder.failed else recorder.path

    @property
    def is_open(self) -> bool:
        return self._recorder is not None

    def open(self, table: RecordConfig) -> Sink:
        from rtbf.sinks.file import InputRecorder

        info = replace(expected_input(self._config), n_channels=None)
        self._recorder = InputRecorder(table, info, self._events, lossless=self._lossless)
        return self._recorder

    def on_command(self, path: Path | None) -> RecordConfig:
        """Return [record] with `path`. Unless it says otherwise, a full disk does not stop the daemon."""
        keys = self._config.record.model_dump(exclude_unset=True) if self._config.record else {}
        if (path := path or keys.get("path")) is None:
            raise ConfigError("path: is required, because the configuration has no [record]")
        if is_stream(path):
            raise ConfigError(f"cannot record to {path} on command: it is a pipe or a device")
        return parse_table(RecordConfig, {"on_error": "continue"} | keys | {"path": path})

    def check(self) -> None:
        if (recorder := self._recorder) is not None:
            recorder.check()

    def close(self) -> None:
        recorder, self._recorder = self._recorder, None
        if recorder is not None:
            recorder.close()
