"""A streaming, real-time robust beamformer.

The names in `__all__` are the whole public Python interface. Each is imported on first use, so
that the command line starts without loading NumPy or numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtbf.daemon.control.client import Client, ControlError
    from rtbf.dsp.beamformer import Beamformer
    from rtbf.errors import ConfigError, SolverError
    from rtbf.solvers.api import Solution, solve

__version__ = "0.2.0"
__all__ = ["Beamformer", "Client", "ConfigError", "ControlError", "Solution", "SolverError", "solve"]

_HOMES = {
    "Beamformer": "rtbf.dsp.beamformer",
    "Client": "rtbf.daemon.control.client",
    "ConfigError": "rtbf.errors",
    "ControlError": "rtbf.daemon.control.client",
    "Solution": "rtbf.solvers.api",
    "SolverError": "rtbf.errors",
    "solve": "rtbf.solvers.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtbf' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
