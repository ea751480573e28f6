"""What an output's name makes it: which format, which files, and which types of sample it can hold."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from rtbf.errors import InputError
from rtbf.events import Events
from rtbf.formats.layout import Encoding, SampleFormat
from rtbf.formats.names import describe_files, is_stream
from rtbf.formats.raw import DATATYPES
from rtbf.formats.sigmf.store import DATA, META
from rtbf.formats.wav import wav_header
from rtbf.stream import Block, StreamInfo

_SIGMF = (META, DATA, ".sigmf", "")
_FLOATS = ("f32_le", "f64_le")
_WIDE = [
    f"{number}_{order}" for number in ("f32", "f64", "i16", "i32", "u16", "u32") for order in ("le", "be")
]
_NUMBERS = {
    ".wav": (*_FLOATS, "i16_le", "i24_le", "i32_le", "u8"),
    ".flac": ("i24_le", "i16_le"),
    ".npy": (*_FLOATS, "i16_le", "i32_le", "i8"),
    **dict.fromkeys(_SIGMF, (*_WIDE, "i8", "u8")),
    **{suffix: (datatype[1:],) for suffix, datatype in DATATYPES.items() if datatype},
}
"""What each extension can hold, its default first. Any other holds bare samples of any type."""


def marks_gaps(path: Path) -> bool:
    return path.suffix.lower() in _SIGMF and not is_stream(path)


def written_paths(path: Path) -> list[Path]:
    """Return the files that are written for `path`: the samples, then any metadata."""
    return [path.with_suffix(DATA), path.with_suffix(META)] if marks_gaps(path) else [path]


def check_format(path: Path, info: StreamInfo, datatype: str | None = None) -> str:
    """Return the datatype in which `path` is written, or refuse an output that cannot hold the stream."""
    suffix, name = path.suffix.lower(), describe_files([path], "output")
    if is_stream(path):
        if suffix in (".flac", ".npy", *filter(None, _SIGMF)):
            raise InputError(f"cannot write {name}: a pipe or a device takes bare samples, or WAV")
    elif not path.name or suffix not in (*_NUMBERS, *DATATYPES):
        raise InputError(
            f"cannot write {name}: its name must end in .wav, .flac, .npy, .sigmf-meta or .raw, or in a raw "
            "type such as .cf32 or .s16"
        )
    implied = DATATYPES.get(suffix)
    letter = {"iq": "c", "audio": "r"}.get(info.kind or "") or (datatype or implied or "r")[0]
    if implied and implied[0] != letter:
        raise InputError(
            f"cannot write {info.kind} to {name}: .cf32 is for iq, and .f32 for audio, and so on"
        )
    numbers = _NUMBERS.get(suffix) if suffix or marks_gaps(path) else None
    if (suffix, letter) == (".npy", "c"):
        numbers = _FLOATS
    if datatype is None:
        return letter + (numbers or _FLOATS)[0]
    if datatype[0] != letter:
        raise InputError(f"cannot write {info.kind} as {datatype}; that would be {letter}{datatype[1:]}")
    if numbers and datatype[1:] not in numbers:
        raise InputError(
            f"cannot write {name} as {datatype}; it holds {', '.join(letter + n for n in numbers)}"
        )
    return datatype


def output_format(
    path: Path, info: StreamInfo, first: Block, datatype: str | None
) -> tuple[str, SampleFormat]:
    """Return the datatype and the format for blocks like `first`."""
    datatype = check_format(path, StreamInfo("iq" if first.samples.dtype.kind == "c" else "audio"), datatype)
    rate_hz = info.sample_rate_hz or first.sample_rate_hz
    return datatype, SampleFormat(Encoding.from_name(datatype), first.samples.shape[1], rate_hz)


def whole_rate(path: Path, rate_hz: float | None, events: Events) -> int:
    """Return the rate as a sound file can state it."""
    if rate_hz is None or not 1 <= rate_hz < 1 << 32:
        raise InputError(
            f"cannot write {path.name}: a sound file needs a sample rate of 1 Hz to 4 GHz; set "
            "signal.sample_rate_hz (--sample-rate), or write .npy"
        )
    if rate_hz % 1:
        events.count("rounded_rates", f"{path.name} states {round(rate_hz)} Hz, not {rate_hz:.10g}")
    return round(rate_hz)


def wav_headers(path: Path, form: SampleFormat, events: Events) -> Callable[[int | None], bytes]:
    """Return the function from the number of samples, or None if that is not known, to the header."""
    return partial(wav_header, form=form, rate_hz=whole_rate(path, form.sample_rate_hz, events))
