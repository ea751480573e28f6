"""The main thread: it takes signals, notices a thread that has died, and bounds the time to stop."""

import functools
import gc
import logging
import signal
import threading
import time
from dataclasses import dataclass
from types import FrameType

from rtbf.daemon.control.desk import Controls
from rtbf.daemon.service import Service

_LOG = logging.getLogger("rtbf")
_POLL_S = 0.05
_STOP_S = 1.5
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@dataclass(frozen=True)
class Outcome:
    error: BaseException | None
    """What ended the first thread that died."""
    closed: bool
    """False if the service's thread is still at work, so that the process must end without waiting for it."""


class Supervisor:
    """Takes over the process's signals and `threading.excepthook` for good."""

    def __init__(self, service: Service) -> None:
        self._service = service
        # A signal handler may take no lock, so it only sets these.
        self._stop_wanted = self._reload_wanted = False
        self._errors: list[BaseException] = []
        self._reloader = threading.Thread()

    def run(self) -> Outcome:
        """Run the service until it ends, a signal ends it or one of its threads dies."""
        for number in _SIGNALS:
            signal.signal(number, self._on_signal)
        threading.excepthook = self._on_death
        service, worker = (
            self._service,
            threading.Thread(target=self._service.run, name="rtbf-loop", daemon=True),
        )
        worker.start()
        while worker.is_alive() and not self._stop_wanted and service.error is None:
            worker.join(_POLL_S)
            if service.controls is not None:
                _freeze_heap()
                self._reload(service.controls)
        deadline = time.monotonic() + _STOP_S
        service.stop.set()
        # Before it is ready there is nothing to flush, and a compiler cannot be interrupted.
        if service.controls is not None or service.error is not None:
            worker.join(deadline - time.monotonic())
            if worker.is_alive():
                message = "an output or the loop is stuck, so the last samples may be missing"
                service.events.count("forced_stops", message)
        # Python drops its handlers as it exits, and a second signal would then replace the exit code.
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        self._summarise()
        return Outcome(service.error or next(iter(self._errors), None), closed=not worker.is_alive())

    def _on_signal(self, number: int, _frame: FrameType | None) -> None:
        if number == signal.SIGHUP:
            self._reload_wanted = True
        else:
            self._stop_wanted = True

    def _on_death(self, death: threading.ExceptHookArgs) -> None:
        self._errors.append(death.exc_value or death.exc_type())
        self._stop_wanted = True

    def _reload(self, controls: Controls) -> None:
        if self._reload_wanted and not self._reloader.is_alive():
            self._reload_wanted = False
            command = {"command": "reload"}
            self._reloader = threading.Thread(target=controls.request, args=(command,), daemon=True)
            self._reloader.start()

    def _summarise(self) -> None:
        if self._service.controls is None:
            return
        events = self._service.events
        n_processed, lost = self._service.controls.status()["samples"]["processed"], events.lost
        causes = "".join(f", {n:,} lost ({cause})" for cause, n in lost.items()) or ", none lost"
        samples = {"in": n_processed + sum(lost.values()), "processed": n_processed, "lost": lost}
        details = {"event": "stopped", "samples": samples, "counters": events.counts}
        _LOG.info("stopped: %s samples processed%s", f"{n_processed:,}", causes, extra=details)


@functools.cache
def _freeze_heap() -> None:
    """Once: or else the collector would walk all that numba and the imports left, in mid-stream."""
    gc.freeze()
