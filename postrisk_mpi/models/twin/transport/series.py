"""Concentrations over time, from implicit steps: as data, and as peaks, durations and masses."""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
from scipy.sparse import csr_matrix, identity, kron

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.modflow.flows.gauges import Exchange
from postrisk_mpi.models.modflow.quantities import Probes, Quantity
from postrisk_mpi.models.twin.network import Network
from postrisk_mpi.models.twin.record import Record, RecordWeights
from postrisk_mpi.models.twin.transport.medium import ByRecords, March, Medium, scattering
from postrisk_mpi.models.twin.transport.scores import Groups, PullBack
from postrisk_mpi.models.twin.transport.solute import Solute
from postrisk_mpi.models.twin.transport.times import Schedule
from postrisk_mpi.models.twin.windows import windows

_MIXING = 0.002  # small, as the values themselves matter
_WIDTH = 0.1  # of the step from below a limit to above it, in the logarithm of the concentration
_TRACE = 1e-250  # added to a concentration, which may have underflowed


class _Stepping:
    """The concentrations in some cells at the onset and after each step, as (times x cells, sets)."""

    def __init__(self, network: Network, solute: Solute, cells: Ints, earliest: float, last: float) -> None:
        self.medium = Medium(network, solute, _MIXING)
        self.cells = cells
        self.spans, self.times = Schedule(network, solute).stepping(earliest, min(last, solute.timeline.end))
        self.steps = {piece.step for span in self.spans for piece in span.pieces}

    def at(self, times: Floats, places: Ints | int = 0, count: int = 1) -> csr_matrix:
        """Return the matrix that interpolates to each time, at its place among `count` cells."""
        position = np.interp(times, self.times, np.arange(len(self.times)))
        before = np.minimum(position.astype(np.int64), len(self.times) - 2)
        shares = np.append(1.0 - (position - before), position - before)
        columns = before * count + places
        where = np.tile(np.arange(len(times)), 2), np.append(columns, columns + count)
        return csr_matrix((shares, where), (len(times), len(self.times) * count))

    def run(self, table: Floats, records: Mapping[int, Record]) -> tuple[Floats, PullBack]:
        march = March(self.medium, self.spans, table, records, self.cells)
        sets = table.shape[1]
        start = np.repeat(self.medium.start[self.cells, None], sets, axis=1)

        def pull_back(by_values: Floats, by_table: Floats, by_records: ByRecords) -> None:
            march.pull_back(by_values.reshape(len(self.times), -1, sets)[1:], by_table, by_records)

        return np.vstack([start, march.values.reshape(-1, sets)]), pull_back


class Concentrations:
    """The predictions of observations."""

    def __init__(self, network: Network, solute: Solute, probes: Probes) -> None:
        cells, places = np.unique(probes.columns, return_inverse=True)
        changes = ~np.isnan(probes.since)
        times = np.minimum(np.append(probes.times, probes.since[changes]), solute.timeline.end)
        earliest = times[times > solute.onset].min(initial=solute.timeline.end)
        self._stepping = stepping = _Stepping(network, solute, cells, float(earliest), float(times.max()))
        taken = stepping.at(np.nan_to_num(probes.since), places, len(cells)).multiply(changes[:, None])
        self._matrix = csr_matrix(stepping.at(probes.times, places, len(cells)) - taken)
        self.steps = stepping.steps

    def run(self, table: Floats, records: Mapping[int, Record]) -> tuple[Floats, PullBack]:
        values, pull_back = self._stepping.run(table, records)
        return self._matrix @ values, lambda weights, *totals: pull_back(self._matrix.T @ weights, *totals)


class OverTime:
    """The highest concentration, or the time above or below a limit. Each cell counts for itself."""

    reduction: Literal["lowest", "highest"] = "highest"

    def __init__(self, network: Network, solute: Solute, quantity: Quantity) -> None:
        cells = quantity.columns
        self._quantity = quantity
        first, last = quantity.during or (quantity.since or 0.0, solute.timeline.end)
        self._stepping = stepping = _Stepping(network, solute, cells, last, max(last, quantity.since or 0.0))
        times = np.array([first, *stepping.times[(stepping.times > first) & (stepping.times < last)], last])
        if quantity.reduction == "highest":
            times = times[1:] if first == 0 else times  # the initial values are no result of the model
        else:  # the middles of short parts of the steps
            edges = np.interp(np.arange(4 * len(times) - 3) / 4, np.arange(len(times)), times)
            times = (edges[:-1] + edges[1:]) / 2
            self._total = csr_matrix(kron(np.diff(edges)[None], identity(len(cells))))
        matrix = stepping.at(times)
        if quantity.since is not None:
            matrix -= stepping.at(np.full(len(times), quantity.since))
        self._matrix = csr_matrix(kron(matrix, identity(len(cells))))
        self._groups = Groups(len(cells), self.reduction)
        self.steps = stepping.steps
        self._windows = windows(len(times), self._groups.count) if quantity.reduction == "highest" else None
        self.branches = self._groups.count * (1 if self._windows is None else len(self._windows))

    def run(self, table: Floats, records: Mapping[int, Record]) -> tuple[Floats, PullBack]:
        values, pull_back_steps = self._stepping.run(table, records)
        series = (self._matrix @ values).reshape(-1, len(self._stepping.cells), table.shape[1])
        if self._windows is None:
            branches, to_series = self._durations(series)
        else:
            branches, to_series = self._peaks(series, self._windows)

        def pull_back(by_branches: Floats, by_table: Floats, by_records: ByRecords) -> None:
            by_series = to_series(by_branches).reshape(-1, table.shape[1])
            pull_back_steps(self._matrix.T @ by_series, by_table, by_records)

        return branches, pull_back

    def _peaks(self, series: Floats, spans: Ints) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Return the branches of a series (times, cells, sets), and a function that passes weights back."""
        _, cell_count, set_count = series.shape
        times = spans[np.arange(len(spans))[:, None, None], series[spans].argmax(axis=1)]
        peaks = np.take_along_axis(series, times, axis=0)  # (windows, cells, sets), like `times`
        cells, columns = self._groups.chosen(peaks.transpose(1, 0, 2).reshape(cell_count, -1))
        window, sets = np.divmod(columns, set_count)
        places = (times[window, cells, sets], cells, sets)

        def to_series(by_branches: Floats) -> Floats:
            by_series = np.zeros_like(series)
            by_series[places] = by_branches.reshape(cells.shape)
            return by_series

        return series[places].reshape(-1, set_count) + _TRACE, to_series

    def _durations(self, series: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Like `_peaks`, for the time beyond the limit."""
        shares, slopes = self._beyond(series)
        by_cell = self._total @ shares.reshape(-1, series.shape[2])
        slopes *= np.asarray(self._total.sum(axis=0)).reshape(len(series), -1, 1)
        chosen = self._groups.chosen(by_cell)

        def to_series(by_branches: Floats) -> Floats:
            by_cells = np.zeros_like(by_cell)
            by_cells[chosen] = by_branches
            return slopes * by_cells

        return by_cell[chosen], to_series

    def _beyond(self, series: Floats) -> tuple[Floats, Floats]:
        """Return a smooth step at the limit, and its slope. Its tails fall only as 1 / z^2."""
        limit = self._quantity.limit
        sign = 1.0 if self._quantity.reduction == "above" else -1.0
        if self._quantity.since is None and limit > 0:
            positive = np.maximum(series, 0.0) + _TRACE
            z = sign * np.log(positive / limit) / _WIDTH
            scale = _WIDTH * positive
        else:
            scale = np.full_like(series, _WIDTH * abs(limit) or 1.0)
            z = sign * (series - limit) / scale
        root = np.sqrt(1.0 + z * z)
        tail = 0.5 / (root * (root + np.abs(z)))
        return np.where(z < 0, tail, 1.0 - tail), 0.5 * sign / (root * root * root * scale)


class Mass:
    """The solute that leaves through some boundaries, with the concentration at the end of each step."""

    reduction: Literal["lowest", "highest"] = "highest"
    branches = 1

    def __init__(self, network: Network, solute: Solute, quantity: Quantity, gauge: Exchange) -> None:
        assert quantity.others is not None
        first, last = quantity.during or (quantity.since or 0.0, solute.timeline.end)
        self._stepping = stepping = _Stepping(network, solute, quantity.others, last, last)
        count = len(quantity.others)
        lengths = np.diff(stepping.times.clip(first, last))
        ends = np.cumsum([0, *(span.steps for span in stepping.spans)])
        self.steps = stepping.steps
        self._sum = csr_matrix(np.ones((1, count)))
        self._parts = []  # a flow step, its rows that leave each cell, and the integral of each cell's value
        for span, begin, end in zip(stepping.spans, ends, ends[1:], strict=False):
            durations = np.zeros((1, len(stepping.times)))
            durations[0, begin + 1 : end + 1] = lengths[begin:end]
            for step, _, weight in span.pieces:
                rows = _leaving(network, int(network.step_periods[step]), gauge, quantity.others)
                self._parts.append((step, rows, csr_matrix(kron(weight * durations, identity(count)))))

    def run(self, table: Floats, records: Mapping[int, Record]) -> tuple[Floats, PullBack]:
        """Return the sum over the parts of outflow times integrated concentration, and its pull-back."""
        values, pull_back_steps = self._stepping.run(table, records)
        outflows = [np.maximum(-records[step].inflows, 0.0) for step, _, _ in self._parts]
        mass = np.full((1, table.shape[1]), _TRACE)
        for (_, rows, integral), outflow in zip(self._parts, outflows, strict=True):
            mass += self._sum @ ((rows @ outflow) * (integral @ values))

        def pull_back(by_mass: Floats, by_table: Floats, by_records: ByRecords) -> None:
            by_values = np.zeros_like(values)
            for (step, rows, integral), outflow in zip(self._parts, outflows, strict=True):
                by_values += integral.T @ (by_mass * (rows @ outflow))
                by_outflow = rows.T @ (by_mass * (integral @ values))
                by_records.setdefault(step, RecordWeights()).inflows -= np.where(outflow > 0, by_outflow, 0.0)
            pull_back_steps(by_values, by_table, by_records)

        return mass, pull_back


def _leaving(network: Network, period: int, gauge: Exchange, cells: Ints) -> csr_matrix:
    """Return the matrix from all rows of a period's boundaries to the gauge's cells."""
    row_cells = network.boundary_cells(period)
    chosen = network.gauged_rows(gauge, period) & np.isin(row_cells, cells)
    return scattering(np.where(chosen, np.searchsorted(cells, row_cells), -1), len(cells))
