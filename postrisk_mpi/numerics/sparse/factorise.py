"""Left-looking supernodal factorisation A = L U, without pivoting.

L and the transpose of U have the same pattern, and each is stored as `plan.py` describes. A pivot d is shared
between them: L's diagonal is sqrt|d|, and U's is d / sqrt|d|. Both are stored as their inverses. For a
symmetric positive definite matrix the two *sides* are then equal, and only one is computed: Cholesky's
method.
"""

from typing import Any

from postrisk_mpi.arrays import Floats
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import Vectors, filled, fma, if_above, magnitude, pointer, root
from postrisk_mpi.numerics.sparse import plan as p
from postrisk_mpi.numerics.sparse.tiles import VECTORS, entries_of, multiplier, tile_rows, tiles

STRIP = 8  # tiles of rows that are multiplied with all the columns of an update while they are in the cache
WORK = 3 * STRIP * VECTORS  # vectors of work space


@kernel()
def factorise(
    plan: p.FactorPlan,
    diagonal: Floats,
    upper: Floats,
    lower: Floats,
    left: Vectors,
    right: Vectors,
    work: Vectors,
) -> None:
    """Fill `left` with L and `right` with U transposed. They are the same array for a symmetric matrix."""
    low, high, sums = pointer(left), pointer(right), pointer(work)
    sides = 1 if left.ctypes.data == right.ctypes.data else 2
    links, products, targets = pointer(plan.links), pointer(plan.products), pointer(plan.targets)
    centre, above, below = entries_of(diagonal, low), entries_of(upper, low), entries_of(lower, low)
    zero = filled(low, 0.0)
    links_start = products_start = updates_start = 0  # of this supernode's shares of those lists
    for number in range(len(plan.nodes)):
        node = pointer(plan.nodes) + number * p.NODE
        origins = pointer(plan.origins) + node[p.FIRST]
        rows = pointer(plan.rows) + node[p.ROWS]
        width, height = node[p.WIDTH], node[p.HEIGHT]
        for side in range(sides):  # load the panel from the matrix, and subtract what earlier ones give
            this, other = (high, low) if side else (low, high)
            for entry in range(origins[0], origins[width]):
                this[entry] = zero
            for column in range(width):
                this[origins[column] + column] = centre[rows[column]]
            for index in range(links_start, node[p.LINKS_END]):
                link = links + 3 * index
                this[link[0]] += (below if link[2] == side else above)[link[1]]
            for index in range(products_start, node[p.PRODUCTS_END]):
                product = products + 3 * index
                entry = product[0]
                this[entry] = fma(-this[product[1]], other[product[2]], this[entry])
            for index in range(updates_start, node[p.UPDATES_END]):
                update = pointer(plan.updates) + index * p.UPDATE
                shape = update[p.STRIDE], update[p.DEPTH], update[p.COLUMNS], update[p.LENGTH]
                _update(this, other, update[p.SOURCE], shape, origins, targets + update[p.TARGETS], sums)
        links_start, products_start = node[p.LINKS_END], node[p.PRODUCTS_END]
        updates_start = node[p.UPDATES_END]

        for start in range(0, width, 3):  # factorise the panel, three columns at a time
            stop = min(start + 3, width)
            for side in range(sides if start else 0):
                this, other = (high, low) if side else (low, high)
                shape = height - 1, start, stop - start, height - start
                _update(this, other, origins[0] + start, shape, origins, targets + start, sums)
            for column in range(start, stop):
                _finish(low, high, sides, origins, start, column, height)


@inlined
def _finish(low: Any, high: Any, sides: int, origins: Any, start: int, column: int, height: int) -> None:
    """Subtract from a column the (at most two) columns from `start` on, and divide it by its pivot."""
    here, first, second = origins[column], origins[start], origins[column - (column > start)]
    pivot = low[here + column]
    for earlier in range(start, column):
        pivot = fma(-low[origins[earlier] + column], high[origins[earlier] + column], pivot)
    plain = 1.0 / root(pivot if sides == 1 else magnitude(pivot))
    signed = plain if sides == 1 else if_above(pivot, 0.0, plain, -plain)
    for side in range(sides):
        this, other = (high, low) if side else (low, high)
        x, y, z = this + here, this + first, this + second
        x[column], scale = (signed, plain) if side else (plain, signed)
        a, b = -other[first + column], -other[second + column]
        if column == start:
            for row in range(column + 1, height):
                x[row] *= scale
        elif column == start + 1:
            for row in range(column + 1, height):
                x[row] = fma(a, y[row], x[row]) * scale
        else:
            for row in range(column + 1, height):
                x[row] = fma(b, z[row], fma(a, y[row], x[row])) * scale


@inlined
def _update(this: Any, other: Any, source: int, shape: Any, origins: Any, targets: Any, sums: Any) -> None:
    """Subtract from a panel the product of some rows of an earlier one with the first few of those rows.

    With S the (length, depth) block at `source` on this side and T that on the other, S T[:columns]' is
    subtracted. Its row and column i go to `targets[i]`. Tiles may reach past the last row and column. What
    they compute there is not used.
    """
    stride, depth, columns, length = shape
    step = tile_rows(this)
    strip = STRIP * step
    for top in range(0, length, strip):
        bottom = min(top + strip, length)
        for column in range(0, min(columns, bottom), 3):
            start = max(top, column)
            row = start
            while row < bottom:
                _multiply(
                    this + (source + row), other + (source + column), stride, depth, sums + (row - start)
                )
                row += step
            for offset in range(min(3, columns - column)):
                into = this + origins[targets[column + offset]]
                values = sums + (offset * strip - start)
                for row in range(max(start, column + offset), bottom):
                    into[targets[row]] -= values[row]


@inlined
def _multiply(rows: Any, columns: Any, stride: int, depth: int, sums: Any) -> None:
    """A tile of rows times three rows, summed over `depth` columns of a panel."""
    out = tiles(sums)
    strip = STRIP * tile_rows(sums)
    first = second = third = filled(out, 0.0)
    for k in range(depth):
        tile = tiles(rows)[0]
        first = fma(tile, multiplier(columns[0]), first)
        second = fma(tile, multiplier(columns[1]), second)
        third = fma(tile, multiplier(columns[2]), third)
        rows += stride - k
        columns += stride - k
    out[0], out[strip], out[2 * strip] = first, second, third
