"""The processing loop: read a block, beamform it, and between blocks do what has been asked."""

import threading
import time
from typing import Any

from rtbf import __version__
from rtbf.daemon.control.commands import Commands
from rtbf.daemon.control.desk import Controls
from rtbf.daemon.gauges import FeedState, Levels, Timing
from rtbf.daemon.governor import Governor
from rtbf.daemon.outputs import Outputs, Recording
from rtbf.daemon.refusals import refusals
from rtbf.daemon.systemd import Notifier
from rtbf.daemon.telemetry import Telemetry
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.pipeline.pipeline import Pipeline
from rtbf.sources.zmq import ZmqSource
from rtbf.stream import Block, Source

_WAIT_S = 0.02
_TICK_S = 0.2
_STALL_S = 2.0
_FLUSH_S = 0.4


class Loop:
    """Everything here runs on one thread. Other threads reach it through `controls`."""

    def __init__(
        self,
        pipeline: Pipeline,
        source: Source,
        levels: Levels,
        outputs: Outputs,
        recording: Recording,
        events: Events,
        stop: threading.Event,
        commands: Commands,
    ) -> None:
        """`levels` and `outputs` are among the pipeline's sinks."""
        self.addresses: dict[str, Any] = {}
        self.telemetry: Telemetry | None = None
        self._pipeline, self._source, self._levels = pipeline, source, levels
        self._outputs, self._recording, self._events, self._stop = outputs, recording, events, stop
        self._socket = source if isinstance(source, ZmqSource) else None
        if self._socket is not None:
            message = "the input queue is full, so its oldest samples are dropped"
            self._socket.on_drop = lambda block: pipeline.reject(block, "overload", message)
            self._socket.on_reconnect = pipeline.reconnected
        self._governor = None if source.lossless else Governor(events)
        self._notifier = Notifier(events)
        self._started_at = self._tick_due = self._check_due = time.monotonic()
        self._timing = Timing(self._started_at)
        self._feed = FeedState(self._started_at, self._socket.stall_s if self._socket else _STALL_S, events)
        self._held_up_at: float | None = None
        self._flush_by: float | None = None
        self._told = ""
        self.controls = Controls(pipeline, events, self._measure, commands)
        pipeline.keep_going = self._keep_going

    def run(self) -> None:
        """Process until the source ends or `stop` is set, and then flush."""
        self._notifier.send("READY=1")
        try:
            while not self._stop.is_set():
                self._turn()
        except EOFError:
            self._feed.name = "ended"
        self._notifier.send("STOPPING=1")
        for block in self._socket.drain() if self._socket else ():
            if self._is_out_of_time():
                self._pipeline.reject(block, "shutdown", "stopping with samples still unprocessed")
            else:
                self._push(block)
        self._pipeline.finish()
        self.controls.renew()

    def keep_waiting(self) -> bool:
        """For a sink that holds the loop up: do the loop's chores, and say whether to go on waiting."""
        now = time.monotonic()
        if self._held_up_at is not None:
            self._timing.idle_s += now - self._held_up_at
            self._feed.name = "blocked"
        self._chores(now)
        self._held_up_at = time.monotonic()
        return not self._is_out_of_time()

    def _keep_going(self) -> bool:
        self._unblock(now := time.monotonic())
        self._chores(now)
        return not self._is_out_of_time()

    def _unblock(self, now: float) -> None:
        if self._held_up_at is not None:
            self._held_up_at = None
            self._feed.unblock(now)

    def _turn(self) -> None:
        block = self._source.read(0.0)
        now = time.monotonic()
        if block is None:
            block, began = self._source.read(_WAIT_S), now
            now = time.monotonic()
            self._timing.idle_s += now - began
        if block is not None:
            self._feed.hear(block, self._pipeline.sample_rate_hz, now)
            arrived_at, index = self._socket.arrived_at if self._socket else now, self._pipeline.next_index
            self._push(block)
            now = time.monotonic()
            if self._pipeline.next_index != index:
                self._timing.latencies_s.append(now - arrived_at)
        elif self._feed.stalls(now):
            self._pipeline.pause()
        self._unblock(now)
        if self._governor is not None:
            fill = self._socket.fill if self._socket else None
            self._pipeline.beamformer.refresh_every = self._governor.update(now, self._timing.load, fill)
        if now >= self._check_due:
            self._check_due = now + _TICK_S
            self._outputs.check()
            self._recording.check()
        self._chores(now)

    def _push(self, block: Block) -> None:
        try:
            self._pipeline.push(block)
        except ConfigError as error:
            if self._pipeline.is_settled:
                raise
            # The next sender may state what this one does not.
            self._pipeline.reject(block, "unknown_signal", str(error))

    def _chores(self, now: float) -> None:
        self.controls.serve(now)
        if now >= self._tick_due:
            self._tick_due = now + _TICK_S
            self._timing.update(now)
            self.controls.renew()
            self._notifier.feed_watchdog(now)
            if self._told != self._feed.shown:
                self._told = self._feed.shown
                self._notifier.send(f"STATUS=feed: {self._told}")
        if self.telemetry is not None:
            self.telemetry.publish(now)

    def _is_out_of_time(self) -> bool:
        if not self._stop.is_set():
            return False
        self._flush_by = self._flush_by or time.monotonic() + _FLUSH_S
        return time.monotonic() > self._flush_by

    def _measure(self) -> dict[str, Any]:
        pipeline, lost, levels_db = self._pipeline, self._events.lost, self._levels.levels_db()
        status = pipeline.beamformer.status()
        for beam in status["beams"]:
            beam["level_db"] = levels_db.get(beam["name"])
        n_processed, recording = pipeline.n_processed, self._recording.path
        signs: dict[str, float] = dict(refusals(status["counters"], lost))
        if reason := getattr(self._source, "refusal", None):
            signs[reason] = getattr(self._source, "refused_at", 0.0)
        self._feed.judge(n_processed, signs, time.monotonic())
        return {
            "version": __version__,
            "uptime_s": time.monotonic() - self._started_at,
            "feed": self._feed.shown,
            "refused": self._feed.refused,
            "kind": pipeline.config.signal.kind,
            "sample_rate_hz": pipeline.sample_rate_hz,
            "carrier_hz": pipeline.carrier_hz,
            "index": pipeline.next_index,
            "samples": {"in": n_processed + sum(lost.values()), "processed": n_processed, "lost": lost},
            "load": self._timing.load,
            "latency_s": self._timing.percentiles_s(),
            **status,
            "recording": recording and str(recording),
            "addresses": dict(self.addresses),
        }
