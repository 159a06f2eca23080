"""The coarse level of the two-level method: the water balances of aggregates of strongly connected cells.

In thin layers an aggregate is a column of cells. Beside an aquitard it is a patch of one layer. Nodes that
are no cells stay alone, so a stream is routed exactly. Cells with a given head go to one last aggregate.
"""

import math

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.flow.balance import Balance
from postrisk_mpi.models.twin.flow.equations import Equations, Fixed
from postrisk_mpi.models.twin.lanes import vectors, zeros
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import pointer
from postrisk_mpi.numerics.sparse.aggregation import aggregates

_AGGREGATES = 25  # times the root of the nodes; a coarse solve then costs less than the smoother
_LONGEST = 4.0  # the most cells that count in the length of an aggregate


class CoarseLevel:
    """`typical` has a Jacobian in its first lane. `nodes` and `edges` are as in `Equations`."""

    def __init__(self, equations: Equations, typical: Balance) -> None:
        strengths = np.minimum(np.abs(typical.upper[:, 0]), np.abs(typical.lower[:, 0]))
        strengths[(equations.edges >= equations.cells).any(axis=0)] = 0.0
        groups = aggregates(
            equations.nodes, equations.edges, strengths, _AGGREGATES * math.sqrt(equations.nodes)
        )
        every_fixed = {step.stress.fixed for step in equations.steps}
        times_fixed = np.bincount(
            np.concatenate([fixed.cells for fixed in every_fixed]), minlength=len(groups)
        )
        free = times_fixed < len(every_fixed)
        distinct, groups[free] = np.unique(groups[free], return_inverse=True)
        self.nodes = len(distinct) + 1
        groups[~free] = self.nodes - 1
        self._groups = {fixed: groups.astype(np.int32) for fixed in every_fixed}
        for fixed, of_nodes in self._groups.items():
            of_nodes[fixed.cells] = self.nodes - 1

        ends = groups[equations.edges]
        crossing = (ends[0] != ends[1]) & free[equations.edges].all(axis=0)
        pairs = np.sort(ends[:, crossing], axis=0)
        keys, targets, counts = np.unique(
            pairs[0] * self.nodes + pairs[1], return_inverse=True, return_counts=True
        )
        self.edges = np.array(np.divmod(keys, self.nodes))
        links = np.column_stack([ends[0], np.full(len(crossing), -1), ends[0] > ends[1]])
        links[crossing, 1] = targets
        self._links = links.astype(np.int32)

        # Summed conductances are too high by the aggregates' length in cells. Dividing by all of that would
        # overshoot for rough errors, so its root is taken.
        lengths = np.bincount(groups)[self.edges].mean(axis=0) / counts
        between_cells = np.bincount(targets, strengths[crossing]) > 0
        self._shares = np.where(between_cells, np.clip(lengths, 1.0, _LONGEST) ** -0.5, 1.0)
        self._matrix = (zeros(self.nodes), zeros(len(keys)), zeros(len(keys)))
        self._rhs = zeros(self.nodes)

    def jacobian(self, fixed: Fixed, balance: Balance) -> tuple[Floats, ...]:
        """Return the diagonal, upper and lower entries of the aggregates, which the next call overwrites."""
        self._matrix[0].fill(1e-100)  # all the cells of an aggregate may be fixed
        self._matrix[1].fill(0.0)
        self._matrix[2].fill(0.0)
        _sum_up(self._groups[fixed], balance.diagonal, self._matrix[0])
        _merge(self._links, self.edges, self._shares, balance.upper, balance.lower, *self._matrix)
        return self._matrix

    def restrict(self, fixed: Fixed, rhs: Floats) -> Floats:
        """Return the sums over the aggregates, which the next call overwrites."""
        self._rhs.fill(0.0)
        _sum_up(self._groups[fixed], rhs, self._rhs)
        return self._rhs

    def prolong(self, fixed: Fixed, coarse: Floats, fine: Floats) -> None:
        """Give each node the value of its aggregate."""
        _hand_down(self._groups[fixed], coarse, fine)


@kernel()
def _sum_up(groups: Ints, *arrays: Floats) -> None:
    fine, coarse = vectors(arrays)
    for node in range(len(groups)):
        coarse[groups[node]] += fine[node]


@kernel()
def _hand_down(groups: Ints, *arrays: Floats) -> None:
    coarse, fine = vectors(arrays)
    for node in range(len(groups)):
        fine[node] = coarse[groups[node]]


@kernel()
def _merge(links: Ints, edges: Ints, shares: Floats, *arrays: Floats) -> None:
    """A row of `links` has a fine edge's first aggregate, its coarse edge or -1, and 1 if reversed."""
    fine_upper, fine_lower, diagonal, upper, lower = vectors(arrays)
    for at in range(len(links)):
        link = pointer(links) + 3 * at
        if link[1] < 0:
            diagonal[link[0]] += fine_upper[at] + fine_lower[at]
        else:
            (lower if link[2] else upper)[link[1]] += fine_upper[at]
            (upper if link[2] else lower)[link[1]] += fine_lower[at]
    for at in range(len(shares)):
        diagonal[edges[1, at]] += (1.0 - shares[at]) * upper[at]
        diagonal[edges[0, at]] += (1.0 - shares[at]) * lower[at]
        upper[at] *= shares[at]
        lower[at] *= shares[at]
