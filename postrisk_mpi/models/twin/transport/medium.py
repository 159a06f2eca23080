"""Implicit steps of transport through a network, and their adjoint.

One step of length 1 / r, from the concentrations c' to c, solves

    (A + r M) c = r M c' + b.

M is what each cell stores, A has advection, dispersion, decay and the inflow through boundaries, and b has
the sources. The same equation, with r as the variable of the transform, gives the Laplace transform. A *span*
is a run of steps with one matrix, for which the flows and the sources are averaged over time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.lanes import Terms
from postrisk_mpi.models.twin.network import Network
from postrisk_mpi.models.twin.record import Record, RecordWeights
from postrisk_mpi.models.twin.transport.operator import Coefficients, Mesh, Operator
from postrisk_mpi.models.twin.transport.solute import Loads, Solute

_HELD = 1e30  # a cell with a fixed concentration gets this inflow at that concentration
_THINNEST = 0.05  # the least share of a cell that counts as saturated, for the areas of its faces


class Piece(NamedTuple):
    """A time in which neither the flows nor the sources change, and its weight in an average."""

    step: int  # of flow
    period: int  # of transport
    weight: float


@dataclass(frozen=True)
class Span:
    pieces: tuple[Piece, ...]
    rate: float
    steps: int


class _Values:
    """Numbers, which are read only once if they are certain."""

    def __init__(self, numbers: Numbers) -> None:
        self.numbers, self.uncertain = numbers, bool(numbers.uncertain.any())
        self._kept = np.empty((0, 0))

    def read(self, table: Floats) -> Floats:
        if self.uncertain or self._kept.shape[1] != table.shape[1]:
            self._kept = np.ascontiguousarray(self.numbers.read(table))
        return self._kept


def scattering(cells: Ints, size: int, weights: Floats | float = 1.0) -> csr_matrix:
    """The matrix that adds the rows of a list to their cells. A cell of -1 is none."""
    rows = np.flatnonzero(cells >= 0)
    return csr_matrix((np.broadcast_to(weights, cells.shape)[rows], (cells[rows], rows)), (size, len(cells)))


class _Period:
    """The sources of one stress period, laid out for the cells."""

    def __init__(self, network: Network, solute: Solute, loads: Loads) -> None:
        boundaries = network.stresses[loads.flow_period]
        self.ends = np.cumsum([0, *(len(one.cells) for one in boundaries)])
        cells = np.concatenate([np.empty(0, np.int64), *(one.cells for one in boundaries)])
        weights = np.ones(len(cells))
        if solute.backward_sinks:  # these two cross the top of a cell, and stop no particle within it
            sinks = [1.0 if one.kind in ("rch", "evt") else solute.backward_sinks for one in boundaries]
            weights = np.repeat(sinks, np.diff(self.ends))
        self.cells, self.weights = cells.clip(0), (weights * (cells >= 0))[:, None]
        self.scatter = Terms.of((self.cells, np.arange(len(cells)), self.weights[:, 0]))
        self.entering = _Values(loads.entering) if loads.entering.scales.any() else None
        self.given_cells = np.append(loads.fixed_cells, loads.mass_cells)
        self.given = _Values(network.formulas.joined([loads.fixed * _HELD, loads.mass]))
        self.fixed_cells = loads.fixed_cells


class Medium:
    """All that is the same for every parameter set. For `mixing`, see `Mesh`."""

    def __init__(self, network: Network, solute: Solute, mixing: float) -> None:
        cells, links = network.cells, network.connections
        self.active = active = solute.active & cells.active
        full = np.where(cells.active, cells.top - cells.bottom, 1.0)
        wet = np.where(cells.convertible, np.clip((cells.start - cells.bottom) / full, _THINNEST, 1.0), 1.0)
        stated = np.full(len(full), np.nan) if solute.thickness is None else solute.thickness
        self.follows = np.flatnonzero(cells.convertible & cells.active & ~(stated > 0))  # the saturation
        full, wet = np.where(stated > 0, stated, full), np.where(stated > 0, 1.0, wet)
        first, second, height = links.first, links.second, full * wet
        areas = links.width * np.where(links.vertical, 1.0, (height[first] + height[second]) / 2)
        distances = np.where(links.vertical, (height[first] + height[second]) / 2, links.lengths.sum(axis=0))
        flat, ends = ~links.vertical, np.array([first, second])
        normals = np.array(
            [np.cos(links.angle) * flat, np.sin(links.angle) * flat, 1.0 * links.vertical]
        ).round(12)
        reaches = np.where(flat, links.lengths, height[ends] / 2) / (cells.area * height)[ends]
        areas = np.maximum(areas, 1e-30)
        self.mesh = Mesh(
            len(full), first, second, areas, distances, normals, reaches, solute.upstream, mixing
        )

        def between(numbers: Numbers) -> Numbers:
            return (numbers[first] + numbers[second]) * np.where(active[first] & active[second], 0.5, 0.0)

        volume: Floats = cells.area * full * active
        across = between(solute.transverse).replaced(
            links.vertical, between(solute.transverse_vertical)[links.vertical]
        )
        self.along, self.across = _Values(between(solute.longitudinal) - across), _Values(across)
        self.diffusion = _Values(
            between(solute.porosity * solute.diffusion) * (areas / distances).astype(float)
        )
        self.storing = _Values((solute.porosity + solute.sorbed) * volume)
        decaying = solute.porosity * solute.decay + solute.sorbed * solute.decay_sorbed
        self.decaying = _Values(decaying.replaced(~decaying.uncertain & (decaying.scales < 0), 0.0) * volume)
        self.storage_varies = self.storing.uncertain or bool(len(self.follows))
        self.periods = [_Period(network, solute, loads) for loads in solute.loads]
        self.start = np.where(active, solute.start, 0.0)
        self.closed = _HELD * ~active[:, None]
        self.sign = -1.0 if solute.backward_sinks else 1.0


class _Equations:
    """Those of one span, for one batch."""

    def __init__(self, medium: Medium, span: Span, table: Floats, records: Mapping[int, Record]) -> None:
        self.medium, self.span, self.table = medium, span, table
        self.storing, self.decaying = medium.storing.read(table), medium.decaying.read(table)
        diagonal, self.load = np.zeros((2, *self.storing.shape))
        flows = np.zeros((len(medium.mesh.first), table.shape[1]))
        self.wet, self.inflows = np.zeros((len(medium.follows), table.shape[1])), []
        for step, number, weight in span.pieces:
            record, period = records[step], medium.periods[number]
            flows += (medium.sign * weight) * record.between
            self.wet += weight * record.saturation[medium.follows]
            inflow = np.maximum((medium.sign * weight) * np.concatenate(record.boundaries), 0.0)
            self.inflows.append(inflow)
            period.scatter.add(inflow, diagonal)
            diagonal[period.fixed_cells] += weight * _HELD
            np.add.at(self.load, period.given_cells, weight * period.given.read(table))
            if period.entering:
                period.scatter.add(inflow * period.entering.read(table), self.load)
        self.kept, lost = span.rate * self.storing, self.decaying.copy()
        self.kept[medium.follows] *= self.wet
        lost[medium.follows] *= self.wet
        diagonal += self.kept + lost + medium.closed
        self.along = np.maximum(medium.along.read(table), 0.0)
        given = Coefficients(
            flows, self.along, medium.across.read(table), medium.diffusion.read(table), diagonal
        )
        self.operator = Operator(medium.mesh, given)

    def pull_back(
        self,
        by: Coefficients,
        by_kept: Floats,
        by_load: Floats,
        by_table: Floats,
        out: dict[int, RecordWeights],
    ) -> None:
        medium, rate, follows = self.medium, self.span.rate, self.medium.follows
        by_kept = rate * (by_kept + by.diagonal)
        by_wet = by_kept[follows] * self.storing[follows] + by.diagonal[follows] * self.decaying[follows]
        for values, weights in ((medium.storing, by_kept), (medium.decaying, by.diagonal)):
            if values.uncertain:
                weights = weights.copy()
                weights[follows] *= self.wet
                values.numbers.pull_back(weights, by_table)
        if medium.along.uncertain:
            medium.along.numbers.pull_back(by.along * (self.along > 0), by_table)
        for values, weights in ((medium.across, by.across), (medium.diffusion, by.diffusion)):
            if values.uncertain:
                values.numbers.pull_back(weights, by_table)
        for (step, number, weight), inflow in zip(self.span.pieces, self.inflows, strict=True):
            period = medium.periods[number]
            by_inflow = by.diagonal.take(period.cells, axis=0)
            if period.given.uncertain:
                period.given.numbers.pull_back(weight * by_load[period.given_cells], by_table)
            if period.entering:
                by_mass = by_load.take(period.cells, axis=0)
                by_inflow += by_mass * period.entering.read(self.table)
                period.entering.numbers.pull_back(by_mass * inflow * period.weights, by_table)
            by_inflow *= (inflow > 0) * (medium.sign * weight * period.weights)
            own = RecordWeights(between=(medium.sign * weight) * by.flows)
            own.boundaries = [by_inflow[a:b] for a, b in zip(period.ends, period.ends[1:], strict=False)]
            if len(follows):
                own.saturation = np.zeros_like(by_kept)
                own.saturation[follows] = weight * by_wet
            add_weights(out, step, own)


def add_weights(out: dict[int, RecordWeights], step: int, new: RecordWeights) -> None:
    def added(one: Floats | None, other: Floats | None) -> Floats | None:
        return other if one is None else one if other is None else one + other

    if (old := out.setdefault(step, new)) is not new:
        old.between, old.saturation = added(old.between, new.between), added(old.saturation, new.saturation)
        old.boundaries = list(map(added, old.boundaries or (), new.boundaries or ()))


class March:
    """Steps through some spans. `values` is (steps, cells, sets), for the `cells` that are asked for.

    With `once`, the sources act in the first step alone.
    """

    def __init__(
        self,
        medium: Medium,
        spans: Sequence[Span],
        table: Floats,
        records: Mapping[int, Record],
        cells: Ints,
        once: bool = False,
    ) -> None:
        self._equations = [_Equations(medium, span, table, records) for span in spans]
        self._cells, self._once = cells, once
        self._states = states = [np.repeat(medium.start[:, None], table.shape[1], axis=1)]
        for equations in self._equations:
            for _ in range(equations.span.steps):
                rhs = equations.kept * states[-1]
                if not once or len(states) == 1:
                    rhs += equations.load
                states.append(equations.operator.solve(rhs))
        self.values = np.array([state[cells] for state in states[1:]])

    def pull_back(self, by_values: Floats, by_table: Floats, out: dict[int, RecordWeights]) -> None:
        step, by_state = len(by_values), np.zeros_like(self._states[0])
        for equations in reversed(self._equations):
            pairs, by_kept, by_load = [], *np.zeros((2, *by_state.shape))
            for _ in range(equations.span.steps):
                by_state[self._cells] += by_values[step - 1]
                adjoint = equations.operator.solve(by_state, transposed=True)
                pairs.append((self._states[step], adjoint))
                step -= 1
                if equations.medium.storage_varies:
                    by_kept += adjoint * self._states[step]
                if not self._once or step == 0:
                    by_load += adjoint
                by_state = equations.kept * adjoint
            by = equations.operator.pull_back(pairs)
            equations.pull_back(by, by_kept, by_load, by_table, out)
