"""Positions in JSON, in the brackets of a programming language, or in XML such as acoular's."""

import json
import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any
from xml.etree import ElementTree

from rtbf.array.positions import words
from rtbf.array.positions.columns import Row, Sheet, Unclear, axis_columns

_COMMENT = re.compile(r"(?m)^[ \t]*(?:#|//|%|```)(.*)")
_START = re.compile(r"\s*(?:(\w+)\s*=\s*)?(?:(?:np\.|numpy\.)?array(?=\())?(?=\{|[\[(][\s\[(]*[-+.\d\"{])")
_NAME_IN_BRACKETS = re.compile(r"\s*[\[(][\d.]+[\])]")


def has_brackets(text: str) -> bool:
    text = _COMMENT.sub("", text)
    return bool(_START.match(text)) and not _NAME_IN_BRACKETS.match(text)


def parse_brackets(text: str) -> Sheet:
    """Raises `Unclear`."""
    remarks = [Row("a comment", [comment]) for comment in _COMMENT.findall(text)]
    for _, (comment,) in remarks:
        named = list(filter(words.is_coordinate, words.words(comment)))
        if len(named) > 1 and named[:2] not in (["x", "y"], ["east", "north"]):
            raise Unclear(
                f"the comment {comment.strip()[:40]!r} is not understood; write a list of [x, y, z]"
            )
    text = re.sub(r",(?=\s*[\]}])", "", _COMMENT.sub("", text))
    if (start := _START.match(text)) is not None:
        text, remarks = text[start.end() :], [*remarks, Row("its name", [start[1] or ""])]
    try:
        document = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except (ValueError, RecursionError) as error:
        if re.search(r'[{"]', text):
            raise Unclear(f"is not valid JSON: {error}") from None
        document = _innermost_lists(text)
    return _sheet(document, remarks)


def parse_xml(text: str) -> Sheet:
    """Raises `Unclear`."""
    if "<!ENTITY" in text.upper():
        raise Unclear("declares XML entities, which are not read")
    try:
        # The text is decoded already, and the declaration is the one part that cannot be in upper case.
        root = ElementTree.fromstring(re.sub(r"(?i)^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise Unclear(f"is not valid XML: {error}") from None
    elements = [(_local(element.tag), _fields(element)) for element in root.iter()]
    # In acoular's files, the order of the elements counts and their names do not.
    sensors = [fields | {"name": ""} for tag, fields in elements if tag == "pos"]
    sensors = sensors or [fields for _, fields in elements if axis_columns(list(fields))]
    if not sensors:
        raise Unclear('has no <pos x="..." y="..." z="..."/> elements')
    if any("z" in fields for fields in sensors):
        sensors = [{"z": "0"} | fields for fields in sensors]
    units = {fields[key] for _, fields in elements for key in fields.keys() & {"unit", "units"}}
    return _records(sensors, [Row("its units", [f"units: {unit}"]) for unit in sorted(units)])


def _local(name: str) -> str:
    return name.rpartition("}")[2].lower()


def _fields(element: ElementTree.Element) -> dict[str, str]:
    fields = {_local(key): value for key, value in element.items()}
    for child in element:
        if not len(child) and (text := (child.text or "").strip()):
            fields[_local(child.tag)] = text
    return fields


def _innermost_lists(text: str) -> list[list[str]]:
    """Read lists as Python, NumPy or MATLAB write them."""
    text = re.sub(r"[#%].*", "", text)
    group = r"[\[(]([^\[\]()]*)[\])]"
    if stray := re.search(r"[^\s,;\[\]()]+", re.sub(group, " ", text)):
        raise Unclear(f"{stray[0][:40]!r} is not understood; write a list of [x, y, z]")
    if text.count("[") != text.count("]"):
        raise Unclear("has a bracket that is not closed; is it cut short?")
    rows = re.findall(group, text)
    if len(rows) == 1:
        rows = re.split(r"[;\n]", rows[0])
    return [re.split(r"\s*[,;]\s*|\s+", row.strip(" \t\n,")) for row in rows if row.strip()]


def _sheet(document: Any, remarks: list[Row]) -> Sheet:
    if isinstance(document, dict):
        return _from_object(document, remarks)
    if not isinstance(document, list) or not document:
        raise Unclear("has no positions; write a list of [x, y, z]")
    if all(isinstance(item, dict) for item in document):
        return _records([dict(_flat(item)) for item in document], remarks)
    if not all(isinstance(item, list) for item in document):
        raise Unclear("each sensor needs a list [x, y, z] of its own")
    lists, widths = [list(map(_cell, item)) for item in document], set(map(len, document))
    if lists[0] and not any(map(words.quantity, lists[0])):
        return Sheet(lists[0], _rows(lists[1:]), remarks)
    if len(lists) in (2, 3) and len(widths) == 1 and max(widths) > 3:
        lists = list(map(list, zip(*lists, strict=True)))
    elif len(widths) > 1 or not widths <= {2, 3}:
        raise Unclear(
            f"has lists of {' and '.join(map(str, sorted(widths)))}; each must be [x, y] or [x, y, z]"
        )
    return Sheet("xyz"[: len(lists[0])], _rows(lists), remarks)


def _from_object(document: dict[str, Any], remarks: list[Row]) -> Sheet:
    """It has a list for each axis, one list of positions, or an entry for each sensor."""
    parts = {}
    for key, value in document.items():
        role = words.heading(key).role
        if isinstance(value, list | dict):
            parts[key] = value
        elif role == "unit":
            remarks = [*remarks, Row(f"key {key!r}", [f"units: {_cell(value)}"])]
        elif role == "harmless":
            remarks = [*remarks, Row(f"key {key!r}", [str(value)])]
        elif role not in ("number", "channel") and not re.fullmatch(r"(n|num)_\w+", key):
            raise Unclear(f"the key {key[:40]!r} is not understood; remove it")
    if axis_columns(list(parts)):
        columns = [list(part.values()) if isinstance(part, dict) else part for part in parts.values()]
        return Sheet(list(parts), _rows([list(map(_cell, row)) for row in zip_longest(*columns)]), remarks)
    if len(parts) == 1:
        ((key, part),) = parts.items()
        if not words.is_plain(key):
            raise Unclear(f"the key {key[:40]!r} is not understood; call it 'positions'")
        return _sheet(part, [*remarks, Row(f"key {key!r}", [key])])
    if not parts or any(isinstance(v, list | dict) for p in parts.values() if isinstance(p, list) for v in p):
        raise Unclear(f"which of the keys {list(document)[:8]} holds the positions? Keep that one alone")
    return _records([{"name": key} | dict(_flat({"position": part})) for key, part in parts.items()], remarks)


def _flat(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield headings and cells. A `position` may hold the coordinates."""
    for key, value in record.items():
        if isinstance(value, list) and words.is_plain(key) and len(value) <= 3:
            yield from ((f"{axis} {key}", _cell(item)) for axis, item in zip("xyz", value, strict=False))
        elif isinstance(value, dict) and words.is_plain(key):
            unit = words.stated_unit(key) or ""
            yield from ((f"{inner} {unit}".strip(), cell) for inner, cell in _flat(value))
        else:
            yield key, _cell(value)


def _records(records: list[dict[str, str]], remarks: list[Row]) -> Sheet:
    headings = list(dict.fromkeys(key for record in records for key in record))
    return Sheet(headings, _rows([[record.get(key, "") for key in headings] for record in records]), remarks)


def _rows(lists: list[list[str]]) -> list[Row]:
    return [Row(f"sensor {k}", cells) for k, cells in enumerate(lists)]


def _cell(value: Any) -> str:
    return "" if value is None else str(value).strip()
