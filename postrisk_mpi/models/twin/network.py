"""A flow model as cells, connections and boundaries, whichever program it was written for.

Cells have the model's own flat numbers, as in `Layout`. Inactive ones are in the arrays, but have no
connection, and a boundary in one gives no water. Whatever may be uncertain is given as `Numbers`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.formats.modflow.layout import Timeline
from postrisk_mpi.models.modflow.flows.gauges import Exchange
from postrisk_mpi.models.twin.formulas import Formulas, Numbers


@dataclass(frozen=True, eq=False)
class Cells:
    active: Bools
    top: Floats
    bottom: Floats
    area: Floats
    convertible: Bools  # the saturated thickness follows the head
    start: Floats  # initial heads

    @cached_property
    def thickness(self) -> Floats:
        """From the bottom to the top. It is never quite 0, so that it can divide."""
        return np.maximum(self.top - self.bottom, 1e-30)

    @property
    def usual_thickness(self) -> float:
        """The scale of heads, for tolerances."""
        return float(np.median(self.thickness[self.active]))


@dataclass(frozen=True, eq=False)
class Connections:
    """Each pair of active neighbours, once. In a vertical connection the first cell is the upper one."""

    first: Ints
    second: Ints
    vertical: Bools
    lengths: Floats  # (2, connections): from each centre to the face
    width: Floats  # of the face; for a vertical connection, its area
    angle: Floats  # of the face's normal from the first cell to the second, in radians from the x axis
    staggered: Bools | None = None  # the face is only as high as the two cells overlap (IHC = 2)


class Rule(IntEnum):
    """How a horizontal conductance follows from conductivities K and saturated thicknesses b."""

    HARMONIC = 0  # the harmonic mean of K b: the default of NPF, LPF and BCF
    UPSTREAM_SATURATION = 1  # that of the full cells, times the upstream saturation: NPF under NEWTON
    UPSTREAM_THICKNESS = 2  # the harmonic mean of K, times the upstream b: convertible layers of UPW
    MEAN_THICKNESS = 3  # the harmonic mean of K, times the arithmetic mean of b
    UPSTREAM_MEAN = 4  # that of the full cells, times the upstream saturation: AMT-HMK under NEWTON


@dataclass(frozen=True, eq=False)
class Aquifer:
    """Properties by cell. A transmissivity is given over the thickness, in a cell that is not convertible.

    A vertical connection resists with length / k33 on each side, and with its `bed`. For the VCONT of BCF,
    k33 is infinite and the bed is 1 / VCONT.
    """

    k: Numbers
    k22: Numbers | None  # along y; None if it is k
    k33: Numbers
    rule: Ints  # a Rule for each connection
    bed: Numbers | None = None  # for each connection, the thickness of a confining bed over its conductivity
    angle: Floats | None = None  # of k from the x axis, in radians
    # The next two hold for all connections, or for each.
    variable_vertical: bool | Bools = False  # the upper cell resists only with its saturated part
    perched: bool | Bools = False  # flow down into a convertible cell stops growing below that cell's top
    newton: bool = False  # dry cells stay active, and their wells go on pumping
    logarithmic: Bools | None = None  # the connections that take the logarithmic mean, not the harmonic
    barrier: Floats | None = None  # for each connection, one over a flow barrier's hydraulic characteristic


@dataclass(frozen=True, eq=False)
class Storage:
    elastic: Numbers  # the storage coefficient of a full cell: specific storage times thickness
    specific_yield: Numbers
    convertible: Bools
    confined_only: bool  # elastic storage acts only above the top, as in LPF and BCF; else with saturation


@dataclass(frozen=True, eq=False)
class Routing:
    """How the reaches of a stream package are joined. It is the same in all stress periods."""

    file: str  # as `gauges.Reach` has it
    labels: tuple[tuple[int, ...], ...]  # for each reach, as `gauges.Reach.numbers`
    upstream: Ints  # each link passes a share of this reach's outflow ...
    downstream: Ints  # ... to this one. Rows count from 0, and run on into the other stream packages
    shares: Floats


@dataclass(frozen=True, eq=False)
class Boundary:
    """The rows of one package in a stress period. Periods in which it is the same should share the object.

    The kind chooses the module of `flow/packages/`, or `flow/given_heads.py`, which lists the columns that it
    reads. Rates are volumes per time, so recharge is already multiplied by the area. Any other column, such
    as an auxiliary concentration, is for transport.
    """

    kind: str
    key: str  # of its term in the budget, as `gauges.Exchange.keys` has it
    cells: Ints  # -1 for a reach without a cell
    columns: Mapping[str, Numbers]
    numbers: Ints | None = None  # of the rows, as `gauges.Exchange.numbers` has them; None counts from 1
    ramp: float | Floats = 0.0  # a well's rate falls smoothly to 0 over this lowest share of its cell
    routing: Routing | None = None  # of a stream


@dataclass(frozen=True, eq=False)
class Network:
    formulas: Formulas
    cells: Cells
    connections: Connections
    aquifer: Aquifer
    storage: Storage | None  # None if all periods are steady
    stresses: tuple[tuple[Boundary, ...], ...]  # by stress period
    timeline: Timeline  # the steps are those of `timeline.step_ends()`
    approximations: tuple[str, ...] = ()  # see `Twin.approximations`
    closure: float = 0.0  # the change in head at which the model's own outer iterations end, if it is known

    @property
    def step_periods(self) -> Ints:
        """The stress period of each time step."""
        periods = self.timeline.periods
        return np.repeat(np.arange(len(periods)), [period.steps for period in periods])

    def boundary_cells(self, period: int) -> Ints:
        """Return the cell of each row of a stress period, for all its boundaries in turn."""
        return np.concatenate([np.empty(0, np.int64), *(rows.cells for rows in self.stresses[period])])

    def gauged_rows(self, gauge: Exchange, period: int) -> Bools:
        """Return which of those rows a gauge counts."""
        parts = [np.empty(0, bool)]
        for boundary in self.stresses[period]:
            chosen = np.full(len(boundary.cells), boundary.key in gauge.keys)
            if gauge.cells is not None:
                chosen &= np.isin(boundary.cells, gauge.cells)
            if gauge.numbers is not None and boundary.key in gauge.numbers:
                blocks = gauge.numbers[boundary.key]
                start = max((first for first in blocks if first <= period), default=None)
                numbers = np.arange(1, len(chosen) + 1) if boundary.numbers is None else boundary.numbers
                chosen &= np.isin(numbers, () if start is None else blocks[start])
            parts.append(chosen)
        return np.concatenate(parts)


def layered_connections(
    plan: Connections, active: Bools, thickness: Floats, area: Floats, passing: Bools | None = None
) -> Connections:
    """Return those of a layered grid, from the horizontal ones of a single layer with all its cells.

    `active` and `thickness` are (layers, cells of a layer). Vertical connections skip `passing` cells.
    """
    layers, count = active.shape
    offsets = count * np.arange(layers)[:, None]
    first = (offsets + plan.first).ravel()
    second = (offsets + plan.second).ravel()
    kept = np.flatnonzero(active.ravel()[first] & active.ravel()[second])
    in_plan = kept % max(len(plan.first), 1)

    above = np.full(count, -1)  # the cell from which water would come down, if any
    uppers = []
    lowers = []
    for layer in range(layers):
        here = np.flatnonzero(active[layer] & (above >= 0))
        uppers.append(above[here])
        lowers.append(layer * count + here)
        through = -1 if passing is None else np.where(passing[layer], above, -1)
        above = np.where(active[layer], layer * count + np.arange(count), through)
    upper = np.concatenate(uppers)
    lower = np.concatenate(lowers)
    return Connections(
        np.append(first[kept], upper),
        np.append(second[kept], lower),
        np.arange(len(kept) + len(upper)) >= len(kept),
        np.hstack([plan.lengths[:, in_plan], thickness.ravel()[np.array([upper, lower])] / 2]),
        np.append(plan.width[in_plan], area.ravel()[upper % count]),
        np.append(plan.angle[in_plan], np.zeros(len(upper))),
    )


def rectangular_plan(widths: Floats, heights: Floats) -> Connections:
    """Return the connections of one layer from DELR and DELC: to the next column, then to the next row."""
    cells = np.arange(len(heights) * len(widths)).reshape(len(heights), len(widths))
    x, y = (sizes.ravel() for sizes in np.meshgrid(widths, heights))
    east = np.array([cells[:, :-1].ravel(), cells[:, 1:].ravel()])
    south = np.array([cells[:-1].ravel(), cells[1:].ravel()])
    first, second = np.hstack([east, south])
    angle = np.repeat([0.0, -np.pi / 2], [east.shape[1], south.shape[1]])
    lengths = np.hstack([x[east], y[south]]) / 2
    width = np.append(y[east[0]], x[south[0]])
    return Connections(first, second, np.zeros(len(first), bool), lengths, width, angle)
