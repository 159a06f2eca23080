"""What transport gets from a flow run, and what it gives back.

All arrays here have the parameter sets as their last axis. A batch may be padded with copies of a set.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from postrisk_mpi.arrays import Floats


@dataclass(frozen=True, eq=False)
class Record:
    """The flows in one time step, in volume per time."""

    between: Floats  # (connections, sets), from the first cell to the second
    inflows: Floats  # (rows, sets), for the rows of all the period's `Network.stresses` in turn
    saturation: Floats  # (cells, sets): the saturated share of each cell's volume, which is never quite 0


@dataclass(eq=False)
class RecordWeights:
    """The gradient by each part of a `Record`. A part gets its shape when something is first added to it."""

    between: Floats | float = 0.0
    inflows: Floats | float = 0.0
    saturation: Floats | float = 0.0


@dataclass(frozen=True)
class TransportRuns:
    """`pull_back(by_predictions, by_branches, by_table)` returns the weights of the records, by time step.

    It adds the gradient by its own uncertain inputs to `by_table`, with `Numbers.pull_back`. It may be called
    several times for one run.
    """

    predictions: Floats  # (probes, sets)
    branches: Floats  # (branches, sets); no rows if the quantity was not asked for
    pull_back: Callable[[Floats, Floats, Floats], Mapping[int, RecordWeights]]


class TransportTwin(Protocol):
    """Concentrations or particles. `branches`, `reduction` and `approximations` are as for a `Twin`."""

    @property
    def steps(self) -> Sequence[int]:
        """The time steps of flow, from 0, whose records it needs."""

    @property
    def approximations(self) -> tuple[str, ...]: ...

    @property
    def branches(self) -> int: ...

    @property
    def reduction(self) -> Literal["lowest", "highest"]: ...

    def run(self, table: Floats, records: Mapping[int, Record], quantity: bool) -> TransportRuns:
        """`table` is for `Numbers.read`. It is not called if it has no probes and no quantity is wanted."""
