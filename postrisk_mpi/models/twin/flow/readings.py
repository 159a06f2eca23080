"""Heads and gauges over time, and the observations that are read from them.

A run fills a *history*: the wanted heads and gauges at the start and after each time step. An observation is
a fixed weighted sum of its entries, with the same interpolation in time as `Series.at`.
"""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.modflow.flows.gauges import Between, Exchange, Gauge
from postrisk_mpi.models.modflow.quantities import OF_FLOWS, Probes
from postrisk_mpi.models.modflow.series import Series
from postrisk_mpi.models.twin.flow.equations import Equations, TimeStep
from postrisk_mpi.models.twin.lanes import LANES, Part, Terms, zeros


class FlowHistory:
    """The layout of a history. Entry `moment * width + place` holds a head or a gauge at a moment.

    The start is moment 0, and the end of step i is moment i + 1. The places are `cells`, and then the gauges.
    """

    def __init__(self, equations: Equations, cells: Ints, gauges: Sequence[Gauge]) -> None:
        self._equations = equations
        self._cells = cells
        self._gauges = [gauge for gauge in gauges for _ in range(gauge.width)]
        self.width = len(cells) + len(self._gauges)
        timeline = equations.network.timeline
        times = timeline.step_ends()
        column = np.zeros(1, np.int64)
        moments = np.arange(1, len(times) + 1, dtype=np.float64)[:, None]
        self._head_clock = Series(column, times, moments, np.zeros(1), timeline.steady(times))
        self._flow_clock = Series(column, times, moments, np.ones(1), np.ones(len(times), bool))
        self._readings: dict[tuple[int, bytes], Terms] = {}  # by stress period and places

    def clock(self, variable: str) -> Series:
        """Return the series whose value is the number of the moment. A fraction lies between two."""
        return self._flow_clock if variable in OF_FLOWS else self._head_clock

    def moments(self, variable: str, times: Floats) -> Floats:
        return self.clock(variable).at(times, np.zeros(len(times), np.int64))

    def parts(
        self, targets: Ints, variable: str, columns: Ints, moments: Floats, weights: Floats | float
    ) -> list[Part]:
        """Return parts for `Terms.of` that add weighted values of a variable to targets. All is broadcast."""
        places = len(self._cells) + columns if variable in OF_FLOWS else np.searchsorted(self._cells, columns)
        earlier = np.floor(moments).astype(np.int64)
        entries = earlier * self.width + places
        share = moments - earlier
        return [(targets, entries, weights * (1.0 - share)), (targets, entries + self.width, weights * share)]

    def observations(self, probes: Probes, rows: Ints) -> Terms:
        """Return the map from the history to these rows of the predictions."""
        variables = np.array(probes.variables)[rows]
        parts = []
        for variable in dict.fromkeys(variables.tolist()):
            every = rows[variables == variable]
            changes = every[~np.isnan(probes.since[every])]
            for targets, times, sign in ((every, probes.times, 1.0), (changes, probes.since, -1.0)):
                moments = self.moments(variable, times[targets])
                columns = probes.columns[targets]
                if variable == "drawdown":
                    reference = self.reference(variable, probes.drawdown_from)
                    parts += self.parts(targets, variable, columns, moments, -sign)
                    parts += self.parts(targets, variable, columns, reference, sign)
                else:
                    parts += self.parts(targets, variable, columns, moments, sign)
                if variable == "head_difference":
                    parts += self.parts(targets, variable, probes.minus[targets], moments, -sign)
        return Terms.of(*parts)

    def reference(self, variable: str, time: float | None) -> Floats:
        """Return the moment from which a drawdown or a change counts."""
        return self.clock(variable).reference(time, np.zeros(1, np.int64))

    def empty(self) -> Floats:
        """Return a history with only its start, as (entries, lanes)."""
        values = zeros(len(self._equations.steps) + 1, self.width)
        values[0, : len(self._cells)] = self._equations.network.cells.start[self._cells, None]
        return values.reshape(-1, LANES)

    def readings(self, entries: Ints) -> dict[int, Terms]:
        """Return for each time step the map from its state to those of these entries that it fills."""
        moments, places = np.divmod(np.unique(entries), max(self.width, 1))
        distinct, starts = np.unique(moments, return_index=True)
        groups = zip(distinct.tolist(), np.split(places, starts[1:]), strict=False)
        steps = self._equations.steps
        return {moment - 1: self._reading(steps[moment - 1], group) for moment, group in groups if moment}

    def _reading(self, step: TimeStep, places: Ints) -> Terms:
        key = (step.period, places.tobytes())
        if key not in self._readings:
            count = len(self._cells)
            heads = places[places < count]
            gauges = [(at, *self._gauge(self._gauges[at - count], step)) for at in places[places >= count]]
            self._readings[key] = Terms.of((heads, self._cells[heads], 1.0), *gauges)
        return self._readings[key]

    def _gauge(self, gauge: Gauge, step: TimeStep) -> tuple[Ints, Floats | float]:
        """Return places in the state, and the weights with which they sum to the gauge's value."""
        stress = step.stress
        if isinstance(gauge, Between):
            links = self._equations.network.connections
            forth = np.isin(links.first, gauge.cells) & np.isin(links.second, gauge.to)
            back = np.isin(links.first, gauge.to) & np.isin(links.second, gauge.cells)
            return self._equations.between.start + np.arange(len(forth)), forth - back.astype(float)
        if isinstance(gauge, Exchange):
            return stress.inflows[self._equations.network.gauged_rows(gauge, step.period)], -1.0
        for boundary in stress.boundaries:
            if boundary.routing and boundary.routing.file == gauge.file:
                row = boundary.routing.labels.index(gauge.numbers)
                return stress.layout.places(boundary, gauge.variable)[[row]], 1.0
        return np.empty(0, np.int64), 1.0
