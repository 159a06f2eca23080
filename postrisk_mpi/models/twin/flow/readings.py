"""Heads and gauges over time, and the observations that are read from them.

A run fills a *history*: the wanted heads and gauges at the start and after each time step. An observation is
a fixed weighted sum of its entries, with the same interpolation in time as `Series.at`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.modflow.flows.gauges import Between, Gauge, Reach
from postrisk_mpi.models.modflow.quantities import OF_FLOWS, Probes
from postrisk_mpi.models.modflow.series import Series
from postrisk_mpi.models.twin.flow.equations import Equations, Step
from postrisk_mpi.models.twin.lanes import LANES, Terms, zeros

Part = tuple[Any, Any, Any]  # of `Terms.of`


class History:
    """Its entries are numbered by moment, with the start as moment 0, and then by head or gauge."""

    def __init__(self, equations: Equations, cells: Ints, gauges: Sequence[Gauge]) -> None:
        self._equations, self._cells, timeline = equations, cells, equations.network.timeline
        self._gauges = [gauge for gauge in gauges for _ in range(gauge.width)]
        self.width = len(cells) + len(self._gauges)
        times, one = timeline.step_ends(), np.zeros(1, np.int64)
        moments = np.arange(1, len(times) + 1, dtype=np.float64)[:, None]
        self._clocks = {
            False: Series(one, times, moments, np.zeros(1), timeline.steady(times)),
            True: Series(one, times, moments, np.ones(1), np.ones(len(times), bool)),
        }
        self._known: dict[tuple[object, ...], Terms] = {}

    def clock(self, variable: str) -> Series:
        """The series whose value is the number of the moment. A fraction lies between two."""
        return self._clocks[variable in OF_FLOWS]

    def moments(self, variable: str, times: Floats) -> Floats:
        return self.clock(variable).at(times, np.zeros(len(times), np.int64))

    def parts(self, targets: Any, variable: str, columns: Ints, moments: Any, weights: Any) -> list[Part]:
        """The terms that add weighted values of a variable to targets. All arguments are broadcast."""
        places = len(self._cells) + columns if variable in OF_FLOWS else np.searchsorted(self._cells, columns)
        earlier = np.floor(moments).astype(np.int64)
        entries, share = earlier * self.width + places, moments - earlier
        return [(targets, entries, weights * (1.0 - share)), (targets, entries + self.width, weights * share)]

    def observations(self, probes: Probes, rows: Ints) -> Terms:
        """From the history to these rows of the predictions."""
        parts, variables = [], np.array(probes.variables)[rows]
        for variable in dict.fromkeys(variables.tolist()):
            every = rows[variables == variable]
            changes = every[~np.isnan(probes.since[every])]
            for own, times, sign in ((every, probes.times, 1.0), (changes, probes.since, -1.0)):
                moments, columns = self.moments(variable, times[own]), probes.columns[own]
                parts += self.parts(
                    own, variable, columns, moments, -sign if variable == "drawdown" else sign
                )
                if variable == "drawdown":
                    parts += self.parts(
                        own, variable, columns, self.reference(variable, probes.drawdown_from), sign
                    )
                if variable == "head_difference":
                    parts += self.parts(own, variable, probes.minus[own], moments, -sign)
        return Terms.of(*parts)

    def reference(self, variable: str, time: float | None) -> Floats:
        """The moment from which a drawdown or a change counts."""
        return self.clock(variable).reference(time, np.zeros(1, np.int64))

    def empty(self) -> Floats:
        """A history with only its start."""
        values = zeros(len(self._equations.steps) + 1, self.width)
        values[0, : len(self._cells)] = self._equations.network.cells.start[self._cells, None]
        return values.reshape(-1, LANES)

    def readings(self, entries: Ints) -> dict[int, tuple[Terms, bool]]:
        """For each time step with such entries: from its state to its moment, and whether flows are read."""
        moments, places = np.divmod(np.unique(entries), max(self.width, 1))
        found, starts = {}, np.unique(moments, return_index=True)
        for moment, own in zip(starts[0].tolist(), np.split(places, starts[1][1:]), strict=False):
            if moment:
                step, heads, gauges = (
                    self._equations.steps[moment - 1],
                    own[own < len(self._cells)],
                    own[own >= len(self._cells)],
                )
                if (key := (step.period, own.tobytes())) not in self._known:
                    parts = [
                        (place, *self._gauge(self._gauges[place - len(self._cells)], step))
                        for place in gauges
                    ]
                    self._known[key] = Terms.of((heads, self._cells[heads], 1.0), *parts)
                found[moment - 1] = self._known[key], bool(len(gauges))
        return found

    def _gauge(self, gauge: Gauge, step: Step) -> tuple[Ints, Floats | float]:
        """The places in the state whose weighted sum is the gauge's value."""
        if isinstance(gauge, Between):
            links = self._equations.network.connections
            forth = np.isin(links.first, gauge.cells) & np.isin(links.second, gauge.to)
            back = np.isin(links.first, gauge.to) & np.isin(links.second, gauge.cells)
            return self._equations.between.start + np.arange(len(forth)), forth - back.astype(float)
        found = [np.empty(0, np.int64)]
        for one, places in zip(step.stress.boundaries, step.stress.places, strict=True):
            if isinstance(gauge, Reach):
                if one.routing and one.routing.file == gauge.file:
                    reach = places[[one.routing.labels.index(gauge.numbers)]]
                    return reach + len(places) * (2 if gauge.variable == "stage" else 1), 1.0
            elif one.key in gauge.keys:
                chosen = (
                    np.ones(len(places), bool) if gauge.cells is None else np.isin(one.cells, gauge.cells)
                )
                if gauge.numbers is not None:
                    blocks = gauge.numbers[one.key]
                    start = max((period for period in blocks if period <= step.period), default=None)
                    numbers = np.arange(1, len(places) + 1) if one.numbers is None else one.numbers
                    chosen &= np.isin(numbers, () if start is None else blocks[start])
                found.append(places[chosen])
        return np.concatenate(found), -1.0
