"""NumPy's .npy files, read without mapping them into memory."""

import io
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.layout import Encoding, SampleFormat, matrix_layout, stored_channels_first
from rtbf.formats.recording import Hints, Recording, report_damage, report_unscaled
from rtbf.limits import MAX_HEADER_BYTES

MAGIC = b"\x93NUMPY"
_HEADER_BYTES = 128


def read_npy(path: Path, hints: Hints, events: Events) -> Recording:
    shape, column_major, dtype, offset = _read_header(path)
    encoding = Encoding.from_dtype(dtype)
    if len(shape) == 3 and shape[2] == 2 and dtype.kind != "c" and not column_major:
        shape, encoding = shape[:2], replace(encoding, is_complex=True)
    sides = [n for n in shape if n != 1] if len(shape) > 2 else list(shape)
    if not 1 <= len(sides) <= 2 or min(sides) < 0:
        raise FormatError(f"{path} has the shape {shape}; a recording is (n_samples, n_channels)")
    if dtype.kind in "iu":
        report_unscaled(events, path, dtype)
    matrix = (sides[0], sides[1] if len(sides) == 2 else 1)
    channels_first = len(sides) == 2 and stored_channels_first(matrix, hints, path)
    layout = matrix_layout(encoding, offset, matrix, column_major=column_major, channels_first=channels_first)
    if not layout.n_channels:
        raise FormatError(f"{path} has no channels")

    file_bytes = path.stat().st_size
    n_unlisted = (file_bytes - layout.end) // layout.snapshot_bytes
    if n_unlisted > 0 and layout.channel_stride is None:
        with path.open("rb") as file:
            file.seek(layout.end)
            if file.read(len(MAGIC)) == MAGIC:
                raise FormatError(f"{path} holds several arrays, one after another; save them as one")
        report_damage(events, path, f"was never closed; reading {n_unlisted} samples beyond its stated end")
        layout = replace(layout, n_samples=layout.n_samples + n_unlisted)
    return layout.within(file_bytes, path, events).recording(path)


def npy_header(n_samples: int, form: SampleFormat) -> bytes:
    """Return a header whose length does not depend on `n_samples`, so that it can be rewritten."""
    descr = f"<c{form.encoding.sample_bytes}" if form.encoding.is_complex else form.encoding.dtype.str
    text = repr({"descr": descr, "fortran_order": False, "shape": (n_samples, form.n_channels)})
    body = text.encode().ljust(_HEADER_BYTES - 11) + b"\n"
    return npy.magic(1, 0) + len(body).to_bytes(2, "little") + body


def _read_header(path: Path) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    with path.open("rb") as file:
        head = io.BytesIO(file.read(MAX_HEADER_BYTES))
    try:
        read = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
        shape, column_major, dtype = read(head)
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise FormatError(f"{path} has no valid .npy header: {error}") from None
    if dtype.kind not in "iufc":
        raise FormatError(f"{path} holds {dtype}, not numbers; save a plain numeric array")
    return shape, column_major, dtype, head.tell()
