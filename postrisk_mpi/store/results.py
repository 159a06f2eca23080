"""What the stored results of a run hold, as types. `store.reading.read_results` returns them.

Parameters are flat, as models take them: each field's cells in C order, then the scalars. `Setting.field`
and `Setting.scalars` take them apart. NaN marks what is missing.
"""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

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
    censoring: Ints | None = (
        None  # -1 or 1 where the value is a limit that the measurement lay below or above
    )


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
        """The main field in these parameters (the last axis), in the grid's shape. Needs a grid."""
        assert self.grid is not None
        return self.fields[0].of(parameters)

    def field_like(self, plumes: Floats) -> NamedField | None:
        """A field whose grid has the faces of these plumes."""
        maps = (
            one for one in self.fields if isinstance(one.grid, UnstructuredGrid) or len(one.grid.shape) > 1
        )
        return next((one for one in maps if one.grid.plan_shape == plumes.shape[1:]), None)

    def scalars(self, parameters: Floats) -> Floats:
        return parameters[..., self.cells :]


@dataclass(frozen=True)
class Curve:
    """The probability of reaching each level, from likely to rare, with its 95 % band.

    A level is a value of the quantity, or for `between` its distance from the interval.
    """

    level: Floats
    probability: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class History:
    """One entry for each step of each repeat, in order. `smc.records.Record` explains the columns."""

    repeat: Ints
    stage: NDArray[np.str_]
    index: Ints
    exponent: Floats
    level: Floats
    log_evidence: Floats
    log_probability: Floats
    particles: Ints
    ess: Floats
    resampled: Bools
    acceptance: Floats
    step_size: Floats
    moved: Floats
    ancestors: Ints
    forward: Ints
    quantity: Ints
    failed: Ints
    seconds: Floats  # the working time of the busiest rank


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
class Chain:
    """The particles of one repeat, or the draws of one Markov chain, left on disk until they are read."""

    repeat: int
    count: int
    level: float  # of the hazard that they sample; NaN for the posterior
    parameters: int  # of a particle
    read: Callable[[Ints], Particles]  # those with these numbers, which must not fall

    def blocks(self) -> Iterator[Particles]:
        """All of them, in order."""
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
