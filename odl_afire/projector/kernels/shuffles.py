"""Table look-ups that stay within a vector register, for the 3D kernels.

Gathering lanes from memory is slow. But when the lanes look up neighbouring entries, one load
fetches them all, and one shuffle puts each in its lane. A *wide* vector has one such register for
each material, side by side.
"""

import functools
import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from .vectors import Lanes, Vector, address, call, helper

#: Positions that span a register's lanes less this fit it, wherever between two entries they start.
SLACK = 2.01
#: More materials than this no longer fit the processor's registers.
_MAX_MATERIALS = 3
_INT = ir.IntType(32)


@functools.cache
def _shuffle_bytes() -> int:
    """The size of the registers that the target can shuffle by variable indices, or 0."""
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    features = (get_host_cpu_features() if features is None else features).split(",")
    return 64 if "+avx512f" in features else 32 if "+avx2" in features else 0


def register_lanes(dtype: DTypeLike) -> int:
    """How many numbers the 3D kernels handle at once."""
    return _shuffle_bytes() // np.dtype(dtype).itemsize or 8


def material_batches(count: int) -> list[slice]:
    """Split ``count`` arrays into even batches that each fit a wide vector."""
    size = math.ceil(count / math.ceil(count / _MAX_MATERIALS))
    return [slice(start, start + size) for start in range(0, count, size)]


def _select(builder: Any, left: Any, right: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(left, right, ir.VectorType(_INT, len(order))(order))


def _join(builder: Any, parts: list) -> Any:
    count = len(parts) * parts[0].type.count
    while len(parts) > 1:
        pairs = zip(parts[::2], [*parts[1::2], parts[-1]])
        parts = [_select(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return _select(builder, parts[0], parts[0], range(count))


def _shuffle(builder: Any, window: Any, indices: Any) -> Any:
    """``window[indices % len(window)]``."""
    count, is_single = window.type.count, isinstance(window.type.element, ir.FloatType)
    size = count * (4 if is_single else 8)
    if size != _shuffle_bytes():
        indices, result = builder.and_(indices, indices.type([count - 1] * count)), window
        for lane in map(_INT, range(count)):
            value = builder.extract_element(window, builder.extract_element(indices, lane))
            result = builder.insert_element(result, value, lane)
        return result
    name = "llvm.x86.avx512.permvar.sf.512" if size == 64 else "llvm.x86.avx2.permps"
    if is_single:
        return call(builder, name, window.type, window, indices)
    # A double moves as two singles.
    doubled = builder.add(indices, indices)
    halves = _select(builder, doubled, doubled, [lane // 2 for lane in range(2 * count)])
    halves = builder.or_(halves, halves.type([0, 1] * count))
    singles = builder.bitcast(window, ir.VectorType(ir.FloatType(), 2 * count))
    return builder.bitcast(call(builder, name, singles.type, singles, halves), window.type)


def _part_addresses(context: Any, builder: Any, kind: Any, args: Any, lanes: int, n: int) -> list:
    array, start, stride = args[:3]
    starts = [builder.add(start, builder.mul(stride, stride.type(k))) for k in range(n)]
    return [address(context, builder, kind, array, index, lanes) for index in starts]


@intrinsic
def neighbours(_: Any, array: Any, start: Any, stride: Any, position: Any, parts: Any) -> Any:
    """The entries on the left and the right of each position, and how far it is past the left.

    All three are wide vectors, whose part ``k`` is from the register at ``start + k * stride``.
    Where either would lie outside the register, some other entry of it is taken.
    """
    wide, lanes = Vector(array.dtype, position.count * parts.count), position.count

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = builder.fptosi(args[3], ir.VectorType(_INT, lanes))
        right = builder.add(left, left.type([1] * lanes))
        windows = [
            builder.load(pointer, align=array.dtype.bitwidth // 8)
            for pointer in _part_addresses(context, builder, array, args, lanes, parts.count)
        ]
        sides = [_join(builder, [_shuffle(builder, w, i) for w in windows]) for i in (left, right)]
        fraction = builder.fsub(args[3], builder.sitofp(left, args[3].type))
        fractions = _join(builder, [fraction] * parts.count)
        return context.make_tuple(builder, signature.return_type, [*sides, fractions])

    return numba.types.UniTuple(wide, 3)(array, types.intp, types.intp, position, parts), generate


@intrinsic
def repeat(_: Any, vector: Any, parts: Any) -> Any:
    """The wide vector whose ``len(parts)`` parts all equal ``vector``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _join(builder, [args[0]] * parts.count)

    return Vector(vector.dtype, vector.count * parts.count)(vector, parts), generate


@intrinsic
def load_parts(_: Any, array: Any, start: Any, stride: Any, width: Any, parts: Any) -> Any:
    """Read a wide vector whose part ``k`` is at ``start + k * stride``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _part_addresses(context, builder, array, args, width.count, parts.count)
        return _join(builder, [builder.load(p, align=array.dtype.bitwidth // 8) for p in pointers])

    wide = Vector(array.dtype, width.count * parts.count)
    return wide(array, types.intp, types.intp, width, parts), generate


@intrinsic
def store_parts(_: Any, array: Any, start: Any, stride: Any, wide: Any, parts: Any) -> Any:
    """Write part ``k`` of a wide vector at ``start + k * stride``."""
    lanes = wide.count // parts.count

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _part_addresses(context, builder, array, args, lanes, parts.count)
        for k, pointer in enumerate(pointers):
            part = _select(builder, args[3], args[3], range(k * lanes, (k + 1) * lanes))
            builder.store(part, pointer, align=array.dtype.bitwidth // 8)

    return types.void(array, types.intp, types.intp, wide, parts), generate


@helper
def add_parts(array: Any, start: int, stride: int, wide: Any, width: Lanes, parts: Lanes) -> None:
    """Add part ``k`` of a wide vector to the numbers at ``start + k * stride``."""
    store_parts(array, start, stride, load_parts(array, start, stride, width, parts) + wide, parts)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an entry into the cache. Any flat index is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        pointer = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _INT(0), _INT(3), _INT(1))

    return types.void(array, types.intp), generate
