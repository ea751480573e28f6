"""An output for each beam."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from rtbf.config.devices import BEAM_FIELD
from rtbf.stream import Block, Sink

_MAX_NAME_BYTES = 128


def open_for_beams(path: Path, open_one: Callable[[Path], Sink]) -> Sink:
    """Return the one output `path`, or if it has {beam} in it, a sink that opens one for each beam."""
    return _EachBeam(path, open_one) if BEAM_FIELD in str(path) else open_one(path)


def beam_path(path: Path, name: str) -> Path:
    """Put `name` for {beam}, with all percent-encoded that a file system or a shell could take for more."""
    quoted = re.sub(r"^-|[^\w-]", lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()), name)
    return Path(str(path).replace(BEAM_FIELD, quoted.encode()[:_MAX_NAME_BYTES].decode(errors="ignore")))


class _EachBeam:
    def __init__(self, path: Path, open_one: Callable[[Path], Sink]) -> None:
        self._path, self._open_one = path, open_one
        self._outputs: dict[str, Sink] = {}

    def write(self, block: Block, names: Sequence[str]) -> None:
        for gone in self._outputs.keys() - set(names):
            self._outputs.pop(gone).close()
        # All are opened first, since a reader of several FIFOs may open them all before it reads.
        for name in names:
            if name not in self._outputs:
                self._outputs[name] = self._open_one(beam_path(self._path, name))
        for column, name in enumerate(names):
            self._outputs[name].write(replace(block, samples=block.samples[:, column : column + 1]), [name])

    def close(self) -> None:
        with ExitStack() as stack:
            for output in self._outputs.values():
                stack.callback(output.close)
