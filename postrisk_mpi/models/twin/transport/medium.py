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

ByRecords = dict[int, RecordWeights]  # by time step of flow


class Piece(NamedTuple):
    """A time in which neither the flows nor the sources change, and its weight in an average."""

    step: int  # of flow
    period: int  # of transport
    weight: float


@dataclass(frozen=True)
class Span:
    """Steps of length 1 / `rate`, on the weighted mean of some pieces."""

    pieces: tuple[Piece, ...]
    rate: float
    steps: int


class _Values:
    """Numbers, which are read only once if they are certain."""

    def __init__(self, numbers: Numbers) -> None:
        self.numbers = numbers
        self.uncertain = bool(numbers.uncertain.any())
        self._kept: Floats | None = None

    def read(self, table: Floats) -> Floats:
        if self.uncertain or self._kept is None:
            self._kept = np.ascontiguousarray(self.numbers.read(table))
        return self._kept


def scattering(cells: Ints, size: int, weights: Floats | float = 1.0) -> csr_matrix:
    """Return the matrix that adds the rows of a list to their cells. A cell of -1 is none."""
    rows = np.flatnonzero(cells >= 0)
    return csr_matrix((np.broadcast_to(weights, cells.shape)[rows], (cells[rows], rows)), (size, len(cells)))


class _Period:
    """The sources of one stress period, laid out for the cells."""

    def __init__(self, network: Network, solute: Solute, loads: Loads) -> None:
        cells = network.boundary_cells(loads.flow_period)
        weights = np.where(cells >= 0, 1.0, 0.0)
        if solute.backward_sinks:  # these two cross the top of a cell, and stop no particle within it
            boundaries = network.stresses[loads.flow_period]
            sinks = [1.0 if rows.kind in ("rch", "evt") else solute.backward_sinks for rows in boundaries]
            weights *= np.repeat(sinks, [len(rows.cells) for rows in boundaries])
        self.cells = cells.clip(0)
        self.weights = weights[:, None]
        self.scatter = Terms.of((self.cells, np.arange(len(cells)), weights))  # from the rows to their cells
        self.entering = _Values(loads.entering) if loads.entering.scales.any() else None
        self.given_cells = np.append(loads.fixed_cells, loads.mass_cells)
        self.given = _Values(network.formulas.joined([loads.fixed * _HELD, loads.mass]))
        self.fixed_cells = loads.fixed_cells


def _mesh(network: Network, height: Floats, upstream: bool, mixing: float) -> Mesh:
    """Return the faces of cells whose water is this high."""
    links = network.connections
    ends = np.array([links.first, links.second])
    flat = ~links.vertical
    mean_height = (height[links.first] + height[links.second]) / 2
    areas = np.maximum(links.width * np.where(flat, mean_height, 1.0), 1e-30)
    distances = np.where(flat, links.lengths.sum(axis=0), mean_height)
    normals = np.where(flat, [np.cos(links.angle), np.sin(links.angle), 0.0 * flat], [[0.0], [0.0], [1.0]])
    reaches = np.where(flat, links.lengths, height[ends] / 2) / (network.cells.area * height)[ends]
    return Mesh(len(height), ends[0], ends[1], areas, distances, normals.round(12), reaches, upstream, mixing)


class Medium:
    """All that is the same for every parameter set. For `mixing`, see `Mesh`.

    Faces keep the areas that they have at the start. What the cells in `follows` store and lose to decay
    follows their saturation.
    """

    def __init__(self, network: Network, solute: Solute, mixing: float) -> None:
        cells = network.cells
        links = network.connections
        active = solute.active & cells.active
        full = np.where(cells.active, cells.top - cells.bottom, 1.0)
        wet = np.where(cells.convertible, np.clip((cells.start - cells.bottom) / full, _THINNEST, 1.0), 1.0)
        stated = np.zeros(len(full), bool)
        if solute.thickness is not None:
            stated = solute.thickness > 0
            full = np.where(stated, solute.thickness, full)
        self.follows = np.flatnonzero(cells.convertible & cells.active & ~stated)
        self.mesh = _mesh(network, np.where(stated, full, full * wet), solute.upstream, mixing)

        def on_faces(numbers: Numbers) -> Numbers:
            halves = np.where(active[links.first] & active[links.second], 0.5, 0.0)
            return (numbers[links.first] + numbers[links.second]) * halves

        across = on_faces(solute.transverse)
        across[links.vertical] = on_faces(solute.transverse_vertical)[links.vertical]
        self.along = _Values(on_faces(solute.longitudinal) - across)
        self.across = _Values(across)
        shapes: Floats = self.mesh.areas / self.mesh.distances
        self.diffusion = _Values(on_faces(solute.porosity * solute.diffusion) * shapes)

        volume = np.where(active, cells.area * full, 0.0)
        self.storing = _Values((solute.porosity + solute.sorbed) * volume)
        decaying = solute.porosity * solute.decay + solute.sorbed * solute.decay_sorbed
        self.decaying = _Values(decaying.replaced(~decaying.uncertain & (decaying.scales < 0), 0.0) * volume)
        self.storage_varies = self.storing.uncertain or bool(len(self.follows))
        self.periods = [_Period(network, solute, loads) for loads in solute.loads]
        self.start = np.where(active, solute.start, 0.0)
        self.closed = np.where(active, 0.0, _HELD)[:, None]  # holds inactive cells at zero
        self.sign = -1.0 if solute.backward_sinks else 1.0  # on all flows


class _Equations:
    """Those of one span, for one batch. `operator` is A + r M, `kept` is r M, and `load` is b."""

    def __init__(self, medium: Medium, span: Span, table: Floats, records: Mapping[int, Record]) -> None:
        self.medium = medium
        self.span = span
        self.table = table
        storing = medium.storing.read(table)
        diagonal, self.load = np.zeros((2, *storing.shape))
        flows = np.zeros((len(medium.mesh.first), table.shape[1]))
        self.wet = np.zeros((len(medium.follows), table.shape[1]))
        self.inflows = []  # for each piece
        for step, number, weight in span.pieces:
            record = records[step]
            period = medium.periods[number]
            flows += (medium.sign * weight) * record.between
            self.wet += weight * record.saturation[medium.follows]
            inflow = np.maximum((medium.sign * weight) * record.inflows, 0.0)
            self.inflows.append(inflow)
            period.scatter.add(inflow, diagonal)
            diagonal[period.fixed_cells] += weight * _HELD
            np.add.at(self.load, period.given_cells, weight * period.given.read(table))
            if period.entering:
                period.scatter.add(inflow * period.entering.read(table), self.load)
        self.storing = storing
        self.decaying = medium.decaying.read(table)
        self.kept = self._wetted(span.rate * storing)
        diagonal += self.kept + self._wetted(self.decaying.copy()) + medium.closed
        self.along = np.maximum(medium.along.read(table), 0.0)
        dispersion = (self.along, medium.across.read(table), medium.diffusion.read(table))
        self.operator = Operator(medium.mesh, Coefficients(flows, *dispersion, diagonal))

    def _wetted(self, by_cell: Floats) -> Floats:
        """Multiply by the saturations, in place, and return the array."""
        by_cell[self.medium.follows] *= self.wet
        return by_cell

    def pull_back(
        self, by: Coefficients, by_kept: Floats, by_load: Floats, by_table: Floats, by_records: ByRecords
    ) -> None:
        """Pass the weights of the operator, of `kept` and of `load` on to the table and the records."""
        medium = self.medium
        follows = medium.follows
        by_stored = self.span.rate * (by_kept + by.diagonal)
        by_wet = by_stored[follows] * self.storing[follows] + by.diagonal[follows] * self.decaying[follows]
        for values, weights in ((medium.storing, by_stored), (medium.decaying, by.diagonal)):
            if values.uncertain:
                values.numbers.pull_back(self._wetted(weights.copy()), by_table)
        if medium.along.uncertain:
            medium.along.numbers.pull_back(np.where(self.along > 0, by.along, 0.0), by_table)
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
            by_record = by_records.setdefault(step, RecordWeights())
            by_record.between += (medium.sign * weight) * by.flows
            by_record.inflows += by_inflow * np.where(inflow > 0, medium.sign * weight * period.weights, 0.0)
            if len(follows):
                by_saturation = np.zeros_like(by_stored)
                by_saturation[follows] = weight * by_wet
                by_record.saturation += by_saturation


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
        self._cells = cells
        self._once = once
        self._states = states = [np.repeat(medium.start[:, None], table.shape[1], axis=1)]
        for equations in self._equations:
            for _ in range(equations.span.steps):
                rhs = equations.kept * states[-1]
                if not once or len(states) == 1:
                    rhs += equations.load
                states.append(equations.operator.solve(rhs))
        self.values = np.array([state[cells] for state in states[1:]])

    def pull_back(self, by_values: Floats, by_table: Floats, by_records: ByRecords) -> None:
        """Go back through the steps, with one transposed solve for each."""
        step = len(by_values)
        by_state = np.zeros_like(self._states[0])
        for equations in reversed(self._equations):
            pairs = []
            by_kept, by_load = np.zeros((2, *by_state.shape))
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
            equations.pull_back(equations.operator.pull_back(pairs), by_kept, by_load, by_table, by_records)
