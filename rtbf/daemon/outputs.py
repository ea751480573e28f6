"""A daemon's sinks and its recorder, which may fail in the background while the feed is quiet."""

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from rtbf.config.devices import RecordConfig
from rtbf.config.load import parse_table
from rtbf.config.model import Config
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.sources.open import expected_input
from rtbf.stream import Block, Sink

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
        self._running: tuple[Sink, Path] | None = None

    @property
    def path(self) -> Path | None:
        """Where the input goes. None if nowhere, or if the recorder has given up."""
        if (running := self._running) is None or getattr(running[0], "failed", False):
            return None
        return Path(getattr(running[0], "path", None) or running[1])

    @property
    def is_open(self) -> bool:
        return self._running is not None

    def open(self, path: Path | None = None) -> Sink:
        """Return a recorder to `path`, or to that of [record], whose other keys hold for both."""
        from rtbf.sinks.file import InputRecorder

        table = self._config.record
        if path is not None:
            keys = table.model_dump(exclude_unset=True) if table else {}
            table = parse_table(RecordConfig, keys | {"path": path})
        if table is None:
            raise ConfigError("path: is required, because the configuration has no [record]")
        info = replace(expected_input(self._config), n_channels=None)
        self._running = InputRecorder(table, info, self._events, lossless=self._lossless), table.path
        return self._running[0]

    def check(self) -> None:
        if (running := self._running) and (check := getattr(running[0], "check", None)):
            check()

    def close(self) -> None:
        running, self._running = self._running, None
        if running is not None:
            running[0].close()
