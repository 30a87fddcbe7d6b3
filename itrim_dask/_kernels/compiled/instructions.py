"""Vector instructions for short rows, which Numba does not find by itself."""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_VECTOR, _INT = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


class _VectorType(numba.types.Type):
    """`LANES` float64 values. LLVM splits them over the registers that the processor has."""


_vector = _VectorType("vector")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _instruction(signature: Any, emit: Callable[..., Any]) -> tuple[Any, Any]:
    """Pair a signature with its code. `emit` gets an array as its first element, so positions are flat."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first = arguments[0]
        if isinstance(kind := signature.args[0], numba.types.Array):
            first = context.make_array(kind)(context, builder, first).data
        return emit(builder, first, *arguments[1:])

    return signature, generate


def _everywhere(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)(None))


def _address(builder: Any, values: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(values, [at]), _VECTOR.as_pointer())


def _splat(typing: Any, value: Any) -> Any:
    """The vector with `value` in every lane."""
    return _instruction(_vector(numba.float64), _everywhere)


def _load(typing: Any, values: Any, at: Any) -> Any:
    """`values[at : at + LANES]`."""
    return _instruction(
        _vector(values, numba.int64), lambda builder, *place: builder.load(_address(builder, *place), align=8)
    )


def _without_first(typing: Any, vector: Any, count: Any) -> Any:
    """The vector with zeros in its first `count` lanes."""

    def emit(builder: Any, vector: Any, count: Any) -> Any:
        lanes = ir.VectorType(count.type, LANES)(list(range(LANES)))
        return builder.select(
            builder.icmp_signed("<", lanes, _everywhere(builder, count)), _VECTOR(None), vector
        )

    return _instruction(_vector(_vector, numba.int64), emit)


def _store(typing: Any, values: Any, at: Any, vector: Any) -> Any:
    """`values[at : at + LANES] = vector`."""

    def emit(builder: Any, values: Any, at: Any, vector: Any) -> None:
        builder.store(vector, _address(builder, values, at), align=8)

    return _instruction(numba.void(values, numba.int64, _vector), emit)


def _total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, in any order."""

    def emit(builder: Any, vector: Any) -> Any:
        zero, name = ir.DoubleType()(-0.0), f"llvm.vector.reduce.fadd.v{LANES}f64"
        reduce = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(zero.type, [zero.type, _VECTOR]), name
        )
        return builder.call(reduce, [zero, vector], fastmath=("reassoc",))

    return _instruction(numba.float64(_vector), emit)


def _define(symbol: Any, name: str) -> None:
    """Give vectors an operator. A product and a sum may fuse."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, name)(left, right, flags=("contract",))

    apply: Any = intrinsic(lambda typing, left, right: _instruction(_vector(left, right), emit))
    overload(symbol, inline="always")(
        lambda left, right: (lambda left, right: apply(left, right)) if left == right == _vector else None
    )


for _symbol, _name in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_symbol, _name)

splat: Any = intrinsic(_splat)
load: Any = intrinsic(_load)
without_first: Any = intrinsic(_without_first)
store: Any = intrinsic(_store)
total: Any = intrinsic(_total)
