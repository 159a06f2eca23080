"""A quantity of heads or flows, from the history of a run.

The values that `Quantity.value` would reduce are weighted sums of the history's entries. The lowest or
highest has a branch for each window of time and each cell, or each group of neighbouring cells in the list.
A mean is one sum.

The time beyond a limit has no slope while the limit is not reached, so each time step counts with the share
(1 + e / sqrt(e ** 2 + w ** 2)) / 2. Here e is the excess over the limit in the middle of the step, and the
width w is a quarter of the root-mean-square change of e from step to step.
"""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.modflow.quantities import OF_FLOWS, Quantity
from postrisk_mpi.models.twin.flow.readings import FlowHistory
from postrisk_mpi.models.twin.lanes import LANES, Terms
from postrisk_mpi.models.twin.windows import windows

MOST_GROUPS = 32  # of cells
_LANES = np.arange(LANES)


class FlowHazard:
    """The branches of a quantity. `thickness` is the usual one of a cell.

    `terms` lead from the history to values in groups. A group's extreme is a branch, or a moment of a
    duration.
    """

    def __init__(self, quantity: Quantity, history: FlowHistory, thickness: float) -> None:
        variable = quantity.variable
        columns = quantity.columns
        self.reduction: Literal["lowest", "highest"] = (
            "lowest" if quantity.reduction == "lowest" else "highest"
        )
        self._limit = quantity.limit
        self._is_duration = quantity.reduction in ("above", "below")
        self._lowest = quantity.reduction in ("lowest", "below")
        self._least_width = 1e-2 * abs(quantity.limit) + 1e-9 if variable in OF_FLOWS else 1e-3 * thickness

        moments, self._lengths = _moments(quantity, history)
        weights = np.ones((len(moments), 1))
        chosen = np.arange(len(columns))
        if quantity.reduction == "mean":
            weights = self._lengths[:, None] / self._lengths.sum() / len(columns)
            self._shape = (1, 1)  # the groups, and the values in each
            targets = np.zeros((len(moments), len(columns)), np.int64)
        elif self._is_duration:
            self._shape = (len(moments), len(columns))
            targets = np.arange(math.prod(self._shape)).reshape(self._shape)
        else:  # the last group is filled up with its last cell
            size = math.ceil(len(columns) / MOST_GROUPS)
            groups = math.ceil(len(columns) / size)
            chosen = np.minimum(np.arange(groups * size), len(columns) - 1)
            spans = windows(len(moments), groups)
            count, length = spans.shape
            moments = moments[spans.ravel()]
            weights = np.ones((len(moments), 1))
            self._shape = (count * groups, size * length)
            places = np.arange(math.prod(self._shape)).reshape(count, len(chosen), length)
            targets = places.transpose(0, 2, 1).reshape(len(moments), len(chosen))
        self.branches = 1 if self._is_duration else self._shape[0]

        sides = [(columns[chosen], -weights if variable == "drawdown" else weights)]
        if variable == "head_difference":
            assert quantity.others is not None
            sides.append((np.broadcast_to(quantity.others, columns.shape)[chosen], -weights))
        parts = []
        for side, signed in sides:
            parts += history.parts(targets, variable, side, moments[:, None], signed)
            if variable == "drawdown" or quantity.since is not None:
                reference = history.reference(variable, quantity.since)
                parts += history.parts(targets, variable, side, reference, -signed)
        self.terms = Terms.of(*parts)

    def run(self, history: Floats) -> tuple[Floats, Callable[[Floats, Floats], None]]:
        """Return the branches, (branches, lanes), and a function that adds their weights to a history's."""
        values = np.zeros((math.prod(self._shape), LANES))
        self.terms.add(history, values)
        if self._shape[1] == 1 and not self._is_duration:
            return values, self.terms.pull_back
        groups = values.reshape(*self._shape, LANES)
        best = groups.argmin(axis=1) if self._lowest else groups.argmax(axis=1)
        best += self._shape[1] * np.arange(self._shape[0])[:, None]
        branches = values[best, _LANES]
        slopes = np.ones((1, LANES))
        if self._is_duration:
            branches, slopes = self._duration(branches)

        def pull_back(by_branches: Floats, by_history: Floats) -> None:
            by_values = np.zeros_like(values)
            by_values[best, _LANES] = by_branches * slopes
            self.terms.pull_back(by_values, by_history)

        return branches, pull_back

    def _duration(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the smoothed time beyond the limit, and its slopes by the values (moments, lanes)."""
        sign = -1.0 if self._lowest else 1.0
        lengths = self._lengths[:, None]
        excess = sign * (values - self._limit)
        changes = np.diff(excess, axis=0)
        share = 1.0 / (16 * len(excess))
        width_squared = share * (changes**2).sum(axis=0) + self._least_width**2
        root = np.sqrt(excess**2 + width_squared)
        cubed = lengths / (2.0 * root * root * root)
        by_changes = -share * changes * (cubed * excess).sum(axis=0)
        slopes = cubed * width_squared
        slopes[1:] += by_changes
        slopes[:-1] -= by_changes
        return (lengths * (1.0 + excess / root) / 2.0).sum(axis=0, keepdims=True), sign * slopes


def _moments(quantity: Quantity, history: FlowHistory) -> tuple[Floats, Floats]:
    """Return the moments whose values count, and for a mean or a duration the time for which each stands."""
    first, last = quantity.during or (quantity.since or 0.0, math.inf)
    clock = history.clock(quantity.variable)
    extreme = quantity.reduction in ("lowest", "highest")
    lengths, before, after = clock.spans(first, last)
    if quantity.during is None and extreme:
        return clock.values[clock.times >= first * (1 - 1e-9), 0], lengths
    if not len(lengths):
        return history.moments(quantity.variable, np.array([last])), np.ones(1)
    if extreme:
        return np.unique(np.vstack([before[: int(first > 0)], after])), lengths
    return (before + after)[:, 0] / 2, lengths
