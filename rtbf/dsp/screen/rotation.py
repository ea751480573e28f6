"""Notices when the driver of the ReSpeaker 6-Mic array has rotated its channels, as it may at any start."""

import numpy as np

from rtbf.config.model import Config
from rtbf.events import Events
from rtbf.types import BoolArray, Samples

_PRESET, _N_CHANNELS, _N_MICROPHONES = "respeaker-hat-6", 8, 6
_LOOK_S, _REST_S = 0.5, 10.0
_ALIKE_BINS = slice(50, 300)
"""100 to 600 Hz, where all six microphones receive much the same."""


class Rotation:
    """Finds the two playback channels, which lie side by side and follow the microphones."""

    def __init__(self, config: Config, events: Events) -> None:
        self._events = events
        self._channels = set(config.array.channels or range(_N_MICROPHONES))
        rate_hz = config.signal.sample_rate_hz or 1.0
        self._look = np.zeros((max(64, round(_LOOK_S * rate_hz)), _N_CHANNELS), np.float32)
        self._n_rest = round(_REST_S * rate_hz)
        self._n = 0
        """Samples into this look and the rest after it."""
        self._told: int | None = None

    @staticmethod
    def may_befall(config: Config) -> bool:
        return (config.array.preset or "").lower() == _PRESET

    def hear(self, block: Samples) -> None:
        """Take all the input's channels, (n_samples, n_channels)."""
        while len(block) and block.shape[1] == _N_CHANNELS:
            is_looking = self._n < len(self._look)
            end = len(self._look) + (0 if is_looking else self._n_rest)
            part, block = block[: end - self._n], block[end - self._n :]
            if is_looking:
                self._look[self._n : self._n + len(part)] = part.clip(-1e30, 1e30)
            self._n = (self._n + len(part)) % (len(self._look) + self._n_rest)
            if is_looking and self._n == end:
                self._judge()

    def _judge(self) -> None:
        odd = np.flatnonzero(_unlike_the_rest(self._look))
        if len(odd) != 2 or odd[1] - odd[0] not in (1, _N_CHANNELS - 1):
            return
        first = int(odd[1] + 1) % _N_CHANNELS if odd[1] - odd[0] == 1 else 1
        if self._channels & set(odd) and first != self._told:
            self._told = first
            fitting = ",".join(str((first + i) % _N_CHANNELS) for i in range(_N_MICROPHONES))
            self._events.count(
                "rotated_channels",
                f"channels {odd[0]} and {odd[1]} look like the playback pair of {_PRESET}, so its driver has "
                f"rotated them; --channels {fitting} would fit, until the card is opened again",
            )


def _unlike_the_rest(samples: Samples) -> BoolArray:
    """Return which channels differ from most in level or in what they carry."""
    if not np.isfinite(samples).all():
        return np.zeros(_N_CHANNELS, bool)
    low = np.fft.rfft(samples * np.hanning(len(samples))[:, None], axis=0)[_ALIKE_BINS]
    covariance = (low.T @ low.conj()).real
    power = np.diag(covariance) + 1e-100
    likeness = np.median(covariance / np.sqrt(np.outer(power, power)), axis=1)
    usual = np.median(likeness)
    return np.asarray(
        (np.abs(np.log10(power / np.median(power))) > 1) | (usual > 0.3) & (likeness < usual / 2)
    )
