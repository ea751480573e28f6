"""Picks the command, and turns errors into messages and exit codes.

A command is a module here with a docstring, `add_arguments(parser)` and `run(arguments) -> int`.
Only the chosen one is imported.
"""

import argparse
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from rtbf import __version__
from rtbf.errors import InputError, RunError

COMMANDS = {
    "demo": "see it work: a simulated feed through the daemon, scored",
    "run": "run the daemon",
    "replay": "beamform recordings",
    "simulate": "make a simulated sensor feed or recording",
    "check": "validate a configuration and explain it",
    "scan": "find the directions of the sources in a recording",
    "calibrate": "measure each channel's gain, phase and delay",
    "devices": "list the sound cards",
    "listen": "show or record what a socket carries",
    "ctl": "control a running daemon",
}


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    # Our matrices are small, so BLAS threads only fight ours. This must precede the import of NumPy.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # A beam's or a file's name may have letters that the terminal's encoding lacks.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    logging.basicConfig(format="%(levelname)s %(message)s")
    logging.getLogger("rtbf").setLevel(logging.INFO)
    try:
        arguments = _parser(argv[0] if argv else None).parse_args(argv)
        return int(arguments.run(arguments))
    except KeyboardInterrupt:
        print("rtbf: interrupted", file=sys.stderr)
        return 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, RunError, OSError) as error:
        print(f"rtbf: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rtbf",
        description="A streaming robust beamformer for radio, microphone and sonar arrays.",
        epilog="Exit codes: 0 done, 1 failed while running, 2 bad usage, configuration or input file.",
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
