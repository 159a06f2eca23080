"""Vector types that let one kernel serve both ways of storing a factor.

An entry of a factor is either a whole vector, with one matrix in each lane, or a single number. A *tile* is
four machine vectors of consecutive entries: four rows of a column in the first case, and four times the
vector's width in the second. Either way each number goes through the same operations in the same order.
"""

from typing import Any

from llvmlite import ir
from numba import types

from postrisk_mpi.numerics.simd import Pointer, Simd, address, intrinsic, register_bytes

VECTORS = 4  # in a tile


def lanes() -> int:
    """Return how many numbers a vector of this solver holds."""
    return max(register_bytes() // 8, 4)


@intrinsic
def tiles(_: Any, entries: Any) -> Any:
    """A pointer whose item i is the tile that starts at entry i."""
    result = Pointer(Simd(entries.item.number, VECTORS, lanes()), entries.unit)
    return result(entries), lambda context, builder, signature, args: args[0]


@intrinsic
def tile_rows(_: Any, entries: Any) -> Any:
    """The number of entries in a tile."""
    rows = VECTORS * lanes() // entries.item.width
    return types.intp(entries), lambda context, *_: context.get_constant(types.intp, rows)


@intrinsic
def multiplier(_: Any, entry: Any) -> Any:
    """An entry in the form that multiplies a tile: a vector as it is, and a single number as a plain one."""
    if entry.width > 1:
        return entry(entry), lambda context, builder, signature, args: args[0]

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.extract_element(builder.extract_value(args[0], 0), ir.IntType(32)(0))

    return entry.number(entry), lower


@intrinsic
def entries_of(_: Any, array: Any, like: Any) -> Any:
    """A pointer of the kind of `like` to a contiguous array of numbers."""

    return like(array, like), address
