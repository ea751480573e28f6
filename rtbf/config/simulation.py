"""The simulator's tables."""

from typing import Literal

from rtbf.config.base import Table


class SimulatorSourceConfig(Table):
    kind: Literal["simulator"]
