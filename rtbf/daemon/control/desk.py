"""What other threads may ask of the processing loop. They wait for it; it never waits for them."""

import contextlib
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeAlias, TypeVar

import numpy as np

from rtbf.daemon.control.commands import GRAMMAR, Commands, Reply, refusal
from rtbf.dsp.setup import Setup
from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.memory import lack_of_memory
from rtbf.pipeline.commands import VERSION, parse
from rtbf.pipeline.pipeline import Pipeline
from rtbf.types import ComplexArray, RealArray

View: TypeAlias = tuple[Setup, ComplexArray, RealArray | None]
_Result = TypeVar("_Result")

_LOG = logging.getLogger("rtbf")
_PATIENCE_S = 3.0
_STATUS_PATIENCE_S = 0.5
_VIEW_LIFE_S = 0.1


class Controls:
    """The daemon as the control socket and the monitor see it. Safe across threads."""

    def __init__(
        self,
        pipeline: Pipeline,
        events: Events,
        measure: Callable[[], dict[str, Any]],
        commands: Commands,
    ) -> None:
        """`measure` makes a status and is called by the loop only."""
        self._pipeline, self._events, self._measure, self._commands = pipeline, events, measure, commands
        # Each caller waits for its job, and holds one of the locks meanwhile, so the queue is bounded.
        self._jobs: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._request_lock, self._view_lock = threading.Lock(), threading.Lock()
        self._view: tuple[float, RealArray, View] | None = None
        self._turned_at = time.monotonic()
        self._closed = False
        self._snapshot = measure()

    def status(self) -> dict[str, Any]:
        """Return at once the latest snapshot, which the loop renews five times a second. Do not change it.

        version         rtbf's
        uptime_s
        loop_age_s      since the loop last turned, as of this call; it turns while it waits, too
        feed            "waiting" for the first block, "flowing", "stalled", "ended", "blocked" by a sink
                        whose reader is absent or slow, or "refused" while all that comes is of no use
        refused         why, while it is: counters, causes of loss, and the source's own words
        kind            "iq" or "audio"
        sample_rate_hz  of the input; None if not known, like carrier_hz
        carrier_hz
        index           of the next output sample; None before any input
        samples         {"in", "processed", "lost": {cause: n}}, in input samples
        load            the share of the time that the loop is busy, 0 to 1
        latency_s       {"p50", "p99"} from a block's arrival to its output; None before any
        frozen
        refresh_every   above 1 while load is being shed
        beams           as in `Beamformer.status`, each with "level_db", its mean power; None while silent
        sources, channels, echo
                        as in `Beamformer.status`
        recording       the path that the input goes to, or None
        counters        {name: n} for each that has moved
        faults          the names among them that are not routine
        addresses       {"source", "sinks", "control", "telemetry", "monitor"}, where there is one
        """
        return self._snapshot | {"loop_age_s": time.monotonic() - self._turned_at}

    def request(self, command: dict[str, Any]) -> dict[str, Any]:
        """Carry out a command of the control socket, such as {"command": "steer", "azimuth_deg": 9}.

        Returns {"ok": True, "index": the first output sample that it affects, ...} or
        {"ok": False, "error": why}, in which case nothing has changed.
        """
        try:
            with self._request_lock:
                return {"v": VERSION, "ok": True} | self._carry_out(command)
        except (InputError, RunError, TimeoutError) as error:
            self._events.count("refused_commands", f"refused a command: {error}")
            return refusal(str(error))
        except MemoryError as error:
            self._events.count("refused_commands", f"refused a command: {lack_of_memory(error)}")
            return refusal(str(lack_of_memory(error)))
        except Exception as error:
            # This thread changes nothing itself, so the beams are sound and may carry on.
            _LOG.exception("failed on a command")
            self._events.count("refused_commands")
            return refusal(f"the daemon failed on this command: {error!r}")

    def view(self, azimuth_deg: RealArray) -> View:
        """Return the setup, the weights and the spatial spectrum as they were between two frames.

        There is no spectrum without a geometry. Callers share one view for 0.1 s, however many they are.
        Raises `TimeoutError` if the loop is stuck.
        """

        def take() -> View:
            beamformer = self._pipeline.beamformer
            spectrum = beamformer.spectrum(azimuth_deg) if beamformer.config.array.is_located else None
            return beamformer.setup, beamformer.weights, spectrum

        with self._view_lock:
            last = self._view
            if last is None or time.monotonic() > last[0] or not np.array_equal(last[1], azimuth_deg):
                view = self._in_loop(take, _PATIENCE_S)
                self._view = last = time.monotonic() + _VIEW_LIFE_S, np.array(azimuth_deg), view
            return last[2]

    def serve(self, now: float) -> None:
        """For the loop, between frames: do what has been asked."""
        self._turned_at = now
        for _ in range(len(self._jobs)):
            try:
                job, future = self._jobs.popleft()
            except IndexError:
                return
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except (InputError, RunError, MemoryError) as error:
                    future.set_exception(error)
                except BaseException:
                    future.set_exception(RunError("the daemon failed on this command, and is stopping"))
                    raise

    def close(self) -> None:
        """For the loop, as it ends: send away those who wait, and those who come later."""
        self._closed = True
        with contextlib.suppress(IndexError):
            while True:
                _, future = self._jobs.popleft()
                if future.set_running_or_notify_cancel():
                    future.set_exception(TimeoutError("the daemon is stopping"))

    def renew(self) -> dict[str, Any]:
        """For the loop: take a new snapshot, and return the status."""
        self._snapshot = self._measure()
        return self.status()

    def _carry_out(self, document: dict[str, Any]) -> dict[str, Any]:
        command = parse(document, GRAMMAR)
        if command.command == "status":
            try:
                return {"status": self._in_loop(self.renew, _STATUS_PATIENCE_S)}
            except TimeoutError:
                return {"status": self.status()}
        reply = self._commands.carry_out(command, self._between_frames)
        self._view = None
        if command.command != "weights":
            what = f"{command.command} {command.arguments}" if command.arguments else command.command
            _LOG.info("%s at sample %d", what, reply["index"], extra={"event": "command"})
        return reply

    def _between_frames(self, action: Callable[[], Reply | None]) -> Reply:
        def job() -> Reply:
            result = action() or {}
            self.renew()
            return {"index": self._pipeline.next_index or 0} | result

        return self._in_loop(job, _PATIENCE_S)

    def _in_loop(self, job: Callable[[], _Result], patience_s: float) -> _Result:
        future: Future[_Result] = Future()
        self._jobs.append(entry := (job, future))
        if self._closed:
            self.close()
        try:
            return future.result(patience_s)
        except TimeoutError:
            if future.cancel():
                with contextlib.suppress(ValueError):
                    self._jobs.remove(entry)
                raise TimeoutError(f"the processing loop has not turned for {patience_s:g} s") from None
            return future.result()
