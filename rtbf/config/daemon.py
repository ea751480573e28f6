"""The tables that operate a daemon."""

from rtbf.config.base import Table


class ControlConfig(Table):
    """[control]: the socket that `rtbf ctl` talks to."""


class MonitorConfig(Table):
    """[monitor]: the web page, /metrics and /healthz."""
