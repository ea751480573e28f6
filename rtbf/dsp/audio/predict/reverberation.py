"""Weighted prediction error (Nakatani, Yoshioka and others, 2010), on line.

What past frames of all microphones predict of the present one is the room's late reverberation.
"""

import math

from rtbf.dsp.audio.predict.guard import Guard
from rtbf.dsp.audio.predict.predictor import Predictor, Tuning
from rtbf.dsp.setup import Setup
from rtbf.kernels.tiles import Tiled, count_tiles

_TAPS, _FEWEST_LAGS, _MOST_LAGS = 48, 2, 16
_SPARED_S = 0.048
"""The direct sound and the reflections of this long are kept; they are what makes speech clear."""
_STRIDE_S = 0.016
_HIGHEST_HZ = 8000.0
"""Above this, air and walls leave little reverberation."""
_MEMORY_S = 32.0
_PRIOR, _FLOOR = 0.005, 1e-2


class Dereverberator:
    def __init__(self, setup: Setup) -> None:
        frame, hop, rate_hz = setup.frame_samples, setup.hop_samples, setup.sample_rate_hz or 1.0
        n_sensors, hop_s = setup.array.n_sensors, hop / rate_hz
        # The bin at exactly the highest frequency is not worth a tile.
        self._n_tiles = count_tiles(min(setup.n_bins - 1, math.ceil(_HIGHEST_HZ * frame / rate_hz)))
        # A frame that overlaps this one by more than a quarter would predict the direct sound too.
        first, stride = (
            max(round(_SPARED_S / hop_s), round(0.75 * frame / hop)),
            max(1, round(_STRIDE_S / hop_s)),
        )
        lags = [first + stride * k for k in range(min(max(_TAPS // n_sensors, _FEWEST_LAGS), _MOST_LAGS))]
        tuning = Tuning(math.exp(-hop_s / _MEMORY_S), _PRIOR, _FLOOR)
        self._predictor = Predictor(self._n_tiles, n_sensors, n_sensors, lags, tuning)
        self._guard = Guard(self._n_tiles, hop_s, spare_held=True)

    def clean(self, snapshots: Tiled, learn: bool) -> None:
        low = snapshots[: self._n_tiles]
        self._predictor.step(low, low, learn)
        self._guard.subtract(low, self._predictor.predicted)

    def restart(self) -> None:
        self._predictor.restart()

    def forget(self) -> None:
        self._predictor.forget()
