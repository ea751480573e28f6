"""The LLVM vector instructions from which `lanes` and `frames` are built."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir

_FUSE = ("contract",)


def load(builder: Any, pointer: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=4)


def store(builder: Any, vector: Any, pointer: Any) -> None:
    builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=4)


def pick(builder: Any, first: Any, second: Any, places: Iterable[int]) -> Any:
    """Return the elements at `places` of the two vectors, laid end to end."""
    mask = list(places)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(mask)), mask))


def repeat(builder: Any, scalar: Any, n: int) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, n), None), scalar, ir.IntType(32)(0))
    return pick(builder, one, one, [0] * n)


def add(builder: Any, x: Any, y: Any) -> Any:
    """A sum that may be fused with a product from `times`."""
    return builder.fadd(x, y, flags=_FUSE)


def times(builder: Any, x: Any, y: Any) -> Any:
    return builder.fmul(x, y, flags=_FUSE)
