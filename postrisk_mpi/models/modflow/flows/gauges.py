"""What is measured of the flows, whichever program gives them. A gauge has one value at each time step."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.failures import RunFailed

FACES = "faces"  # the key of flows between cells


class Flows(NamedTuple):
    """One term of the budget at one time step: water that leaves `cells`, for `others` or for a boundary."""

    key: str
    step: int
    period: int
    cells: Ints
    others: Ints | None  # cells, or the numbers of the boundaries
    leaving: Floats  # in the file's precision


@dataclass(frozen=True, eq=False)
class Exchange:
    """The outflow to boundaries. `numbers` chooses them for each key, by the period from which they hold."""

    keys: frozenset[str]
    cells: Ints | None = None  # in rising order
    numbers: Mapping[str, Mapping[int, Ints]] | None = None
    by_cell: bool = False

    @property
    def width(self) -> int:
        return len(self.cells) if self.by_cell and self.cells is not None else 1

    def measure(self, flows: Flows) -> Floats | None:
        """Return what this term adds to each column; None if it does not concern the gauge."""
        if flows.key not in self.keys:
            return None
        chosen = np.ones(len(flows.cells), bool) if self.cells is None else np.isin(flows.cells, self.cells)
        if self.numbers is not None and flows.others is not None:
            blocks = self.numbers[flows.key]
            start = max((period for period in blocks if period <= flows.period), default=None)
            chosen &= np.isin(flows.others, () if start is None else blocks[start])
        if not chosen.any():
            return None
        leaving = flows.leaving[chosen].astype(float)
        if not self.by_cell or self.cells is None:
            return leaving.sum(keepdims=True)
        at = np.searchsorted(self.cells, flows.cells[chosen])
        return np.bincount(at, np.maximum(leaving, 0.0), len(self.cells)).astype(float)


@dataclass(frozen=True, eq=False)
class Between:
    """The net flow from some cells to others."""

    cells: Ints
    to: Ints
    keys = frozenset([FACES])
    width = 1

    def measure(self, flows: Flows) -> Floats | None:
        if flows.key != FACES or flows.others is None:
            return None
        forth, back = (
            np.isin(flows.cells, first) & np.isin(flows.others, second)
            for first, second in ((self.cells, self.to), (self.to, self.cells))
        )
        if not (forth.any() or back.any()):
            return None
        return np.array([flows.leaving[forth].sum(dtype=float) - flows.leaving[back].sum(dtype=float)])


@dataclass(frozen=True)
class Reach:
    """The stage of a reach of SFR, or the flow out of it. These are not in the budget."""

    variable: str
    file: str  # of the package
    numbers: tuple[int, ...]  # the reach, or the segment and the reach
    keys = frozenset[str]()
    width = 1


Gauge = Exchange | Between | Reach


def keys_of(gauges: Sequence[Gauge]) -> frozenset[str]:
    """Return the terms of the budget that these gauges need."""
    return frozenset().union(*(gauge.keys for gauge in gauges))


def measure(
    gauges: Sequence[Gauge], terms: Iterable[Flows], reaches: Mapping[Reach, Floats], steps: int
) -> Floats:
    """Return the values as (step, column), with the gauges side by side. One that meets no flow is NaN."""
    tables = [np.full((steps, gauge.width), np.nan) for gauge in gauges]
    for flows in terms:
        for gauge, table in zip(gauges, tables, strict=True):
            if not isinstance(gauge, Reach) and (measured := gauge.measure(flows)) is not None:
                if np.isnan(table[0, 0]):
                    table[:] = 0.0
                table[flows.step] += measured
    for gauge, table in zip(gauges, tables, strict=True):
        if isinstance(gauge, Reach):
            if len(reaches[gauge]) != steps:
                raise RunFailed("output cut short", f"SFR gave {len(reaches[gauge])} of {steps} time steps.")
            table[:, 0] = reaches[gauge]
    return np.hstack(tables)
