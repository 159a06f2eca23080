"""What every model offers.

Parameters arrive as a C-contiguous float64 array with one set a row: each field's cells in C order, then
the scalar parameters. A row's result never depends on the other rows of its batch, down to
the last bit, and a model never changes the array it is given.
"""

import math
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Literal, Protocol, runtime_checkable

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.parameters import NamedField


@dataclass(frozen=True)
class Runs:
    """The results for a batch. A failed run's row is NaN, and `causes` has one short phrase for each."""

    values: Floats  # (sets, observations) from forward, (sets,) from quantity
    causes: tuple[str, ...] = ()
    jacobian: Floats | None = None  # (sets, observations, parameters), from linearise


@dataclass(frozen=True)
class Label:
    """A name for people, and units as UDUNITS spells them ("1" where there are none or they are unknown)."""

    name: str
    units: str = "1"


MarkerKind = Literal["well", "observation", "receptor", "river", "drain", "boundary"]


@dataclass(frozen=True)
class Marker:
    """A place to show on maps, in the grid's coordinates."""

    kind: MarkerKind
    name: str
    x: float
    y: float = 0.0


@dataclass(frozen=True)
class Description:
    """What results and figures say about a model."""

    field: Label = Label("parameter")
    observation: Label = Label("observation")
    quantity: Label = Label("quantity of interest")
    markers: tuple[Marker, ...] = ()
    further_fields: tuple[Label, ...] = ()
    crs: str = ""  # the map's coordinate system, if the model's files give it


@dataclass(frozen=True, eq=False)
class Placement:
    """How a model has read the data table: one entry for each observation."""

    kinds: tuple[str, ...]
    cells: Ints  # (observations, 3): layer, row and column, from 1; 0 for what a place lacks
    times: Floats  # in the model's unit, since its start; +inf for the end of the run
    ends: Floats  # of the run, which for concentrations is the transport model's
    units: tuple[str, ...]  # of the predictions; "1" where the model does not say
    untouched: Floats  # what the model gives as the user made it; NaN in a dry cell
    time_units: str
    summary: str  # a sentence on the model's time
    places: tuple[str, ...]  # equal for the observations of one cell, reach or boundary
    centres: Floats  # (observations, 2): on the map; NaN where an observation is not of one cell
    map_scale: float
    start: datetime | None  # the date of time 0


class Model(Protocol):
    """A simulator. It fails run by run through `Runs`; an exception ends the job."""

    @property
    def grid(self) -> Grid | None:
        """The grid of the main field, if the model has one."""

    @property
    def batch(self) -> int:
        """The most sets worth passing in one call: 1 for an executable. A job can stop between calls."""

    @property
    def description(self) -> Description: ...

    def forward(self, parameters: Floats) -> Runs:
        """Predict the observations, in the order of the data table."""

    def quantity(self, parameters: Floats, limit: float = math.inf) -> Runs:
        """Compute the quantity of interest; +inf for a breakthrough that never comes.

        The caller has no use for values above `limit`, so the model may stop early and return +inf for them.
        A value at or below `limit` does not depend on it.
        """

    def close(self) -> None:
        """Remove scratch files."""


@runtime_checkable
class HostDependent(Protocol):
    """A model with its own files or libraries, so that it can fail on one host and work on another."""

    @property
    def code(self) -> Literal["built-in", "python", "executable"]: ...


@runtime_checkable
class RunsOnce(Protocol):
    """A model whose one run may give both the predictions and the quantity."""

    @property
    def runs_once(self) -> bool:
        """Whether `quantity`, straight after `forward` on the same set, starts no program."""


@runtime_checkable
class RunsPrograms(Protocol):
    """A model that starts executables. `forward` runs the model once for each set that it is given."""

    @property
    def executables(self) -> tuple[Path, ...]:
        """The programs that it starts, as far as they are known."""

    def quantity_runs(self, after_forward: bool) -> int:
        """Return how many runs of a model one quantity takes, straight after `forward` on its set or not.

        To go on from the files of that forward run, as with transport after flow, is no new run.
        """


@runtime_checkable
class Differentiable(Protocol):
    """A model with an adjoint."""

    def linearise(self, parameters: Floats) -> Runs:
        """Return the values of `forward`, to the last bit, and their Jacobian."""


@runtime_checkable
class Placed(Protocol):
    """A model that places the observations in time, and has results before any field is applied."""

    @property
    def placement(self) -> Placement | None:
        """None without data."""


@runtime_checkable
class SeveralInputs(Protocol):
    """A model that takes further fields, series and scalars, and knows the physical range of its inputs."""

    @property
    def further_fields(self) -> tuple[NamedField, ...]: ...

    def out_of_range(self, parameters: Floats) -> str | None:
        """Return a sentence on any input that this set puts out of its range. Runs no program."""


@runtime_checkable
class Plume(Protocol):
    """A model that can show where its contaminant is."""

    def plume(self, parameters: Floats, time: float | None) -> Floats | None:
        """Map one set's concentration as (row, column), the highest over layers; None without transport.

        `time` is in the units of a breakthrough time. None asks for the moment that sets the quantity.
        """


@runtime_checkable
class HeadField(Protocol):
    """A model that can give the head in every cell."""

    @property
    def head_grid(self) -> Grid: ...

    def heads(self, parameters: Floats, time: float = math.inf) -> Runs:
        """As (sets, cells), in the data's model at the end of the step that holds `time`. NaN where dry."""


@runtime_checkable
class Exportable(Protocol):
    """A model whose input files can be handed over."""

    def export(self, parameters: Floats, folder: Path) -> None:
        """Write one set as a model folder that runs on its own."""


@runtime_checkable
class WritesEnsembles(Protocol):
    """A model whose own tools read ensembles."""

    def write_ensemble(self, stem: Path, parameters: Floats, predictions: Floats, quantity: Floats) -> None:
        """Write files whose names begin with `stem`. The quantity is NaN where it was not computed."""
