"""The arrays into which each part of the flow model adds its share of the water balance, and of the adjoint.

The unknowns (*nodes*) are the cells' heads and then the reaches' outflows. A node's residual is what leaves
it less what enters. The *state* of a time step is one array: the unknowns, and then every flow.
"""

from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.formulas import Numbers


class Balance(NamedTuple):
    """What the parts read and write. The last four are the residuals and their Jacobian."""

    table: Floats
    state: Floats
    residual: Floats
    diagonal: Floats
    upper: Floats  # for each edge, the slope of its first node's residual by its second node
    lower: Floats  # and the reverse


class Adjoint(NamedTuple):
    """A flow's whole weight is its own in `by_state`, plus those of the residuals that it is part of.

    Each part adds that weight times the flow's slopes to `by_nodes` and to `by_table`.
    """

    table: Floats
    state: Floats
    by_state: Floats
    by_residual: Floats
    by_nodes: Floats
    by_table: Floats


def side_by_side(*columns: Numbers) -> tuple[Ints, Floats]:
    """The rows and the scales of several columns, each as (items, columns)."""
    return np.column_stack([one.rows for one in columns]), np.column_stack([one.scales for one in columns])
