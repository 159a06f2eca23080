"""The protocol by which boundaries enter the flow equations.

A `Boundary` is data: the rows of one of the model's input files in a stress period. A `Package` turns all
boundaries of some kinds into equations. It declares its unknowns and edges once, so that the Jacobian keeps
one pattern. Then it is built for each distinct stress period, where it adds its terms and pulls them back.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.twin.flow.balance import Contribution
from postrisk_mpi.models.twin.network import Boundary, Network

INFLOW = "inflow"  # the variable that budgets and transport read: what a row gives to its cell


@dataclass(frozen=True, eq=False)
class Declaration:
    """What a package needs in all stress periods.

    `start` has the initial value of each node that it adds, which is also the guess for a steady step.
    `flow_scales` has 0 for a node that is a head. A flow converges relative to its own size plus its scale.

    `edges` is (2, edges): the pairs of nodes that its terms join. A cell's node is the cell's number.

    `linear` promises a symmetric Jacobian that is constant between the points at which rows switch on or off,
    as long as no cell is convertible. The solver is faster if all packages promise that.
    """

    start: Floats = field(default_factory=lambda: np.empty(0))
    flow_scales: Floats = field(default_factory=lambda: np.empty(0))
    edges: Ints = field(default_factory=lambda: np.empty((2, 0), np.int64))
    linear: bool = False
    pumped: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # cells; see `conductance`


class StateLayout:
    """Hands out the places for values in the state of one stress period, and remembers what each holds."""

    def __init__(self, size: int, zero: int) -> None:
        """`size` places are taken already. The one at `zero` always holds 0."""
        self.size = size
        self._zero = zero
        self._places: dict[tuple[Boundary, str], Ints] = {}

    def reserve(self, boundary: Boundary, variable: str, rows: Ints) -> int:
        """Give a variable of these rows the next places, and return the first."""
        first = self.size
        self.size += len(rows)
        self._places[boundary, variable] = np.full(len(boundary.cells), self._zero)
        self._places[boundary, variable][rows] = np.arange(first, self.size)
        return first

    def places(self, boundary: Boundary, variable: str) -> Ints:
        """Return a place for each row of the boundary. Rows that were not reserved read as 0."""
        return self._places[boundary, variable]


@dataclass(frozen=True, eq=False)
class PackagePlacement:
    """Where a package stands in the equations of a stress period."""

    network: Network
    free: Bools  # (cells,): active, and without a given head
    first_node: int  # of those that it declared
    first_edge: int
    layout: StateLayout

    def acting_rows(self, boundary: Boundary) -> Ints:
        """Return the rows that lie in a free cell. The others exchange no water with the aquifer."""
        return np.flatnonzero((boundary.cells >= 0) & self.free[boundary.cells])


class Package(Contribution, Protocol):
    """The equations of some kinds of boundary. An instance serves one stress period."""

    kinds: ClassVar[tuple[str, ...]]  # as in `Boundary.kind`

    @staticmethod
    def declare(periods: Sequence[Sequence[Boundary]], first_node: int) -> Declaration:
        """Return what it needs, given its boundaries in each period. Its nodes count from `first_node`."""

    def __init__(self, boundaries: Sequence[Boundary], placement: PackagePlacement) -> None:
        """Reserve `INFLOW` for each boundary, and any other variable that gauges read.

        A package with unknowns or edges is built for every period, even one in which it has no boundary.
        """
