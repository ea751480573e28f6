"""Sensor positions from a file: a table as people type or export it, JSON, XML or SigMF."""

import re
from pathlib import Path

from rtbf.array.positions.columns import Positions, Sheet, Unclear, read_sheet
from rtbf.array.positions.nested import has_brackets, parse_brackets, parse_xml
from rtbf.array.positions.table import parse_table
from rtbf.array.positions.words import METRES_PER
from rtbf.errors import ConfigError, InputError
from rtbf.limits import MAX_SENSORS
from rtbf.text import read_text
from rtbf.types import RealArray

_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x3000: 0x20}
"""As East Asian keyboards type digits, brackets and commas."""


def read_positions(path: Path, units: str | None = None) -> Positions:
    """`units` are those of a file that states none, and must not contradict one that does."""
    try:
        if re.search(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", path.name.lower()):
            return Positions(_from_sigmf(path) * METRES_PER[units or "m"], set(), [])
        positions = read_sheet(_parse(read_text(path, ascii_suffices=True)), units)
    except Unclear as error:
        raise ConfigError(f"array.file: {path}{error}") from None
    except InputError as error:
        raise ConfigError(f"array.file: {error}") from None
    if units and positions.units - {units}:
        stated = " and ".join(sorted(positions.units))
        raise ConfigError(f'array.units = "{units}", but {path} is in {stated}; remove array.units')
    return positions


def _parse(text: str) -> Sheet:
    if "\0" in text:
        raise Unclear("is not text; export the positions as CSV")
    if len(text) > 1024 * MAX_SENSORS:
        raise Unclear(f"is too long for the positions of at most {MAX_SENSORS} sensors")
    text = text.translate(_FULL_WIDTH)
    if text.lstrip().startswith("<"):
        return parse_xml(text)
    return parse_brackets(text) if has_brackets(text) else parse_table(text)


def _from_sigmf(path: Path) -> RealArray:
    from rtbf.formats.sigmf.reader import read_sigmf_positions

    try:
        positions = read_sigmf_positions(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if positions is None:
        raise InputError(f"{path} has no spatial:element_geometry")
    return positions
