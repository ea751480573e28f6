"""How long the frames and the memory of an IQ stream are."""

from rtbf.config.model import Config

_FRAME_SAMPLES = 1024
_MEMORY_FRAMES = 8
_MEMORY_SAMPLES = 8192


def lengths(config: Config) -> tuple[int, int, int]:
    """Return the frame, the output's lag and the default memory, in samples."""
    frame = config.signal.frame_samples or _FRAME_SAMPLES
    return frame, 0, max(_MEMORY_FRAMES * frame, _MEMORY_SAMPLES)
