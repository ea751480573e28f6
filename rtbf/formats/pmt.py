"""Reading GNU Radio's serialised values (PMTs): one type byte, then a big-endian body."""

import struct

from rtbf.errors import FormatError
from rtbf.limits import MAX_TAG_NESTING

SYMBOL, UINT64, NIL = 0x02, 0x0B, 0x06
_CONSTANTS = {0x00: True, 0x01: False, NIL: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", UINT64: ">Q", 0x0D: ">q"}
_COMPLEX, _UNIFORM_VECTOR = 0x05, 0x0A
_PAIRS, _SEQUENCES = (0x07, 0x09), (0x08, 0x0C)
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


class Reader:
    """Walks `data`, checking every length against it. Raises only `FormatError`."""

    def __init__(self, data: memoryview, overrun: str) -> None:
        """`overrun` is the message for a value that does not end within `data`."""
        self.position = 0
        self._data = data
        self._overrun = overrun

    def take(self, n_bytes: int) -> memoryview:
        start, self.position = self.position, self.position + n_bytes
        if self.position > len(self._data):
            raise FormatError(self._overrun)
        return self._data[start : self.position]

    def unpack(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def value(self, depth: int = 0) -> object:
        """Read one value. Pairs, vectors and tuples become tuples, and uniform vectors None."""
        if depth > MAX_TAG_NESTING:
            raise FormatError(f"a tag is nested more than {MAX_TAG_NESTING} deep")
        kind = self.take(1)[0]
        # Lists and dicts are chains of pairs. Their length is not depth, so they are read in a loop.
        chain = []
        while kind in _PAIRS:
            chain.append(self.value(depth + 1))
            kind = self.take(1)[0]
        last = self._body(kind, depth)
        return (*chain, last) if chain else last

    def _body(self, kind: int, depth: int) -> object:
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _NUMBERS:
            return self.unpack(_NUMBERS[kind])[0]
        if kind == SYMBOL:
            return str(self.take(*self.unpack(">H")), "utf-8", "replace")
        if kind == _COMPLEX:
            return complex(*self.unpack(">dd"))
        if kind in _SEQUENCES:
            return tuple([self.value(depth + 1) for _ in range(*self.unpack(">I"))])
        if kind == _UNIFORM_VECTOR:
            element, count, n_padding = self.unpack(">BIB")
            if element >= len(_ELEMENT_BYTES):
                raise FormatError(f"a tag holds a vector of the unknown type {element}")
            self.take(n_padding + count * _ELEMENT_BYTES[element])
            return None
        raise FormatError(f"a tag holds a value of the unknown type {kind:#04x}")
