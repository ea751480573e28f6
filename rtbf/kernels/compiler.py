"""The one way rtbf compiles a kernel."""

import functools
import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
import numba.extending

_Function = TypeVar("_Function", bound=Callable[..., object])

# No fastmath. numba optimises a kernel again inside each caller, and a process runs whichever copy it
# loaded first, so any freedom in rounding would make the output depend on the state of the cache.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_OWN_DIGEST = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


@functools.cache
def _warn_uncached() -> None:
    logging.getLogger("rtbf").warning(
        "no writable cache folder, so kernels are compiled at every start; set NUMBA_CACHE_DIR to keep them"
    )


def _callee_digest(function: Callable[..., object]) -> int:
    """Return a checksum of this package, and of every kernel that `function`'s module imports by name."""
    digest = _OWN_DIGEST
    for value in function.__globals__.values():
        if numba.extending.is_jitted(value) and value.__module__ != function.__module__:
            source = Path(value.py_func.__code__.co_filename).read_bytes()
            digest = zlib.crc32(source + value.__qualname__.encode(), digest)
    return digest


def kernel(function: _Function) -> _Function:
    """Compile `function` on first call, releasing the GIL, and cache it on disk where possible."""
    # numba's cache misses edits to a callee in another file, but it files each kernel under this name.
    function.__qualname__ += f"_{_callee_digest(function):08x}"
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        _warn_uncached()
        return cast(_Function, numba.njit(**_OPTIONS)(function))
