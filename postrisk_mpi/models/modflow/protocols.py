"""What a `Project` needs of a flow model and of a transport model, whichever program they are written for.

`mf2005` and `mf6` have the flow models, and `mt3d` and `mf6` the transport models.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.formats.modflow.bundle import Patch, Stage
from postrisk_mpi.formats.modflow.inputs.base import Input, Wanted
from postrisk_mpi.formats.modflow.layout import Layout, Timeline
from postrisk_mpi.formats.modflow.vocabulary.base import Remark
from postrisk_mpi.models.modflow.boundaries import BoundaryPackage
from postrisk_mpi.models.modflow.flows.gauges import Flows, Gauge, Reach
from postrisk_mpi.models.modflow.outputs import Arrays
from postrisk_mpi.models.modflow.programs import Enough


@dataclass(frozen=True, eq=False)
class ForModpath:
    """What MODPATH must be told about a flow model."""

    entries: list[str]  # of its name file
    before_faces: Sequence[str] = ()  # the lines of MPBAS before and after the default faces
    after_faces: Sequence[str] = ()
    double_budget: str | None = None  # the budget file, if it is in double precision
    uneven_grid: str | None = None  # the binary grid file of MODFLOW 6, which `entries` then leaves out
    areas: Floats | None = None  # of that grid's cells, as (row, column)


class Inputs(Protocol):
    def find(self, wanted: Wanted) -> list[Input]:
        """Return the layers of an array, or the columns of a list, that the case names. Raises Missing."""


class SavedFlows(Protocol):
    """The flows of a flow model. They are read from a run whose files were `saving` them."""

    def packages(self, word: str, model: str | None) -> list[BoundaryPackage]:
        """Return the boundary packages of this type or name. Raises Missing."""

    def terms(self, folder: Path, keys: frozenset[str], times: Floats, double: bool) -> Iterator[Flows]:
        """Yield the terms with these keys. `times` are the ends of the steps; `double` is the precision."""

    def reaches(self, folder: Path, gauges: Sequence[Gauge]) -> dict[Reach, Floats]:
        """Return the value at each step of those gauges that are at a reach."""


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

    @property
    def inputs(self) -> Inputs: ...

    @property
    def flows(self) -> SavedFlows: ...

    def saved_heads(self, folder: Path, files: Sequence[str]) -> Arrays: ...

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
    def inputs(self) -> Inputs: ...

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
