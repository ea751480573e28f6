"""A simulated scene as a source."""

import time
import uuid

from rtbf.config.model import Config
from rtbf.events import Events
from rtbf.simulator.scene import Scene
from rtbf.stream import Block

_BLOCK_S = 0.01
_MAX_BLOCK_SAMPLES = 8192
_LATE_S = 1.0


class SimulatorSource:
    """Gives each block when its last sample is due, or at once if the scene is not `realtime`.

    The clock starts at the first read. Nothing is dropped: a slow reader only falls behind.
    """

    lossless = True

    def __init__(self, config: Config, events: Events) -> None:
        self.scene = Scene(config)
        self.info = self.scene.info
        self._events = events
        self._rate_hz = self.scene.medium.sample_rate_hz
        usual = min(1 << max(round(_BLOCK_S * self._rate_hz).bit_length() - 1, 0), _MAX_BLOCK_SAMPLES)
        self.block_samples = self.scene.settings.block_samples or usual
        self._stream = uuid.uuid4().hex
        self._index = 0
        self._started: tuple[float, int] | None = None
        # Rendering a sample also compiles the scene's kernel before anyone is waiting for it.
        self.block_bytes = self.block_samples * self.scene.samples(0, 1).nbytes

    def read(self, timeout_s: float) -> Block | None:
        index, n_samples = self._index, self.block_samples
        if self.info.n_samples is not None:
            n_samples = min(n_samples, self.info.n_samples - index)
        if n_samples == 0:
            raise EOFError
        # Rendered ahead of its time, so that the simulator's own work does not show as latency.
        samples, time_ns = self.scene.samples(index, n_samples), None
        if self.scene.settings.realtime:
            started_s, started_ns = self._started = self._started or (time.monotonic(), time.time_ns())
            time_ns = started_ns + round(index / self._rate_hz * 1e9)
            wait_s = started_s + (index + n_samples) / self._rate_hz - time.monotonic()
            time.sleep(max(0.0, min(wait_s, timeout_s)))
            if wait_s > timeout_s:
                return None
            if wait_s < -_LATE_S:
                self._events.count("late_blocks", f"the simulator is {-wait_s:.1f} s behind real time")
        self._index += n_samples
        return Block(index, samples, self._rate_hz, self.info.carrier_hz, time_ns, self._stream)

    def close(self) -> None:
        """There is nothing to let go of."""
