"""What every twin offers.

A twin takes the model's rows of parameters. Its outputs may differ from the model's: that costs model runs,
and cannot bias the answer. But the sampler never goes where the twin gives NaN, so a twin that cannot solve
its equations gives its best finite guess, and NaN only for parameters that the model refuses too.

As with a model, a row's result depends neither on the other rows nor on earlier calls, down to the last bit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

from postrisk_mpi.arrays import Floats


class NoTwin(Exception):
    """The model has no twin. The message completes the sentence "There is no twin, because ..."."""


@dataclass(frozen=True)
class TwinRuns:
    """The outputs for a batch, and their adjoint.

    `pull_back(by_predictions, by_branches)` takes weights in the shapes of the two outputs, and returns the
    gradient of each set's weighted sum, as (sets, parameters). It can be called until the twin runs again.
    """

    predictions: Floats  # (sets, observations), in the order and the units of the model's
    branches: Floats  # (sets, branches); see `Twin.reduction`. No columns if the quantity was not asked for
    pull_back: Callable[[Floats, Floats], Floats]


class Twin(Protocol):
    @property
    def batch(self) -> int:
        """The most sets that `run` takes, and the number for which it is fastest."""

    @property
    def approximations(self) -> tuple[str, ...]:
        """For the user: a sentence on each part of the model that the twin lacks or simplifies."""

    @property
    def branches(self) -> int:
        """The number of places and times, or groups of them, at which the hazard can happen; 0 if none."""

    @property
    def reduction(self) -> Literal["lowest", "highest"]:
        """The twin's quantity is the lowest or the highest of its branches.

        It rises with the model's quantity, and has about its size. Unlike that, it is always finite, and it
        keeps a slope where the model's is flat or infinite, as for a dry well or a plume that never arrives.
        """

    def run(self, parameters: Floats, quantity: bool) -> TwinRuns: ...


class OwnGradient:
    """Marks a twin that runs the model itself, so that its work counts against the budget."""


@runtime_checkable
class Priced(Protocol):
    """A twin whose gradients may cost a good part of a run of the model."""

    @property
    def price(self) -> float:
        """A guess at that part. It comes from sizes, since measured times must not change a result."""


@runtime_checkable
class Twinned(Protocol):
    """A model that may have a twin."""

    def twin(self) -> Twin:
        """Raises NoTwin, on all ranks or on none. It is quick: solvers are prepared at the first run."""
