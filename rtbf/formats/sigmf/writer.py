"""SigMF metadata that is valid after every capture, and grows without being rewritten."""

import json
import tarfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from rtbf import __version__
from rtbf.formats.sigmf.metadata import EPOCH, EXTENSION
from rtbf.stream import Block, StreamInfo

_END = b"\n  ]\n}\n"


class CaptureLog:
    """Starts a capture at every gap, restart, retune and command, and wherever adaptation changes.

    `replace_end(position, old, new)` stores the text.
    """

    def __init__(
        self,
        info: StreamInfo,
        datatype: str,
        names: Sequence[str],
        replace_end: Callable[[int, bytes, bytes], None],
    ) -> None:
        common = {
            "core:version": "1.2.0",
            "core:datatype": datatype,
            "core:num_channels": info.n_channels,
            "core:sample_rate": info.sample_rate_hz,
            "core:recorder": f"rtbf {__version__}",
            "core:extensions": [EXTENSION],
            "rtbf:beams": list(names) or None,
        }
        text = json.dumps({"global": _stated(common), "annotations": [], "captures": []}, indent=2)
        start = text[: text.rindex("]")].encode()
        replace_end(0, b"", start + _END)
        self._replace_end = replace_end
        self.n_bytes = len(start)
        self._carrier_hz = info.carrier_hz
        self._continuation: tuple[object, ...] = ()

    def note(self, block: Block, sample_start: int) -> None:
        """Take note of a block that is about to be written at `sample_start`."""
        self._carrier_hz = block.carrier_hz or self._carrier_hz
        state = block.stream, block.adapt, block.refresh_every, self._carrier_hz
        if (block.index, *state) != self._continuation or block.commands:
            is_first = not self._continuation
            capture = {
                "core:sample_start": sample_start,
                "core:global_index": block.index,
                "core:frequency": self._carrier_hz,
                "core:datetime": _iso_8601(block.time_ns),
                "rtbf:stream": block.stream,
                "rtbf:adapt": None if block.adapt else False,
                "rtbf:gap_cause": block.gap_cause,
                "rtbf:refresh_every": None if block.refresh_every == 1 else block.refresh_every,
                "rtbf:commands": block.commands or None,
                "rtbf:state": block.state if is_first else None,
            }
            entry = f"{'' if is_first else ','}\n    {json.dumps(_stated(capture))}".encode()
            self._replace_end(self.n_bytes, _END, entry + _END)
            self.n_bytes += len(entry)
        self._continuation = block.end, *state


def pack(files: Sequence[Path], archive: Path) -> None:
    """Put a recording's files into a SigMF archive."""
    with tarfile.open(archive, "w", format=tarfile.PAX_FORMAT) as tar:
        for file in reversed(files):
            tar.add(file, f"{archive.stem}/{file.name}")


def _stated(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


def _iso_8601(time_ns: int | None) -> str | None:
    if time_ns is not None:
        with suppress(OverflowError):
            return f"{EPOCH + timedelta(microseconds=time_ns // 1000):%Y-%m-%dT%H:%M:%S.%f}Z"
    return None
