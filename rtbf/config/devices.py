"""The tables for files and hardware."""

from typing import Literal

from rtbf.config.base import Table


class FileSourceConfig(Table):
    kind: Literal["file"]


class SoundcardSourceConfig(Table):
    kind: Literal["soundcard"]


class KrakenSourceConfig(Table):
    kind: Literal["kraken"]


class FileSinkConfig(Table):
    kind: Literal["file"]


class SoundcardSinkConfig(Table):
    kind: Literal["soundcard"]


class RecordConfig(Table):
    """[record]: keep the daemon's input."""
