"""Which numbers of a model's files are uncertain, and how they follow from the parameters.

A reader parses the files in any way, and passes each array or column through `Sources.numbers`. That finds
the case's `Input` by the user's file, the name, the cell and the stress period.
"""

from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.models.modflow.inputs.base import Input
from postrisk_mpi.models.modflow.uncertain import Change, Uncertain
from postrisk_mpi.models.twin.formulas import Formulas, Numbers


class Sources:
    def __init__(self, uncertain: Uncertain) -> None:
        self.formulas = Formulas()
        self.inputs = {one: self.formulas.certain(values) for one, values in uncertain.base.items()}
        for change in uncertain.changes:
            self._make(change)
        # By file and name: each block's first period, in rising order, its input and its items.
        self._blocks: dict[tuple[Path, str], list[tuple[int, Input, Ints]]] = {}
        for one in self.inputs:
            periods = np.zeros(len(one.cells), np.int64) if one.periods is None else one.periods
            own = [(start, one, np.flatnonzero(periods == start)) for start in np.unique(periods).tolist()]
            self._blocks.setdefault((one.origin, one.name), []).extend(own)
        for blocks in self._blocks.values():
            blocks.reverse()  # of two columns with one name, the first counts
            blocks.sort(key=lambda block: block[0])

    def changing_periods(self, origin: Path) -> set[int]:
        """Return the stress periods in which an uncertain input of this file begins or ends."""
        periods: set[int] = set()
        for one in self.inputs:
            if one.origin == origin and one.periods is not None:
                periods.update(np.unique([one.periods, one.periods + one.one_period]).tolist())
        return periods

    def _make(self, change: Change) -> None:
        """What `Change.make` does to values."""
        chosen, factor = change.chosen, change.places
        if isinstance(factor, np.ndarray):
            driver = self.formulas.parameter(factor, change.logarithmic and change.apply != "add")
        else:
            driver = self.formulas.certain(factor)
        old = self.inputs[change.input][chosen]
        if change.apply == "multiply":
            new = old / driver if change.input.inverse else old * driver
        else:
            new = old + driver if change.apply == "add" else old.replaced(slice(None), driver)
        self.inputs[change.input] = self.inputs[change.input].replaced(chosen, new)
        if change.followers and change.apply != "multiply":
            driver = (new / old).replaced(old.scales <= 0, 1.0)
        for follower in change.followers:
            self.inputs[follower] = self.inputs[follower].replaced(
                chosen, self.inputs[follower][chosen] * driver
            )

    def numbers(
        self, origin: Path, name: str, values: Any, cells: Ints, period: int = 0, key: str | None = None
    ) -> Numbers:
        """An array or a column as it holds in a stress period, with the case's changes.

        `origin`, `name` and `cells` are as an `Input` would have them, and so are the `values`: the user's,
        in the order of the file. An array may have several layers. `key` tells columns of one name apart.
        """
        found, blocks = self.formulas.certain(values), self._blocks.get((origin, name), [])
        if not blocks:
            return found
        wanted, waiting = _labels(np.ravel(cells)), np.ones(len(found), bool)
        for start, one, items in reversed(blocks):
            holds = start == period if one.one_period else start <= period
            if holds and key in (None, one.key):
                _, here, there = np.intersect1d(wanted, _labels(one.cells[items]), True, return_indices=True)
                here, there = here[waiting[here]], there[waiting[here]]
                found, waiting[here] = found.replaced(here, self.inputs[one][items[there]]), False
                if not waiting.any():
                    break
        return found


def _labels(cells: Ints) -> Ints:
    """One number for each cell and each time that it occurs in the list."""
    order = np.argsort(cells, kind="stable")
    repeats = np.empty(len(cells), np.int64)
    repeats[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    return (repeats << 32) + cells + 1
