"""The inner loops of `rtbf.dsp.iq.products`, written as LLVM vector code.

BLAS is tuned for big matrices. A frame is thousands of rows but a few columns, and these loops,
which keep their sums in registers, are quicker on it. LLVM lowers them to
whatever the CPU has.

Both read whole vectors from `values`, the frame as flat float32, and so run past the end of a row
into the next. The caller must leave `OVERRUN` values after the last row, and they must be finite.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic

from rtbf.kernels.vectors import add, load, pick, repeat, store, times

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = OVERRUN = 16 if "+avx512f" in _FEATURES else 8
"""Floats in a vector, which holds half as many complex samples."""
ROWS = 2
"""Of the covariance, in a tile. More would waste work on its lower triangle."""

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Emitter:
    """Vector operations on the float32 arrays among an intrinsic's arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.intp)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    def at(self, pointer: Any, offset: Any) -> Any:
        return self.builder.gep(pointer, [cgutils.intp_t(offset) if isinstance(offset, int) else offset])

    def repeat_pair(self, pointer: Any) -> Any:
        pair = load(self.builder, pointer, ir.DoubleType())
        return self.builder.bitcast(repeat(self.builder, pair, LANES // 2), _VECTOR)

    def new_sums(self, n: int) -> list[Any]:
        return [cgutils.alloca_once_value(self.builder, ir.Constant(_VECTOR, None)) for _ in range(n)]

    def add_product(self, total: Any, left: Any, right: Any) -> None:
        builder = self.builder
        builder.store(add(builder, builder.load(total), times(builder, left, right)), total)


@intrinsic  # type: ignore[untyped-decorator]
def gram_tile(_context: Any, values: Any, left: Any, right: Any, stride: Any, n: Any, out: Any) -> Any:
    """Sum products of the `ROWS` samples at `left` with the vector at `right`, over `n` pairs of rows.

    For samples a on the left and b on the right, ``out[a, 0, b]`` receives the sums of ``re a re b``
    and ``im a im b``, and ``out[a, 1, b]`` those of ``re a im b`` and ``im a re b``.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        e = _Emitter(context, builder, signature, arguments)
        values, left, right, stride, n, out = e.arguments
        # Even and odd rows have sums of their own, so that eight multiply-adds are in flight.
        even, odd = e.new_sums(2 * ROWS), e.new_sums(2 * ROWS)
        with cgutils.for_range(builder, n) as loop:
            first = e.at(values, builder.mul(loop.index, builder.add(stride, stride)))
            for row, sums in (first, even), (e.at(first, stride), odd):
                straight = load(builder, e.at(row, right), _VECTOR)
                swapped = pick(builder, straight, straight, [lane ^ 1 for lane in range(LANES)])
                for a in range(ROWS):
                    pair = e.repeat_pair(e.at(e.at(row, left), 2 * a))
                    e.add_product(sums[2 * a], pair, straight)
                    e.add_product(sums[2 * a + 1], pair, swapped)
        for i in range(2 * ROWS):
            store(builder, builder.fadd(builder.load(even[i]), builder.load(odd[i])), e.at(out, i * LANES))

    return types.void(values, left, right, stride, n, out), emit


@intrinsic  # type: ignore[untyped-decorator]
def dot_tile(
    _context: Any, values: Any, start: Any, stride: Any, taps: Any, n: Any, out: Any, to: Any
) -> Any:
    """Write one vector to ``out[to:]``: for each of `LANES` / 2 rows from `start`, two dot products.

    `taps` is (n, 2, LANES): the two vectors of coefficients for each of a row's `n` vectors.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        e = _Emitter(context, builder, signature, arguments)
        values, start, stride, taps, n, out, to = e.arguments
        sums = e.new_sums(LANES)
        with cgutils.for_range(builder, n) as loop:
            column = builder.mul(loop.index, cgutils.intp_t(LANES))
            pair = e.at(taps, builder.add(column, column))
            first, second = (load(builder, at, _VECTOR) for at in (pair, e.at(pair, LANES)))
            row = e.at(e.at(values, start), column)
            for t in range(LANES // 2):
                samples, row = load(builder, row, _VECTOR), e.at(row, stride)
                e.add_product(sums[2 * t], samples, first)
                e.add_product(sums[2 * t + 1], samples, second)
        # Adding neighbours in pairs of vectors, over and over, leaves each vector's total in one lane.
        vectors = [builder.load(total) for total in sums]
        even, odd = list(range(0, 2 * LANES, 2)), list(range(1, 2 * LANES, 2))
        while len(vectors) > 1:
            pairs = zip(vectors[::2], vectors[1::2], strict=True)
            vectors = [builder.fadd(pick(builder, a, b, even), pick(builder, a, b, odd)) for a, b in pairs]
        store(builder, vectors[0], e.at(out, to))

    return types.void(values, start, stride, taps, n, out, to), emit
