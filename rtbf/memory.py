"""Telling a lack of memory from other faults, in the many shapes that it takes."""

import errno
import logging

_SYMPTOMS = ("failed to map segment", "cannot allocate memory", "can't start new thread", "out of memory")
_HOPELESS_MB, _AMPLE_MB = 400, 800


def check_address_space() -> None:
    """Before the compiler and BLAS are loaded, which abort or hang where Python would raise `MemoryError`."""
    try:
        import resource
    except ImportError:
        return
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit != resource.RLIM_INFINITY and limit < 1e6 * _AMPLE_MB:
        message = (
            f"the address space is limited to {limit / 1e6:.0f} MB (ulimit -v); allow {_AMPLE_MB} or more"
        )
        if limit < 1e6 * _HOPELESS_MB:
            raise MemoryError(message)
        logging.getLogger("rtbf").warning("memory may run out: %s", message)


def lack_of_memory(error: BaseException | None) -> str | None:
    """Return a message for the user if `error`, or what led to it, comes of too little memory."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        from_system = isinstance(error, ImportError | OSError) or type(error) is RuntimeError
        if (
            isinstance(error, MemoryError)
            or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
            or (from_system and any(symptom in str(error).lower() for symptom in _SYMPTOMS))
        ):
            detail = f" ({str(error).strip().splitlines()[-1]})" if str(error).strip() else ""
            return (
                f"out of memory{detail}; free some or raise this process's limit, or use fewer sensors, "
                "beams or jobs, or shorter frames"
            )
        error = error.__cause__ or error.__context__
    return None
