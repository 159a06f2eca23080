"""A quantity of heads or flows, from the history of a run.

The values that `Quantity.value` would reduce are weighted sums of the history's entries. The lowest or
highest has a branch for each cell, or for each group of neighbouring cells in the list. A mean is one sum.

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
from postrisk_mpi.models.twin.flow.readings import History
from postrisk_mpi.models.twin.lanes import LANES, Terms

MOST_BRANCHES = 32
_LANES = np.arange(LANES)


class Hazard:
    def __init__(self, quantity: Quantity, history: History, thickness: float) -> None:
        self._quantity, variable, columns = quantity, quantity.variable, quantity.columns
        self.reduction: Literal["lowest", "highest"] = (
            "lowest" if quantity.reduction == "lowest" else "highest"
        )
        self._is_duration = quantity.reduction in ("above", "below")
        self._lowest = quantity.reduction in ("lowest", "below")
        self._least_width = 1e-2 * abs(quantity.limit) + 1e-9 if variable in OF_FLOWS else 1e-3 * thickness
        moments, self._lengths = _moments(quantity, history)
        weights, chosen = np.ones((len(moments), 1)), np.arange(len(columns))
        if quantity.reduction == "mean":
            weights, self._shape = self._lengths[:, None] / self._lengths.sum() / len(columns), (1, 1)
            targets = np.zeros((len(moments), len(columns)), np.int64)
        elif self._is_duration:
            self._shape = len(moments), len(columns)
            targets = np.arange(math.prod(self._shape)).reshape(self._shape)
        else:  # the last group is filled up with its last cell
            size = -(-len(columns) // MOST_BRANCHES)
            chosen = np.minimum(np.arange(-(-len(columns) // size) * size), len(columns) - 1)
            self._shape = len(chosen) // size, size * len(moments)
            targets = np.arange(math.prod(self._shape)).reshape(len(chosen), len(moments)).T
        self.branches = 1 if self._is_duration else self._shape[0]
        sides = [(columns[chosen], -weights if variable == "drawdown" else weights)]
        if variable == "head_difference":
            assert quantity.others is not None
            sides.append((np.broadcast_to(quantity.others, columns.shape)[chosen], -weights))
        parts = []
        for own, signed in sides:
            parts += history.parts(targets, variable, own, moments[:, None], signed)
            if variable == "drawdown" or quantity.since is not None:
                parts += history.parts(
                    targets, variable, own, history.reference(variable, quantity.since), -signed
                )
        self.terms = Terms.of(*parts)

    def run(self, history: Floats) -> tuple[Floats, Callable[[Floats, Floats], None]]:
        """The branches, and a function that adds the history's weights given theirs."""
        values = np.zeros((math.prod(self._shape), LANES))
        self.terms.add(history, values)
        if self._shape[1] == 1 and not self._is_duration:
            return values, self.terms.pull_back
        groups = values.reshape(*self._shape, LANES)
        best = groups.argmin(axis=1) if self._lowest else groups.argmax(axis=1)
        best += self._shape[1] * np.arange(self._shape[0])[:, None]
        found, slopes = values[best, _LANES], np.ones((1, LANES))
        if self._is_duration:
            found, slopes = self._duration(found)

        def pull_back(by_branches: Floats, by_history: Floats) -> None:
            by_values = np.zeros_like(values)
            by_values[best, _LANES] = by_branches * slopes
            self.terms.pull_back(by_values, by_history)

        return found, pull_back

    def _duration(self, values: Floats) -> tuple[Floats, Floats]:
        """And its slopes by the values."""
        sign, lengths = -1.0 if self._lowest else 1.0, self._lengths[:, None]
        excess = sign * (values - self._quantity.limit)
        changes, share = np.diff(excess, axis=0), 1.0 / (16 * len(excess))
        square = share * (changes**2).sum(axis=0) + self._least_width**2
        root = np.sqrt(excess**2 + square)
        cubed = lengths / (2.0 * root * root * root)
        by_changes = -share * changes * (cubed * excess).sum(axis=0)
        slopes = cubed * square
        slopes[1:] += by_changes
        slopes[:-1] -= by_changes
        return (lengths * (1.0 + excess / root) / 2.0).sum(axis=0, keepdims=True), sign * slopes


def _moments(quantity: Quantity, history: History) -> tuple[Floats, Floats]:
    """The moments whose values count, and for a mean or a duration the time for which each stands."""
    first, last = quantity.during or (quantity.since or 0.0, math.inf)
    clock, extreme = history.clock(quantity.variable), quantity.reduction in ("lowest", "highest")
    lengths, before, after = clock.spans(first, last)
    if quantity.during is None and extreme:
        return clock.values[clock.times >= first * (1 - 1e-9), 0], lengths
    if not len(lengths):
        return history.moments(quantity.variable, np.array([last])), np.ones(1)
    if extreme:
        return np.unique(np.vstack([before[: int(first > 0)], after])), lengths
    return (before + after)[:, 0] / 2, lengths
