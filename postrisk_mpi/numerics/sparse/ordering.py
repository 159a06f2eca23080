"""Choose the order in which the unknowns are eliminated.

Eliminating an unknown joins all its remaining neighbours, so the order decides how many entries the factor
has. Nested dissection (METIS) is best on large graphs, and minimum degree (SuperLU) on small or thin ones.
Both are tried, and the cheaper is kept. Neither depends on anything but the graph.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, diags, triu
from scipy.sparse.linalg import spilu

from postrisk_mpi.arrays import Ints

ENTRY_COST = 20  # an entry of the factor, stored and read again, takes about as long as this many products


class Elimination(NamedTuple):
    """An order and its elimination tree. Columns are numbered by their place in the order."""

    order: Ints  # the unknown of each column
    parents: Ints  # the first row below each column's diagonal; the number of columns if there is none
    counts: Ints  # the entries below each column's diagonal

    @property
    def cost(self) -> int:
        return int((self.counts * (self.counts // 2 + ENTRY_COST)).sum())


def eliminate(graph: csr_matrix) -> Elimination:
    """Return the cheapest elimination found for a symmetric graph without loops, each subtree in one run."""
    orders = [_minimum_degree(graph), _nested_dissection(graph)] if graph.nnz else [np.arange(graph.shape[0])]
    return _postorder(min((_tree(graph, order) for order in orders), key=lambda tree: tree.cost))


def later_neighbours(graph: csr_matrix, order: Ints) -> list[list[int]]:
    """Return for each column the rows below its diagonal in the reordered matrix."""
    upper = triu(graph[order][:, order], 1, "csr")
    rows, starts = upper.indices.tolist(), upper.indptr.tolist()
    return [rows[starts[column] : starts[column + 1]] for column in range(len(order))]


def _minimum_degree(graph: csr_matrix) -> Ints:
    """SciPy gives the order only with a factor, so this asks for one that drops every entry."""
    matrix = (diags(100.0 * (1 + np.diff(graph.indptr))) - graph.sign()).tocsc()
    options = {"SymmetricMode": True}
    factor = spilu(matrix, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    return np.argsort(factor.perm_c)


def _nested_dissection(graph: csr_matrix) -> Ints:
    import pymetis

    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.array(pymetis.nested_dissection(adjacency, options=pymetis.Options(seed=1))[0], np.int64)


def _tree(graph: csr_matrix, order: Ints) -> Elimination:
    """Return the tree of an order. A column's rows are the matrix's and those that its children hand on."""
    size = len(order)
    handed: dict[int, set[int]] = {}
    parents, counts = [size] * size, [0] * size
    for column, neighbours in enumerate(later_neighbours(graph, order)):
        rows = handed.pop(column, set())
        rows.update(neighbours)
        rows.discard(column)
        if rows:
            parent = parents[column] = min(rows)
            counts[column] = len(rows)
            if handed.setdefault(parent, rows) is not rows:
                handed[parent] |= rows
    return Elimination(order, np.array(parents, np.int64), np.array(counts, np.int64))


def _postorder(tree: Elimination) -> Elimination:
    """Renumber so that each column follows its subtree, and directly follows its longest child."""
    size = len(tree.order)
    children: list[list[int]] = [[] for _ in range(size + 1)]
    by_length = np.argsort(tree.counts, kind="stable")
    for column, parent in zip(by_length.tolist(), tree.parents[by_length].tolist(), strict=True):
        children[parent].append(column)
    visited = []
    waiting = [size]
    while waiting:
        visited.append(waiting.pop())
        waiting += children[visited[-1]]
    old = np.array(visited[::-1], np.int64)
    new = np.argsort(old)
    old = old[:-1]
    return Elimination(tree.order[old], new[tree.parents[old]], tree.counts[old])
