"""The water balance of each time step, put together from its parts.

The state has the nodes, one row of zeros, the flows between cells, what the cells release, the streams'
values, and last the inflows of the stress period's other boundaries.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.flow import streams
from postrisk_mpi.models.twin.flow.balance import Adjoint, Balance
from postrisk_mpi.models.twin.flow.boundaries import Leaks, Rates
from postrisk_mpi.models.twin.flow.conductance import Conductances
from postrisk_mpi.models.twin.flow.storage import Stores
from postrisk_mpi.models.twin.lanes import Terms
from postrisk_mpi.models.twin.network import Boundary, Network


class Part(Protocol):
    def add(self, balance: Balance) -> None: ...

    def pull_back(self, adjoint: Adjoint) -> None: ...


@dataclass(frozen=True, eq=False)
class Fixed:
    """The cells that are inactive or have a given head. Their rows and columns leave the Jacobian."""

    cells: Ints
    edges: Ints
    stores: Stores | None  # of the other cells


@dataclass(frozen=True, eq=False)
class Stress:
    """The boundaries of a stress period."""

    boundaries: tuple[Boundary, ...]
    places: tuple[Ints, ...]  # of the inflow of each of their rows, in the state
    parts: tuple[Part, ...]
    fixed: Fixed
    given: Ints  # the cells with a given head, whose inflows end the state
    size: int  # of the state


@dataclass(frozen=True, eq=False)
class Step:
    stress: Stress
    period: int
    length: float  # 0 if it is steady
    levels: Terms  # from the table to the given heads

    def repeats(self, other: "Step") -> bool:
        """Whether both are steady, with the same solution."""
        same = self.stress is other.stress and np.array_equal(self.levels.weights, other.levels.weights)
        return same and not (self.length or other.length)


class Equations:
    def __init__(self, network: Network) -> None:
        self.network, links = network, network.connections
        self.cells = self.nodes = len(network.cells.active)
        self.edges = np.array([links.first, links.second])
        self._streams: list[tuple[int, int]] = []  # the first node and the first edge of each
        rivers = [one for one in network.stresses[0] if one.kind == "sfr"]
        for one in rivers:
            self._streams.append((self.nodes, self.edges.shape[1]))
            self.edges = np.hstack([self.edges, streams.edges(one, self.nodes)]).astype(np.int64)
            self.nodes += len(one.cells)
        self.trickles = np.concatenate([np.empty(0), *map(streams.trickle, rivers)])
        self.between = slice(self.nodes + 1, self.nodes + 1 + len(links.first))
        self.released = slice(self.between.stop, self.between.stop + self.cells * bool(network.storage))
        self._conductances = Conductances(network, self.between.start)
        self.convertible = network.cells.convertible & network.cells.active
        if network.storage:
            self.convertible = self.convertible | (network.storage.convertible & network.cells.active)
        self.symmetric = self._conductances.linear and not rivers
        self.piecewise_linear = self.symmetric and not self.convertible.any()
        self._fixed: dict[bytes, Fixed] = {}
        stresses = {own: self._stress(own) for own in dict.fromkeys(network.stresses)}
        self.size = max(stress.size for stress in stresses.values())
        self.steps: list[Step] = []
        timeline = network.timeline
        ends = timeline.step_ends()
        for index, end, length in zip(network.step_periods, ends, np.diff(ends, prepend=0.0), strict=True):
            period, stress = timeline.periods[index], stresses[network.stresses[index]]
            to_go = (timeline.period_ends[index] - end) / period.length if period.length else 0.0
            length = 0.0 if period.steady or not network.storage else max(float(length), 1e-20)
            self.steps.append(Step(stress, int(index), length, _levels(stress, self.nodes, to_go)))

    def _stress(self, boundaries: tuple[Boundary, ...]) -> Stress:
        network, size, parts = self.network, self.released.stop, list[Part]()
        places = [np.full(len(one.cells), self.nodes) for one in boundaries]
        free = network.cells.active.copy()
        given: list[tuple[int, Ints]] = []
        for at, one in reversed(list(enumerate(boundaries))):  # a cell's last fixed head counts
            if one.kind == "chd":
                rows = len(one.cells) - 1 - np.unique(one.cells[::-1], return_index=True)[1]
                given.append((at, rows := rows[free[one.cells[rows]]]))
                free[one.cells[rows]] = False
        rivers = [at for at, one in enumerate(boundaries) if one.kind == "sfr"]
        for at, (node, edge) in zip(rivers, self._streams, strict=True):
            parts.append(streams.Stream(boundaries[at], free, node, edge, size))
            places[at], size = size + np.arange(len(places[at])), size + 3 * len(places[at])
        for kind in (Rates, Leaks):
            first, chosen = size, []
            for at, one in enumerate(boundaries):
                if one.kind in kind.kinds and len(rows := np.flatnonzero(free[one.cells] & (one.cells >= 0))):
                    chosen.append((one, rows))
                    places[at][rows], size = size + np.arange(len(rows)), size + len(rows)
            if chosen:
                parts.append(kind(network, chosen, first))
        for at, rows in given:
            places[at][rows], size = size + np.arange(len(rows)), size + len(rows)
        cells = np.concatenate([np.empty(0, np.int64), *(boundaries[at].cells[rows] for at, rows in given)])
        if (key := free.tobytes()) not in self._fixed:
            held = np.flatnonzero(~free)
            stores = (
                Stores(network.cells, network.storage, free, self.released.start) if network.storage else None
            )
            self._fixed[key] = Fixed(held, np.flatnonzero(np.isin(self.edges, held).any(axis=0)), stores)
        return Stress(boundaries, tuple(places), (self._conductances, *parts), self._fixed[key], cells, size)

    def evaluate(self, step: Step, before: Floats, balance: Balance) -> None:
        """The flows, the residuals and the Jacobian at the state's nodes."""
        stress, fixed = step.stress, step.stress.fixed
        balance.residual.fill(0.0)
        balance.diagonal.fill(1e-100)  # a cell may have no connection
        for part in stress.parts:
            part.add(balance)
        if step.length and fixed.stores:
            fixed.stores.add(before, step.length, balance)
        if len(stress.given):
            balance.state[stress.size - len(stress.given) : stress.size] = balance.residual[stress.given]
            balance.upper[fixed.edges] = balance.lower[fixed.edges] = 0.0
        if len(fixed.cells):
            balance.residual[fixed.cells], balance.diagonal[fixed.cells] = 0.0, 1.0

    def pull_back(self, step: Step, before: Floats, by_before: Floats, adjoint: Adjoint) -> None:
        """Add the slopes of the flows and of the residuals, but for those of the given heads by the table."""
        stress = step.stress
        if len(stress.given):
            adjoint.by_residual[stress.given] = adjoint.by_state[
                stress.size - len(stress.given) : stress.size
            ]
        for part in stress.parts:
            part.pull_back(adjoint)
        if step.length and stress.fixed.stores:
            stress.fixed.stores.pull_back(before, by_before, step.length, adjoint)


def _levels(stress: Stress, unused: int, to_go: float) -> Terms:
    """The given heads, when this share of the stress period is still to go."""
    parts = []
    for one, places in zip(stress.boundaries, stress.places, strict=True):
        if one.kind == "chd":
            rows, early = places != unused, to_go if "first_level" in one.columns else 0.0
            for name, share in (("level", 1.0 - early), ("first_level", early)):
                if share:
                    level = one.columns[name][rows]
                    parts.append((one.cells[rows], level.rows, share * level.scales))
    return Terms.of(*parts)
