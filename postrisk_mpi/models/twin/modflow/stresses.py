"""What the twins of all the programs share: from a package's lists or arrays to its boundary in each period.

Lists and arrays first become a `Stress`, whose columns have the names of MODFLOW 6. Periods in which nothing
changes yield the same object, so `by_period` builds each boundary once.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.formats.modflow.inputs.arrays import PeriodArrays
from postrisk_mpi.formats.modflow.inputs.mf6_lists import UNDER_FACTOR
from postrisk_mpi.formats.modflow.inputs.rows import RowList
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.modflow.mf2005 import Modflow2005
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.mf6_series import TimeSeries
from postrisk_mpi.models.twin.modflow.real_flows import RealFlows
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Boundary, Cells, Connections

NO_DRYING = "Cells do not go dry: they pass on recharge, and a well in one fades out below its bottom."
_RENAMED = {
    **dict.fromkeys(("q", "recharge"), "rate"),
    **dict.fromkeys(("stage", "bhead", "elev", "head", "surface"), "level"),
    "rbot": "bottom",
}

F = TypeVar("F", Modflow2005, Modflow6)
T = TypeVar("T")
Periods = Sequence[Boundary | None]  # one package in each stress period


@dataclass(frozen=True, eq=False)
class Stress:
    """The rows of one package in one stress period."""

    cells: Ints
    columns: dict[str, Numbers]


@dataclass(frozen=True, eq=False)
class Site(Generic[F]):
    """What the readers of one flow model's packages work with."""

    flow: F
    sources: Sources
    cells: Cells
    real: RealFlows
    notes: list[str]  # what the twin approximates, in sentences that may repeat

    @property
    def periods(self) -> int:
        return len(self.flow.layout.timeline.periods)

    def stresses(self, packages: Sequence[Periods]) -> tuple[tuple[Boundary, ...], ...]:
        """Return the boundaries of each stress period."""
        return tuple(tuple(filter(None, (package[at] for package in packages))) for at in range(self.periods))

    def boundary(
        self, kind: str, key: str, rows: Stress, names: Sequence[str], ramp: float | Floats = 0.0
    ) -> Boundary:
        """Return rows in the twin's terms. The columns other than `names` are auxiliary, and keep theirs."""
        columns = dict(rows.columns)
        columns |= {_RENAMED.get(name, name): columns.pop(name) for name in names}
        if kind in ("rch", "evt"):
            columns["rate"] = columns["rate"] * self.cells.area[rows.cells]
        return Boundary(kind, key, rows.cells, columns, ramp=ramp)


def from_list(
    listed: RowList, keys: Sequence[str], periods: int, sources: Sources, series: TimeSeries | None = None
) -> Iterator[Stress]:
    """Yield these columns in each stress period. A list holds until a later period gives another."""
    rows = Stress(np.empty(0, np.int64), dict.fromkeys(keys, sources.zeros(0)))
    start = None  # of the list in force
    for period in range(periods):
        start = period if period in listed.blocks else start
        if start is not None and (start == period or (series and series.by_name)):
            column = partial(
                sources.block, listed, period=start, series=partial(series.values, period) if series else None
            )
            rows = Stress(listed.cells(start), {key: column(key) for key in keys})
            if listed.as_factor:
                rows.columns[listed.as_factor] *= column(UNDER_FACTOR)
        yield rows


def from_arrays(
    package: PeriodArrays, names: Sequence[str], periods: int, sources: Sources, stacks: Ints, layers: Ints
) -> Iterator[Stress]:
    """Like `from_list`, with a row for each stack of cells. `stacks` has their cells as (layer, stack).

    `layers` has the layer, from 0, that gets each stack's water until the package gives another.
    """
    rows = Stress(np.empty(0, np.int64), dict.fromkeys(names, sources.zeros(0)))
    in_force = dict.fromkeys(names, sources.zeros(len(layers)))
    for period in range(periods):
        if given := package.given.get(period):
            in_force = in_force | {name: sources.of(array) for name, array in given.items()}
            if "layer" in in_force:
                layers = in_force.pop("layer").scales.astype(np.int64).clip(1, len(stacks)) - 1
            rows = Stress(stacks[layers, np.arange(len(layers))], in_force)
        yield rows


def by_period(periods: Iterable[Stress], build: Callable[[Stress], T]) -> Iterator[T]:
    """Yield what `build` makes of each period's rows, without building it again for the same rows."""
    return map(functools.lru_cache(1)(build), periods)


def resistances(connections: Connections, barriers: Iterable[tuple[int, int, float]]) -> Floats:
    """Return `Aquifer.barrier`, from the two cells and the hydraulic characteristic of each flow barrier."""
    sums: dict[tuple[int, int], float] = {}
    for first, second, characteristic in barriers:
        pair = min(first, second), max(first, second)
        sums[pair] = sums.get(pair, 0.0) + 1.0 / max(characteristic, 1e-30)
    pairs = np.sort([connections.first, connections.second], axis=0).T.tolist()
    return np.where(connections.vertical, 0.0, [sums.get((low, high), 0.0) for low, high in pairs])


def shared(boundaries: Iterable[Boundary | None]) -> Periods:
    """Return the boundaries of the stress periods, with one object for a run of periods that are alike."""
    periods: list[Boundary | None] = [None]
    for boundary in boundaries:
        last = periods[-1]
        periods.append(last if boundary and last and _are_alike(boundary, last) else boundary)
    return periods[1:]


def are_equal(first: Numbers, second: Numbers) -> bool:
    return np.array_equal(first.rows, second.rows) and np.array_equal(first.scales, second.scales)


def _are_alike(first: Boundary, second: Boundary) -> bool:
    return first is second or (
        np.array_equal(first.cells, second.cells)
        and first.columns.keys() == second.columns.keys()
        and all(are_equal(numbers, second.columns[name]) for name, numbers in first.columns.items())
    )
