"""The one way rtbf compiles a kernel.

numba's cache does not notice an edit to a callee in another file, so kernels that call each
other stay in one module.
"""

import functools
import logging
from collections.abc import Callable
from typing import TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., object])

# Enough freedom to vectorise sums, but without `nnan` and `ninf`, which would let the compiler
# delete our checks for non-finite values.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


@functools.cache
def _warn_uncached() -> None:
    logging.getLogger("rtbf").warning(
        "no writable cache folder, so kernels are compiled at every start; set NUMBA_CACHE_DIR to keep them"
    )


def kernel(function: _Function) -> _Function:
    """Compile `function` on first call, releasing the GIL, and cache it on disk where possible."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        _warn_uncached()
        return cast(_Function, numba.njit(**_OPTIONS)(function))
