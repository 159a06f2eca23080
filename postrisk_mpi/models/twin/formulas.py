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
from numpy.typing import ArrayLike, NDArray

from postrisk_mpi.arrays import Bools, Floats, Ints

# The operations on rows a and b, with factors u and v: a b, a / b, u a + v b, log_mean(u a, v b) and a ** u.
PRODUCT, QUOTIENT, SUM, LOG_MEAN, POWER = range(5)
Operand: TypeAlias = "Numbers | NDArray[Any] | float"


class Formulas:
    """The rows of a table. They may be added to until the table is made."""

    def __init__(self) -> None:
        self.size = 1
        self.parameters: dict[bool, dict[int, int]] = {False: {}, True: {}}  # by exponential, then by place
        self.operations: list[Ints] = []  # each is (count, 4): the operation, its row and its operands' rows
        self.usual: list[tuple[Ints, Floats]] = []  # rows that are not 1 in the model as it stands
        self.factors: list[Floats] = []  # each is (count, 2): u and v

    def certain(self, values: ArrayLike) -> "Numbers":
        """Return numbers that depend on no parameter, as a flat array."""
        scales = np.array(values, float).ravel()
        return Numbers(self, np.zeros(len(scales), np.int64), scales)

    def parameter(self, places: Ints, exponential: bool) -> "Numbers":
        """Return the numbers at these places in a row of parameters, or their exponentials."""
        known = self.parameters[exponential]
        distinct, inverse = np.unique(places, return_inverse=True)
        for place in distinct.tolist():
            if place not in known:
                known[place] = self.size
                self.size += 1
        rows = np.array([known[place] for place in distinct.tolist()], np.int64)
        return Numbers(self, rows[inverse], np.ones(len(places)))

    def joined(self, parts: Sequence["Numbers"]) -> "Numbers":
        """Return the parts end to end. There may be none."""
        parts = [self.certain([]), *parts]
        rows = np.concatenate([part.rows for part in parts])
        return Numbers(self, rows, np.concatenate([part.scales for part in parts]))

    def new_rows(self, operation: int, first: Ints, second: Ints, factors: Floats | None = None) -> Ints:
        """Return rows for an operation on each pair of rows. Without `factors`, equal pairs share one."""
        inverse = np.arange(len(first))
        if factors is None:
            pairs, inverse = np.unique(first * self.size + second, return_inverse=True)
            first, second = np.divmod(pairs, self.size)
            factors = np.ones((len(pairs), 2))
        rows = self.size + np.arange(len(first))
        if len(rows):
            self.operations.append(np.column_stack([np.full(len(rows), operation), rows, first, second]))
            self.factors.append(factors)
            self.size += len(rows)
        return rows[inverse]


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
        """Return the values, as (numbers, sets)."""
        return self.scales[:, None] * table[self.rows]

    def pull_back(self, by_values: Floats, by_table: Floats) -> None:
        """Add the weights of the values, (numbers, sets), to those of the table's rows."""
        uncertain = np.flatnonzero(self.rows)
        if len(uncertain):
            np.add.at(by_table, self.rows[uncertain], self.scales[uncertain, None] * by_values[uncertain])

    def replaced(self, chosen: Ints | Bools | slice, new: "Operand") -> "Numbers":
        """Return a copy with these items changed."""
        copy = Numbers(self.formulas, self.rows.copy(), self.scales.copy())
        copy[chosen] = new
        return copy

    def __mul__(self, other: "Operand") -> "Numbers":
        other = self._like(other)
        rows = self.rows + other.rows
        both = self.uncertain & other.uncertain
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
        rows = np.where(self.scales == 0, other.rows, self.rows)
        scales = self.scales + other.scales
        new = (self.rows != other.rows) & (self.scales != 0) & (other.scales != 0) & np.isfinite(scales)
        factors = np.column_stack([self.scales[new], other.scales[new]])
        rows[new] = self.formulas.new_rows(SUM, self.rows[new], other.rows[new], factors)
        scales[new] = 1.0
        return self._new(rows, scales)

    def log_mean(self, other: "Numbers") -> "Numbers":
        """Return (a - b) / ln(a / b), of positive numbers."""
        factors = np.column_stack([self.scales, other.scales])
        rows = self.formulas.new_rows(LOG_MEAN, self.rows, other.rows, factors)
        return Numbers(self.formulas, rows, np.ones(len(rows)))

    def power(self, exponent: float) -> "Numbers":
        rows = self.rows.copy()
        bases = self.rows[self.uncertain]
        factors = np.full((len(bases), 2), exponent)
        rows[self.uncertain] = self.formulas.new_rows(POWER, bases, bases, factors)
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
        """Return the operand as numbers of the same length as these."""
        if not isinstance(other, Numbers):
            other = self.formulas.certain(other)
        rows = np.broadcast_to(other.rows, len(self))
        return Numbers(self.formulas, rows, np.broadcast_to(other.scales, len(self)))

    def _new(self, rows: Ints, scales: Floats) -> "Numbers":
        """Zero and infinity are certain, whatever multiplies them."""
        return Numbers(self.formulas, np.where((scales == 0) | ~np.isfinite(scales), 0, rows), scales)
