"""A table of text, with any usual separator, decimal mark, title and header."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from rtbf.array.positions import words
from rtbf.array.positions.columns import Row, Sheet, Unclear, axis_columns, unknown_headings

# Where several would do, the earlier is the likelier: "0,1 0,2" is two numbers.
_SEPARATORS = (";", "\t", "|", " ", ",")
_MEANT_AS_NUMBER = re.compile(r"[^\w#]{0,2}(\d\S*|nan|inf)", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?total|sum|mean|average):?", re.IGNORECASE)
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{2,4}|\d\d?:\d\d(:\d\d)?")
_TITLE = re.compile(r"array|geometry|layout|setup|positions|coordinates|(microphone|mic|antenna|sensor)s")
_UNNAMED = re.compile(r"((col|column|field|v|var)[ _]?\d+)?", re.IGNORECASE)
# A spreadsheet's #DIV/0! or #N/A is a cell, not a comment.
_COMMENT = re.compile(r"(^\s*|\s)(#(?!N/A|[A-Z/0]+[!?])|%|//)")
_NUMBERED = rf"\b(?:{words.SENSOR}|{words.CHANNEL})"
_HASH_IN_NAME = re.compile(rf"({_NUMBERED}) +(?=#)|([^\W\d]) +(?=#\d|[#%][,;\t|])", re.IGNORECASE)
_ONE_CELL = re.compile(
    rf"(\S) (?=[(\[])|({_NUMBERED}) (?={words.NUMBER}\.? )"
    rf"|(\d|\b[xyz]) (?=(in )?{words.UNIT}( |$))|(\b[xyz]_in) ",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Line:
    number: int
    text: str
    cells: list[str]
    is_comment: bool
    aside: str
    """A comment at its end."""

    @cached_property
    def numeric(self) -> list[int]:
        return [k for k, cell in enumerate(self.cells) if _is_number(cell)]

    @property
    def row(self) -> Row:
        return Row(f"line {self.number}", self.cells)


def parse_table(text: str) -> Sheet:
    """Raises `Unclear`."""
    if not re.search(r"(?m)^[^#\n]*\d", text):  # Then "#1" is a name.
        text = re.sub(r"(?m)^#(?=\d+[,;\t ])", "No", text)
    texts = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    tables = {mark: [_split(*line, mark) for line in texts] for mark in _SEPARATORS}
    mark = max(tables, key=lambda mark: sum(len(n.numeric) > 1 and not n.is_comment for n in tables[mark]))
    lines = [line for line in tables[mark] if line.cells]
    shapes = Counter(tuple(line.numeric) for line in lines if len(line.numeric) > 1 and not line.is_comment)
    if not shapes:
        found = next((f", not {n.text[:60]!r}" for n in reversed(lines) if re.search(r"\d", n.text)), "")
        raise Unclear(f"has no positions; write x, y and z, or x and y, on a line for each sensor{found}")
    columns = list(max(shapes, key=lambda shape: (shapes[shape], len(shape))))
    by_axis = [line for line in lines if line.numeric and not line.is_comment]
    if header := _find_header(lines, columns):
        headings, body = _below(header, lines, is_spaced=mark == " ")
    elif _name_axes([line.cells[0] for line in by_axis]):
        headings, *cells = zip_longest(*(line.cells for line in by_axis), fillvalue="")
        rows = [Row(f"sensor {k}", sensor) for k, sensor in enumerate(cells)]
        return Sheet(headings, rows, _remarks(lines, by_axis))
    else:
        body = _sensor_lines(lines, columns)
        for line in lines[: lines.index(body[0])]:
            _check_title(line, body[0], is_spaced=mark == " ")
        return replace(_without_header(body, columns), remarks=_remarks(lines, body))
    return Sheet(headings, [line.row for line in body], _remarks(lines, [header, *body]))


def _name_axes(names: list[str]) -> bool:
    """Whether rows with these names are axes, unlike sensors called N, E, S and W."""
    is_known = all(words.heading(name).role != "unknown" for name in names[:6] if name)
    return len(names) <= 5 and is_known and bool(axis_columns(names))


def _is_number(cell: str) -> bool:
    is_name = re.fullmatch(r"[\w ]*", cell)  # Such as "N 1", which would do for a latitude.
    return bool(words.quantity(cell)) or (not is_name and words.degrees(cell) is not None)


def _split(number: int, text: str, separator: str) -> _Line:
    content = _HASH_IN_NAME.sub(r"\1\2", text)
    mark = _COMMENT.search(content)
    if re.fullmatch(r"#[,;|]\D*", content):  # The heading of a column of numbers.
        mark = None
    is_comment = mark is not None and mark.start() == 0
    aside = content[mark.end() :] if mark and not is_comment else ""
    if mark:
        content = content[mark.end() :] if is_comment else content[: mark.start()]
    text = content.strip()
    if separator == " ":
        content = _ONE_CELL.sub("\\1\\2\\3\\6\u00a0", " ".join(content.split()))
    try:
        cells = next(csv.reader([content], delimiter=separator, skipinitialspace=separator != "\t"), [])
    except csv.Error:
        cells = [content]
    cells = [re.sub(r"^'(.*?)'?$", r"\1", cell.strip(" \t\u00a0\u200b\ufeff")) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return _Line(number, text, cells, is_comment, aside)


def _remarks(lines: list[_Line], table: list[_Line]) -> list[Row]:
    taken = {line.number for line in table}
    remarks = [Row(line.row.place, [line.text]) for line in lines if line.number not in taken]
    return remarks + [Row(line.row.place, [line.aside]) for line in lines if line.aside]


def _find_header(lines: list[_Line], columns: list[int]) -> _Line | None:
    """A header may be a comment, have another separator, or name the columns of numbers alone."""
    sample = next(line for line in lines if line.numeric == columns and not line.is_comment)
    above = [line for line in lines if line.number < sample.number and not line.numeric]
    for line in above:
        if not line.is_comment and _lines_up(line, sample):
            return line
    for line in reversed(above):
        for mark in _SEPARATORS:
            cells = _split(line.number, line.text.rpartition(": ")[2], mark).cells
            if axis_columns(cells) and len(cells) in (len(sample.cells), len(columns)):
                names = dict(
                    zip(columns, cells, strict=True) if len(cells) == len(columns) else enumerate(cells)
                )
                return replace(line, cells=[names.get(k, "") for k in range(len(sample.cells))])
    return None


def _lines_up(header: _Line, sample: _Line) -> bool:
    """Whether the axes that `header` names stand over the coordinates, as they do not in a title."""
    columns = list(axis_columns(header.cells).values())
    if not columns or max(columns[:2]) >= len(sample.cells):
        return False
    before = [sample.cells[k] for k in sample.numeric if k < min(columns)]
    return len(header.cells) <= len(sample.cells) or all(map(str.isdecimal, before))


def _below(header: _Line, lines: list[_Line], *, is_spaced: bool) -> tuple[Sequence[str], list[_Line]]:
    """Return the headings, with any units from the line beneath them, and the sensors' lines."""
    headings, columns = list(header.cells), list(axis_columns(header.cells).values())
    below = [n for n in lines if n.number > header.number and n.cells != header.cells and not n.is_comment]
    if is_spaced and 0 not in columns and len({n.cells[0] for n in below if len(n.numeric) > 1}) == 1:
        below = [_with_whole_name(line, len(headings)) for line in below]
    body = _sensor_lines(below, columns)
    for line in below[: below.index(body[0])]:
        cells = dict(zip(sorted(columns), line.cells, strict=False) if is_spaced else enumerate(line.cells))
        under = {k: cells[k] for k in columns if re.search(r"[^\s:=_-]", cells.get(k, ""))}
        if len(under) > 1 and not (is_spaced and len(line.cells) > len(columns)):
            headings = [f"{title} {under.get(k, '')}".strip() for k, title in enumerate(headings)]
            if list(axis_columns(headings).values()) != columns:
                raise unknown_headings(headings, line.row.place)
    for line in body:
        if max(line.numeric, default=0) >= len(headings):
            raise Unclear("there are more numbers than the header has columns", line.row.place)
    return headings, body


def _with_whole_name(line: _Line, n_columns: int) -> _Line:
    """Where spaces separate the columns, "Mic 1" has come apart."""
    if len(line.cells) == n_columns + 1 and 0 not in line.numeric and not re.search("[.,-]", line.cells[1]):
        return replace(line, cells=[" ".join(line.cells[:2]), *line.cells[2:]])
    return line


def _sensor_lines(lines: list[_Line], columns: list[int]) -> list[_Line]:
    """Leave out comments, and the lines of words before and after the numbers."""
    lines = [line for line in lines if not line.is_comment]
    sensors = [line for line in lines if _is_sensor(line, columns)]
    if not sensors:
        raise Unclear("has no positions below its header")
    names = {_stem(line) for line in sensors} - {None} if 0 not in columns else set()
    numbers = [line.number for line in sensors] + [line.number for line in lines if _stem(line) in names]
    first, last = min(numbers), max(numbers)
    return [line for line in lines if first <= line.number <= last]


def _stem(line: _Line) -> str | None:
    match = re.fullmatch(r"(\D*)\d{1,3}", line.cells[0])
    return match[1] if match else None


def _is_sensor(line: _Line, columns: list[int]) -> bool:
    """Whether a line is meant as a sensor's, so that a slip in it is reported rather than skipped."""
    text = _DATE.sub("", line.text)
    if _SUMMARY.fullmatch(line.cells[0]) or not re.search(r"\d|nan|inf", text, re.IGNORECASE):
        return False
    cells = [line.cells[k] for k in columns if k < len(line.cells) and line.cells[k]]
    n_numbers = sum(_is_number(cell) or bool(_MEANT_AS_NUMBER.fullmatch(cell)) for cell in cells)
    is_mostly_numbers = (
        len(re.findall(r"\d*[.,]?\d+", text)) > 1 and len(re.findall(r"[^\W\d]{3,}", text)) < 2
    )
    return n_numbers >= max(len(cells) - 1, 1) or (is_mostly_numbers and bool(re.search(r"\d[.,]\d", text)))


def _check_title(line: _Line, first: _Line, *, is_spaced: bool) -> None:
    """Refuse a line above the numbers that may be a header, since it is none that is known."""
    every = words.words(line.text)
    in_order = "".join(word for word in every if word in ("x", "y", "z")) in ("xy", "xyz")
    if words.is_plain(line.text) or all(map(_UNNAMED.fullmatch, line.cells)):
        return
    if in_order and (line.is_comment or len(line.cells) < 2 or any(map(_TITLE.fullmatch, every))):
        return
    if is_spaced:
        fits = len(line.cells) == len(first.cells) and not line.is_comment
    else:
        fits = len(line.cells) >= len(first.numeric) and not (line.is_comment and " " in line.text)
    is_sentence = line.text[:1].isupper() and line.cells[-1][:1].islower()
    is_title = is_sentence or line.numeric or _DATE.search(line.text) or any(map(_TITLE.fullmatch, every))
    if (fits and not is_title) or 2 * sum(map(words.is_coordinate, every)) >= max(len(every), 4):
        raise unknown_headings(line.cells, line.row.place)


def _without_header(body: list[_Line], columns: list[int]) -> Sheet:
    if body[0].cells == ["", *map(str, range(len(columns) - 1))]:  # What pandas calls unnamed columns.
        body = body[1:]
    for line in body:
        _check_cells(line, columns[0])
    columns = sorted({k for line in body for k in line.numeric if k >= columns[0]})
    numbers = [[(words.quantity(line.row.cell(k)) or [np.nan])[0] for k in columns] for line in body]
    table = np.array(numbers, float)
    n_rows, n_columns = table.shape
    counts = n_rows > 1 and any(sorted(table[:, 0] - first) == list(range(n_rows)) for first in (0, 1))
    # As in "Mic 1", "Mic 2".
    after_one_word = columns[0] > 0 and len({line.row.cell(columns[0] - 1) for line in body} - {""}) == 1
    spread = np.ptp(table[:, 1:], axis=0).max(initial=0)
    names = ["x", "y", "z"]
    if counts and (n_columns == 4 or (n_columns == 3 and after_one_word)):
        names.insert(0, "number")
    elif n_rows <= 3 < n_columns:
        rows = [Row(f"sensor {n}", [line.row.cell(k) for line in body]) for n, k in enumerate(columns)]
        return Sheet(names[: max(n_rows, 2)], rows if n_rows > 1 else [Row(p, [*c, "0"]) for p, c in rows])
    elif n_columns > 3 or (counts and spread > 0 and (n_columns == 3 or (n_rows > 2 and spread < 0.5))):
        raise Unclear(f"which of the {n_columns} columns are x, y and z? Name them in a first line")
    headings = dict(zip(columns, names, strict=False))
    return Sheet([headings.get(k, "") for k in range(columns[-1] + 1)], [line.row for line in body])


def _check_cells(line: _Line, first_column: int) -> None:
    """Without a header, a cell that is no number passes for a name. It must then look like one."""
    for k, cell in enumerate(line.cells):
        if k > first_column and re.fullmatch(r"0\d+", cell):
            message = (
                "decimal commas cannot be told from the commas between columns; separate those by semicolons"
            )
            raise Unclear(message, line.row.place)
        if k in line.numeric or _DATE.match(cell) or (k == 0 and re.fullmatch(r"#\d+|\d+[:)]|\[\d+\]", cell)):
            continue
        if re.search(r"^[\W\d_]*\d[\W\d_]*$|^\W*\d*[.,]\d|[=:(\[]\s*[+-]?\.?\d|^[+\-\u2212]$", cell[:99]):
            raise Unclear(f"column {k + 1} needs a number, but has {cell[:40]!r}", line.row.place)
