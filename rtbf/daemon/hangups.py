"""SIGHUP asks for a reload, and would kill a daemon that is still starting. This imports nothing slow."""

import signal
from types import FrameType


class Hangups:
    """A signal handler may take no lock, so it only sets `pending`."""

    pending = False

    def __call__(self, _number: int, _frame: FrameType | None) -> None:
        self.pending = True


def hold_hangups() -> Hangups:
    """From now on only take note of SIGHUP, where the system has it. Every call returns the same notes."""
    if not hasattr(signal, "SIGHUP"):
        return Hangups()
    if not isinstance(handler := signal.getsignal(signal.SIGHUP), Hangups):
        signal.signal(signal.SIGHUP, handler := Hangups())
    return handler
