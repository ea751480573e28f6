"""The ZeroMQ source and sink tables."""

from typing import Literal

from rtbf.config.base import Table


class ZmqSourceConfig(Table):
    kind: Literal["zmq"]


class ZmqSinkConfig(Table):
    kind: Literal["zmq"]
