"""The buffer between a sound card's callback and the rest of the program."""

import numpy as np

from rtbf.types import Samples


class Ring:
    """A queue of samples that needs no lock between one thread that puts and one that takes.

    Each counter is advanced by one side only, and only after that side's copy is done.
    """

    def __init__(self, n_samples: int, n_channels: int) -> None:
        # Touched now, so that the callback takes no page faults.
        self._samples = np.full((n_samples, n_channels), 0, np.float32)
        self.n_put = 0
        self.n_taken = 0

    @property
    def fill(self) -> int:
        return self.n_put - self.n_taken

    @property
    def room(self) -> int:
        return len(self._samples) - self.fill

    def put(self, samples: Samples) -> None:
        """Copy in `samples`, of which there must be no more than `room`."""
        start, n_first = self._span(self.n_put, len(samples))
        self._samples[start : start + n_first] = samples[:n_first]
        self._samples[: len(samples) - n_first] = samples[n_first:]
        self.n_put += len(samples)

    def take(self, out: Samples) -> None:
        """Overwrite `out`, which must be no longer than `fill`."""
        start, n_first = self._span(self.n_taken, len(out))
        out[:n_first] = self._samples[start : start + n_first]
        out[n_first:] = self._samples[: len(out) - n_first]
        self.n_taken += len(out)

    def _span(self, counter: int, n_samples: int) -> tuple[int, int]:
        start = counter % len(self._samples)
        return start, min(n_samples, len(self._samples) - start)
