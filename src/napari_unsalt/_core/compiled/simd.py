"""Sixteen float32 lanes as one numba value.

LLVM's loop vectoriser does poorly on the short, nested loops of patch work. A `Lanes`
value is an LLVM vector, which LLVM maps onto whatever registers the processor has.
`load` and `store` index the flattened array. Like numba's own indexing, they check their bounds
under ``NUMBA_BOUNDSCHECK=1``, which a test sets for every kernel. No index may depend on a
pixel's value unless any value at all keeps it in range.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FLAGS = ("contract",)


class Lanes(types.Type):
    """The numba type of the vector."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = Lanes()


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
    return builder.shuffle_vector(vector, vector, indices)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * LANES)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    if context.enable_boundscheck:
        end = builder.add(args[1], args[1].type(LANES))
        before = builder.icmp_signed("<", args[1], args[1].type(0))
        with builder.if_then(builder.or_(before, builder.icmp_signed(">", end, array.nitems))):
            context.call_conv.return_user_exc(builder, IndexError, ("lanes out of bounds",))
    return builder.bitcast(builder.gep(array.data, [args[1]]), _VECTOR.as_pointer())


def _is_buffer(kind: Any) -> bool:
    return bool(kind.dtype == types.float32 and kind.layout == "C")


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read the lanes that start at `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_lanes(array, types.intp), emit) if _is_buffer(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the lanes, starting at `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return (types.void(array, types.intp, _lanes), emit) if _is_buffer(array) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Put one number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[0], signature.args[0])

    return _lanes(value), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Add the lanes up, always in the same order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for step in (8, 4, 2, 1):
            order = [lane ^ step for lane in range(LANES)]
            value = builder.fadd(value, _shuffle(builder, value, order))
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float32(_lanes), emit


@intrinsic
def root(_: Any, vector: Any) -> Any:
    """Take the square root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f32"
        )
        return builder.call(function, args)

    return _lanes(_lanes), emit


def _define(operation: Callable[..., Any], build: Callable[..., Any]) -> None:
    """Give `operation` a meaning for two vectors, or a vector and a number, and for no others."""
    numbers = types.float32, types.float64, types.int64
    pairs = [(_lanes, _lanes), *((_lanes, n) for n in numbers), *((n, _lanes) for n in numbers)]

    @infer_global(operation)
    class Cases(ConcreteTemplate):
        cases = tuple(_lanes(*pair) for pair in pairs)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = zip(args, signature.args, strict=True)
        return build(builder, *(_as_vector(context, builder, *each) for each in operands))

    for pair in pairs:
        lower_builtin(operation, *pair)(emit)


_define(operator.add, lambda b, x, y: b.fadd(x, y, flags=_FLAGS))
_define(operator.sub, lambda b, x, y: b.fsub(x, y, flags=_FLAGS))
_define(operator.mul, lambda b, x, y: b.fmul(x, y, flags=_FLAGS))
_define(operator.truediv, lambda b, x, y: b.fdiv(x, y))
_define(operator.lt, lambda b, x, y: b.uitofp(b.fcmp_ordered("<", x, y), _VECTOR))
