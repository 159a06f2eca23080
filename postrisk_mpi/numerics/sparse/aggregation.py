"""Merge the strongly connected unknowns of a graph, for the coarse level of a multigrid method."""

import itertools

import numpy as np
from scipy.sparse import csr_matrix

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.numerics.compiled import kernel

_LEAST_PASSES = 2
_STRONG = 0.5  # a connection, as a share of the strongest that its unknown has


def aggregates(size: int, edges: Ints, strengths: Floats, most: float) -> Ints:
    """Return the aggregate of each unknown, counted from 0. `edges` is (2, edges).

    Each pass joins pairs of aggregates. One without a free partner joins its strongest
    neighbour's pair. An unknown whose strengths are all 0 stays alone. The passes end once at most `most`
    aggregates have a neighbour.
    """
    groups = np.arange(size)
    for done in itertools.count():
        first, second = groups[edges]
        kept = (first != second) & (strengths > 0)
        count = groups.max() + 1
        graph = csr_matrix((strengths[kept], (first[kept], second[kept])), shape=(count, count))
        graph = (graph + graph.T).tocsr()
        if done >= _LEAST_PASSES and np.count_nonzero(np.diff(graph.indptr)) <= most:
            break
        leaders = _pair(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), graph.data)
        groups = np.unique(leaders, return_inverse=True)[1][groups]
    return groups


@kernel()
def _pair(starts: Ints, neighbours: Ints, strengths: Floats) -> Ints:
    """Return for each row of a compressed matrix the row that stands for its pair."""
    leaders = np.full(len(starts) - 1, -1)
    for row in range(len(leaders)):
        if leaders[row] >= 0:
            continue
        strongest = partner = row
        most = most_of_free = 0.0
        for at in range(starts[row], starts[row + 1]):
            if strengths[at] > most:
                strongest = neighbours[at]
                most = strengths[at]
            if leaders[neighbours[at]] < 0 and strengths[at] > 1.05 * most_of_free:  # ties keep the order
                partner = neighbours[at]
                most_of_free = strengths[at]
        if most_of_free >= _STRONG * most:
            leaders[row] = leaders[partner] = row
        else:
            leaders[row] = leaders[strongest]
    return leaders
