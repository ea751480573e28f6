"""Files of bare samples, which say nothing about themselves but for their extension."""

from pathlib import Path

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.layout import Encoding, Layout, SampleFormat
from rtbf.formats.recording import Hints, Recording, report_damage

_SUFFIXES = {
    "cf32_le": ".cf32 .fc32 .cfile .c64",
    "cf64_le": ".cf64 .fc64",
    "ci16_le": ".cs16 .sc16 .ci16",
    "ci8": ".cs8 .sc8 .ci8",
    "cu8": ".cu8",
    "rf32_le": ".f32",
    "rf64_le": ".f64",
    "ri16_le": ".s16",
    "ri24_le": ".s24",
    "ri32_le": ".s32",
    None: ".raw .bin .dat .iq .pcm",
}
DATATYPES = {suffix: datatype for datatype, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
"""The datatype that each extension of a raw file implies, if any."""


def raw_format(path: Path, hints: Hints, name: Path | str) -> SampleFormat:
    datatype = hints.datatype or DATATYPES.get(path.suffix.lower())
    if datatype is None:
        raise FormatError(
            f"{name} has no header that rtbf knows; if it holds bare samples, give their "
            "type with --datatype or source.datatype, such as cf32_le, ci16_le, cu8 or ri16_le"
        )
    n_channels = hints.n_channels or hints.expected_channels
    if n_channels is None:
        raise FormatError(
            f"{name} does not say how many channels it has; set --input-channels or source.n_channels"
        )
    return SampleFormat(Encoding.from_name(datatype), n_channels)


def read_raw(path: Path, hints: Hints, events: Events) -> Recording:
    form = raw_format(path, hints, path)
    n_bytes = max(path.stat().st_size - hints.header_bytes, 0)
    n_samples, n_spare = divmod(n_bytes, form.snapshot_bytes)
    if n_spare:
        datatype = hints.datatype or DATATYPES[path.suffix.lower()]
        doubt = f"is cut short, or is not {form.n_channels} channels of {datatype}"
        if hints.channels_first:
            raise FormatError(f"{path} {doubt}, so where each channel starts is not known")
        report_damage(events, path, f"{doubt}; leaving out the last {n_spare} bytes")
    stride = n_samples if hints.channels_first else None
    return Layout(form.encoding, hints.header_bytes, n_samples, form.n_channels, stride).recording(path)
