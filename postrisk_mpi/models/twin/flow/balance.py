"""The arrays into which each part of the flow model adds its share of the water balance, and of the adjoint.

The unknowns (*nodes*) are the cells' heads, and then those that packages declare. A node's *residual* is the
water that leaves it less the water that enters. An *edge* joins two nodes whose residuals depend on each
other. The *state* of a time step is one array: the nodes, and then the *values* that follow from them, such
as every flow. The last axis of each array is the lanes, one for each parameter set.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.formulas import Numbers


class Balance(NamedTuple):
    """One time step at some guess of its nodes: what is known, and the residuals with their Jacobian."""

    length: float  # of the step; 0 if it is steady
    before: Floats  # (nodes, lanes), at the start of a transient step
    table: Floats  # (rows, lanes), for `Numbers.read`
    state: Floats  # (nodes and values, lanes)
    residual: Floats  # (nodes, lanes)
    diagonal: Floats  # (nodes, lanes): the slope of each residual by its own node
    upper: Floats  # (edges, lanes): the slope of the first node's residual by the second node
    lower: Floats  # (edges, lanes): the slope of the second node's residual by the first node

    @property
    def arrays(self) -> tuple[Floats, ...]:
        """From `table` on, for a kernel. Numba takes plain arguments three times as fast as a named tuple."""
        return self[2:]

    @property
    def jacobian(self) -> tuple[Floats, ...]:
        return self.diagonal, self.upper, self.lower


class Adjoint(NamedTuple):
    """A solved time step, the weights of what the terms wrote, and room for those of what they read."""

    length: float
    before: Floats
    table: Floats
    state: Floats  # only its nodes may be read
    by_state: Floats  # given
    by_residual: Floats  # given
    by_nodes: Floats  # added to
    by_table: Floats  # added to
    by_before: Floats  # added to

    @property
    def arrays(self) -> tuple[Floats, ...]:
        """From `table` to `by_table`, for a kernel."""
        return self[2:-1]


class Contribution(Protocol):
    """Some terms of the water balance. Neither method may mix lanes, or remember an earlier call."""

    def add(self, balance: Balance) -> None:
        """Add to `residual` and `diagonal`. Set its own values in `state`, and its `upper` and `lower`."""

    def pull_back(self, adjoint: Adjoint) -> None:
        """Add the derivatives of `by_state . values + by_residual . residual`, for its own terms.

        An inflow q to a cell is a value, and is taken off the cell's residual. So its whole weight is
        w = by_state[q] - by_residual[cell], and w times the slopes of q go to `by_nodes`, `by_before` and
        `by_table`.
        """


class KernelTerms:
    """A `Contribution` from two kernels. Each gets the `arguments`, and then the step's `arrays`."""

    def __init__(self, add: Callable[..., None], pull_back: Callable[..., None], *arguments: object) -> None:
        self._add = partial(add, *arguments)
        self._pull_back = partial(pull_back, *arguments)

    def add(self, balance: Balance) -> None:
        self._add(*balance.arrays)

    def pull_back(self, adjoint: Adjoint) -> None:
        self._pull_back(*adjoint.arrays)


def side_by_side(*columns: Numbers) -> tuple[Ints, Floats]:
    """Return the rows and the scales of several columns, each as (items, columns).

    A kernel reads a number as `scales[item, column] * table[rows[item, column]]`.
    """
    rows = np.column_stack([column.rows for column in columns])
    scales = np.column_stack([column.scales for column in columns])
    return rows, scales
