"""Writing FLAC, through libsndfile."""

import io
from contextlib import suppress
from pathlib import Path

import numpy as np

from rtbf.errors import InputError, RunError
from rtbf.types import Samples

_MAX_CHANNELS, _MAX_RATE_HZ = 8, 655_350


class FlacEncoder:
    """libsndfile gets the descriptor of the open file, since callbacks into Python would swallow signals."""

    def __init__(self, file: io.FileIO, n_channels: int, rate_hz: int, n_bits: int) -> None:
        import soundfile

        self._path, self._n_samples = Path(file.name), 0
        try:
            self._sound = soundfile.SoundFile(
                file.fileno(), "w", rate_hz, n_channels, f"PCM_{n_bits}", format="FLAC", closefd=False
            )
        except soundfile.LibsndfileError:
            raise self._failure() from None

    def write(self, integers: Samples) -> None:
        """Append int16 or int32 values, row after row."""
        import soundfile

        rows = integers.astype(np.dtype(integers.dtype.name), copy=False).reshape(-1, self._sound.channels)
        try:
            self._sound.write(rows)
        except (soundfile.LibsndfileError, AssertionError):  # soundfile asserts that all was written.
            with suppress(soundfile.LibsndfileError):
                self._sound.close()
            raise self._failure() from None
        self._n_samples += len(rows)

    def close(self) -> None:
        import soundfile

        if self._sound.closed:
            return
        # Only the length in the header, which is written last, shows whether the final frame was.
        with suppress(soundfile.LibsndfileError):
            self._sound.close()
            if not self._n_samples or soundfile.info(self._path).frames == self._n_samples:
                return
        raise self._failure()

    def _failure(self) -> RunError:
        return RunError(f"cannot write {self._path.name}: the FLAC encoder failed, as it does on a full disk")


def check_flac(path: Path, n_channels: int, rate_hz: int) -> None:
    if n_channels > _MAX_CHANNELS or rate_hz > _MAX_RATE_HZ:
        raise InputError(
            f"cannot write {path.name}: FLAC holds up to {_MAX_CHANNELS} channels at {_MAX_RATE_HZ} Hz, "
            f"not {n_channels} at {rate_hz}; write .wav"
        )
