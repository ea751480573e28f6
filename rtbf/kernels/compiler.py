"""The one way rtbf compiles a kernel."""

import functools
import gc
import logging
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
from numba.core import event

from rtbf.kernels.lanes import Lanes

_LOG = logging.getLogger("rtbf")
_Function = TypeVar("_Function", bound=Callable[..., object])

# No fastmath. numba optimises a kernel again inside each caller, and a process runs whichever copy it
# loaded first, so any freedom in rounding would make the output depend on the state of the cache.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_OWN_DIGEST = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))
_ALLOCATORS = {"empty", "zeros", "dot"}
"""The NumPy functions that may make an array in a kernel. numba refuses any that is missing here."""
_KERNELS_A_REPORT = 10


class _Progress(event.Listener):  # type: ignore[misc]
    """Says that compiling goes on, and spares it the garbage collector, which slows it."""

    def __init__(self) -> None:
        self._depth = self._n_done = 0
        self._collects = False
        self.callbacks: list[Callable[[], None]] = []

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._collects = gc.isenabled()
            gc.disable()
            for callback in self.callbacks:
                callback()
        self._depth += 1

    def on_end(self, ended: Any) -> None:
        self._depth -= 1
        if not self._depth and self._collects:
            gc.enable()
        if ended.data["dispatcher"].py_func.__module__.startswith("rtbf."):
            if not self._n_done:
                _LOG.info("compiling for this CPU, once; `rtbf compile` does all of it ahead of time")
            self._n_done += 1
            if self._n_done % _KERNELS_A_REPORT == 0:
                _LOG.info("compiled %d kernels so far", self._n_done)


_PROGRESS = _Progress()
event.register("numba:compile", _PROGRESS)


@contextmanager
def before_compiling(callback: Callable[[], None]) -> Iterator[None]:
    """Meanwhile, call `callback` whenever a kernel turns out not to be in the cache."""
    _PROGRESS.callbacks.append(callback)
    try:
        yield
    finally:
        _PROGRESS.callbacks.remove(callback)


@functools.cache
def _warn_uncached() -> None:
    _LOG.warning(
        "no writable cache folder, so kernels are compiled at every start; set NUMBA_CACHE_DIR to keep them"
    )


def is_cached() -> bool:
    """Tell whether every kernel so far has found a folder to be kept in."""
    return not _warn_uncached.cache_info().currsize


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
    # Python has no `Lanes` and no `View` of them, so a kernel that takes one needs no entry from Python.
    options = _OPTIONS | {"no_cpython_wrapper": Lanes in function.__annotations__.values()}
    # Counting references to arrays slows every call, and compiling too. Only a kernel that makes one must.
    options["_nrt"] = not _ALLOCATORS.isdisjoint(function.__code__.co_names)
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        _warn_uncached()
        return cast(_Function, numba.njit(**options)(function))
