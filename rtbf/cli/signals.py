"""Signals that ask a command to stop, as an exception that says which it was."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP")
_AGAIN_S = 0.01


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


def signal_of(interrupt: KeyboardInterrupt) -> int:
    return interrupt.number if isinstance(interrupt, Interrupted) else signal.SIGINT


@contextmanager
def raising_interrupts() -> Iterator[None]:
    """A signal that is ignored, as under nohup, stays so."""

    def interrupt(number: int, _frame: FrameType | None) -> None:
        heard.append(number)
        raise Interrupted(number)

    def on_unraisable(event: Any) -> None:
        # Python discards what is raised in a finaliser or a callback from C, and the compiler has many.
        if isinstance(event.exc_value, Interrupted):
            threading.Timer(_AGAIN_S, _thread.interrupt_main, [event.exc_value.number]).start()
        else:
            usual_hook(event)

    heard: list[int] = []
    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    before = {n: signal.signal(n, interrupt) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    usual_hook, sys.unraisablehook = sys.unraisablehook, on_unraisable
    try:
        yield
    except Exception as error:
        # An import or a library that is interrupted may raise an error of its own in place of ours.
        if heard:
            raise Interrupted(heard[0]) from error
        raise
    finally:
        sys.unraisablehook = usual_hook
        for number, handler in before.items():
            if signal.getsignal(number) is interrupt:
                signal.signal(number, handler)
