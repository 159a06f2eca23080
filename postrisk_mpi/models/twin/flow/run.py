"""The twin of one model: flow, what is read from it, and transport if there is any."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.modflow.flows.gauges import Gauge
from postrisk_mpi.models.modflow.quantities import Probes, Quantity
from postrisk_mpi.models.twin.flow import records
from postrisk_mpi.models.twin.flow.equations import Equations
from postrisk_mpi.models.twin.flow.hazard import FlowHazard
from postrisk_mpi.models.twin.flow.package import Package
from postrisk_mpi.models.twin.flow.packages import PACKAGES
from postrisk_mpi.models.twin.flow.readings import FlowHistory
from postrisk_mpi.models.twin.flow.steps import TimeStepper
from postrisk_mpi.models.twin.lanes import LANES, Terms
from postrisk_mpi.models.twin.network import Network
from postrisk_mpi.models.twin.record import Record, RecordWeights, TransportTwin
from postrisk_mpi.models.twin.table import FormulaTable

PullBack = Callable[[Floats, Floats, Floats], None]  # adds to a gradient, given the weights of two outputs


@dataclass(frozen=True)
class WantedOutputs:
    """What is wanted of a model."""

    cells: Ints  # whose heads are read, in rising order
    gauges: Sequence[Gauge]
    probes: Probes | None
    quantity: Quantity | None

    @property
    def solute_rows(self) -> Ints:
        """Those of the probes that transport predicts."""
        variables = self.probes.variables if self.probes else ()
        return np.flatnonzero([variable == "concentration" for variable in variables])

    @property
    def transport_has_quantity(self) -> bool:
        return bool(
            self.quantity and (self.quantity.needs_transport or self.quantity.variable == "particles")
        )


@dataclass(frozen=True)
class _Schedule:
    """The time steps of a run with or without the quantity."""

    steps: list[int]  # that are solved
    readings: Mapping[int, Terms]
    recorded: frozenset[int]  # for transport
    with_flows: frozenset[int]  # of which more than the nodes is read


class NetworkTwin:
    """From parameters to the outputs of one network, and back. The solver is prepared at the first run."""

    def __init__(
        self,
        network: Network,
        outputs: WantedOutputs,
        transport: TransportTwin | None,
        tolerance: float,
        packages: Sequence[type[Package]] = PACKAGES,
    ) -> None:
        self._transport = transport
        self._tolerance = tolerance
        self._equations = Equations(network, packages)
        self._history = FlowHistory(self._equations, outputs.cells, outputs.gauges)
        self.size = self._equations.nodes, len(self._equations.steps)
        self._schedules: dict[bool, _Schedule] = {}
        self.approximations = network.approximations + (transport.approximations if transport else ())

        self._probe_count = len(outputs.probes.columns) if outputs.probes else 0
        self._solute_rows = outputs.solute_rows
        self._observations = Terms.of()
        if outputs.probes:
            flow_rows = np.setdiff1d(np.arange(self._probe_count), self._solute_rows)
            self._observations = self._history.observations(outputs.probes, flow_rows)

        self._transport_has_quantity = outputs.transport_has_quantity
        self._hazard = None
        if outputs.quantity and not self._transport_has_quantity:
            self._hazard = FlowHazard(outputs.quantity, self._history, network.cells.usual_thickness)
        self.quantity = transport if self._transport_has_quantity else self._hazard

    @cached_property
    def _table(self) -> FormulaTable:
        return FormulaTable(self._equations.network.formulas)

    @cached_property
    def _stepper(self) -> TimeStepper:
        return TimeStepper(self._equations, self._table.fill_usual(), self._tolerance)

    @cached_property
    def _history_and_weights(self) -> tuple[Floats, Floats]:
        return self._history.empty(), self._history.empty()

    def _schedule(self, quantity: bool) -> _Schedule:
        entries = self._observations.sources
        if quantity and self._hazard:
            entries = np.append(entries, self._hazard.terms.sources)
        readings = self._history.readings(entries)
        recorded = frozenset[int]()
        if self._transport and (len(self._solute_rows) or (quantity and self._transport_has_quantity)):
            recorded = frozenset(map(int, self._transport.steps))
        nodes = self._equations.nodes
        with_flows = recorded.union(step for step, terms in readings.items() if any(terms.sources >= nodes))
        return _Schedule(self._stepper.needed([*readings, *recorded]), readings, recorded, with_flows)

    def run(self, parameters: Floats, quantity: bool) -> tuple[Floats, Floats, PullBack]:
        """Return the predictions (probes, lanes), the branches (branches, lanes), and their pull-back.

        `parameters` is (sets, parameters), as is the gradient to which the pull-back adds.
        """
        if quantity not in self._schedules:
            self._schedules[quantity] = self._schedule(quantity)
        schedule = self._schedules[quantity]
        table = self._table.fill(parameters)
        history, by_history = self._history_and_weights
        width = self._history.width
        recorded: dict[int, Record] = {}

        def read(index: int, state: Floats) -> None:
            if index in schedule.readings:
                schedule.readings[index].add(state, history[(index + 1) * width :])
            if index in schedule.recorded:
                recorded[index] = records.record(self._equations, index, state)

        history[width:] = 0.0
        self._stepper.run(len(parameters), schedule.steps, schedule.with_flows, read)
        predictions = np.zeros((self._probe_count, LANES))
        self._observations.add(history, predictions)
        branches = history[:0]
        pull_back_hazard = None
        if quantity and self._hazard:
            branches, pull_back_hazard = self._hazard.run(history)
        carried = None
        if self._transport and schedule.recorded:
            carried = self._transport.run(table, recorded, quantity and self._transport_has_quantity)
            predictions[self._solute_rows] = carried.predictions
            if not pull_back_hazard:
                branches = carried.branches

        def pull_back(by_predictions: Floats, by_branches: Floats, gradient: Floats) -> None:
            by_table = self._table.new_weights()
            by_history.fill(0.0)
            self._observations.pull_back(by_predictions, by_history)
            if pull_back_hazard:
                pull_back_hazard(by_branches, by_history)
            by_records: Mapping[int, RecordWeights] = {}
            if carried:
                by_carried = by_branches[:0] if pull_back_hazard else by_branches
                by_records = carried.pull_back(by_predictions[self._solute_rows], by_carried, by_table)

            def weigh(index: int, state: Floats, by_state: Floats) -> None:
                if index in schedule.readings:
                    schedule.readings[index].pull_back(by_history[(index + 1) * width :], by_state)
                if index in by_records:
                    records.add_weights(self._equations, index, by_records[index], state, by_state)

            moments = by_history.reshape(len(self._equations.steps) + 1, -1)
            weighted = np.flatnonzero(moments[1:].any(axis=1)).tolist()
            self._stepper.pull_back([*weighted, *by_records], weigh, by_table)
            self._table.add_gradient(by_table, gradient)

        return predictions, branches, pull_back
