"""What we need to know of a flow or transport model, whichever program it is written for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Protocol

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.grids.base import MAX_CELLS, Grid
from postrisk_mpi.grids.numbering import Numbering
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.models.modflow.bundle import Patch, Stage
from postrisk_mpi.models.modflow.flows.gauges import Gauge
from postrisk_mpi.models.modflow.fortran import Lines
from postrisk_mpi.models.modflow.inputs.base import Input, Wanted
from postrisk_mpi.models.modflow.outputs import Arrays
from postrisk_mpi.models.modflow.vocabulary.base import Remark

MAX_STEPS = 10_000_000
FIVE_DIGITS = 5.1e-5  # the largest relative error of a number that is printed with five digits
HUGE = 1e20  # no head or concentration is as large; the usual markers are

Shape = tuple[int, int, int]
Enough = Callable[[Floats, Floats], bool]  # given times and values (times, cells): may the run stop here?


@dataclass(frozen=True)
class Period:
    length: float
    steps: int = 1
    multiplier: float = 1.0
    steady: bool = False

    @property
    def rounding(self) -> float:
        """How far the length may be from what was meant, as 121.699997 is from 121.7, or 33.3333 from 100/3.

        A length with fewer than six digits is taken to be exact.
        """
        _, digits, exponent = Decimal(repr(self.length)).normalize().as_tuple()
        if len(digits) < 6:
            return 0.0
        return max(0.5 * 10.0 ** int(exponent), float(np.spacing(np.float32(self.length))))


@dataclass(frozen=True)
class Timeline:
    periods: tuple[Period, ...]

    @property
    def end(self) -> float:
        return float(self.period_ends[-1])

    @property
    def period_ends(self) -> Floats:
        return np.cumsum([period.length for period in self.periods])

    def step_ends(self) -> Floats:
        """The end of each time step, free of the rounding that outputs in single precision have."""
        ends = []
        for period, end in zip(self.periods, self.period_ends, strict=True):
            logs = np.arange(period.steps) * np.log(period.multiplier)
            shares = np.cumsum(np.exp(logs - logs.max()))
            ends.append(end - period.length * (1 - shares / shares[-1]))
        return np.concatenate(ends)

    def step_index(self, period: int, step: int, time: float, times: Floats) -> int:
        """The place of a step among those that end at `times`, which the program may have chosen itself."""
        steps = [one.steps for one in self.periods]
        index = sum(steps[:period]) + step
        if len(times) == sum(steps) and index < len(times) and not abs(times[index] - time) > 1e-3 * time:
            return index
        return int(np.abs(times - time).argmin())

    def steady(self, times: Floats) -> Bools:
        """Which of the steps that end at these times lie in a steady period."""
        index = np.searchsorted(self.period_ends[:-1], times * (1 - 1e-12))
        return np.array([period.steady for period in self.periods])[index]

    def meant(self, times: Floats) -> Floats:
        """Move a time back to a period's end if only the rounding of the periods' lengths puts it later.

        This matters before a steady period, at whose start the values jump.
        """
        slack = np.cumsum([period.rounding for period in self.periods])
        for end, late, following in zip(self.period_ends, slack, self.periods[1:], strict=False):
            if following.steady:
                times = np.where((times > end) & (times <= end + min(late, following.length / 2)), end, times)
        return times

    def with_exact_ends(self, recorded: Floats) -> Floats:
        """Step times from a rounded output, with the exact time for the last step of each period."""
        times = recorded.copy()
        for end in self.period_ends if len(times) else ():
            distances = np.abs(recorded - end)
            if distances.min() <= FIVE_DIGITS * end:
                times[distances.argmin()] = end
        return times


@dataclass(frozen=True, eq=False)
class Layout:
    """The grid of a flow model. Cells are indices into the flat form of its arrays.

    Arrays are (layer, row, column). DISV has one row, and DISU or several models have one layer of one row.
    """

    whole: Grid
    numbering: Numbering
    active: Bools  # includes cells that start dry and can be wetted
    start: Floats  # initial heads
    dry_below: Floats  # the cell's bottom if it can go dry, else -inf
    timeline: Timeline
    time_units: str = "1"
    start_date: str = ""  # as the model's files write it, if they do

    @property
    def shape(self) -> Shape:
        layers, rows, columns = self.active.shape
        return layers, rows, columns

    @property
    def length_units(self) -> str:
        return self.whole.units

    def grid(self, layers: Sequence[int] | None = None, active: Bools | None = None) -> Grid:
        """The grid of some layers, from 0. `active` has all the model's cells, and is its own by default."""
        grid = self.whole.of_layers(range(self.shape[0]) if layers is None else layers)
        own = (self.active if active is None else active).ravel()[grid.model_cells()]
        return grid if own.all() else grid.changed(active=own.reshape(grid.shape))

    def dry(self, heads: Floats, cells: Ints) -> Bools:
        """Which heads (..., cells) are not those of water in the cell. Newton solvers set no marker."""
        return ~(np.abs(heads) < HUGE) | (heads < self.dry_below.ravel()[cells])


@dataclass(frozen=True, eq=False)
class ForModpath:
    entries: list[str]  # of its name file
    before_faces: Sequence[str] = ()  # the lines of MPBAS before and after the default faces
    after_faces: Sequence[str] = ()
    double_budget: str | None = None  # the budget file, if it is in double precision
    uneven_grid: str | None = None  # the binary grid file of MODFLOW 6, which `entries` then leaves out
    areas: Floats | None = None  # of that grid's cells, as (row, column)


class Inputs(Protocol):
    def find(self, wanted: Wanted) -> list[Input]:
        """Raises Missing."""


class Flow(Protocol):
    """A flow model in a bundle."""

    stage: Stage
    layout: Layout
    programs: tuple[str, ...]  # names of the executables that can run it, the likeliest first
    own_heads: tuple[str, ...]  # the files in which the user's output control may save heads, if any
    heads: tuple[str, ...]  # the files in which `saving` does
    drawdown_resets: tuple[float, ...]  # times at which the user's output control restarts the drawdown
    remarks: list[Remark]

    def saving(
        self, layers: Sequence[int], gauges: Sequence[Gauge] = (), budgets: bool = False
    ) -> list[Patch]:
        """Output control that saves these layers at every step, and the flows that the gauges need.

        With `budgets` it saves all flows. Otherwise it saves nothing that transport does not need.
        """

    def saved_heads(self, folder: Path, files: Sequence[str]) -> Arrays: ...

    def saved_flows(self, folder: Path, gauges: Sequence[Gauge], times: Floats, double: bool) -> Floats:
        """The gauges' values at the steps that end at `times`."""

    def for_modpath(self) -> ForModpath:
        """Raises InputError where MODPATH cannot follow."""

    def marked(self, heads: Floats, cells: Ints) -> Bools:
        """Which heads (..., cells) are the modeller's marks for a dry or inactive cell."""

    def run(self, program: Path, folder: Path, time_limit: float) -> None: ...


class Transport(Protocol):
    """A transport model in a bundle."""

    programs: tuple[str, ...]  # none if it runs within the flow simulation
    active: Bools
    start: Floats  # initial concentrations
    timeline: Timeline
    marker: float  # of inactive cells in the user's own output
    marks_dry_cells: bool  # if not, a cell without water keeps a concentration, and its head must tell
    precise: bool  # whether the cells are recorded with all digits, or with five
    remarks: list[Remark]

    @property
    def rounding(self) -> float:
        """The largest relative error of a recorded time or value."""

    def saving_fields(self) -> Patch:
        """The least change that makes the model save concentration fields; often none."""

    def saved_fields(self, folder: Path) -> Arrays: ...

    def observing(self, cells: Ints, fields: bool = False, at: float | None = None) -> Patch:
        """Record these cells at every step. With `fields`, save fields too: the last, and one `at` a time."""

    def run(self, program: Path | None, folder: Path, time_limit: float) -> None: ...

    def follow(
        self, program: Path | None, folder: Path, time_limit: float, cells: Ints, enough: Enough | None
    ) -> tuple[Floats, Floats]:
        """Run the `observing` model to its end, or until it has done `enough`. Returns times and values."""


def layer_elevations(elevations: Floats, active: Bools) -> Floats:
    """One z for each layer. Layers lie as far apart as the centres of their active cells do on average."""
    z = [_mean(elevations[0], active[0])]
    for k in range(1, len(active)):
        z.append(z[-1] - _mean(elevations[k - 1] - elevations[k], active[k - 1] & active[k], active[k]))
    return np.array(z)


def structured_grid(widths: Floats, heights: Floats, elevations: Floats, active: Bools) -> StructuredGrid:
    y = (np.cumsum(heights[::-1]) - heights[::-1] / 2)[::-1].copy()
    return StructuredGrid((layer_elevations(elevations, active), y, np.cumsum(widths) - widths / 2))


def _mean(values: Floats, *choices: Bools) -> float:
    """The mean over the first choice of cells that is not empty, or else over all."""
    return float(next((values[cells] for cells in choices if cells.any()), values).mean())


def check_shape(source: Lines, layers: int, rows: int, columns: int, before: int = 0) -> Shape:
    """`before` counts the cells of the simulation's earlier models."""
    if min(layers, rows, columns) < 1 or before + layers * rows * columns > MAX_CELLS:
        raise source.error(
            f"a grid of {layers} layers, {rows} rows and {columns} columns is not supported: it must have "
            f"between 1 and {MAX_CELLS - before:,} cells."
        )
    return layers, rows, columns


def read_period(source: Lines, fields: Sequence[str], steady: bool) -> Period:
    """A stress period from its PERLEN, NSTP and TSMULT."""
    if len(fields) < 3:
        raise source.error("a stress period needs PERLEN, NSTP and TSMULT.")
    length, steps = source.value(fields[0], "PERLEN"), source.whole(fields[1], "NSTP")
    multiplier = source.value(fields[2], "TSMULT")
    if not (0 <= length < HUGE and 0 < steps <= MAX_STEPS and 0 < multiplier < HUGE):
        raise source.error(f"a stress period needs PERLEN >= 0, NSTP from 1 to {MAX_STEPS:,} and TSMULT > 0.")
    return Period(length, steps, multiplier, steady)
