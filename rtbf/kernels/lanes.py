"""A numba number type that holds one value for each bin of a tile.

A kernel written with it reads like the formula for one bin, and compiles to SIMD instructions
on any CPU without relying on the auto-vectoriser::

    for t in range(len(spectra)):
        y = lanes(spectra)[t]                   # y[i] is sensor i in eight bins
        lanes(powers)[t] = abs2(y[0] - y[1])

The values support ``+ - * /``, ``<`` and ``>``, with each other and with scalars, and the
functions at the end of this module. `rtbf.kernels.tiles` describes the arrays.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

from rtbf.kernels.tiles import WIDTH
from rtbf.kernels.vectors import add, load, pick, repeat, store, times

Lanes: TypeAlias = Annotated[Any, "in a kernel"]
"""In a kernel: a real number, a complex number or a truth value for each bin of a tile."""
View: TypeAlias = Annotated[Any, "in a kernel"]
"""In a kernel: an array of `Lanes`. Indices are neither checked nor wrapped."""

_Parts: TypeAlias = list[Any]  # LLVM vectors: [real] or [real, imaginary]

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_ZERO = ir.Constant(_DOUBLES, None)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, n_parts: int, truth: bool = False) -> None:
        self.n_parts, self.truth = n_parts, truth
        super().__init__(f"lanes({n_parts}, {truth})")

    def unify(self, _context: Any, other: Any) -> Any:
        """Let a sum start from a plain 0.0, and widen from real to complex."""
        if isinstance(other, _LanesType) and not (self.truth or other.truth):
            return _LanesType(max(self.n_parts, other.n_parts))
        return self if isinstance(other, types.Float) else None


class _ViewType(types.Type):  # type: ignore[misc]
    def __init__(self, n_parts: int, stored: Any, ndim: int) -> None:
        self.n_parts, self.stored, self.ndim = n_parts, stored, ndim
        super().__init__(f"view({n_parts}, {stored}, {ndim})")

    def element(self) -> Any:
        return (
            _ViewType(self.n_parts, self.stored, self.ndim - 1) if self.ndim > 1 else _LanesType(self.n_parts)
        )


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        vector = ir.VectorType(ir.IntType(1), WIDTH) if kind.truth else _DOUBLES
        super().__init__(manager, kind, ir.ArrayType(vector, kind.n_parts))


@register_model(_ViewType)
class _ViewModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _ViewType) -> None:
        members = [("data", types.CPointer(kind.stored)), ("shape", types.UniTuple(types.intp, kind.ndim))]
        super().__init__(manager, kind, members)


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> _Parts:
    if isinstance(kind, _LanesType):
        return list(cgutils.unpack_tuple(builder, value))
    if isinstance(kind, types.Complex):
        number = context.make_complex(builder, kind, value)
        parts = number.real, number.imag
        return [_unpack(context, builder, kind.underlying_float, part)[0] for part in parts]
    return [repeat(builder, context.cast(builder, value, kind, types.float64), WIDTH)]


def _widen(parts: _Parts, n_parts: int) -> _Parts:
    return parts + [_ZERO] * (n_parts - len(parts))


def _cast(context: Any, builder: Any, source: Any, target: _LanesType, value: Any) -> Any:
    return cgutils.pack_array(builder, _widen(_unpack(context, builder, source, value), target.n_parts))


lower_cast(types.Float, _LanesType)(_cast)
lower_cast(_LanesType, _LanesType)(_cast)


# Views


def _make_view(context: Any, builder: Any, kind: _ViewType, data: Any, shape: list[Any]) -> Any:
    view = cgutils.create_struct_proxy(kind)(context, builder)
    view.data = builder.bitcast(data, view.data.type)
    view.shape = cgutils.pack_array(builder, shape)
    return view._getvalue()


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, list[Any]]:
    """Return the address and the shape of ``view[index]``."""
    kind, index_kind = signature.args[:2]
    view = cgutils.create_struct_proxy(kind)(context, builder, arguments[0])
    shape = cgutils.unpack_tuple(builder, view.shape)[1:]
    offset = context.cast(builder, arguments[1], index_kind, types.intp)
    for length in [*shape, offset.type(WIDTH * kind.n_parts)]:
        offset = builder.mul(offset, length)
    return builder.gep(view.data, [offset]), shape


def _part_address(builder: Any, address: Any, part: int) -> Any:
    return builder.gep(address, [ir.IntType(32)(part * WIDTH)])


def _type_view(_context: Any, array: Any) -> Any:
    if not isinstance(array, types.Array) or array.layout != "C":
        return None
    if isinstance(array.dtype, types.Record):
        kind = _ViewType(2, array.dtype.typeof("real").dtype, array.ndim)
    else:
        kind = _ViewType(1, array.dtype, array.ndim - 1)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        shape = cgutils.unpack_tuple(builder, source.shape)[: kind.ndim]
        return _make_view(context, builder, kind, source.data, shape)

    return kind(array), generate


def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    address, shape = _locate(context, builder, signature, arguments)
    if shape:
        return _make_view(context, builder, signature.return_type, address, shape)
    stored = ir.VectorType(context.get_value_type(kind.stored), WIDTH)
    parts = [load(builder, _part_address(builder, address, k), stored) for k in range(kind.n_parts)]
    return cgutils.pack_array(builder, [builder.fpext(part, _DOUBLES) for part in parts])


def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, _ = _locate(context, builder, signature, arguments)
    parts = _widen(_unpack(context, builder, signature.args[2], arguments[2]), signature.args[0].n_parts)
    for k, part in enumerate(parts):
        store(builder, part, _part_address(builder, address, k))
    return context.get_dummy_value()


def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    view = cgutils.create_struct_proxy(signature.args[0])(context, builder, arguments[0])
    return builder.extract_value(view.shape, 0)


def _type_set_item(view: Any, index: Any, value: Any) -> Any:
    writable = isinstance(view, _ViewType) and view.ndim == 1 and view.stored == types.float64
    return types.none if writable and getattr(value, "n_parts", 1) <= view.n_parts else None


def _type_get_item(view: Any, index: Any) -> Any:
    return view.element() if isinstance(view, _ViewType) else None


type_callable(operator.getitem)(lambda _: _type_get_item)
type_callable(operator.setitem)(lambda _: _type_set_item)
type_callable(len)(lambda _: lambda view: types.intp if isinstance(view, _ViewType) else None)
lower_builtin(operator.getitem, _ViewType, types.Integer)(_get_item)
lower_builtin(operator.setitem, _ViewType, types.Integer, types.Any)(_set_item)
lower_builtin(len, _ViewType)(_length)


# Arithmetic


def _add(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    return [add(builder, a, b) for a, b in zip(x, y, strict=False)] + x[len(y) :] + y[len(x) :]


def _subtract(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    return _add(builder, x, [builder.fneg(part) for part in y])


def _multiply(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    products = [times(builder, a, b) for a, b in itertools.product(x, y)]
    if len(products) < 4:
        return products
    return _add(builder, products[:2], [builder.fneg(products[3]), products[2]])


def _divide(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    (divisor,) = y  # no kernel divides by a complex number
    return [builder.fdiv(part, divisor) for part in x]


def _less(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    return [builder.fcmp_ordered("<", *x, *y)]


def _select(builder: Any, truth: _Parts, x: _Parts, y: _Parts) -> _Parts:
    pairs = itertools.zip_longest(x, y, fillvalue=_ZERO)
    return [builder.select(*truth, a, b) for a, b in pairs]


def _abs2(builder: Any, x: _Parts) -> _Parts:
    return _add(builder, _multiply(builder, x[:1], x[:1]), _multiply(builder, x[1:], x[1:]))


def _llvm(name: str) -> Callable[..., _Parts]:
    def emit(builder: Any, x: _Parts) -> _Parts:
        signature = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
        return [builder.call(function, x)]

    return emit


def _across(combine: Callable[..., _Parts]) -> Callable[..., Any]:
    """Return an emitter that combines all lanes of a real value into one scalar."""

    def emit(builder: Any, x: _Parts) -> Any:
        for level in range(WIDTH.bit_length() - 1):
            x = combine(builder, x, [pick(builder, x[0], x[0], (i ^ (1 << level) for i in range(WIDTH)))])
        return builder.extract_element(*x, ir.IntType(32)(0))

    return emit


def _larger(builder: Any, x: _Parts, y: _Parts) -> _Parts:
    return _select(builder, _less(builder, y, x), x, y)


def _any(builder: Any, truth: _Parts) -> Any:
    bits = builder.bitcast(*truth, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _define(function: Any, emit: Callable[..., Any], n_arguments: int, result: Any = None) -> Any:
    """Make `function` of lanes and scalars compile to `emit`. It is complex if an argument is."""

    def type_call(*kinds: Any) -> Any:
        widths = [kind.n_parts for kind in kinds if isinstance(kind, _LanesType)]
        least = 2 if any(isinstance(kind, types.Complex) for kind in kinds) else 1
        return (result or _LanesType(max(least, *widths))) if widths else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = (_unpack(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True))
        value = emit(builder, *operands)
        return cgutils.pack_array(builder, value) if isinstance(value, list) else value

    # numba reads the number of arguments from the typer's signature.
    typers = (lambda a: type_call(a), lambda a, b: type_call(a, b), lambda a, b, c: type_call(a, b, c))
    type_callable(function)(lambda _: typers[n_arguments - 1])
    for kinds in itertools.product((_LanesType, types.Number), repeat=n_arguments):
        if _LanesType in kinds:
            lower_builtin(function, *kinds)(generate)
    return function


def _function(
    name: str, emit: Callable[..., Any], n_arguments: int, result: Any = None
) -> Callable[..., Lanes]:
    def function(*_: Lanes) -> Lanes:
        raise TypeError(f"{name} works only inside a kernel")

    function.__name__ = function.__qualname__ = name
    _define(function, emit, n_arguments, result)
    return function


_REAL, _TRUTH = _LanesType(1), _LanesType(1, truth=True)

for _name, _emit in (("add", _add), ("sub", _subtract), ("mul", _multiply), ("truediv", _divide)):
    _define(getattr(operator, _name), _emit, 2)
    _define(getattr(operator, f"i{_name}"), _emit, 2)
_define(operator.lt, _less, 2, _TRUTH)
_define(operator.gt, lambda builder, x, y: _less(builder, y, x), 2, _TRUTH)

lanes: Callable[[Any], View] = intrinsic(_type_view)
"""View a tiled array as an array of `Lanes`. The view does not keep the array alive."""
row: Callable[[int], int] = intrinsic(
    lambda _, i: (
        types.intp(types.intp),
        lambda _, builder, __, i: builder.lshr(builder.add(builder.mul(i[0], i[0]), i[0]), i[0].type(1)),
    )
)
"""Return where row ``i`` of a triangle starts: entry (i, j) is at ``row(i) + j``."""
conj = _function("conj", lambda builder, x: [x[0], *map(builder.fneg, x[1:])], 1)
real = _function("real", lambda _, x: x[:1], 1, _REAL)
abs2 = _function("abs2", _abs2, 1, _REAL)
sqrt = _function("sqrt", _llvm("sqrt"), 1)
log = _function("log", _llvm("log"), 1)
exp = _function("exp", _llvm("exp"), 1)
where = _function("where", _select, 3)
anywhere = _function("anywhere", _any, 1, types.boolean)
sum_across = _function("sum_across", _across(_add), 1, types.float64)
max_across = _function("max_across", _across(_larger), 1, types.float64)
maximum = _function("maximum", _larger, 2)
"""The larger of two real values, or the second if either is NaN. `minimum` does likewise."""
minimum = _function("minimum", lambda builder, x, y: _select(builder, _less(builder, x, y), x, y), 2)
