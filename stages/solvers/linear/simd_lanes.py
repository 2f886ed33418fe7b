"""The fast implementation of `lanes.py`: each number is a SIMD vector, or a pair of them.

Importing this module teaches numba the types and their operations, written as LLVM instructions.
That needs numba's low-level interfaces, which a release may change, so only `lane_kernel.py`
imports it and falls back on `plain_lanes.py`. An operation added here must be added there too.

numba's disk cache does not watch this file. After an edit, delete the `__pycache__` folders.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from meterwise.stages.solvers.linear.lanes import (
    WIDTH,
    cells,
    gather,
    root,
    rounded,
    scatter,
    spread,
    where,
    widened,
)

_Parts: TypeAlias = list[Any]

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ZERO = ir.Constant(_VECTOR, [0.0] * WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    """numba's type for a number of one or two parts."""

    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"Lanes{parts}")

    def unify(self, context: Any, other: Any) -> Any:
        return _widest(self, other) if isinstance(other, _LanesType) else None


class _CellsType(types.Type):  # type: ignore[misc]
    """numba's type for an array of numbers, which is a bare pointer."""

    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"Cells{parts}")


class _MaskType(types.Type):  # type: ignore[misc]
    """numba's type for a truth value in each lane."""

    def __init__(self) -> None:
        super().__init__("Mask")


def _represent(kind: type, layout: Callable[[Any], Any]) -> None:
    """Tell numba which LLVM type holds the values of one of the types above."""

    class Model(models.PrimitiveModel):  # type: ignore[misc]
        def __init__(self, manager: Any, numba_type: Any) -> None:
            super().__init__(manager, numba_type, layout(numba_type))

    register_model(kind)(Model)


_represent(_LanesType, lambda kind: ir.ArrayType(_VECTOR, kind.parts))
_represent(_CellsType, lambda kind: _VECTOR.as_pointer())
_represent(_MaskType, lambda kind: ir.VectorType(ir.IntType(1), WIDTH))


def _widest(*kinds: Any) -> _LanesType:
    return _LanesType(max(getattr(kind, "parts", 1) for kind in kinds))


def _define(
    function: Any, accepts: tuple[Any, ...], returns: Callable[..., Any], emit: Callable[..., Any]
) -> None:
    """Teach numba a function. `emit` gets each number as a list of vectors, one per part."""

    def infer(*kinds: Any) -> Any:
        fits = len(kinds) == len(accepts) and all(map(isinstance, kinds, accepts))
        return returns(*kinds) if fits else None

    # numba reads a typer's signature, so it cannot take *args.
    typers: dict[int, Callable[..., Any]] = {
        1: lambda a: infer(a),
        2: lambda a, b: infer(a, b),
        3: lambda a, b, c: infer(a, b, c),
        4: lambda a, b, c, d: infer(a, b, c, d),
    }
    type_callable(function)(lambda context: typers[len(accepts)])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        result = emit(builder, *(_unpack(context, builder, *pair) for pair in pairs))
        if isinstance(signature.return_type, _LanesType):
            return _pack(builder, result, signature.return_type.parts)
        return context.get_dummy_value() if result is None else result

    lower_builtin(function, *accepts)(lower)


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An argument in the form that the `emit` functions take. A float goes into every lane."""
    if isinstance(kind, _LanesType):
        return [builder.extract_value(value, part) for part in range(kind.parts)]
    if isinstance(kind, types.Float):
        return [_vector(builder, [value] * WIDTH)]
    if isinstance(kind, _CellsType):
        return value, kind.parts
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value)
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.int64)
    return value


def _resized(number: _Parts, parts: int) -> _Parts:
    """The number with its low part dropped, or with a low part of zero added."""
    return [*number, _ZERO][:parts]


def _pack(builder: Any, number: _Parts, parts: int) -> Any:
    return cgutils.pack_array(builder, _resized(number, parts))


def _vector(builder: Any, scalars: list[Any]) -> Any:
    vector = _ZERO
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _INDEX(lane))
    return vector


def _llvm(builder: Any, name: str, *vectors: Any) -> Any:
    """Call an LLVM intrinsic, such as "sqrt", on whole vectors."""
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, vectors)


@lower_cast(_LanesType, _LanesType)  # type: ignore[untyped-decorator]
def _convert(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return _pack(builder, _unpack(context, builder, source, value), target.parts)


def _normalised(builder: Any, high: Any, low: Any) -> _Parts:
    """high + low as a double-double: their rounded sum, and what the rounding lost."""
    total = builder.fadd(high, low)
    return [total, builder.fsub(low, builder.fsub(total, high))]


def _add(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    """a + b. For double-doubles, the error of adding the high parts is recovered exactly."""
    if len(a) == len(b) == 1:
        # "contract" lets LLVM fuse this with a product. The exact sums below must not be fused.
        return [builder.fadd(a[0], b[0], flags=["contract"])]
    total = builder.fadd(a[0], b[0])
    share = builder.fsub(total, a[0])
    error = builder.fadd(builder.fsub(a[0], builder.fsub(total, share)), builder.fsub(b[0], share))
    for low in a[1:] + b[1:]:
        error = builder.fadd(error, low)
    return _normalised(builder, total, error)


def _negate(builder: Any, a: _Parts) -> _Parts:
    return [builder.fneg(part) for part in a]


def _subtract(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    return _add(builder, a, _negate(builder, b))


def _multiply(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    """a * b. For double-doubles, a fused multiply-add gives the exact error of the product."""
    if len(a) == len(b) == 1:
        return [builder.fmul(a[0], b[0], flags=["contract"])]
    product = builder.fmul(a[0], b[0])
    error = _llvm(builder, "fma", a[0], b[0], builder.fneg(product))
    for factor, other in ((a, b), (b, a)):
        if len(factor) == 2:
            error = _llvm(builder, "fma", factor[1], other[0], error)
    return _normalised(builder, product, error)


def _divide(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    """a / b. For double-doubles, q = a / b in doubles is corrected by (a - q b) / b."""
    quotient = builder.fdiv(a[0], b[0])
    if len(a) == len(b) == 1:
        return [quotient]
    rest = _subtract(builder, a, _multiply(builder, _resized(b, 2), [quotient]))
    return _normalised(builder, quotient, builder.fdiv(rest[0], b[0]))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a[0], b[0])


def _extreme(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: [builder.select(_comparison(symbol)(builder, b, a), b[0], a[0])]


def _select(builder: Any, mask: Any, a: _Parts, b: _Parts) -> _Parts:
    pairs = zip(_resized(a, 2), _resized(b, 2), strict=True)
    return [builder.select(mask, *pair) for pair in pairs]


def _addresses(builder: Any, memory: Any, index: Any) -> list[Any]:
    """The address of each part of the number `memory[index]`."""
    pointer, parts = memory
    first = builder.mul(index, index.type(parts))
    return [builder.gep(pointer, [builder.add(first, index.type(part))]) for part in range(parts)]


def _load(builder: Any, memory: Any, index: Any) -> _Parts:
    return [builder.load(address, align=8) for address in _addresses(builder, memory, index)]


def _store(builder: Any, memory: Any, index: Any, number: _Parts) -> None:
    for address, part in zip(_addresses(builder, memory, index), _resized(number, 2), strict=False):
        builder.store(part, address, align=8)


def _table_addresses(builder: Any, table: Any, rows: Any, column: Any) -> list[Any]:
    """The address of `table[row, column]` for the row of each lane."""
    width = builder.extract_value(table.shape, 1)
    indices = [builder.load(builder.gep(rows.data, [_INDEX(lane)])) for lane in range(WIDTH)]
    # No kernel writes its list of rows. Told so, LLVM does not read it again after every store.
    for index in indices:
        index.set_metadata("invariant.load", builder.module.add_metadata([]))
    offsets = [builder.add(builder.mul(row, width), column) for row in indices]
    return [builder.gep(table.data, [offset]) for offset in offsets]


def _gather(builder: Any, table: Any, rows: Any, column: Any) -> _Parts:
    addresses = _table_addresses(builder, table, rows, column)
    return [_vector(builder, [builder.load(address) for address in addresses])]


def _scatter(builder: Any, table: Any, rows: Any, column: Any, number: _Parts) -> None:
    for lane, address in enumerate(_table_addresses(builder, table, rows, column)):
        builder.store(builder.extract_element(number[0], _INDEX(lane)), address)


def _double(*kinds: Any) -> _LanesType:
    return _LanesType(1)


def _mask(*kinds: Any) -> _MaskType:
    return _MaskType()


def _nothing(*kinds: Any) -> Any:
    return types.none


def _define_all() -> None:
    """Register every operation that a kernel may use on lanes."""
    number, scalar, mask = _LanesType, types.Float, _MaskType
    for pair in ((number, number), (number, scalar), (scalar, number)):
        for name, emit in (
            ("add", _add),
            ("sub", _subtract),
            ("mul", _multiply),
            ("truediv", _divide),
        ):
            _define(getattr(operator, name), pair, _widest, emit)
            _define(getattr(operator, "i" + name), pair, _widest, emit)
        for name, symbol in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
            _define(getattr(operator, name), pair, _mask, _comparison(symbol))
    for pair in ((number, number), (number, scalar), (scalar, number), (scalar, scalar)):
        _define(where, (mask, *pair), _widest, _select)
    for function in (operator.and_, operator.iand):
        _define(function, (mask, mask), _mask, lambda builder, a, b: builder.and_(a, b))
    for function in (operator.or_, operator.ior):
        _define(function, (mask, mask), _mask, lambda builder, a, b: builder.or_(a, b))
    _define(operator.invert, (mask,), _mask, lambda builder, a: builder.not_(a))
    _define(operator.neg, (number,), _widest, _negate)
    _define(abs, (number,), _double, lambda builder, a: [_llvm(builder, "fabs", a[0])])
    _define(max, (number, number), _double, _extreme(">"))
    _define(min, (number, number), _double, _extreme("<"))
    _define(root, (number,), _double, lambda builder, a: [_llvm(builder, "sqrt", a[0])])
    _define(spread, (scalar,), _double, lambda builder, a: a)
    _define(rounded, (number,), _double, lambda builder, a: a)
    _define(widened, (number, _CellsType), _widest, lambda builder, a, like: a)

    array, index = types.Array, types.Integer
    _define(
        cells,
        (array,),
        lambda memory: _CellsType(memory.ndim - 1),
        lambda builder, memory: builder.bitcast(memory.data, _VECTOR.as_pointer()),
    )
    _define(operator.getitem, (_CellsType, index), _widest, _load)
    for value in (number, scalar):
        _define(operator.setitem, (_CellsType, index, value), _nothing, _store)
    _define(gather, (array, array, index), _double, _gather)
    _define(scatter, (array, array, index, number), _nothing, _scatter)


_define_all()
