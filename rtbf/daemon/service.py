"""A daemon's life: open and compile everything, say that it is ready, run the loop, and close."""

import logging
import mmap
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from rtbf.config.daemon import ControlConfig
from rtbf.config.load import with_stream
from rtbf.config.model import Config
from rtbf.daemon.control.commands import Commands
from rtbf.daemon.control.desk import Controls
from rtbf.daemon.control.server import ControlSocket
from rtbf.daemon.gauges import Levels
from rtbf.daemon.loop import Loop
from rtbf.daemon.outputs import Outputs, Recording
from rtbf.daemon.preflight import check_outputs
from rtbf.daemon.state_file import read_state, state_path
from rtbf.daemon.telemetry import Telemetry
from rtbf.errors import ConfigError, InputError, RunError
from rtbf.events import Events
from rtbf.pipeline.pipeline import Pipeline, missing_keys
from rtbf.sinks.open import open_sink
from rtbf.sinks.zmq import ZmqSink
from rtbf.sources.open import open_source
from rtbf.stream import Sink, Source

_LOG = logging.getLogger("rtbf")
_SOCKET_ROOM_BYTES = 48 << 20


class Service:
    """`run` takes one thread for as long as the daemon lives. Any other may set `stop` or use `controls`."""

    def __init__(self, config: Config, name: str, load: Callable[[], Config] | None = None) -> None:
        """`name` is that of the default control socket. `load` reads the configuration anew."""
        self.stop = threading.Event()
        self.controls: Controls | None = None
        """None until the daemon is ready."""
        self.error: BaseException | None = None
        """What ended the loop. It is known before the closing, which may hang."""
        self.events = Events()
        self._config, self._name, self._load = config, name, load
        self._closers: list[Callable[[], None]] = []
        self._pipeline: Pipeline | None = None

    @property
    def n_processed(self) -> int:
        """Unlike the status, this is up to date even if the loop has died."""
        return self._pipeline.n_processed if self._pipeline else 0

    def run(self) -> None:
        try:
            self._serve()
        except BaseException as error:
            self.error = error
            raise
        finally:
            _call_at_once(self._closers)

    def _serve(self) -> None:
        loop, sockets = self._open()
        self.controls = loop.controls
        listing = "; ".join(f"{role} {_joined(where)}" for role, where in loop.addresses.items() if where)
        _LOG.info("ready: %s", listing, extra={"event": "ready", "addresses": loop.addresses})
        with closing(loop.controls):
            loop.run()
        if not self.stop.is_set():
            # The source has ended, so there is time for a reader to take all that is queued for it.
            for sink in sockets:
                self._closers[self._closers.index(sink.close)] = sink.drain

    def _open(self) -> tuple[Loop, list[ZmqSink]]:
        config, levels = self._config, Levels()
        check_outputs(config)
        # A subscriber that connected before the kernels are compiled would start with a stale backlog.
        table = config.source
        is_socket = table is not None and table.kind == "zmq"
        source = None if is_socket else self._open_source()
        lossless = source.lossless if source else getattr(table, "pattern", None) == "pushpull"
        outputs, saved = Outputs(self.stop), state_path(config, self._name)
        taps: list[Sink] = [levels, outputs]
        sinks, known = outputs.sinks, with_stream(config, source.info, "the source") if source else config
        self._pipeline = pipeline = self._make_pipeline(source, taps)
        if config.control and config.control.restore:
            _restore(pipeline, saved)
        recording = Recording(known, self.events, lossless=lossless)
        self._closers.append(recording.close)
        if config.record:
            pipeline.record(recording.open(config.record))
        _require_room()
        for output in config.sink:
            sinks.append(open_sink(output, pipeline.output_info, self.events, lossless=lossless))
            self._closers.append(sinks[-1].close)
        _LOG.info("loading the kernels; the first start compiles them", extra={"event": "starting"})
        pipeline.beamformer.compile_kernels()
        _require_room()
        source = source or self._open_source()

        commands = Commands(pipeline, recording, saved, self._load)
        loop = Loop(pipeline, source, levels, outputs, recording, self.events, self.stop, commands)
        for sink in sinks:
            if hasattr(sink, "keep_waiting"):
                sink.keep_waiting = loop.keep_waiting
        loop.addresses["source"] = _place(source, table)
        loop.addresses["sinks"] = list(map(_place, sinks, config.sink))
        self._open_doors(loop, pipeline, taps)
        return loop, [sink for sink in sinks if isinstance(sink, ZmqSink)]

    def _open_source(self) -> Source:
        source = open_source(self._config, self.events)
        self._closers.append(source.close)
        return source

    def _make_pipeline(self, source: Source | None, sinks: list[Sink]) -> Pipeline:
        config, table = self._config, self._config.source
        pipeline = Pipeline(config, sinks, self.events)
        if source is not None and source.info.n_channels:
            pipeline.beamformer.setup.array.check_channels(source.info.n_channels, "the source")
            pipeline.settle(source.info)
        elif table is not None and table.kind == "zmq" and table.format == "gnuradio" and not table.pass_tags:
            for key in missing_keys(config):
                rule = "is required, because GNU Radio's messages state it only with source.pass_tags = true"
                raise ConfigError(f"signal.{key}: {rule}")
        return pipeline

    def _open_doors(self, loop: Loop, pipeline: Pipeline, taps: list[Sink]) -> None:
        """Open the telemetry, the control socket and the monitor. `taps` are the pipeline's sinks."""
        config = self._config
        if config.telemetry:
            loop.telemetry = Telemetry(config.telemetry, pipeline, loop.controls, self.events)
            self._closers.append(loop.telemetry.close)
            loop.addresses["telemetry"] = loop.telemetry.address
        if control := self._open_control(loop.controls):
            self._closers.append(control.close)
            loop.addresses["control"] = control.address
        if config.monitor:
            from rtbf.daemon.monitor.server import Monitor
            from rtbf.daemon.monitor.sound import Sound

            sound = Sound() if config.signal.kind == "audio" and config.monitor.may_listen else None
            if sound is not None:
                pipeline.input_taps.append(sound.input)
                taps.append(sound.beams)
            monitor = Monitor(config.monitor, loop.controls, sound)
            self._closers.append(monitor.close)
            loop.addresses["monitor"] = monitor.url
        loop.controls.renew()
        if control is not None:
            control.start()

    def _open_control(self, controls: Controls) -> ControlSocket | None:
        table = self._config.control or ControlConfig()
        try:
            return ControlSocket(table, self._name, controls, self.events) if table.enabled else None
        except RunError as error:
            if table.given(*ControlConfig.model_fields.keys() - {"restore"}):
                raise
            # Nobody asked for it, so the beams matter more.
            message = f"rtbf ctl cannot reach this daemon: {error}; set control.bind"
            self.events.count("control_failures", message)
            return None


def _require_room() -> None:
    """Raise `OSError` under too low a limit on memory: ZeroMQ aborts if it cannot start its threads."""
    mmap.mmap(-1, _SOCKET_ROOM_BYTES, prot=mmap.PROT_READ).close()


def _restore(pipeline: Pipeline, path: Path) -> None:
    if not path.exists():
        _LOG.info("nothing to restore: rtbf ctl save has not written %s", path, extra={"event": "restored"})
        return
    try:
        pipeline.restore(read_state(path))
    except InputError as error:
        raise ConfigError(f"cannot restore {path}: {error}; remove it to start as configured") from None
    _LOG.info("restored the beams from %s", path, extra={"event": "restored"})


def _call_at_once(functions: list[Callable[[], None]]) -> None:
    """Call each on a thread of its own, so that one that hangs holds up no other. Raise the first error."""

    def call(function: Callable[[], None], future: Future[None]) -> None:
        try:
            with suppress(BrokenPipeError):
                function()
            future.set_result(None)
        except Exception as error:
            future.set_exception(error)

    futures = [Future[None]() for _ in functions]
    for function, future in zip(functions, futures, strict=True):
        try:
            threading.Thread(target=call, args=(function, future), name="rtbf-close", daemon=True).start()
        except RuntimeError:  # There is no memory for a thread, but the files still have to be closed.
            call(function, future)
    for error in [future.exception() for future in futures]:
        if error is not None:
            raise error


def _place(opened: object, table: Any) -> str:
    """Return the address, path or kind of a source or a sink."""
    return _joined(table.path) if table.kind == "file" else str(getattr(opened, "address", table.kind))


def _joined(places: object) -> str:
    return ", ".join(map(str, places)) if isinstance(places, list) else str(places)
