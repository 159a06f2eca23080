"""The rows of `Formulas` for a batch of parameter sets, and the way back from their weights to a gradient."""

import math

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.formulas import POWER, PRODUCT, QUOTIENT, SUM, Formulas
from postrisk_mpi.models.twin.lanes import LANES, vectors, zeros
from postrisk_mpi.numerics.compiled import inlined, kernel

_LARGEST_EXPONENT = 80.0  # beyond it the model refuses the value, which is outside single precision


class FormulaTable:
    """The values of the rows, as (rows, lanes), and room for their weights."""

    def __init__(self, formulas: Formulas) -> None:
        self.values, self._weights = zeros(formulas.size), zeros(formulas.size)
        self.values[0] = 1.0
        self._usual = formulas.usual
        # Each row of these two has the place of a parameter, and its row in the table.
        self._plain = np.array(list(formulas.parameters[False].items()), np.int64).reshape(-1, 2)
        self._exponential = np.array(list(formulas.parameters[True].items()), np.int64).reshape(-1, 2)
        self._operations = np.concatenate([np.empty((0, 4), np.int64), *formulas.operations])
        self._factors = np.concatenate([np.empty((0, 2)), *formulas.factors])
        self._exponentials = zeros(len(self._exponential))

    def fill(self, parameters: Floats) -> Floats:
        """Return the table for at most LANES sets. Spare lanes repeat the last set."""
        parameters = np.ascontiguousarray(parameters, float)
        exponentials = self._exponentials
        _exponents(self._exponential, parameters, exponentials)
        np.exp(exponentials, out=exponentials)
        _fill(self._plain, self._exponential, parameters, exponentials, self.values)
        _operate(self._operations, self._factors, self.values)
        return self.values

    def fill_usual(self) -> Floats:
        """Return the table with the model as it stands in every lane."""
        self.values.fill(1.0)
        for rows, values in self._usual:
            self.values[rows] = values[:, None]
        _operate(self._operations, self._factors, self.values)
        return self.values

    def new_weights(self) -> Floats:
        """Return zeros, to which the weights of the rows are added."""
        self._weights.fill(0.0)
        return self._weights

    def add_gradient(self, weights: Floats, gradient: Floats) -> None:
        """Add to a gradient (sets, parameters). `weights` is overwritten."""
        _pull_back(self._operations, self._factors, self.values, weights)
        _collect(self._plain, self._exponential, self.values, weights, gradient)


@kernel()
def _exponents(places: Ints, parameters: Floats, exponents: Floats) -> None:
    """Bring some parameters, (sets, parameters), into the lanes, where NumPy takes their exponentials."""
    for at in range(len(places)):
        for lane in range(LANES):
            value = parameters[min(lane, len(parameters) - 1), places[at, 0]]
            exponents[at, lane] = min(max(value, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)


@kernel()
def _fill(plain: Ints, exponential: Ints, parameters: Floats, exponentials: Floats, table: Floats) -> None:
    """Set the rows that hold parameters and their exponentials."""
    for at in range(len(plain)):
        for lane in range(LANES):
            table[plain[at, 1], lane] = parameters[min(lane, len(parameters) - 1), plain[at, 0]]
    rows, source = vectors(table), vectors(exponentials)
    for at in range(len(exponential)):
        rows[exponential[at, 1]] = source[at]


@inlined
def _operation(operations: Ints, at: int) -> tuple[int, int, int, int]:
    return operations[at, 0], operations[at, 1], operations[at, 2], operations[at, 3]


@inlined
def _log_mean(a: float, b: float) -> tuple[float, float, float]:
    """Return (a - b) / ln(a / b), and its slopes by a and by b."""
    logarithm = math.log(a / b)
    if abs(logarithm) < 1e-5:
        return 0.5 * (a + b), 0.5, 0.5
    mean = (a - b) / logarithm
    return mean, (1.0 - mean / a) / logarithm, (mean / b - 1.0) / logarithm


@kernel()
def _operate(operations: Ints, factors: Floats, table: Floats) -> None:
    """Set the other rows, in the order in which they were made."""
    rows = vectors(table)
    for at in range(len(operations)):
        kind, row, first, second = _operation(operations, at)
        if kind == PRODUCT:
            rows[row] = rows[first] * rows[second]
        elif kind == QUOTIENT:
            rows[row] = rows[first] / rows[second]
        elif kind == SUM:
            rows[row] = factors[at, 0] * rows[first] + factors[at, 1] * rows[second]
        elif kind == POWER:
            for lane in range(LANES):
                table[row, lane] = table[first, lane] ** factors[at, 0]
        else:
            for lane in range(LANES):
                a, b = factors[at, 0] * table[first, lane], factors[at, 1] * table[second, lane]
                table[row, lane] = _log_mean(a, b)[0]


@kernel()
def _pull_back(operations: Ints, factors: Floats, table: Floats, weights: Floats) -> None:
    """Pass the weights of those rows on to their operands, from the last row to the first."""
    rows, by = vectors(table), vectors(weights)
    for at in range(len(operations) - 1, -1, -1):
        kind, row, first, second = _operation(operations, at)
        if kind == PRODUCT:
            by[first] += by[row] * rows[second]
            by[second] += by[row] * rows[first]
        elif kind == QUOTIENT:
            share = by[row] / rows[second]
            by[first] += share
            by[second] -= share * rows[row]
        elif kind == SUM:
            by[first] += factors[at, 0] * by[row]
            by[second] += factors[at, 1] * by[row]
        elif kind == POWER:
            by[first] += factors[at, 0] * by[row] * rows[row] / rows[first]
        else:
            for lane in range(LANES):
                a, b = factors[at, 0] * table[first, lane], factors[at, 1] * table[second, lane]
                _, by_a, by_b = _log_mean(a, b)
                weights[first, lane] += weights[row, lane] * by_a * factors[at, 0]
                weights[second, lane] += weights[row, lane] * by_b * factors[at, 1]


@kernel()
def _collect(plain: Ints, exponential: Ints, table: Floats, weights: Floats, gradient: Floats) -> None:
    """Add the weights of the parameters' rows to the gradient. An exponential is its own slope."""
    for lane in range(len(gradient)):
        for at in range(len(plain)):
            gradient[lane, plain[at, 0]] += weights[plain[at, 1], lane]
        for at in range(len(exponential)):
            row = exponential[at, 1]
            gradient[lane, exponential[at, 0]] += weights[row, lane] * table[row, lane]
