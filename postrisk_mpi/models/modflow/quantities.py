"""Observations and quantities of interest: an output of the model, read at places and times and then reduced.

For the lowest head and the largest drawdown, a dry cell is the worst case: a dry well is past every
threshold. For concentrations it gives no water, so the other cells decide; a run in which none has water
fails.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.outputs import first_crossing
from postrisk_mpi.models.modflow.series import Series

OF_HEADS = ("head", "drawdown", "head_difference")
OF_FLOWS = ("outflow", "streamflow", "stage", "flow")
VARIABLES = (*OF_HEADS, "concentration", *OF_FLOWS)
# The kinds of quantity, each with its reduction and its variable; None where the case says which that is.
KINDS: dict[str, tuple[str, str | None]] = {
    "breakthrough_time": ("first", "concentration"),
    "peak_concentration": ("highest", "concentration"),
    "largest_drawdown": ("highest", "drawdown"),
    **{
        f"{reduction}_{variable}": (reduction, variable)
        for variable in ("head", "head_difference", *OF_FLOWS)
        for reduction in ("lowest", "highest", "mean")
    },
    "time_above": ("above", None),
    "time_below": ("below", None),
    "mass": ("mass", "outflow"),
    "travel_time": ("least", "particles"),
    "captured_share": ("share", "particles"),
}


class Outputs(Protocol):
    """What one run of the model gives. Each part is worked out when it is first asked for."""

    @property
    def heads(self) -> Series: ...

    @property
    def flows(self) -> Series: ...

    def concentrations(self, decided: Callable[[Series], bool] | None = None) -> Series:
        """The series may end once it is `decided`."""


class RunOutputs(Outputs, Protocol):
    @property
    def travel_times(self) -> Floats: ...

    def flow_steps(self, times: Floats) -> Ints:
        """The flow step that each of these transport steps lies in."""


def _source(variable: str, results: Outputs) -> Series:
    if variable == "concentration":
        return results.concentrations()
    return results.flows if variable in OF_FLOWS else results.heads


@dataclass(frozen=True, eq=False)
class Probes:
    """The observations, in the order of the data table."""

    variables: tuple[str, ...]
    columns: Ints  # cells, or the columns of gauges
    times: Floats  # +inf for the end of the run
    minus: Ints  # for a head difference, the cell whose head is taken off
    since: Floats  # the time whose value is taken off; NaN for none
    drawdown_from: float | None = None

    def of(self, rows: Ints) -> "Probes":
        variables = tuple(self.variables[row] for row in rows)
        return Probes(variables, self.columns[rows], self.times[rows], self.minus[rows], self.since[rows])

    def read(self, results: Outputs) -> Floats:
        """The prediction of each observation; NaN in a dry cell."""
        values = np.empty(len(self.columns))
        variables = np.array(self.variables)
        for variable in dict.fromkeys(self.variables):
            series = _source(variable, results)
            rows = variables == variable
            values[rows] = self._at(series, variable, self.times[rows], rows)
            if (rows := rows & ~np.isnan(self.since)).any():
                values[rows] -= self._at(series, variable, self.since[rows], rows)
        return values

    def _at(self, series: Series, variable: str, times: Floats, rows: Bools) -> Floats:
        values = series.at(times, self.columns[rows])
        if variable == "drawdown":
            return series.reference(self.drawdown_from, self.columns[rows]) - values
        return values - series.at(times, self.minus[rows]) if variable == "head_difference" else values


@dataclass(frozen=True, eq=False)
class Quantity:
    """The number that the hazard is about: a reduction of one output over its places and a window of time."""

    reduction: str  # see KINDS
    variable: str
    columns: Ints  # cells, or the columns of a gauge
    limit: float = math.nan  # that a breakthrough reaches, or that is passed for a time
    since: float | None = None  # the time whose value is taken off; a drawdown's is the start by default
    during: tuple[float, float] | None = None
    others: Ints | None = None  # the second cell of a head difference; for a mass, the cells of the columns

    @property
    def needs_transport(self) -> bool:
        return self.variable == "concentration" or self.reduction == "mass"

    def value(self, results: RunOutputs, limit: float = math.inf) -> float:
        """A breakthrough later than `limit` may be given as infinite."""
        first, last = self.during or (self.since or 0.0, math.inf)
        if self.variable == "particles":
            times = results.travel_times
            return float(times.min() if self.reduction == "least" else np.isfinite(times).mean())
        if self.reduction == "first":
            solute = results.concentrations(lambda series: self._decided(series, limit))
            return self.breakthrough(solute, limit)
        if self.reduction == "mass":
            return self._mass(results, first, last)
        series = self._series(results)
        if self.reduction in ("above", "below"):
            return _time_beyond(series, first, last, 1.0 if self.reduction == "above" else -1.0, self.limit)
        lengths, before, after = series.spans(first, last)
        if self.during is None and self.reduction != "mean":
            values = series.values[series.times >= first * (1 - 1e-9)]
        elif not len(lengths):  # a moment
            values = series.at(np.full(len(series.cells), last), series.cells)[None]
        elif self.reduction == "mean":
            values = (lengths @ (before + after) / (2.0 * lengths.sum()))[None]
        else:  # the initial values are no result of the model
            values = np.vstack([before[:1], after]) if first > 0 else after
        values = self._filled(values)
        if self.reduction == "mean":
            return float(values.mean())
        return float(values.min() if self.reduction == "lowest" else values.max())

    def _series(self, results: RunOutputs) -> Series:
        """Return the output at the quantity's places, as a difference if the case asks for one."""
        whole = _source(self.variable, results)
        series = whole.of(self.columns)
        if self.variable == "head_difference":
            assert self.others is not None
            other = whole.of(self.others)
            series = replace(series, values=series.values - other.values, start=series.start - other.start)
        if self.variable == "drawdown":
            taken = series.reference(self.since, self.columns)
            series = replace(series, values=taken - series.values, start=taken - series.start)
        elif self.since is not None:
            taken = series.reference(self.since, self.columns)
            series = replace(series, values=series.values - taken, start=series.start - taken)
        if self.reduction in ("above", "below"):
            start = np.where(np.isnan(series.start), self._filled(series.values[:1])[0], series.start)
            return replace(series, values=self._filled(series.values), start=start)
        return series

    def _filled(self, values: Floats) -> Floats:
        """With what a dry cell counts as."""
        if self.variable == "concentration":
            return np.where(np.isnan(values), math.inf, values) if self.reduction == "below" else _wet(values)
        if self.variable in ("head", "drawdown"):
            return np.where(np.isnan(values), -math.inf if self.variable == "head" else math.inf, values)
        if np.isnan(values).any():
            raise RunFailed("receptor is dry", "A cell or the reach of the quantity has no water.")
        return values

    def _mass(self, results: RunOutputs, first: float, last: float) -> float:
        """Water leaves with the concentration at the end of each step, as in the programs' own budgets."""
        assert self.others is not None
        solute = results.concentrations().of(self.others)
        leaving = results.flows.of(self.columns).values[results.flow_steps(solute.times)]
        lengths = np.diff(np.clip(np.append(0.0, solute.times), first, last))
        return float(lengths @ (leaving * np.nan_to_num(solute.values)).sum(axis=1))

    def _decided(self, series: Series, limit: float) -> bool:
        """Whether later steps of a transport run can no longer change a breakthrough."""
        reached = series.of(self.columns).values >= self.limit
        return bool(reached.any() or series.times[-1] >= limit)

    def moment(self, results: RunOutputs) -> float:
        """The time at which to show the plume: that of a breakthrough or a peak, or else the end."""
        if self.reduction == "first":
            return self.value(results)
        if (self.reduction, self.variable) != ("highest", "concentration"):
            return self.during[1] if self.during else math.inf
        series = results.concentrations().of(self.columns)
        first, last = self.during or (0.0, math.inf)
        peaks = np.where(
            (series.times >= first) & (series.times <= last), _wet(series.values).max(axis=1), -1
        )
        return float(np.clip(series.times[peaks.argmax()], first, last))

    def breakthrough(self, series: Series, limit: float = math.inf) -> float:
        """Only steps up to the deciding one are looked at, so it does not matter how many more were run."""
        series = series.of(self.columns)
        if (series.start >= self.limit).any():
            return 0.0 if limit >= 0 else math.inf
        deciding = (series.values >= self.limit).any(axis=1) | (series.times >= limit)
        count = int(deciding.argmax()) + 1 if deciding.any() else len(deciding)
        values = np.vstack([series.start, _wet(series.values[:count])])
        values[~np.isfinite(values)] = 0.0  # a cell that fills with water is taken to start clean
        time = first_crossing(np.append(0.0, series.times[:count]), values, self.limit)
        return time if time <= limit else math.inf


def _wet(values: Floats) -> Floats:
    """Concentrations with -inf for dry cells."""
    if np.isnan(values).all(axis=1).any():
        raise RunFailed("receptor is dry", "At some step, none of the cells of the quantity has water.")
    return np.where(np.isnan(values), -math.inf, values)


def _time_beyond(series: Series, first: float, last: float, sign: float, limit: float) -> float:
    """For how long any cell is beyond the limit. A cell crosses it at most once in a step."""
    with np.errstate(invalid="ignore", divide="ignore"):
        lengths, *ends = series.spans(first, last)
        before, after = (sign * (values - limit) for values in ends)
        crossing = np.where(np.isfinite(before - after), before / (before - after), 0.5)
    leading = np.where(before > 0, np.where(after > 0, 1.0, crossing), 0.0)
    trailing = np.where((after > 0) & ~(before > 0), 1.0 - crossing, 0.0)
    return float(lengths @ np.minimum(leading.max(axis=1) + trailing.max(axis=1), 1.0))
