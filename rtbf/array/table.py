"""Positions from a table of text, with any usual separator, decimal mark, title and header."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from rtbf.errors import InputError
from rtbf.types import RealArray

METRES_PER = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
# Where several would do, the earlier is the likelier: "0,1 0,2" is two numbers.
_SEPARATORS = (";", "\t", "|", " ", ",")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MEANT_AS_NUMBER = re.compile(r"[+\-\u2212]?(\.?\d\S*|nan|inf)", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?total|sum|mean|average):?", re.IGNORECASE)
_AXIS = re.compile(
    r"(?:pos(?:ition)?[ _]?)?(x|y|z|east|north|up)(?:[ _-]?(?:pos|position|coord))?(?:\W|_|$)(.*)"
)
_AXES = {"x": 0, "y": 1, "z": 2, "east": 0, "north": 1, "up": 2}
_UNIT_NAMES = {"m": "m|met(er|re)s?", "cm": "cm|centimet(er|re)s?", "mm": "mm|millimet(er|re)s?"}
_CHANNEL = re.compile(r"ch|chan|channel|index|idx")
# A spreadsheet's #DIV/0! or #N/A is a cell, not a comment.
_COMMENT = re.compile(r"(^\s*|\s)(#(?!N/A|[A-Z/0]+[!?])|%|//)")


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]
    numbers: list[float | None]
    comment: bool

    @property
    def numeric(self) -> list[int]:
        return [k for k, number in enumerate(self.numbers) if number is not None]


def parse_number(text: str) -> float | None:
    """Return a finite number written with either decimal mark, or None."""
    text = text.strip().replace("\u2212", "-")
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else np.inf
    return number if abs(number) < 1e12 else None


def parse_positions(text: str, name: str) -> tuple[RealArray, str | None]:
    """Return (n_sensors, 3) numbers, and their units if the header states them."""
    tables = [_split(text, separator) for separator in _SEPARATORS]
    rows = max(tables, key=lambda rows: sum(len(row.numeric) > 1 and not row.comment for row in rows))
    body = [row for row in rows if row.numeric and not row.comment]
    if not any(len(row.numeric) > 1 for row in body):
        raise InputError(f"{name} has no positions; write x, y and z, or x and y, on a line for each sensor")
    header = next((row for row in rows if {0, 1} <= _axis_columns(row).keys()), None)
    # A comment is the header only if it lines up with the table.
    if header is None or (header.comment and len(header.cells) != len(body[-1].cells)):
        return _without_header(rows, name), _units(header, name) if header else None
    columns = _axis_columns(header)
    below = [row for row in rows if row.line > header.line and row.cells != header.cells]
    body = _sensor_rows(below, list(columns.values()), name)
    positions = np.zeros((len(body), 3))
    for axis, column in columns.items():
        positions[:, axis] = [_number_at(row, column, name) for row in body]
    for row in body:
        if max(row.numeric, default=0) >= len(header.cells) and " " not in "".join(header.cells):
            raise InputError(f"{name}, line {row.line}: there are more numbers than the header has columns")
    return positions[_channel_order(header, body)], _units(header, name)


def _split(text: str, separator: str) -> list[_Row]:
    rows = []
    for line, content in enumerate(text.split("\n"), 1):
        mark = _COMMENT.search(content)
        comment = mark is not None and mark.start() == 0
        if mark:
            content = content[mark.end() :] if comment else content[: mark.start()]
        if separator == " ":
            content = re.sub(r"\s+(?=[(\[])", "", " ".join(content.split()))
        try:
            cells = next(csv.reader([content], delimiter=separator, skipinitialspace=separator != "\t"), [])
        except csv.Error:
            cells = [content]
        cells = [cell.strip(" \t\u00a0\u200b\ufeff'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(line, cells, list(map(parse_number, cells)), comment))
    return rows


def _axis_columns(row: _Row) -> dict[int, int]:
    matches = [(k, _AXIS.fullmatch(cell.lower())) for k, cell in enumerate(row.cells)]
    return {} if row.numeric else {_AXES[match[1]]: k for k, match in reversed(matches) if match}


def _units(header: _Row, name: str) -> str | None:
    text = " ".join(header.cells[k] for k in _axis_columns(header).values()).lower().replace("_", " ")
    if re.search(r"\b(inch|inches|ft|feet|km|um|wavelengths?|lambda)\b|[(\[]in[)\]]", text):
        raise InputError(f"{name}, line {header.line}: positions must be in m, cm or mm")
    found = [unit for unit, names in _UNIT_NAMES.items() if re.search(rf"\b({names})\b", text)]
    if len(found) > 1:
        raise InputError(f"{name}, line {header.line}: the columns must all be in the same units")
    return found[0] if found else None


def _sensor_rows(rows: list[_Row], columns: list[int], name: str) -> list[_Row]:
    """Leave out comments, and the lines of words before and after the numbers."""
    rows = [row for row in rows if not row.comment]
    lines = [row.line for row in rows if _is_sensor(row, columns)]
    if not lines:
        raise InputError(f"{name} has no positions below its header")
    return [row for row in rows if lines[0] <= row.line <= lines[-1]]


def _is_sensor(row: _Row, columns: list[int]) -> bool:
    """Whether a line is meant as a sensor's, so that a slip in it is reported rather than skipped."""
    cells = [row.cells[k] for k in columns if k < len(row.cells) and row.cells[k]]
    n_numbers = sum(bool(_MEANT_AS_NUMBER.fullmatch(cell)) for cell in cells)
    return n_numbers >= max(len(cells) - 1, 1) and not _SUMMARY.fullmatch(row.cells[0])


def _number_at(row: _Row, column: int, name: str) -> float:
    number = row.numbers[column] if column < len(row.cells) else None
    if number is None:
        found = repr(row.cells[column][:40]) if column < len(row.cells) else "nothing"
        raise InputError(f"{name}, line {row.line}: column {column + 1} needs a number, but has {found}")
    return number


def _channel_order(header: _Row, body: list[_Row]) -> list[int]:
    """Follow a column of channel numbers, if there is one."""
    for column, cell in enumerate(header.cells):
        if _CHANNEL.fullmatch(cell.lower()) and all(column in row.numeric for row in body):
            return sorted(range(len(body)), key=lambda k: body[k].numbers[column] or 0)
    return list(range(len(body)))


def _without_header(rows: list[_Row], name: str) -> RealArray:
    shapes = Counter(tuple(row.numeric) for row in rows if len(row.numeric) > 1 and not row.comment)
    columns = list(max(shapes, key=lambda shape: (shapes[shape], len(shape))))
    body = _sensor_rows(rows, columns, name)
    for row in rows:
        is_header = row.line < body[0].line and len(row.cells) == len(body[0].cells)
        if is_header and not row.comment and _axis_columns(row):
            raise InputError(f"{name}, line {row.line}: the header must name both x and y")
    if body[0].cells == ["", *map(str, range(len(columns) - 1))]:  # What pandas calls unnamed columns.
        del body[0]
    for row in body:
        if any(re.fullmatch(r"0\d+", cell) for cell in row.cells[columns[0] + 1 :]):
            raise InputError(
                f"{name}, line {row.line}: decimal commas cannot be told from the commas between columns; "
                "separate the columns with semicolons"
            )
    columns = sorted({k for row in body for k in row.numeric if k >= columns[0]})
    table = np.array([[_number_at(row, column, name) for column in columns] for row in body])
    n_rows, n_columns = table.shape
    counts = n_rows > 1 and table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    # As in "Mic 1", "Mic 2".
    after_one_word = columns[0] > 0 and len({row.cells[columns[0] - 1] for row in body} - {""}) == 1
    if [row.cells[0][:1].lower() for row in body] in (["x", "y"], ["x", "y", "z"]):
        table = table.T
    elif counts and (n_columns == 4 or (n_columns == 3 and after_one_word)):
        table = table[:, 1:]
    elif n_rows <= 3 < n_columns:
        table = table.T
    elif n_columns > 3 or (n_columns == 3 and counts and np.ptp(table[:, 1:], axis=0).any()):
        raise InputError(
            f"{name}: which of the {n_columns} columns are x, y and z? Name them in a first line"
        )
    return np.pad(table, ((0, 0), (0, 3 - table.shape[1])))
