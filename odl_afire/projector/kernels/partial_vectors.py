"""Vectors that may reach past the ends of an array's row, and that may be stored as integers.

``is_inner`` promises that all lanes lie within the row, which spares the masks.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .vectors import address, call, spread, suffix


def _locate(context: Any, builder: Any, array: Any, args: Any, count: int) -> tuple:
    """The vector's address, and which of its lanes lie within the row."""
    row, index = args[1:3]
    length = builder.extract_value(context.make_array(array)(context, builder, args[0]).shape, 1)
    flat = builder.add(builder.mul(row, length), index)
    indices = ir.VectorType(index.type, count)
    places = builder.add(spread(builder, index, count), indices(list(range(count))))
    inside = builder.icmp_unsigned("<", places, spread(builder, length, count))
    return address(context, builder, array, args[0], flat, count), inside


@intrinsic
def read(_: Any, array: Any, row: Any, index: Any, like: Any, is_inner: Any) -> Any:
    """Read ``array[row, index:]`` into a vector of the type of ``like``, with zeros outside."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, inside = _locate(context, builder, array, args, like.count)
        stored, align = pointer.type.pointee, array.dtype.bitwidth // 8
        value = cgutils.alloca_once(builder, stored)
        with builder.if_else(args[4], likely=True) as (whole, partly):
            with whole:
                builder.store(builder.load(pointer, align=align), value)
            with partly:
                masked = pointer, ir.IntType(32)(align), inside, stored(None)
                name = f"llvm.masked.load.{suffix(stored)}.p0"
                builder.store(call(builder, name, stored, *masked), value)
        if isinstance(array.dtype, types.Integer):
            return builder.sitofp(builder.load(value), context.get_value_type(like))
        return builder.load(value)

    return like(array, types.intp, types.intp, like, types.boolean), generate


@intrinsic
def write(_: Any, array: Any, row: Any, index: Any, vector: Any, is_inner: Any) -> Any:
    """Write the lanes that lie within the row to ``array[row, index:]``. Integers are rounded."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, inside = _locate(context, builder, array, args, vector.count)
        stored, align, value = pointer.type.pointee, array.dtype.bitwidth // 8, args[3]
        if isinstance(array.dtype, types.Integer):
            value = call(builder, f"llvm.rint.{suffix(value.type)}", value.type, value)
            value = builder.fptosi(value, stored)
        with builder.if_else(args[4], likely=True) as (whole, partly):
            with whole:
                builder.store(value, pointer, align=align)
            with partly:
                masked = value, pointer, ir.IntType(32)(align), inside
                call(builder, f"llvm.masked.store.{suffix(stored)}.p0", ir.VoidType(), *masked)

    return types.void(array, types.intp, types.intp, vector, types.boolean), generate
