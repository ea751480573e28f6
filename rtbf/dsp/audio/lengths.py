"""How long the frames and the memory of an audio stream are."""

from rtbf import limits
from rtbf.config.model import Config
from rtbf.errors import ConfigError

_FRAME_S = 0.064
_MEMORY_S = 4.0


def lengths(config: Config) -> tuple[int, int, int]:
    """Return the frame, the hop and the default memory, in samples."""
    signal = config.signal
    if signal.sample_rate_hz is None:
        raise ConfigError("signal.sample_rate_hz: is required for audio unless the source states it")
    frame = signal.frame_samples or _quick_length(_FRAME_S * signal.sample_rate_hz)
    hop = signal.hop_samples or frame // 4
    if hop > frame // 2:
        raise ConfigError(f"signal.hop_samples = {hop}: must be at most half of the frame ({frame} samples)")
    return frame, hop, max(1, round(_MEMORY_S * signal.sample_rate_hz))


def _quick_length(most: float) -> int:
    """Return the longest frame within `most` samples whose FFT is quick."""
    lengths = (odd << shift for odd in (1, 3, 5) for shift in range(2, 17))
    return max((n for n in lengths if 16 <= n <= min(most, limits.MAX_AUDIO_FRAME_SAMPLES)), default=16)
