"""The one place that turns a user's text file into a string."""

import codecs
from pathlib import Path

from rtbf.errors import InputError
from rtbf.limits import MAX_TEXT_BYTES

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, ascii_suffices: bool = False) -> str:
    """Return a file's text, whatever its byte-order mark and line ends. See `decode_text`."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB, too large for a text file of its kind")
    return decode_text(data, str(path), ascii_suffices=ascii_suffices)


def decode_text(data: bytes, name: str, *, ascii_suffices: bool = False) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and end every line with a line feed.

    A legacy code page cannot be told from its bytes. With `ascii_suffices`, for files in which
    only numbers matter, its other letters become U+FFFD; otherwise it is refused.
    """
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "replace" if ascii_suffices else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}, line {line}: this is not Unicode text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero byte beside each ASCII letter.
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
