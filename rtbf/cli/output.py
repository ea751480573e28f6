"""What the commands that write samples share."""

import argparse
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from pathlib import Path

from rtbf.config.devices import as_in_sigmf
from rtbf.formats.names import is_standard_output


def add_datatype_argument(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--output-datatype",
        type=_datatype,
        metavar="TYPE",
        help="of the samples in files and pipes, such as ri16_le or ci8; by default, floats",
    )


def reports_aside(outputs: Iterable[Path | None]) -> AbstractContextManager[object]:
    """Print to standard error if standard output carries one of `outputs`."""
    taken = any(path and is_standard_output(path) for path in outputs)
    return redirect_stdout(sys.stderr) if taken else nullcontext()


def _datatype(text: str) -> str:
    try:
        return as_in_sigmf(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text!r} {error}") from None
