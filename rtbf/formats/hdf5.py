"""acoular's recordings: an HDF5 file with a matrix `time_data`, whose attribute `sample_freq` is the rate."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.recording import Chunks, Hints, Recording, Run, report_unscaled

MAGIC = b"\x89HDF\r\n\x1a\n"
SUFFIXES = (".h5", ".hdf5")


def read_hdf5(path: Path, hints: Hints, events: Events) -> Recording:
    name = hints.variable or "time_data"
    with _matrix(path, name) as data:
        n_samples, n_channels = data.shape[::-1] if hints.channels_first else data.shape
        dtype, stated = data.dtype, np.ravel(data.attrs.get("sample_freq", ()))
    if dtype.kind in "iu":
        report_unscaled(events, path, dtype)
    is_rate = stated.size == 1 and stated.dtype.kind in "iuf" and 0 < stated[0] < math.inf

    def chunks(length: int) -> Chunks:
        with _matrix(path, name) as data:
            for start in range(0, n_samples, length):
                span = slice(start, start + length)
                stored = data[:, span].T if hints.channels_first else data[span]
                # What overflows becomes infinity, which the beamformer counts.
                with np.errstate(over="ignore", invalid="ignore"):
                    samples = np.ascontiguousarray(stored, np.complex64 if dtype.kind == "c" else np.float32)
                yield samples

    runs = [Run(n_samples, chunks)]
    return Recording((path,), n_channels, dtype.kind == "c", runs, float(stated[0]) if is_rate else None)


@contextmanager
def _matrix(path: Path, name: str) -> Iterator[Any]:
    import h5py

    def is_matrix(item: Any) -> bool:
        return isinstance(item, h5py.Dataset) and item.ndim == 2 and item.dtype.kind in "iufc"

    try:
        with h5py.File(path) as file:
            if not is_matrix(data := file.get(name)):
                others = ", ".join(key for key in file if is_matrix(file.get(key))) or "none at its top"
                raise FormatError(
                    f"{path} has no matrix {name}; name the samples with --variable or source.variable. "
                    f"Its matrices are: {others}"
                )
            yield data
    except (OSError, KeyError, RuntimeError) as error:
        raise FormatError(f"{path} is not an HDF5 file that can be read: {error}") from None
