"""What a heading, a cell or a remark in a file of positions means."""

import re
from typing import Literal, NamedTuple

METRES_PER = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "km": 1e3, "in": 0.0254, "ft": 0.3048}
DEGREES = "deg"
UNIT = (
    r"(?:(?:centi|milli|micro|kilo)?met(?:er|re)s?|[cmuk\u00b5\u03bc]?m|microns?|in(?:ch(?:es)?)?|ft|feet|foot"
    r"|deg(?:rees?)?|[\"\u2033\u00b0])"
)
_OTHER_UNIT = r"wavelengths?|lambdas?|\u03bb|mils?|yards?"
_PREFIXES = {"cen": "cm", "mil": "mm", "mic": "um", "kil": "km", "met": "m", "inc": "in", "deg": DEGREES}
_SIGNS = {
    "\u00b5m": "um",
    "\u03bcm": "um",
    '"': "in",
    "\u2033": "in",
    "\u00b0": DEGREES,
    "feet": "ft",
    "foot": "ft",
}

_AXES = {
    "x": "x xs",
    "y": "y ys",
    "z": "z zs",
    "east": "east easting eastings e",
    "north": "north northing northings n",
    "longitude": "longitude lon long lng",
    "latitude": "latitude lat",
    "height": "height up u h hgt altitude alt elevation elev",
    "depth": "depth down",
}
_AXIS_OF = {word: axis for axis, words in _AXES.items() for word in words.split()}
SENSOR = r"(?:mic(?:rophone)?|sensor|element|ant(?:enna)?|hydrophone|geophone|receiver|station|point|node)s?"
NUMBER = r"(?:no|nr|num|number|n|id|#|\u2116)"
CHANNEL = r"(?:ch|chn|chan|channel|[ck]anal|track|port|input|index|idx)"
_FILLER = re.compile(
    rf"{SENSOR}|pos|positions?|coords?|[ck]oordinat(e|es|en)|loc|locations?|offsets?|axis|values?|local|rel|relative|"
    r"measured|nominal|xyz?|enu|utm|gps|wgs|wgs84|decimal|dd|ellipsoidal|array|geometry|layout|"
    r"all|are|the|of|units?|dimensions|lengths|columns|\ufffd"
)
_HARMLESS = re.compile(
    r"name|label|notes?|comments?|remarks?|description|title|type|model|serial|sn|version|date|time|year|"
    r"gain|db|weight|sensitivity|calibration|cal|delay|phase|cable|polari[sz]ation|rate|frequency|hz|speed|"
    r"accuracy|error|err|sigma|std|tolerance|uncertainty|[hvp]dop|satellites"
)
POLAR = {"r", "rho", "radius", "range", "distance", "theta", "phi", "angle", "azimuth", "az", "bearing"}
_SIDES = {"along", "across", "left", "right", "front", "back", "forward", "west", "south"}
_DIGITS = r"(?:\d+(?:[.,]\d+|\.)?|\.\d+)"
_QUANTITY = re.compile(rf"([+-]?{_DIGITS}(?:e[+-]?\d+)?)\s*({UNIT})?", re.IGNORECASE)
_GROUPED = re.compile(r"\D?[1-9]\d{0,2}([.,'\u00a0\u202f])\d{3}(?:\1\d{3})*(?!\1)[.,]\d")
_SEXAGESIMAL = re.compile(
    rf"([nsew+-]?)\s*({_DIGITS})\s*[\u00b0\u00ba\ufffd]?"
    rf"(?:(?<=\D)\s*({_DIGITS})\s*['\u2032\u2019](?:\s*({_DIGITS})\s*(?:[\"\u2033\u201d]|''))?)?\s*([nsew]?)",
    re.IGNORECASE,
)


class Quantity(NamedTuple):
    value: float
    unit: str | None = None


class Heading(NamedTuple):
    role: Literal["axis", "channel", "number", "unit", "harmless", "unknown"]
    axis: str | None = None
    unit: str | None = None


def words(text: str) -> list[str]:
    """Split at spaces, punctuation and capitals. A sign that could change a meaning stays, as a word."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\b[XYZ])(?=[A-Z][a-z])", " ", text).lower()
    text = re.sub(r"\b(pos|coord)(?=[xyz])|\b([xyz])(?=pos|coord|[cm]m\b)", r"\1\2 ", text)
    return re.findall(r"(?:[^\W_]|\ufffd)+|^-(?=\w)|[^\s\w()\[\]{}<>/.,;:=|-]", text)


def unit_of(word: str) -> str | None:
    word = word.lower().strip(" ()[].")
    if not re.fullmatch(UNIT, word):
        return None
    return _SIGNS.get(word) or _PREFIXES.get(word[:3]) or word


def ungrouped(cell: str) -> str:
    """Drop the marks between thousands, where a decimal mark of another kind shows that they are such."""
    match = _GROUPED.match(cell)
    return cell.replace(match[1], "") if match else cell


def quantity(cell: str) -> Quantity | None:
    """Read a finite number with either decimal mark, and any unit after it."""
    match = _QUANTITY.fullmatch(ungrouped(re.sub("[\u2212\u2013]", "-", cell.strip())))
    if match is None or not abs(value := float(match[1].replace(",", "."))) < 1e12:
        return None
    return Quantity(value, unit_of(match[2] or ""))


def degrees(cell: str, hemispheres: str = "nsew") -> float | None:
    """Read a latitude or longitude: signed, or with one of `hemispheres`, and maybe minutes and seconds."""
    if (number := quantity(cell)) is not None:
        return number.value if number.unit in (None, DEGREES) else None
    if (match := _SEXAGESIMAL.fullmatch(cell.strip().replace("\u2212", "-"))) is None:
        return None
    sign = (match[1] + match[5]).lower()
    parts = [float((part or "0").replace(",", ".")) for part in match.group(2, 3, 4)]
    if sign not in ("", "+", "-", *hemispheres) or max(parts[1:]) >= 60:
        return None
    return (-1 if sign in ("-", "s", "w") else 1) * (parts[0] + parts[1] / 60 + parts[2] / 3600)


def heading(text: str) -> Heading:
    every = words(text)
    phrase = " ".join(every)
    if re.fullmatch(
        rf"((adc|audio|input|usb|rx|{SENSOR}) )?{CHANNEL}( ?({NUMBER}|index))?( [01] based)?", phrase
    ):
        return Heading("channel")
    if phrase in ("unit", "units"):
        return Heading("unit")
    units, rest = _units_and_rest(every)
    axes = [_AXIS_OF.get(word) for word in rest]
    # As in "x (east)" and "z (height)".
    if axes[1:] and (axes[0], *axes[1:]) in (("x", "east"), ("y", "north"), ("z", "height")):
        del axes[1:]
    if len(axes) == 1 and axes[0] and len(units) <= 1:
        return Heading("axis", axes[0], *units)
    if re.fullmatch(rf"{SENSOR}( ?{NUMBER})?|{NUMBER}", phrase):
        return Heading("number")
    return Heading("harmless" if any(map(_HARMLESS.fullmatch, every)) else "unknown")


def is_plain(text: str) -> bool:
    """Whether `text` says no more than "these are positions", and perhaps their unit."""
    return not _units_and_rest(words(text))[1]


def stated_unit(remark: str) -> str | None:
    """Return the unit of a remark that is about nothing else, such as "x, y and z in mm"."""
    units, rest = _units_and_rest(words(remark))
    return units[0] if len(units) == 1 and set(rest) <= {"x", "y", "z", "and"} else None


def mentioned_unit(remark: str) -> str | None:
    """Return a unit that a remark has without a number before it, and so may be the table's."""
    match = re.search(rf"(?:\bin |[(\[])({UNIT}|{_OTHER_UNIT})(?!\w)", remark, re.IGNORECASE)
    return (unit_of(match[1]) or match[1]) if match else None


def is_coordinate(word: str) -> bool:
    return word in POLAR | _SIDES | _AXIS_OF.keys() - {"e", "n", "up", "down", "long"}


def _units_and_rest(every: list[str]) -> tuple[list[str], list[str]]:
    """Leave out the words that say nothing. "in" is inches only where it comes last."""
    every = [word for k, word in enumerate(every, 1) if word != "in" or k == len(every)]
    units = list(dict.fromkeys(filter(None, map(unit_of, every))))
    return units, [word for word in every if not unit_of(word) and not _FILLER.fullmatch(word)]
