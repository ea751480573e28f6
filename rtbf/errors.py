"""The errors rtbf raises on purpose. The command line prints them without a traceback."""


class InputError(ValueError):
    """Something the user supplied is unusable. The command line exits 2."""


class ConfigError(InputError):
    """A setting is wrong. The message names the key, the value and the rule."""


class FormatError(InputError):
    """Bytes from a socket or a file are not what their format requires."""


class RunError(RuntimeError):
    """Valid work could not be carried on, as on a full disk. The command line exits 1."""


class SolverError(RunError):
    """A solver back end gave no usable answer to a valid problem."""
