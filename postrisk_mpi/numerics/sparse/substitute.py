"""Forward and back substitution with the panels of a factor, up to three columns at a time."""

from typing import Any

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import Vectors, fma, pointer
from postrisk_mpi.numerics.sparse.plan import FIRST, HEIGHT, NODE, ROWS, WIDTH, Indices
from postrisk_mpi.numerics.sparse.tiles import entries_of


@kernel()
def substitute(
    nodes: Ints, origins: Ints, rows: Indices, left: Vectors, right: Vectors, values: Floats
) -> None:
    """Overwrite `values` with the solution x of left right' x = values."""
    x = entries_of(values, pointer(left))
    for number in range(len(nodes)):
        node = pointer(nodes) + number * NODE
        columns, unknowns = pointer(origins) + node[FIRST], pointer(rows) + node[ROWS]
        _forward(pointer(left), columns, unknowns, node[WIDTH], node[HEIGHT], x)
    for number in range(len(nodes) - 1, -1, -1):
        node = pointer(nodes) + number * NODE
        columns, unknowns = pointer(origins) + node[FIRST], pointer(rows) + node[ROWS]
        _backward(pointer(right), columns, unknowns, node[WIDTH], node[HEIGHT], x)


@inlined
def _forward(entries: Any, origins: Any, rows: Any, width: int, height: int, x: Any) -> None:
    """Solve for a panel's own unknowns, and subtract their columns from the rows below."""
    k = 0
    while k + 3 <= width:
        a, b, c = entries + origins[k], entries + origins[k + 1], entries + origins[k + 2]
        first = x[rows[k]] * a[k]
        second = fma(-first, a[k + 1], x[rows[k + 1]]) * b[k + 1]
        third = fma(-second, b[k + 2], fma(-first, a[k + 2], x[rows[k + 2]])) * c[k + 2]
        x[rows[k]], x[rows[k + 1]], x[rows[k + 2]] = first, second, third
        k += 3
        for i in range(k, height):
            x[rows[i]] = fma(-third, c[i], fma(-second, b[i], fma(-first, a[i], x[rows[i]])))
    while k < width:
        a = entries + origins[k]
        first = x[rows[k]] = x[rows[k]] * a[k]
        k += 1
        for i in range(k, height):
            x[rows[i]] = fma(-first, a[i], x[rows[i]])


@inlined
def _backward(entries: Any, origins: Any, rows: Any, width: int, height: int, x: Any) -> None:
    """Solve the transposed equations of a panel, whose later unknowns are known.

    Rows are taken from the last, so that memory is read in one direction and the newest unknown last.
    """
    k = width
    while k >= 3:
        k -= 3
        a, b, c = entries + origins[k], entries + origins[k + 1], entries + origins[k + 2]
        first, second, third = x[rows[k]], x[rows[k + 1]], x[rows[k + 2]]
        for i in range(height - 1, k + 2, -1):
            known = -x[rows[i]]
            first, second, third = fma(known, a[i], first), fma(known, b[i], second), fma(known, c[i], third)
        third *= c[k + 2]
        second = fma(-third, b[k + 2], second) * b[k + 1]
        first = fma(-second, a[k + 1], fma(-third, a[k + 2], first)) * a[k]
        x[rows[k]], x[rows[k + 1]], x[rows[k + 2]] = first, second, third
    while k:
        k -= 1
        a = entries + origins[k]
        first = x[rows[k]]
        for i in range(height - 1, k, -1):
            first = fma(-x[rows[i]], a[i], first)
        x[rows[k]] = first * a[k]
