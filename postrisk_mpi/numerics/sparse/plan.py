"""Work out, once for a graph, where every entry of the factor lies and which products reach it.

Consecutive columns with the same rows form a *supernode*, whose entries are a dense *panel*. A panel is
stored column by column, each from its diagonal down. Before a supernode is factorised, each earlier one that
has rows among its columns subtracts a product from it: an *update*. Large updates are dense matrix products.
Small ones would spend their time on loop control, so they are written out as a flat list of single products.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from postrisk_mpi.arrays import Ints
from postrisk_mpi.numerics.sparse.ordering import Elimination, later_neighbours

Indices = NDArray[np.int32]

ZEROS = 0.15  # the share of a panel that may be zeros, stored to make it wider
FEW_PRODUCTS = 48  # an update with no more than these is written out

# A supernode's first column, its width and height, the start of its rows, and the ends of its work lists.
FIRST, WIDTH, HEIGHT, ROWS, LINKS_END, PRODUCTS_END, UPDATES_END = range(7)
NODE = 7
# An update's first entry in its source panel, and the step to the next column there; the source's width; the
# columns and rows that it changes; and the start of those rows in `FactorPlan.targets`.
SOURCE, STRIDE, DEPTH, COLUMNS, LENGTH, TARGETS = range(6)
UPDATE = 6


class FactorPlan(NamedTuple):
    nodes: Ints  # (supernodes, NODE)
    origins: Ints  # row i of a panel's column c is entry origins[c] + i; the last item counts the entries
    rows: Indices  # the unknowns of each panel's rows
    links: Ints  # (connections, 3): the entry, the connection, and 1 if its `first` is the later unknown
    products: Indices  # (products, 3): subtract from the first entry the product of the other two
    updates: Ints  # (updates, UPDATE)
    targets: Indices  # the rows of the panel that each update changes; begins with 0, 1, 2, ...


def make_plan(graph: csr_matrix, first: Ints, second: Ints, tree: Elimination, widest: int) -> FactorPlan:
    """Return the lists for an elimination, with at most `widest` columns in a supernode."""
    size = len(tree.order)
    bounds = _supernodes(tree, widest)
    starts = bounds[:-1]  # like the next three, by supernode
    widths = np.diff(bounds)
    numbers = np.arange(len(starts))
    heights = widths + tree.counts[bounds[1:] - 1]
    node_of, within = _expand(widths)  # by column
    origins = np.append(0, np.cumsum(heights[node_of] - within)) - np.append(within, 0)
    rows = _rows(graph, tree, bounds, node_of)
    row_starts = np.cumsum(heights) - heights
    owners, local = _expand(heights)  # by row of a panel, like `rows`
    keys = owners * size + rows

    def panel_row(node: Ints, row: Ints) -> Ints:
        return np.searchsorted(keys, node * size + row) - row_starts[node]

    place = np.argsort(tree.order)
    early, late = np.minimum(place[first], place[second]), np.maximum(place[first], place[second])
    entries = origins[early] + panel_row(node_of[early], late)
    links = np.column_stack([entries, np.arange(len(first)), place[first] == late])[np.argsort(entries)]

    # An update is a run of a panel's rows that are columns of one later supernode.
    runs = np.flatnonzero(np.diff(owners * len(starts) + node_of[rows], prepend=-1))
    columns = np.diff(runs, append=len(rows))
    chosen = np.flatnonzero(local[runs] > 0)
    chosen = chosen[np.argsort(node_of[rows[runs[chosen]]], kind="stable")]
    runs, columns = runs[chosen], columns[chosen]
    source, target = owners[runs], node_of[rows[runs]]
    lengths = heights[source] - local[runs]
    update, offset = _expand(lengths)
    targets = np.append(np.arange(heights.max()), panel_row(target[update], rows[runs[update] + offset]))
    target_starts = heights.max() + np.cumsum(lengths) - lengths
    corners = origins[starts[source]] + local[runs]
    updates = np.column_stack([corners, heights[source] - 1, widths[source], columns, lengths, target_starts])

    counts = widths[source] * (columns * lengths - columns * (columns - 1) // 2)
    small = (counts <= FEW_PRODUCTS) & (origins[-1] < 2**31)
    products = _written_out(updates[small], starts[target[small]], origins, targets)
    lists = np.sort(node_of[early]), np.repeat(target[small], counts[small]), target[~small]
    ends = [np.searchsorted(nodes, numbers, "right") for nodes in lists]
    nodes = np.column_stack([starts, widths, heights, row_starts, *ends])
    unknowns = tree.order[rows].astype(np.int32)
    return FactorPlan(nodes, origins, unknowns, links, products, updates[~small], targets.astype(np.int32))


def _expand(lengths: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths laid end to end, return each item's run and its place in that."""
    runs = np.repeat(np.arange(len(lengths)), lengths)
    return runs, np.arange(len(runs)) - (np.cumsum(lengths) - lengths)[runs]


def _supernodes(tree: Elimination, widest: int) -> Ints:
    """Return the first column of each supernode, and lastly the number of columns."""
    parents, counts = tree.parents.tolist(), tree.counts.tolist()
    bounds = [0]
    needed = counts[0] + 1
    for column in range(1, len(counts)):
        width = column - bounds[-1] + 1
        stored = width * counts[column] + width * (width + 1) // 2
        needed += counts[column] + 1
        if parents[column - 1] != column or width > widest or stored - needed > ZEROS * stored:
            bounds.append(column)
            needed = counts[column] + 1
    return np.array([*bounds, len(counts)], np.int64)


def _rows(graph: csr_matrix, tree: Elimination, bounds: Ints, node_of: Ints) -> Ints:
    """Return the rows of all panels, each in rising order."""
    neighbours = later_neighbours(graph, tree.order)
    result = []
    handed: dict[int, set[int]] = {}
    for node, (start, stop) in enumerate(pairwise(bounds.tolist())):
        rows = handed.pop(node, set())
        rows.update(range(start, stop), *neighbours[start:stop])
        ordered = sorted(rows)
        result += ordered
        if border := ordered[stop - start :]:
            handed.setdefault(int(node_of[border[0]]), set()).update(border)
    return np.array(result, np.int64)


def _written_out(updates: Ints, first_columns: Ints, origins: Ints, targets: Ints) -> Indices:
    """Return the single products of some updates, given the first column of the panel that each changes."""
    update, k = _expand(updates[:, DEPTH])
    source = updates[update, SOURCE] + k * updates[update, STRIDE] - k * (k - 1) // 2
    parent, column = _expand(updates[update, COLUMNS])
    update = update[parent]
    source = source[parent] + column
    rows = updates[update, TARGETS] + column
    origin = origins[first_columns[update] + targets[rows]]
    parent, below = _expand(updates[update, LENGTH] - column)
    products = np.empty((len(parent), 3), np.int32)
    products[:, 0] = origin[parent] + targets[rows[parent] + below]
    products[:, 1] = source[parent] + below
    products[:, 2] = source[parent]
    return products
