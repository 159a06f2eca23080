"""The numbers of a model's inputs as formulas in the parameters.

The twin reads no file for them. It takes the same `Input`s that the case has chosen from and that the patcher
writes, and the case's changes are made to the formulas by the code that makes them to a run's numbers.
"""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.inputs.base import Input
from postrisk_mpi.formats.modflow.inputs.rows import Column, RowList
from postrisk_mpi.models.modflow.uncertain import Uncertain
from postrisk_mpi.models.twin.formulas import Formulas, Numbers

Series = Callable[[list[str]], Floats]  # gives the present values of the time series with these names


class Sources:
    """The formulas of one model, and of each of its inputs that has been asked for."""

    def __init__(self, uncertain: Uncertain) -> None:
        self.formulas = Formulas()
        self._inputs = {changed: self.formulas.certain(values) for changed, values in uncertain.base.items()}
        for change in uncertain.changes:
            if isinstance(change.places, np.ndarray):
                numbers = self.formulas.parameter(change.places, change.is_exponential)
                change.make(self._inputs, numbers)
                if change.apply != "multiply":
                    usual = np.nan_to_num(change.input.values[change.chosen]) * (change.apply == "replace")
                    self.formulas.usual.append((np.broadcast_to(numbers.rows, usual.shape), usual))
            else:
                change.make(self._inputs, change.places)

    def of(self, given: Input | list[Input] | Floats) -> Numbers:
        """Return an input, or the inputs of an array's layers as one, with the case's changes."""
        if isinstance(given, list):
            return self.formulas.joined([self.of(layer) for layer in given])
        if not isinstance(given, Input):
            return self.formulas.certain(given)
        if given not in self._inputs:
            self._inputs[given] = self.formulas.certain(given.values)
        return self._inputs[given]

    def zeros(self, count: int) -> Numbers:
        return self.formulas.certain(np.zeros(count))

    def items(self, column: Column, items: Ints, series: Series | None = None) -> Numbers:
        """Return some items of a list's column."""
        numbers = self.of(column.input)[items]
        named = np.isnan(column.input.values[items])
        if named.any():
            words = column.words(items[named])
            if series is None:
                raise InputError(f"{column.input.origin} has {words[0]!r} in the place of a number.")
            numbers[named] = series(words)
        return numbers

    def block(self, rows: RowList, key: str, period: int, series: Series | None = None) -> Numbers:
        """Return a column of the list that a stress period gives, with 0 in rows that end before it."""
        block = rows.blocks[period]
        numbers = self.zeros(block.stop - block.start)
        if column := rows.column(key):
            items = column.given_in(period)
            numbers[column.row_numbers[items] - 1] = self.items(column, items, series)
        return numbers


class Settings:
    """The columns of a stream package, whose items hold for their reach until a later period sets them."""

    def __init__(self, rows: RowList, sources: Sources) -> None:
        self._rows = rows
        self._sources = sources
        self.places = {row.number: place for place, row in enumerate(rows.rows)}  # of the reaches
        self._in_force: dict[str, dict[int, int]] = {}  # by key and place: the item
        self._read_until: dict[str, int] = {}

    def holding(self, key: str, period: int) -> Mapping[int, int]:
        """Return the item that holds for each reach that has one. Periods must come in their order."""
        in_force = self._in_force.setdefault(key, {})
        if column := self._rows.column(key):
            periods: Iterable[int | None] = range(self._read_until.get(key, 0), period + 1)
            if column.input.periods is None:
                periods = () if in_force else (None,)
            for items in map(column.given_in, periods):
                places = (self.places[number] for number in column.row_numbers[items].tolist())
                in_force.update(zip(places, items.tolist(), strict=True))
        self._read_until[key] = period + 1
        return in_force

    def numbers(self, key: str, period: int, otherwise: Numbers, series: Series | None = None) -> Numbers:
        """Return a number for each reach: that of this column, or else the one in `otherwise`."""
        holding = self.holding(key, period)
        column = self._rows.column(key)
        if not (holding and column):
            return otherwise
        numbers = self._sources.items(column, np.array(list(holding.values())), series)
        return otherwise.replaced(np.array(list(holding)), numbers)

    def words(self, key: str, period: int) -> dict[int, str]:
        """Return the word that holds for each reach that has one."""
        holding = self.holding(key, period)
        column = self._rows.column(key)
        words = column.words(np.array(list(holding.values()), np.int64)) if column else []
        return dict(zip(holding, words, strict=True))
