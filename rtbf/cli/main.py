"""Picks the command, and turns errors into messages and exit codes.

A command is a module here with a docstring, `add_arguments(parser)` and `run(arguments) -> int`.
Only the chosen one is imported.
"""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from rtbf import __version__
from rtbf.cli.signals import raising_interrupts, signal_of
from rtbf.errors import InputError, RunError
from rtbf.memory import check_address_space, lack_of_memory

COMMANDS = {
    "demo": "see it work: a simulated meeting and radio scene, scored",
    "run": "run the daemon",
    "replay": "beamform recordings",
    "simulate": "make a simulated sensor feed or recording",
    "check": "validate a configuration and explain it",
    "scan": "find the directions of the sources in a recording",
    "calibrate": "measure each channel's gain, phase and delay",
    "devices": "list the sound cards",
    "listen": "show or record what a socket carries",
    "compile": "compile the kernels now, so that no later start waits",
    "ctl": "control a running daemon",
}
_ENDLESS = ("run", "listen")
"""These go on until they are told to stop, and are then done. Any other is not."""
_NEED_UNIX = ("run", "demo")
_COMPILE = ("run", "replay", "demo", "compile", "scan", "calibrate", "simulate")
_SIGPIPE = 13


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    # Our matrices are small, so BLAS threads only fight ours. This must precede the import of NumPy.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # A beam's or a file's name may have letters that the terminal's encoding lacks.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(levelname)s %(message)s")
    logging.getLogger("rtbf").setLevel(logging.INFO)
    chosen = argv[0] if argv else None
    try:
        with raising_interrupts():
            if chosen in _NEED_UNIX:
                _prepare_daemon(chosen)
            if chosen in _COMPILE:
                check_address_space()
            arguments = _parser(chosen).parse_args(argv)
            code = int(arguments.run(arguments))
            if sys.stdout is not None:
                sys.stdout.flush()
            return code
    except KeyboardInterrupt as interrupt:
        print("rtbf: interrupted", file=sys.stderr)
        return 0 if chosen in _ENDLESS else 128 + signal_of(interrupt)
    except BrokenPipeError:
        with suppress(OSError, AttributeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0 if chosen in _ENDLESS else 128 + _SIGPIPE
    except Exception as error:
        if not (message := lack_of_memory(error)) and not isinstance(error, InputError | RunError | OSError):
            raise
        print(f"rtbf: {message or error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) and not message else 1


def _prepare_daemon(command: str) -> None:
    from rtbf.daemon.hangups import hold_hangups

    try:
        import_module("fcntl")
    except ImportError:
        raise InputError(
            f"{command} needs Linux or macOS, for their signals and local sockets; on Windows, use WSL. "
            "replay, scan, calibrate and the library need neither"
        ) from None
    if command == "run":
        hold_hangups()


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rtbf",
        description="A streaming robust beamformer for radio, microphone and sonar arrays.",
        epilog="Exit codes: 0 done, 1 failed while running, 2 bad usage, configuration or input file, "
        "128 plus the number of a signal that interrupted the work.",
    )
    parser.add_argument("--version", action="version", version=f"rtbf {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # An abbreviation would stop working as soon as a later release added a similar flag.
        command = commands.add_parser(name, help=summary, allow_abbrev=False)
        if name == chosen:
            module = import_module(f"rtbf.cli.{name}")
            command.description = module.__doc__
            command.set_defaults(run=module.run)
            module.add_arguments(command)
    return parser
