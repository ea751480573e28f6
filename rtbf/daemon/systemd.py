"""Telling systemd how the daemon is doing, as sd_notify(3) describes. Without systemd, nothing is sent."""

import os
import socket

from rtbf.events import Events


class Notifier:
    def __init__(self, events: Events) -> None:
        self._events = events
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        period_us = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._interval_s = int(period_us) / 4e6 if period_us.isdecimal() and is_ours else None
        self._due = 0.0

    def send(self, *fields: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto("\n".join(fields).encode(), socket.MSG_DONTWAIT, self._address)
        except OSError as error:
            self._events.count("notify_failures", f"cannot notify systemd: {error.strerror}")

    def feed_watchdog(self, now: float) -> None:
        """For the processing loop alone, so that systemd restarts a daemon whose loop is stuck."""
        if self._interval_s is not None and now >= self._due:
            self._due = now + self._interval_s
            self.send("WATCHDOG=1")
