"""How long the frames and the memory of an IQ stream are."""

from rtbf.config.model import Config
from rtbf.errors import ConfigError

_FRAME_SAMPLES = 1024
_MEMORY_FRAMES = 8
_MEMORY_SAMPLES = 8192
_FRAME_SNAPSHOTS = 256
"""Of each subband."""
_LEAST_SNAPSHOTS, _SNAPSHOTS_A_SENSOR = 1024, 64
_FILTER_HOPS = 16


def bank_lengths(subbands: int) -> tuple[int, int]:
    """Return the filter bank's hop and the length of its filters, in samples."""
    return subbands // 2, _FILTER_HOPS * (subbands // 2)


def lengths(config: Config, n_sensors: int) -> tuple[int, int, int]:
    """Return the frame, the output's lag and the default memory, in samples."""
    subbands, frame, lag = config.signal.subbands, config.signal.frame_samples, 0
    if subbands > 1:
        hop, length = bank_lengths(subbands)
        frame, lag = frame or 2 * hop * max(_FRAME_SNAPSHOTS, _FRAME_SAMPLES // (2 * hop)), length - hop
        if frame % (2 * hop):
            raise ConfigError(
                f"signal.frame_samples = {frame}: must be a multiple of {2 * hop} for {subbands} subbands"
            )
    frame = frame or _FRAME_SAMPLES
    least = subbands * max(_SNAPSHOTS_A_SENSOR * n_sensors, _LEAST_SNAPSHOTS)
    return frame, lag, max(_MEMORY_FRAMES * frame, _MEMORY_SAMPLES, least)
