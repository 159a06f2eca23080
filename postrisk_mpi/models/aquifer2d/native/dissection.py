"""The order in which the cells' heads are eliminated, worked out once for a grid.

The flow equations describe a network of conductances between nodes: the free cells, and one node for each
column of held heads. Colour the cells like a chessboard. A cell of one colour touches only the other, so it
is eliminated on its own, as a *star*. The cells that remain are ordered by nested dissection (George 1973):
a line of cells, here a diagonal, splits the domain; both halves go first, each split in the same way, and
the line goes last. Each line, and each small piece that is not split further, is a *front*: its cells are
its pivots, and the later nodes that its part of the domain touches are its border.

Wells and observation cells are never stars. If they are few they form the very last front, whose solution
then answers the pumping test with nothing else kept.
"""

from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Bools, Ints

LEAF = 6  # the most cells in a piece that is not split


@dataclass(frozen=True, eq=False)
class Dissection:
    """Fronts in the order of elimination, and nodes numbered in that order, the two held columns last."""

    nodes: Ints  # (rows, columns): each cell's node, or -1 for a star
    cells: Ints  # each node's cell, as a flat index
    first: Ints  # each front's first pivot, and one past the last front's
    parents: Ints  # -1 for the last front
    border: Ints  # every front's border, one after another, each in rising order
    border_starts: Ints


def dissect(shape: tuple[int, int], special: Ints) -> Dissection:
    """Order a grid. `special` holds the flat indices of the free cells with a well or an observation."""
    rows, columns = shape
    row, column = np.divmod(np.arange(rows * columns), columns)
    free = (column > 0) & (column < columns - 1)
    star = free & ((row + column) % 2 == 1)
    star[special] = False
    last = special if len(special) <= max(8, min(shape) // 3) else special[:0]

    # Diagonal coordinates, in which the neighbours of a cell differ from it by at most one.
    diagonals = np.stack([(row + column) // 2, (row - column) // 2])
    side = np.where(free, np.arange(rows * columns), np.where(column == 0, 0, columns - 1))
    here, there = _neighbours(side.reshape(shape), star)
    owners = np.zeros(rows * columns, np.int64)
    parents = [-1]
    undecided = free & ~star
    undecided[last] = False
    touches = [np.array([[0, 0], [0, columns - 1]])]  # pairs of a front and a cell of its border
    halves = np.zeros(rows * columns, np.int64)
    while undecided.any():  # each piece that is left becomes a front, and keeps the cells on its cut
        cells = np.flatnonzero(undecided)
        keys, pieces = np.unique(2 * owners[cells] + halves[cells], return_inverse=True)
        owners[cells] = len(parents) + pieces
        parents += (keys // 2).tolist()
        leaving = undecided[here] & ~undecided[there]
        pairs = np.unique(owners[here[leaving]] * len(side) + there[leaving])
        touches.append(np.stack(np.divmod(pairs, len(side))))
        offsets = _cut(diagonals[:, cells], pieces)
        halves[cells] = offsets > 0
        undecided[cells] = offsets != 0

    place = _postorder(parents)
    cells = np.flatnonzero(free & ~star)
    cells = np.append(cells[np.argsort(place[owners[cells]], kind="stable")], [0, columns - 1])
    nodes = np.full(rows * columns, -1)
    nodes[cells] = np.arange(len(cells))
    fronts, touched = np.concatenate(touches, axis=1)
    fronts, border = np.divmod(np.sort(place[fronts] * len(cells) + nodes[touched]), len(cells))
    every = np.arange(len(parents) + 1)
    ordered_parents = np.full(len(parents), -1)
    ordered_parents[place[1:]] = place[parents[1:]]
    return Dissection(
        nodes=nodes[side].reshape(shape),
        cells=cells,
        first=np.searchsorted(place[owners[cells[:-2]]], every),
        parents=ordered_parents,
        border=border,
        border_starts=np.searchsorted(fronts, every),
    )


def around(grid: Ints, outside: int) -> Ints:
    """Return each cell's west, east, north and south neighbour's value, as (cells, 4)."""
    padded = np.pad(grid, 1, constant_values=outside)
    views = padded[1:-1, :-2], padded[1:-1, 2:], padded[:-2, 1:-1], padded[2:, 1:-1]
    return np.stack(views, axis=-1).reshape(-1, 4)


def _neighbours(cells: Ints, star: Bools) -> tuple[Ints, Ints]:
    """Return the pairs of cells that are joined once the stars are gone, both ways round."""
    near = around(cells, -1)
    first, second = np.nonzero(~np.eye(4, dtype=bool))
    here = np.concatenate([near[star][:, first].ravel(), np.repeat(cells.ravel()[~star], 4)])
    there = np.concatenate([near[star][:, second].ravel(), near[~star].ravel()])
    joined = (here >= 0) & (there >= 0) & ~star[there]
    return here[joined], there[joined]


def _cut(diagonals: Ints, pieces: Ints) -> Ints:
    """Return each cell's signed distance from the shorter diagonal through the middle of its piece."""
    sizes = np.bincount(pieces)
    middles = np.array([np.rint(np.bincount(pieces, axis) / sizes) for axis in diagonals], np.int64)
    offsets = diagonals - middles[:, pieces]
    lengths = [np.bincount(pieces, axis == 0) for axis in offsets]
    from_shorter = np.where((lengths[0] <= lengths[1])[pieces], *offsets)
    return np.where((sizes > LEAF)[pieces], from_shorter, 0)


def _postorder(parents: list[int]) -> Ints:
    """Number a tree whose parents come first, so that each subtree is one run that ends with its root."""
    sizes = [1] * len(parents)
    for front in range(len(parents) - 1, 0, -1):
        sizes[parents[front]] += sizes[front]
    place = [sizes[0] - 1]
    unused = [0]
    for front in range(1, len(parents)):
        start = unused[parents[front]]
        unused[parents[front]] += sizes[front]
        unused.append(start)
        place.append(start + sizes[front] - 1)
    return np.array(place)
