"""A Jacobian or its transpose, laid out row by row for products and for smoothing.

The smoother is the incomplete factorisation (D + L) D^-1 (D + U), in which L and U are the matrix's own
triangles and only the pivots D are new. On a structured grid that is ILU(0).

Entries off the diagonal have single precision, which halves the memory that an iteration reads. The diagonal
takes up their rounding, so that the Jacobian still conserves water.
"""

from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.flow.balance import Balance
from postrisk_mpi.models.twin.lanes import vectors, zeros
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import filled, if_above, magnitude, pointer, rounded_like

_LEAST_PIVOT = 1e-12  # as a share of the diagonal


class Pattern:
    """The places of a graph's entries: the lower triangle by rows, and then the upper one.

    The part of row i in each triangle begins at `starts[i]` and at `starts[nodes + i]`.
    """

    def __init__(self, nodes: int, edges: Ints) -> None:
        rows, columns = np.hstack([edges, edges[::-1]])
        parts = rows + nodes * (columns > rows)
        order = np.lexsort((columns, parts))
        self.nodes = nodes
        self.work = zeros(nodes)
        self.starts = np.searchsorted(parts[order], np.arange(2 * nodes + 1)).astype(np.int32)
        self.columns = columns[order].astype(np.int32)
        count = edges.shape[1]
        mirrors = np.argsort(order)[(order[:count] + count) % max(2 * count, 1)]
        # For each entry of the lower triangle: its edge, 1 if that holds it as `lower`, and its mirror image.
        sources = np.column_stack([order[:count] % max(count, 1), order[:count] >= count, mirrors])
        self.sources = sources.astype(np.int32)


class Matrix:
    """Room for one matrix in each lane."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        entries = zeros(len(pattern.columns), number=np.float32)
        self._arguments = (
            pattern.starts,
            pattern.columns,
            entries,
            zeros(pattern.nodes),
            zeros(pattern.nodes),
        )
        self.nbytes = sum(array.nbytes for array in self._arguments[2:])

    def load(self, balance: Balance, transposed: bool) -> None:
        _load(self._pattern.sources, transposed, *self._arguments, *balance.jacobian)

    def multiply(self, x: Floats, product: Floats) -> None:
        _multiply(*self._arguments, x, product)

    def smooth(self, rhs: Floats, x: Floats) -> None:
        """Improve a solution x in place."""
        _smooth(*self._arguments, rhs, x, self._pattern.work)


@kernel()
def _load(
    sources: Ints, transposed: bool, starts: Ints, columns: Ints, single: Floats, *arrays: Floats
) -> None:
    """Fill in the entries, the diagonal, and the inverses of the pivots."""
    diagonal, inverses, given, upper, lower = vectors(arrays)
    entries = vectors(single)
    for row in range(len(arrays[0])):
        pivot = centre = given[row]
        for at in range(pointer(starts)[row], pointer(starts)[row + 1]):
            source = pointer(sources) + 3 * at
            column = pointer(columns)[at]
            here = (lower if source[1] else upper)[source[0]]
            mirrored = (upper if source[1] else lower)[source[0]]
            rounded_here = rounded_like(entries, here)
            rounded_mirrored = rounded_like(entries, mirrored)
            entries[source[2] if transposed else at] = rounded_here
            entries[at if transposed else source[2]] = rounded_mirrored
            diagonal[column] += here - rounded_like(given, rounded_here)
            centre += mirrored - rounded_like(given, rounded_mirrored)
            pivot -= here * mirrored * inverses[column]
        diagonal[row] = centre
        inverses[row] = 1.0 / if_above(pivot, _LEAST_PIVOT * magnitude(centre), pivot, centre)


@inlined
def _row_times(starts: Any, columns: Any, entries: Any, x: Any) -> Any:
    """Return the product of x with the part of a row that begins at `starts[0]`."""
    total = filled(x, 0.0)
    for at in range(starts[0], starts[1]):
        total += rounded_like(x, entries[at]) * x[columns[at]]
    return total


@kernel()
def _multiply(starts: Ints, columns: Ints, single: Floats, *arrays: Floats) -> None:
    diagonal, _, x, product = vectors(arrays)
    nodes = len(arrays[0])
    for row in range(nodes):
        earlier = _row_times(pointer(starts) + row, pointer(columns), vectors(single), x)
        later = _row_times(pointer(starts) + (nodes + row), pointer(columns), vectors(single), x)
        product[row] = diagonal[row] * x[row] + earlier + later


@kernel()
def _smooth(starts: Ints, columns: Ints, single: Floats, *arrays: Floats) -> None:
    """One sweep down the rows, which takes the residual on its way, and one back up."""
    diagonal, inverses, rhs, x, changes = vectors(arrays)
    entries = vectors(single)
    nodes = len(arrays[0])
    for row in range(nodes):
        earlier = _row_times(pointer(starts) + row, pointer(columns), entries, x)
        later = _row_times(pointer(starts) + (nodes + row), pointer(columns), entries, x)
        changes[row] = (rhs[row] - diagonal[row] * x[row] - later - earlier) * inverses[row]
        x[row] += changes[row]
    for row in range(nodes - 1, -1, -1):
        excess = inverses[row] * _row_times(
            pointer(starts) + (nodes + row), pointer(columns), entries, changes
        )
        changes[row] -= excess
        x[row] -= excess
