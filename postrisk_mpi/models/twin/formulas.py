"""The numbers of a model as formulas in its parameters, with their adjoint.

Each number is a constant times one row of a *table*, which has a column for each parameter set. Row 0 holds
ones, so a certain number is its value times row 0. Other rows hold parameters, their exponentials, or the
result of an operation on earlier rows.

A reader does ordinary arithmetic on `Numbers`, as in `recharge * area` or `k * ratio`. Only arithmetic
between uncertain numbers adds rows. `FormulaTable` fills the rows for a batch, and takes gradients back.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.arrays import Bools, Floats, Ints

PRODUCT, QUOTIENT, SUM, LOG_MEAN, POWER = range(5)
Operand: TypeAlias = "Numbers | NDArray[Any] | float"


class Formulas:
    """The rows of a table. They may be added to until the table is made."""

    def __init__(self) -> None:
        self.size = 1
        self.parameters: dict[bool, dict[int, int]] = {False: {}, True: {}}  # by exponential, then by place
        self.operations: list[Ints] = []  # each is (count, 4): the operation, its row and its operands' rows
        self.weights: list[Floats] = []  # each is (count, 2), for sums, means and powers

    def certain(self, values: Any) -> "Numbers":
        scales = np.array(values, float).ravel()
        return Numbers(self, np.zeros(len(scales), np.int64), scales)

    def parameter(self, places: Ints, exponential: bool) -> "Numbers":
        """The numbers at these places in a row of parameters, or their exponentials."""
        known, (unique, at) = self.parameters[exponential], np.unique(places, return_inverse=True)
        for place in unique.tolist():
            if place not in known:
                known[place], self.size = self.size, self.size + 1
        rows = np.array([known[place] for place in unique.tolist()], np.int64)
        return Numbers(self, rows[at], np.ones(len(places)))

    def joined(self, parts: Sequence["Numbers"]) -> "Numbers":
        parts = [self.certain([]), *parts]
        rows, scales = [one.rows for one in parts], [one.scales for one in parts]
        return Numbers(self, np.concatenate(rows), np.concatenate(scales))

    def new_rows(self, operation: int, first: Ints, second: Ints, weights: Floats | None = None) -> Ints:
        if not len(first):
            return first
        if weights is None:
            pairs, at = np.unique(first * self.size + second, return_inverse=True)
            (first, second), weights = np.divmod(pairs, self.size), np.ones((len(pairs), 2))
        else:
            at = np.arange(len(first))
        rows = self.size + np.arange(len(first))
        self.operations.append(np.column_stack([np.full(len(rows), operation), rows, first, second]))
        self.weights.append(weights)
        self.size += len(rows)
        return rows[at]


@dataclass(frozen=True, eq=False)
class Numbers:
    """A flat array whose items are `scales * table[rows]`. Operands may be plain numbers or arrays."""

    formulas: Formulas
    rows: Ints
    scales: Floats
    __array_ufunc__ = None  # so that `array * numbers` comes here

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Ints | Bools | slice) -> "Numbers":
        return Numbers(self.formulas, self.rows[chosen], self.scales[chosen])

    def __setitem__(self, chosen: Ints | Bools | slice, new: "Operand") -> None:
        new = self[chosen]._like(new)
        self.rows[chosen] = new.rows
        self.scales[chosen] = new.scales

    @property
    def uncertain(self) -> Bools:
        return self.rows != 0

    def read(self, table: Floats) -> Floats:
        """The values, as (numbers, sets)."""
        return self.scales[:, None] * table[self.rows]

    def pull_back(self, by_values: Floats, by_table: Floats) -> None:
        """Add the weights of the values, (numbers, sets), to those of the table's rows."""
        own = np.flatnonzero(self.rows)
        if len(own):
            np.add.at(by_table, self.rows[own], self.scales[own, None] * by_values[own])

    def replaced(self, chosen: Ints | Bools | slice, new: "Operand") -> "Numbers":
        """Return a copy with these items changed."""
        copy = Numbers(self.formulas, self.rows.copy(), self.scales.copy())
        copy[chosen] = new
        return copy

    def __mul__(self, other: "Operand") -> "Numbers":
        other = self._like(other)
        rows, both = self.rows + other.rows, self.uncertain & other.uncertain
        rows[both] = self.formulas.new_rows(PRODUCT, self.rows[both], other.rows[both])
        return self._new(rows, self.scales * other.scales)

    def __truediv__(self, other: "Operand") -> "Numbers":
        """As in NumPy, a division by zero gives infinity. There is no warning."""
        other = self._like(other)
        rows = np.where(self.rows == other.rows, 0, self.rows)
        new = other.uncertain & (self.rows != other.rows)
        rows[new] = self.formulas.new_rows(QUOTIENT, self.rows[new], other.rows[new])
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._new(rows, self.scales / other.scales)

    def __add__(self, other: "Operand") -> "Numbers":
        other = self._like(other)
        rows, scales = np.where(self.scales == 0, other.rows, self.rows), self.scales + other.scales
        new = (self.rows != other.rows) & (self.scales != 0) & (other.scales != 0) & np.isfinite(scales)
        weights = np.column_stack([self.scales[new], other.scales[new]])
        rows[new], scales[new] = self.formulas.new_rows(SUM, self.rows[new], other.rows[new], weights), 1.0
        return self._new(rows, scales)

    def log_mean(self, other: "Numbers") -> "Numbers":
        """(a - b) / ln(a / b), of positive numbers."""
        weights = np.column_stack([self.scales, other.scales])
        rows = self.formulas.new_rows(LOG_MEAN, self.rows, other.rows, weights)
        return Numbers(self.formulas, rows, np.ones(len(rows)))

    def power(self, exponent: float) -> "Numbers":
        rows, own = self.rows.copy(), self.rows[self.uncertain]
        rows[self.uncertain] = self.formulas.new_rows(POWER, own, own, np.full((len(own), 2), exponent))
        return self._new(rows, self.scales**exponent)

    def __neg__(self) -> "Numbers":
        return self * -1.0

    def __sub__(self, other: "Operand") -> "Numbers":
        return self + -self._like(other)

    def __rsub__(self, other: Floats | float) -> "Numbers":
        return -self + other

    def __rtruediv__(self, other: Floats | float) -> "Numbers":
        return self._like(other) / self

    __rmul__, __radd__ = __mul__, __add__

    def _like(self, other: "Operand") -> "Numbers":
        if not isinstance(other, Numbers):
            other = self.formulas.certain(other)
        shape = self.rows.shape
        return Numbers(
            self.formulas, np.broadcast_to(other.rows, shape), np.broadcast_to(other.scales, shape)
        )

    def _new(self, rows: Ints, scales: Floats) -> "Numbers":
        """Zero and infinity are certain, whatever multiplies them."""
        return Numbers(self.formulas, np.where((scales == 0) | ~np.isfinite(scales), 0, rows), scales)
