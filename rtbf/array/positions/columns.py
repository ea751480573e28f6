"""From columns with headings, in whatever format they came, to metres in the order of the channels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtbf.array.positions import words
from rtbf.array.positions.words import DEGREES, METRES_PER, Heading, Quantity
from rtbf.errors import InputError
from rtbf.types import RealArray

_PLANES = (("x", "y"), ("east", "north"), ("longitude", "latitude"))
_WGS84_RADIUS_M, _WGS84_ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_990_14e-3
_KNOWN = "the headings are x, y, z; or east, north, height; or latitude, longitude, height"


class Row(NamedTuple):
    place: str
    """Such as "line 3"."""
    cells: Sequence[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """A row for each sensor."""

    headings: Sequence[str]
    rows: Sequence[Row]
    remarks: Sequence[Row] = ()
    """Titles and comments, each as one cell."""


class Positions(NamedTuple):
    metres: RealArray
    """(n_sensors, 3)"""
    units: set[str]
    """Those that the file states."""
    notes: list[str]
    """How the file was read, where that is not plain."""


class Unclear(InputError):
    """The message goes on from the name of the file."""

    def __init__(self, message: str, place: str = "") -> None:
        super().__init__(f", {place}: {message}" if place else f": {message}")


def axis_columns(headings: Sequence[str]) -> dict[str, int]:
    """Return the column of each axis, x or its like first; or nothing, unless two of them span a plane."""
    found: dict[str | None, int] = {}
    for column, text in enumerate(headings):
        found.setdefault(words.heading(text).axis, column)
    for plane in _PLANES:
        if found.keys() >= set(plane):
            # Beside x and y, a depth need not point down.
            upright = [axis for axis in ("z", "height", "depth")[: 2 + (plane[0] != "x")] if axis in found]
            return {axis: found[axis] for axis in (*plane, *upright[:1])}
    return {}


def read_sheet(sheet: Sheet, units: str | None) -> Positions:
    """`units` are those of the numbers for which the sheet states none."""
    axes = axis_columns(sheet.headings)
    if not axes:
        raise unknown_headings(sheet.headings)
    headings = list(map(words.heading, sheet.headings))
    spare = [column for column in range(len(headings)) if column not in axes.values()]
    for column in spare:
        if sheet.headings[column].lower() == "n":  # It is north only beside an east.
            headings[column] = Heading("number")
    order, notes = _order(sheet, headings, spare)
    for column in spare:
        _check_spare(sheet, headings, column, axes)
    if unused := [sheet.headings[k] for k in spare if headings[k].role not in ("channel", "number", "unit")]:
        notes += [f"not used: {', '.join(filter(None, unused))}"] if any(unused) else []

    on_earth = "latitude" in axes
    lengths = {k: column for k, column in enumerate(axes.values()) if k == 2 or not on_earth}
    if 2 in lengths and not any(row.cell(lengths[2]).strip("-") for row in sheet.rows):
        del lengths[2]
    metres: RealArray = np.zeros((len(sheet.rows), 3))
    metres[:, list(lengths)], stated = _lengths(sheet, headings, list(lengths.values()), units)
    if "depth" in axes:
        metres[:, 2] *= -1
    if on_earth:
        metres = _east_north_up(_angles(sheet, headings, axes), metres[:, 2] if lengths else None)
        stated = stated or {units or "m"}
        notes.append("x is east and y is north of the array's middle, so north is azimuth 90")
    elif not stated and not units:
        _check_metres(sheet, metres)
    return Positions(metres[order], stated, notes)


def unknown_headings(headings: Sequence[str], place: str = "") -> Unclear:
    unknown = [repr(text[:40]) for text in headings if text and words.heading(text).role == "unknown"]
    fault = f"{', '.join(unknown[:8])} not understood" if unknown else "the header must name both x and y"
    return Unclear(f"{fault}; {_KNOWN}, in {', '.join(METRES_PER)}", place)


def _number(row: Row, column: int, title: str) -> Quantity:
    number = words.quantity(cell := row.cell(column))
    if number is None or number.unit == DEGREES:
        what = f"column {column + 1}" if row.place.startswith("line") else repr(title)
        found = repr(cell[:40]) if cell else "nothing"
        raise Unclear(f"{what} needs a {'length' if number else 'number'}, but has {found}", row.place)
    return number


def _lengths(
    sheet: Sheet, headings: list[Heading], columns: list[int], units: str | None
) -> tuple[RealArray, set[str]]:
    """Return metres, and the units that are stated: by a cell, its row, its heading or a remark."""
    _check_marks(sheet, columns)
    of_rows = [k for k, heading in enumerate(headings) if heading.role == "unit"]
    cells = []
    for row in sheet.rows:
        of_row = row.cell(of_rows[0]) if of_rows else ""
        if of_row and words.unit_of(of_row) not in METRES_PER and not of_row.isdecimal():
            raise Unclear(f"{of_row[:40]!r} is not a unit like {', '.join(METRES_PER)}", row.place)
        for column in columns:
            value, unit = _number(row, column, sheet.headings[column])
            if (unit := unit or words.unit_of(of_row) or headings[column].unit) == DEGREES:
                raise Unclear(f"{sheet.headings[column]!r} is an angle; {_KNOWN}")
            cells.append((value, unit, row.place))
    stated = {unit for _, unit, _ in cells if unit} or _remarked_units(sheet)
    metres = []
    for value, unit, place in cells:
        if unit is None and value and len(stated) > 1:
            raise Unclear(f"is {value:g} in {' or '.join(sorted(stated))}? Give each column its unit", place)
        metres.append(value * METRES_PER[unit or next(iter(stated), units or "m")])
    return np.reshape(metres, (len(sheet.rows), len(columns))), stated


def _remarked_units(sheet: Sheet) -> set[str]:
    # As in "x, y, z, (mm)".
    units = {
        unit for title in sheet.headings if re.search(r"[(\[]", title) and (unit := words.stated_unit(title))
    }
    for place, (text,) in sheet.remarks:
        setting = re.fullmatch(r"\W*units?\s*[:=,;\t]\s*(\w+)\W*", text, re.IGNORECASE)
        if unit := words.stated_unit(text):
            units.add(unit)
        elif setting:
            raise Unclear(f"{setting[1]!r} is not a unit like {', '.join(METRES_PER)}", place)
    return units - {DEGREES}


def _check_marks(sheet: Sheet, columns: list[int]) -> None:
    """Refuse 1,250 or 1.250 where the other cells suggest that it is over a thousand."""
    cells = {row.cell(column): row.place for row in reversed(sheet.rows) for column in columns}
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    doubtful = [cell for cell in marked if re.fullmatch(r"\D?[1-9]\d{0,2}[.,]\d{3}\D*", cell)]
    has_both = all(any(mark in cell for cell in marked) for mark in ".,")
    has_hundreds = any(re.fullmatch(r"\D?[1-9]\d\d\D*", cell) for cell in cells)
    are_few_thousands = all(re.match(r"\D?\d[.,]", cell) for cell in doubtful) and doubtful == marked
    if doubtful and (has_both or (has_hundreds and are_few_thousands)):
        cell = doubtful[-1]
        raise Unclear(f"has {cell[:40]!r} a mark for thousands? Remove it, or add a decimal", cells[cell])


def _check_metres(sheet: Sheet, metres: RealArray) -> None:
    """Numbers without a unit are metres, unless something speaks against it."""
    for place, (text,) in sheet.remarks:
        unit = words.mentioned_unit(text)
        if unit not in (None, "m") and (abs(metres).max() >= 1 or unit not in (*METRES_PER, DEGREES)):
            advice = f"Say in the header which of {', '.join(METRES_PER)} they are in, or set array.units"
            raise Unclear(f"are the positions in {unit!r}? {advice}", place)
    if 0 < 1000 * np.ptp(metres[:, :2], axis=0).max() < abs(metres[:, :2]).max() <= 180:
        raise Unclear("these look like degrees; head them latitude and longitude, or set array.units")


def _angles(sheet: Sheet, headings: list[Heading], axes: dict[str, int]) -> RealArray:
    """Return (2, n_sensors) longitudes and latitudes in radians."""
    angles = []
    for axis, hemispheres, limit in (("longitude", "ew", 360), ("latitude", "ns", 90)):
        if headings[axes[axis]].unit not in (None, DEGREES):
            raise Unclear(f"{sheet.headings[axes[axis]]!r} must be in degrees")
        for row in sheet.rows:
            angle = words.degrees(cell := row.cell(axes[axis]), hemispheres)
            if angle is None or abs(angle) > limit:
                raise Unclear(f"{cell[:40]!r} is not a {axis} in degrees", row.place)
            angles.append(angle)
    return np.radians(angles).reshape(2, -1)


def _east_north_up(angles: RealArray, heights_m: RealArray | None) -> RealArray:
    """Place points of the WGS 84 ellipsoid about their centroid. Without heights they lie in a plane."""
    longitude, latitude = angles
    ups = np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude), np.tan(latitude)])
    normal_m = _WGS84_RADIUS_M / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    points_m = ups * (normal_m + (0 if heights_m is None else heights_m))
    points_m[2] -= _WGS84_ECCENTRICITY_SQUARED * normal_m * np.sin(latitude)
    up = ups.mean(axis=1) / np.linalg.norm(ups.mean(axis=1))
    east = np.array([-up[1], up[0], 0]) / np.hypot(up[0], up[1])
    axes = np.array([east, np.cross(up, east), up * (heights_m is not None)])
    return np.asarray((points_m.T - points_m.mean(axis=1)) @ axes.T)


def _numbering(cells: list[str]) -> list[int] | None:
    """Return the numbers of cells such as "3" or "Mic #3", if they differ in nothing else."""
    matches = [re.fullmatch(r"(\D*)(\d{1,9})(?:[.,]0*)?(\D*)", cell) for cell in cells]
    if len({(m[1].lower().strip(), m[3]) if m else None for m in matches}) > 1:
        return None
    return [int(match[2]) for match in matches if match] or None


def _order(sheet: Sheet, headings: list[Heading], spare: list[int]) -> tuple[list[int], list[str]]:
    """Follow a column of channels, or else one that numbers the sensors."""
    in_rows = list(range(len(sheet.rows)))
    rank = {"channel": 0, "number": 2}
    # An index yields to a channel.
    for k in sorted(
        spare, key=lambda k: rank.get(headings[k].role, 3) + ("ch" not in sheet.headings[k].lower())
    ):
        title, role, cells = sheet.headings[k], headings[k].role, [row.cell(k) for row in sheet.rows]
        numbers = _numbering(cells)
        if role == "channel" and any(re.search(r"\d", cell) for cell in cells):
            if numbers is None or len(set(numbers)) < len(numbers):
                raise Unclear(f"{title!r} must give each sensor a whole number of its own")
        elif numbers is None or sorted(n - min(numbers) for n in numbers) != in_rows or min(numbers) > 1:
            continue
        is_label = not all(map(words.quantity, cells))
        if (order := sorted(in_rows, key=numbers.__getitem__)) == in_rows:
            if role in rank:
                break
        elif role in rank or re.match(rf"{words.CHANNEL}\b|ch\d", cells[0], re.IGNORECASE):
            return order, [f"the rows are sorted by {title or cells[0]!r}"]
        elif role != "axis" and (is_label or role != "harmless"):
            raise Unclear(
                f"{repr(title) if title else f'column {k + 1}'} numbers the rows out of order; head it "
                "'channel' to follow it, or add such a column"
            )
    return in_rows, []


def _check_spare(sheet: Sheet, headings: list[Heading], column: int, axes: dict[str, int]) -> None:
    """Refuse a column that is not read, if it might be a coordinate that is needed."""
    title, heading = sheet.headings[column], headings[column]
    cells = [row.cell(column) for row in sheet.rows]
    if heading.axis in axes and heading == headings[axes[heading.axis]]:
        raise Unclear(f"{sheet.headings[axes[heading.axis]]!r} and {title!r} are the same axis; remove one")
    numbers = {words.quantity(cell) for cell in cells if cell}
    has_heights = len(axes) == 3 and any(row.cell(list(axes.values())[2]) for row in sheet.rows)
    is_unknown = heading.role == "unknown" and words.POLAR.isdisjoint(words.words(title))
    could_be_z = is_unknown or (heading.axis == "depth" and "depth" not in axes)
    counts = _numbering(cells) in [list(range(first, first + len(cells))) for first in (0, 1)]
    if could_be_z and not has_heights and len(numbers - {None}) > 1 and not counts:
        what = repr(title[:40]) if title else f"column {column + 1}"
        raise Unclear(f"{what} is not understood; head it z if it is a height, or else remove it")
