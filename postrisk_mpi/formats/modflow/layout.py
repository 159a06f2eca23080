"""A model's grid and time, whichever program it is written for."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.formats.modflow.fortran import Lines, Shape
from postrisk_mpi.grids.base import MAX_CELLS, Grid
from postrisk_mpi.grids.numbering import Numbering, Part
from postrisk_mpi.grids.structured import StructuredGrid

MAX_STEPS = 10_000_000
FIVE_DIGITS = 5.1e-5  # the largest relative error of a number that is printed with five digits
HUGE = 1e20  # no head or concentration is as large; the usual markers are


@dataclass(frozen=True)
class Period:
    """A stress period: PERLEN, NSTP and TSMULT."""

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
        steps = [given.steps for given in self.periods]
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
        chosen = (self.active if active is None else active).ravel()[grid.model_cells()]
        return grid if chosen.all() else grid.changed(active=chosen.reshape(grid.shape))

    def dry(self, heads: Floats, cells: Ints) -> Bools:
        """Which heads (..., cells) are not those of water in the cell. Newton solvers set no marker."""
        return ~(np.abs(heads) < HUGE) | (heads < self.dry_below.ravel()[cells])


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
    length = source.value(fields[0], "PERLEN")
    steps = source.whole(fields[1], "NSTP")
    multiplier = source.value(fields[2], "TSMULT")
    if not (0 <= length < HUGE and 0 < steps <= MAX_STEPS and 0 < multiplier < HUGE):
        raise source.error(f"a stress period needs PERLEN >= 0, NSTP from 1 to {MAX_STEPS:,} and TSMULT > 0.")
    return Period(length, steps, multiplier, steady)


def read_cell(source: Lines, part: Part, texts: Sequence[str]) -> int:
    """Return the cell whose numbers, such as its layer, row and column, these words begin with."""
    numbers = [source.whole(text, "the cell") for text in texts[: len(part.shape)]]
    try:
        return part.cell(numbers)
    except ValueError as error:
        raise source.error(f"{numbers} {error}.") from None
