"""What the stored results of a run hold, as types. `store.reading.read_results` returns them.

Parameters are flat, as models take them: each field's cells in C order, then the scalars. `Setting.field`
and `Setting.scalars` take them apart. NaN marks what is missing.
"""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.grids.unstructured import UnstructuredGrid
from postrisk_mpi.models.base import Description, Label
from postrisk_mpi.parallel.blockwise import blocks
from postrisk_mpi.parameters import NamedField, all_fields, count_cells
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.store.site import Site
from postrisk_mpi.store.summary import Summary


@dataclass(frozen=True)
class Observed:
    names: tuple[str, ...]
    values: Floats
    stds: Floats
    censoring: Ints | None = None  # -1 or 1 where the value is a limit that the truth lay below or above

    @property
    def sides(self) -> Ints:
        """The `censoring`, with zeros where there is none."""
        return np.zeros(len(self.names), np.int64) if self.censoring is None else self.censoring


@dataclass(frozen=True)
class Setting:
    """What results say about the case that they came from."""

    grid: Grid | None  # of the main field, if there is one
    names: tuple[str, ...]  # of the scalar parameters
    description: Description  # names, units and markers
    prior_mean: Floats  # (parameters,)
    prior_std: Floats
    observed: Observed | None
    hazard: Hazard | None
    case_name: str
    case_text: str
    case_keys: str  # JSON of the checked keys, after --set
    versions: str  # of postrisk and the libraries
    further_fields: tuple[NamedField, ...] = ()
    site: Site = dataclasses.field(default_factory=Site)

    @property
    def fields(self) -> tuple[NamedField, ...]:
        return all_fields(self.grid, self.further_fields)

    @property
    def cells(self) -> int:
        return count_cells(self.fields)

    def label(self, field: NamedField) -> Label:
        if not field.name:
            return self.description.field
        return self.description.further_fields[self.further_fields.index(field)]

    def field(self, parameters: Floats) -> Floats:
        """Return the main field in these parameters (the last axis), in the grid's shape. Needs a grid."""
        assert self.grid is not None
        return self.fields[0].of(parameters)

    def field_like(self, plumes: Floats) -> NamedField | None:
        """Return a field whose grid has the faces of these plumes."""
        for field in self.fields:
            has_plan = isinstance(field.grid, UnstructuredGrid) or len(field.grid.shape) > 1
            if has_plan and field.grid.plan_shape == plumes.shape[1:]:
                return field
        return None

    def scalars(self, parameters: Floats) -> Floats:
        return parameters[..., self.cells :]


@dataclass(frozen=True)
class Curve:
    """The probability of reaching each level, from likely to rare, with its 95 % band.

    A level is a value of the quantity, or for `between` its distance from the interval.
    """

    level: Annotated[Floats, "level"]
    probability: Annotated[Floats, "probability of reaching the level"]
    low: Annotated[Floats, "lower end of its 95 percent interval"]
    high: Annotated[Floats, "upper end of its 95 percent interval"]


@dataclass(frozen=True)
class History:
    """One entry for each step of each repeat, in order. The texts are the long names in results.nc."""

    repeat: Annotated[Ints, "repeat"]
    stage: Annotated[NDArray[np.str_], "stage of the method"]
    index: Annotated[Ints, "number of the step within its stage"]
    exponent: Annotated[Floats, "exponent of the likelihood"]
    level: Annotated[Floats, "level"]
    log_evidence: Annotated[Floats, "log evidence so far"]
    log_probability: Annotated[Floats, "log probability of reaching the level"]
    particles: Annotated[Ints, "particles"]
    ess: Annotated[Floats, "effective sample size as a share of the particles"]
    resampled: Annotated[Bools, "1 if the particles were resampled"]
    acceptance: Annotated[Floats, "share of proposals accepted"]
    step_size: Annotated[Floats, "step size of the move"]
    moved: Annotated[Floats, "share of chains that left their starting point"]
    ancestors: Annotated[Ints, "distinct ancestors since the start of the stage"]
    forward: Annotated[Ints, "forward model runs"]
    quantity: Annotated[Ints, "model runs for the quantity of interest"]
    failed: Annotated[Ints, "failed model runs"]
    seconds: Annotated[Floats, "working time of the busiest rank"]


@dataclass(frozen=True)
class Findings:
    """All that follows from the repeats' outcomes."""

    summary: Summary
    curve: Curve
    history: History
    rank_seconds: Floats  # working time by a rank's place in its repeat's team, over all repeats


@dataclass(frozen=True)
class Particles:
    """Some equally weighted particles, one a row."""

    parameters: Floats
    predictions: Floats  # (particles, observations)
    log_likelihood: Floats
    quantity: Floats  # NaN where it was not computed or failed; +inf for a breakthrough that never comes

    def __len__(self) -> int:
        return len(self.quantity)

    def __getitem__(self, rows: slice | Ints) -> "Particles":
        return Particles(*(array[rows] for array in vars(self).values()))


@dataclass(frozen=True)
class Extent:
    """Whose particles a chain has, and how many."""

    repeat: int
    count: int
    level: float = dataclasses.field(compare=False)  # of the hazard that they sample; NaN for the posterior


@dataclass(frozen=True)
class Chain(Extent):
    """The particles of one repeat, or the draws of one Markov chain, left on disk until they are read."""

    parameters: int  # of a particle
    read: Callable[[Ints], Particles]  # those with these numbers, which must not fall

    def blocks(self) -> Iterator[Particles]:
        """Return all the particles, in order, in blocks that fit in memory."""
        parts = blocks(self.count, 8 * self.parameters)
        return (self.read(np.arange(part.start, part.stop)) for part in parts)


@dataclass(frozen=True)
class Ensemble:
    """Particles of the posterior (the prior, without data), or of the hazard at `level`."""

    level: float  # NaN for the posterior
    mean: Floats  # (parameters,)
    std: Floats
    predictions: Floats  # (particles, observations)
    log_likelihood: Floats  # (particles,)
    quantity: Floats
    chains: tuple[Chain, ...]  # of equal length; the particles are numbered chain after chain
    parameters: Callable[[Ints], Floats]  # reads those of some particles, numbered from 0


@dataclass(frozen=True)
class Realisations:
    """A few different hazard particles to show. `postrisk export` numbers them from 1."""

    parameters: Floats  # (realisations, parameters)
    quantity: Floats
    plumes: Floats | None  # (realisations, row, column): concentration at the moment that sets the quantity


@dataclass(frozen=True)
class Results:
    """A run, finished or not: see `findings.summary.status`. An unfinished one may lack any particles."""

    setting: Setting
    findings: Findings
    posterior: Ensemble | None
    hazard: Ensemble | None
    realisations: Realisations | None
