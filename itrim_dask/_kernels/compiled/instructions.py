"""Two things that Numba does not turn into vector instructions by itself, written in LLVM's language."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .signatures import LANES

# Four vectors of sums fit the registers of every processor, and hide the latency of a multiplication.
LINES = 4


def _root(typing: Any, value: Any) -> Any:
    """The square root. Numba's own calls the C library, one value at a time."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [arguments[0].type]), arguments)

    return numba.float64(numba.float64), emit


def _add_products(typing: Any, z: Any, n: Any, size: Any, a: Any, b: Any, out: Any) -> Any:
    """Add to `out` the `LINES` by `LANES` part of `z[:n].T @ z[:n]` at (a, b). Rows are `size` long."""
    return numba.void(z, *[numba.int64] * 4, out), _emit_products


def _emit_products(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    z, n, size, a, b, out = arguments
    vector, fused = ir.VectorType(ir.DoubleType(), LANES), ("contract",)
    first, everywhere = ir.IntType(32)(0), ir.VectorType(ir.IntType(32), LANES)(None)
    lines = [builder.add(a, a.type(line)) for line in range(LINES)]

    def cell(matrix: Any, row: Any, column: Any) -> Any:
        return builder.gep(matrix, [builder.add(builder.mul(row, size), column)])

    def cells(matrix: Any, row: Any) -> Any:
        return builder.bitcast(cell(matrix, row, b), vector.as_pointer())

    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in lines]
    with cgutils.for_range(builder, n) as loop:
        right = builder.load(cells(z, loop.index), align=8)
        for line, total in zip(lines, sums, strict=True):
            left = builder.insert_element(vector(None), builder.load(cell(z, loop.index, line)), first)
            product = builder.fmul(builder.shuffle_vector(left, left, everywhere), right, flags=fused)
            builder.store(builder.fadd(builder.load(total), product, flags=fused), total)
    for line, total in zip(lines, sums, strict=True):
        place = cells(out, line)
        builder.store(builder.fadd(builder.load(place, align=8), builder.load(total)), place, align=8)


root: Any = intrinsic(_root)
add_products: Any = intrinsic(_add_products)
