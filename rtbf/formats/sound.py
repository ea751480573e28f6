"""FLAC, and every other sound file that libsndfile decodes."""

from functools import partial
from pathlib import Path

import numpy as np

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.recording import Chunks, Hints, Recording, Run, report_damage

MAGICS = (b"fLaC", b"OggS", b"FORM", b"caff", b".snd", b"NIST_1A")
SUFFIXES = (
    ".flac",
    ".wav",
    ".wave",
    ".rf64",
    ".w64",
    ".aif",
    ".aiff",
    ".aifc",
    ".caf",
    ".au",
    ".ogg",
    ".sph",
)
_UNKNOWN_LENGTH = 1 << 62


def read_sound(path: Path, hints: Hints, events: Events) -> Recording:
    import soundfile

    try:
        with path.open("rb") as file, soundfile.SoundFile(file.fileno(), closefd=False) as sound:
            n_samples, n_channels, rate_hz = sound.frames, sound.channels, sound.samplerate
    except soundfile.LibsndfileError as error:
        raise FormatError(f"{path} is not a sound file that can be read: {error.error_string}") from None
    if n_samples >= _UNKNOWN_LENGTH:
        n_samples = sum(map(len, _chunks(path, None, events, 1 << 16)))
        report_damage(events, path, f"was never closed; reading {n_samples} samples")
    run = Run(n_samples, partial(_chunks, path, n_samples, events))
    return Recording((path,), n_channels, False, [run], float(rate_hz))


def _chunks(path: Path, n_stated: int | None, events: Events, n_samples: int) -> Chunks:
    import soundfile

    class Sequential(soundfile.SoundFile):  # type: ignore[misc]
        # soundfile otherwise seeks after each read, which fails in a FLAC file of unknown length.
        def seekable(self) -> bool:
            return False

    n_read = 0
    # Given a file object, libsndfile would call back into Python, and take an interrupt for the end.
    with path.open("rb") as file, Sequential(file.fileno(), closefd=False) as sound:
        while True:
            # A decoder that fails does not say how far it came; what it left untouched does.
            samples = np.full((n_samples, sound.channels), np.nan, np.float32)
            try:
                samples = sound.read(out=samples)
            except soundfile.LibsndfileError:
                samples = samples[: np.isfinite(samples[:, -1]).sum()]
            n_read += len(samples)
            if len(samples):
                yield samples
            if len(samples) < n_samples:
                break
    if n_stated is not None and n_read < n_stated:
        report_damage(events, path, f"is cut short or corrupt; read {n_read} of {n_stated} samples")
