"""For readers that cannot follow a change in the number of beams, such as a pipe's or a flowgraph."""

from collections.abc import Sequence

import numpy as np

from rtbf.events import Events
from rtbf.types import Samples


class FixedColumns:
    """Keeps the beams `names`, or else those that come first, in their places. A removed one is zeros."""

    def __init__(self, names: Sequence[str] | None, where: str, events: Events) -> None:
        self._names = None if names is None else list(names)
        self._where, self._events = where, events

    def pick(self, samples: Samples, names: Sequence[str]) -> Samples:
        """Take (n, len(names)), and return a column for each of the fixed beams."""
        if self._names is None:
            self._names = list(names)
        if self._names == list(names):
            return samples
        out = np.zeros((len(samples), len(self._names)), samples.dtype)
        for i, name in enumerate(self._names):
            if name in names:
                out[:, i] = samples[:, names.index(name)]
            else:
                message = f"there is no beam {name!r}, so {self._where} carries zeros in its place"
                self._events.count("absent_beam_samples", message, len(samples))
        return out
