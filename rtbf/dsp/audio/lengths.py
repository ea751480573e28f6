"""How long the frames and the memory of an audio stream are."""

from rtbf import limits
from rtbf.array.model import Array
from rtbf.config.model import Config
from rtbf.errors import ConfigError

_FRAME_S = 0.064
_FRAME_CROSSINGS = 6
"""A delay is a phase in each bin only while it is a small part of the frame."""
_MEMORY_S = 4.0
_SNAPSHOTS, _SNAPSHOTS_A_SENSOR = 64, 4
_QUICK = sorted(
    n
    for n in (odd << shift for odd in (1, 3, 5) for shift in range(2, 17))
    if 16 <= n <= limits.MAX_AUDIO_FRAME_SAMPLES
)
"""Frames whose FFT is quick."""


def lengths(config: Config, array: Array) -> tuple[int, int, int]:
    """Return the frame, the hop and the default memory, in samples."""
    signal, rate_hz = config.signal, config.signal.sample_rate_hz
    if rate_hz is None:
        raise ConfigError("signal.sample_rate_hz: is required for audio unless the source states it")
    frame = signal.frame_samples or default_frame(array, rate_hz)
    hop = signal.hop_samples or frame // 4
    if hop > frame // 2:
        raise ConfigError(f"signal.hop_samples = {hop}: must be at most half of the frame ({frame} samples)")
    n_snapshots = max(_SNAPSHOTS, _SNAPSHOTS_A_SENSOR * array.n_sensors)
    return frame, hop, max(round(_MEMORY_S * rate_hz), n_snapshots * snapshot_samples(frame))


def default_frame(array: Array, rate_hz: float) -> int:
    """Return the longest quick frame within 64 ms, or a longer one if the array takes long to cross."""
    least = _FRAME_CROSSINGS * array.aperture_m / array.speed_m_s * rate_hz
    usual = max((n for n in _QUICK if n <= _FRAME_S * rate_hz), default=_QUICK[0])
    return max(usual, min((n for n in _QUICK if n >= least), default=_QUICK[-1]))


def snapshot_samples(frame_samples: int) -> int:
    """Return how many samples make one independent snapshot. Frames that overlap more add little."""
    return frame_samples // 2
