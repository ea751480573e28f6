"""Sensor positions from a file: a table as people type or export it, acoular's XML, or SigMF."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from rtbf.array.table import METRES_PER, parse_number, parse_positions
from rtbf.errors import ConfigError, InputError
from rtbf.text import read_text
from rtbf.types import RealArray


def read_positions(path: Path, units: str | None = None) -> tuple[RealArray, str | None]:
    """Return (n_sensors, 3) metres, and the units they were in: `units`, or any that the file states."""
    try:
        positions, stated = _read(path)
    except InputError as error:
        raise ConfigError(f"array.file: {error}") from None
    if units and stated and units != stated:
        raise ConfigError(f'array.units = "{units}", but {path} is in {stated}; remove array.units')
    return positions * METRES_PER[units or stated or "m"], units or stated


def _read(path: Path) -> tuple[RealArray, str | None]:
    if re.search(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", path.name.lower()):
        return _from_sigmf(path), None
    text = read_text(path, ascii_suffices=True)
    if text.lstrip().startswith("<"):
        return _from_acoular(text, path), None
    return parse_positions(text, str(path))


def _from_sigmf(path: Path) -> RealArray:
    from rtbf.formats.sigmf.reader import read_sigmf_positions

    try:
        positions = read_sigmf_positions(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if positions is None:
        raise InputError(f"{path} has no spatial:element_geometry")
    return positions


def _from_acoular(text: str, path: Path) -> RealArray:
    if "<!ENTITY" in text:
        raise InputError(f"{path} declares XML entities, which are not read")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not valid XML: {error}") from None
    positions = []
    for n, element in enumerate(root.iterfind(".//{*}pos")):
        given = {"z": "0"} | {key.lower(): value for key, value in element.items()}
        position = [parse_number(given.get(axis, "")) for axis in "xyz"]
        if None in position:
            raise InputError(f"{path}: sensor {n} needs numbers for x, y and z, but has {element.attrib}")
        positions.append(position)
    if not positions:
        raise InputError(f'{path} has no <pos x="..." y="..." z="..."/> elements')
    return np.array(positions, float)
