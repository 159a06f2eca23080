"""The water balance of each time step, put together from the aquifer's terms and those of the packages.

The state holds, in this order: the cells' heads, the packages' unknowns, one row of zeros, the flows between
cells, and the values of the stress period's boundaries. The edges are the connections between cells, and then
those of the packages.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Bools, Ints
from postrisk_mpi.models.twin.flow.balance import Adjoint, Balance, Contribution
from postrisk_mpi.models.twin.flow.conductance import Conductances
from postrisk_mpi.models.twin.flow.given_heads import GivenHeads
from postrisk_mpi.models.twin.flow.package import INFLOW, Declaration, Package, PackagePlacement, StateLayout
from postrisk_mpi.models.twin.flow.storage import Stores
from postrisk_mpi.models.twin.lanes import Terms
from postrisk_mpi.models.twin.network import Boundary, Network


@dataclass(frozen=True, eq=False)
class Fixed:
    """The cells that are inactive or have a given head. Their rows and columns leave the Jacobian."""

    cells: Ints
    edges: Ints  # those that touch these cells
    stores: Stores | None  # of the other cells


@dataclass(frozen=True, eq=False)
class Stress:
    """The equations of a stress period. Periods with the same boundaries share one."""

    boundaries: tuple[Boundary, ...]
    layout: StateLayout
    inflows: Ints  # their places in the state, for the rows of all boundaries in turn
    contributions: tuple[Contribution, ...]
    given: GivenHeads
    fixed: Fixed


@dataclass(frozen=True, eq=False)
class TimeStep:
    stress: Stress
    period: int
    length: float  # 0 if it is steady
    levels: Terms  # from the table to the given heads

    def repeats(self, other: "TimeStep") -> bool:
        """Return whether both are steady, with the same solution."""
        if self.length or other.length or self.stress is not other.stress:
            return False
        return np.array_equal(self.levels.weights, other.levels.weights)


@dataclass(frozen=True, eq=False)
class _Declared:
    """A package that the network uses, and where its nodes and edges start."""

    package: type[Package]
    declaration: Declaration
    first_node: int
    first_edge: int


class Equations:
    """The residuals of a network in all its time steps.

    `cells`, `nodes` and `size` count the heads, all unknowns, and the rows of the longest state. `edges` is
    (2, edges). `between` is the place of the flows between cells in the state.
    """

    def __init__(self, network: Network, packages: Sequence[type[Package]]) -> None:
        _check_kinds(network, packages)
        connections = network.connections
        self.network = network
        self.cells = len(network.cells.active)
        self.nodes = self.cells
        self.edges = np.array([connections.first, connections.second])
        self._declared: list[_Declared] = []
        for package in packages:
            self._declare(package)
        declarations = [declared.declaration for declared in self._declared]
        self.package_start = np.array([value for needs in declarations for value in needs.start])
        self.flow_scales = np.array([scale for needs in declarations for scale in needs.flow_scales])

        self.between = slice(self.nodes + 1, self.nodes + 1 + len(connections.first))
        pumped = np.zeros(self.cells, bool)
        for declaration in declarations:
            pumped[declaration.pumped] = True
        self._conductances = Conductances(network, pumped, self.between.start)

        self.convertible = network.cells.convertible & network.cells.active
        if network.storage:
            self.convertible |= network.storage.convertible & network.cells.active
        # The cells with no cell below them, or with a well: the solution depends on how wet they stay.
        self.at_base = ~np.isin(np.arange(self.cells), connections.first[connections.vertical]) | pumped
        self.symmetric = self._conductances.linear and all(needs.linear for needs in declarations)
        self.piecewise_linear = self.symmetric and not self.convertible.any()

        self._fixed: dict[bytes, Fixed] = {}
        self.steps = self._time_steps()
        self.size = max(step.stress.layout.size for step in self.steps)

    def evaluate(self, step: TimeStep, balance: Balance) -> None:
        """Fill in the values, the residuals and the Jacobian at the state's nodes."""
        given = step.stress.given
        fixed = step.stress.fixed
        balance.residual.fill(0.0)
        balance.diagonal.fill(1e-100)  # a cell may have no connection
        for contribution in step.stress.contributions:
            contribution.add(balance)
        if len(given.cells):
            balance.state[given.inflows] = balance.residual[given.cells]
        if len(fixed.edges):
            balance.upper[fixed.edges] = 0.0
            balance.lower[fixed.edges] = 0.0
        if len(fixed.cells):
            balance.residual[fixed.cells] = 0.0
            balance.diagonal[fixed.cells] = 1.0

    def pull_back(self, step: TimeStep, adjoint: Adjoint) -> None:
        """Pull the values and the residuals back. The weights of given heads stay in `by_nodes`."""
        given = step.stress.given
        if len(given.cells):
            adjoint.by_residual[given.cells] = adjoint.by_state[given.inflows]
        for contribution in step.stress.contributions:
            contribution.pull_back(adjoint)

    def _declare(self, package: type[Package]) -> None:
        """Add a package's nodes and edges, if the network has a boundary for it."""
        periods = [_of_kinds(boundaries, package.kinds) for boundaries in self.network.stresses]
        if any(periods):
            declaration = package.declare(periods, self.nodes)
            self._declared.append(_Declared(package, declaration, self.nodes, self.edges.shape[1]))
            self.nodes += len(declaration.start)
            self.edges = np.hstack([self.edges, declaration.edges]).astype(np.int64)

    def _time_steps(self) -> list[TimeStep]:
        network = self.network
        timeline = network.timeline
        stresses = {boundaries: self._stress(boundaries) for boundaries in dict.fromkeys(network.stresses)}
        ends = timeline.step_ends()
        steps = []
        for index, end, duration in zip(network.step_periods, ends, np.diff(ends, prepend=0.0), strict=True):
            period = timeline.periods[index]
            stress = stresses[network.stresses[index]]
            to_go = (timeline.period_ends[index] - end) / period.length if period.length else 0.0
            rounded = float(f"{duration:.10g}")  # so that steps of one length have the same Jacobian
            length = 0.0 if period.steady or not network.storage else max(rounded, 1e-20)
            steps.append(TimeStep(stress, int(index), length, stress.given.levels(to_go)))
        return steps

    def _stress(self, boundaries: tuple[Boundary, ...]) -> Stress:
        layout = StateLayout(self.between.stop, zero=self.nodes)
        given = GivenHeads(_of_kinds(boundaries, GivenHeads.kinds), self.network.cells.active, layout)
        contributions: list[Contribution] = [self._conductances]
        for declared in self._declared:
            chosen = _of_kinds(boundaries, declared.package.kinds)
            if chosen or len(declared.declaration.start) or declared.declaration.edges.size:
                placement = PackagePlacement(
                    self.network, given.free, declared.first_node, declared.first_edge, layout
                )
                contributions.append(declared.package(chosen, placement))
        fixed = self._fixed_apart_from(given.free)
        if fixed.stores:
            contributions.append(fixed.stores)
        places = [layout.places(boundary, INFLOW) for boundary in boundaries]
        inflows = np.concatenate([np.empty(0, np.int64), *places])
        return Stress(boundaries, layout, inflows, tuple(contributions), given, fixed)

    def _fixed_apart_from(self, free: Bools) -> Fixed:
        """Return one object for all periods with these free cells, so that they can share factors."""
        key = free.tobytes()
        if key not in self._fixed:
            cells = np.flatnonzero(~free)
            edges = np.flatnonzero(np.isin(self.edges, cells).any(axis=0))
            storage = self.network.storage
            stores = Stores(self.network.cells, storage, free) if storage else None
            self._fixed[key] = Fixed(cells, edges, stores)
        return self._fixed[key]


def _of_kinds(boundaries: Sequence[Boundary], kinds: Sequence[str]) -> list[Boundary]:
    return [boundary for boundary in boundaries if boundary.kind in kinds]


def _check_kinds(network: Network, packages: Sequence[type[Package]]) -> None:
    """Refuse a boundary that would be left out of the balance, or counted twice."""
    taken = [*GivenHeads.kinds, *(kind for package in packages for kind in package.kinds)]
    for kind in sorted({boundary.kind for period in network.stresses for boundary in period}):
        if taken.count(kind) != 1:
            raise ValueError(f"expected one package for boundaries of kind {kind!r}, not {taken.count(kind)}")
