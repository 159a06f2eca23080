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
from postrisk_mpi.models.twin.flow.hazard import Hazard
from postrisk_mpi.models.twin.flow.readings import History
from postrisk_mpi.models.twin.flow.steps import Steps
from postrisk_mpi.models.twin.lanes import LANES, Terms
from postrisk_mpi.models.twin.network import Network
from postrisk_mpi.models.twin.record import Record, RecordWeights, TransportTwin
from postrisk_mpi.models.twin.table import Table

PullBack = Callable[[Floats, Floats, Floats], None]  # adds to a gradient, given the weights of two outputs


@dataclass(frozen=True)
class Outputs:
    """What is wanted of a model."""

    cells: Ints  # whose heads are read, in rising order
    gauges: Sequence[Gauge]
    probes: Probes | None
    quantity: Quantity | None

    @property
    def solute_rows(self) -> Ints:
        """Those of the probes that transport predicts."""
        return np.flatnonzero(
            [one == "concentration" for one in (self.probes.variables if self.probes else ())]
        )

    @property
    def transport_has_quantity(self) -> bool:
        return bool(
            self.quantity and (self.quantity.needs_transport or self.quantity.variable == "particles")
        )


@dataclass(frozen=True)
class _Plan:
    """The work of a run with or without the quantity."""

    steps: list[int]
    readings: Mapping[int, tuple[Terms, bool]]
    recorded: frozenset[int]
    with_flows: frozenset[int]


class NetworkTwin:
    def __init__(self, network: Network, outputs: Outputs, transport: TransportTwin | None, tolerance: float):
        self._transport, self._tolerance, self._solute_rows = transport, tolerance, outputs.solute_rows
        self._equations = Equations(network)
        self._history = History(self._equations, outputs.cells, outputs.gauges)
        self._count = len(outputs.probes.columns) if outputs.probes else 0
        self._observations, self._hazard = Terms.of(), None
        if outputs.probes:
            rows = np.setdiff1d(np.arange(self._count), self._solute_rows)
            self._observations = self._history.observations(outputs.probes, rows)
        self._transport_has_quantity = outputs.transport_has_quantity
        if outputs.quantity and not self._transport_has_quantity:
            thickness = (network.cells.top - network.cells.bottom)[network.cells.active]
            self._hazard = Hazard(outputs.quantity, self._history, float(np.median(thickness)))
        self.quantity = transport if self._transport_has_quantity else self._hazard
        self.approximations = network.approximations + (transport.approximations if transport else ())
        self._plans: dict[bool, _Plan] = {}

    @cached_property
    def _table(self) -> Table:
        return Table(self._equations.network.formulas)

    @cached_property
    def steps(self) -> Steps:
        return Steps(self._equations, self._table.values, self._tolerance)

    @cached_property
    def _values(self) -> tuple[Floats, Floats]:
        """The history, and its weights."""
        return self._history.empty(), self._history.empty()

    def _plan(self, quantity: bool) -> _Plan:
        entries = [
            self._observations.sources,
            *([self._hazard.terms.sources] if quantity and self._hazard else []),
        ]
        readings, recorded = self._history.readings(np.concatenate(entries)), frozenset[int]()
        if self._transport and (len(self._solute_rows) or (quantity and self._transport_has_quantity)):
            recorded = frozenset(map(int, self._transport.steps))
        with_flows = recorded.union(index for index, (_, flows) in readings.items() if flows)
        return _Plan(self.steps.needed([*readings, *recorded]), readings, recorded, with_flows)

    def run(self, parameters: Floats, quantity: bool) -> tuple[Floats, Floats, PullBack]:
        """The predictions and the branches, both with the lanes as their last axis."""
        plan = self._plans.get(quantity) or self._plans.setdefault(quantity, self._plan(quantity))
        table, (history, by_history), equations = self._table.fill(parameters), self._values, self._equations
        width, found = self._history.width, dict[int, Record]()

        def read(index: int, state: Floats) -> None:
            if index in plan.readings:
                plan.readings[index][0].add(state, history[(index + 1) * width :])
            if index in plan.recorded:
                found[index] = records.record(equations, index, state)

        history[width:] = 0.0
        self.steps.run(len(parameters), plan.steps, plan.with_flows, read)
        predictions, branches, from_hazard, carried = np.zeros((self._count, LANES)), history[:0], None, None
        self._observations.add(history, predictions)
        if quantity and self._hazard:
            branches, from_hazard = self._hazard.run(history)
        if self._transport and plan.recorded:
            carried = self._transport.run(table, found, quantity and self._transport_has_quantity)
            predictions[self._solute_rows] = carried.predictions
            branches = branches if from_hazard else carried.branches

        def pull_back(by_predictions: Floats, by_branches: Floats, gradient: Floats) -> None:
            by_table = self._table.new_weights()
            by_history.fill(0.0)
            self._observations.pull_back(by_predictions, by_history)
            if from_hazard:
                from_hazard(by_branches, by_history)
            weights: Mapping[int, RecordWeights] = {}
            if carried:
                own = by_branches[:0] if from_hazard else by_branches
                weights = carried.pull_back(by_predictions[self._solute_rows], own, by_table)

            def weigh(index: int, state: Floats, by_state: Floats) -> bool:
                if index in plan.readings:
                    plan.readings[index][0].pull_back(by_history[(index + 1) * width :], by_state)
                if index in weights:
                    records.add_weights(equations, index, weights[index], state, by_state)
                return index in plan.with_flows

            self.steps.pull_back(weigh, by_table)
            self._table.add_gradient(by_table, gradient)

        return predictions, branches, pull_back
