"""The main thread: it takes signals, notices a thread that has died, and bounds the time to stop."""

import functools
import gc
import logging
import signal
import sys
import threading
import time
from dataclasses import dataclass
from types import FrameType

from rtbf.daemon.control.desk import Controls
from rtbf.daemon.hangups import hold_hangups
from rtbf.daemon.refusals import losses, refusals
from rtbf.daemon.service import Service

_LOG = logging.getLogger("rtbf")
_POLL_S = 0.05
_STOP_S = 1.5
_SWITCH_S = 2e-4
"""The loop lets go of the GIL many times a block, and waits this long each time if another thread is busy."""
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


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
        # A signal handler may take no lock, so it only sets this.
        self._stop_wanted = False
        self._hangups = hold_hangups()
        self._errors: list[BaseException] = []
        self._reloader = threading.Thread()

    def run(self) -> Outcome:
        """Run the service until it ends, a signal ends it or one of its threads dies."""
        for number in _STOP_SIGNALS:
            signal.signal(number, self._on_signal)
        threading.excepthook = self._on_death
        sys.setswitchinterval(_SWITCH_S)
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
        for number in (*_STOP_SIGNALS, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        self._summarise()
        return Outcome(service.error or next(iter(self._errors), None), closed=not worker.is_alive())

    def _on_signal(self, _number: int, _frame: FrameType | None) -> None:
        self._stop_wanted = True

    def _on_death(self, death: threading.ExceptHookArgs) -> None:
        self._errors.append(death.exc_value or death.exc_type())
        self._stop_wanted = True

    def _reload(self, controls: Controls) -> None:
        if self._hangups.pending and not self._reloader.is_alive():
            self._hangups.pending = False
            command = {"command": "reload"}
            self._reloader = threading.Thread(target=controls.request, args=(command,), daemon=True)
            self._reloader.start()

    def _summarise(self) -> None:
        if self._service.controls is None:
            return
        events = self._service.events
        n_processed, lost = self._service.n_processed, events.lost
        samples = {"in": n_processed + sum(lost.values()), "processed": n_processed, "lost": lost}
        details = {"event": "stopped", "samples": samples, "counters": events.counts}
        level = logging.WARNING if refusals(events.counts, lost) and not n_processed else logging.INFO
        what = f"{n_processed:,} samples processed, {losses(lost, events.counts)}"
        _LOG.log(level, "stopped: %s", what, extra=details)


@functools.cache
def _freeze_heap() -> None:
    """Once: or else the collector would walk all that numba and the imports left, in mid-stream."""
    gc.freeze()
