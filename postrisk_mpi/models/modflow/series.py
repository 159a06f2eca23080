"""Heads, concentrations or flows over time. A dry cell is NaN, so it cannot pass as a number."""

from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Series:
    cells: Ints  # in rising order; for flows, the numbers of the gauges' columns
    times: Floats  # the ends of the steps
    values: Floats  # (times, cells)
    start: Floats  # (cells,), at time 0
    steady: Bools  # steps whose value holds from their beginning

    def of(self, cells: Ints) -> "Series":
        """Return the series of some of its cells."""
        at = np.searchsorted(self.cells, cells)
        return Series(cells, self.times, self.values[:, at], self.start[at], self.steady)

    def at(self, times: Floats, cells: Ints) -> Floats:
        """Each cell's value at its own time, interpolated within a transient step. +inf is the end."""
        column = np.searchsorted(self.cells, cells)
        step = np.minimum(np.searchsorted(self.times, times * (1 - 1e-9)), len(self.times) - 1)
        times = np.minimum(times, self.times[-1])
        end = self.times[step]
        after = self.values[step, column]
        begin = np.where(step > 0, self.times[step - 1], 0.0)
        before = np.where(step > 0, self.values[step - 1, column], self.start[column])
        inside = ~self.steady[step] & (times < end * (1 - 1e-9))
        share = (times - begin) / np.where(inside, end - begin, 1.0)
        return np.where(inside, before + share * (after - before), after)

    def reference(self, time: float | None, cells: Ints) -> Floats:
        """The heads that drawdown counts from: those at a time, or the initial ones."""
        if time is None:
            return self.start[np.searchsorted(self.cells, cells)]
        return self.at(np.full(len(cells), time), cells)

    def spans(self, first: float, last: float) -> tuple[Floats, Floats, Floats]:
        """The steps, cut to a window of time: their lengths, and the values at their beginning and end."""
        begins = np.append(0.0, self.times[:-1])
        low, high = np.maximum(begins, first), np.minimum(self.times, last)
        steps = np.flatnonzero(high - low > 1e-9 * high)
        after = self.values[steps]
        earlier = np.vstack([self.start, self.values[:-1]])[steps]
        before = np.where(self.steady[steps, None], after, earlier)

        def at(times: Floats) -> Floats:
            share = ((times - begins)[steps] / (self.times - begins)[steps])[:, None]
            with np.errstate(invalid="ignore"):
                inside = np.where(before == after, after, (1.0 - share) * before + share * after)
            return np.where(share <= 0.0, before, np.where(share >= 1.0, after, inside))

        return (high - low)[steps], at(low), at(high)
