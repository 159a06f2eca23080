"""Keep only one forecast's model and twin in memory. The others rest until their turn comes."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NoReturn, Protocol, runtime_checkable

from postrisk_mpi.models.base import Model
from postrisk_mpi.smc.problem import Errors, Problem


@runtime_checkable
class Rests(Protocol):
    """A model that can give up most of its memory. Both methods are collective, and can be repeated."""

    def rest(self) -> None: ...

    def wake(self) -> None: ...


@dataclass(frozen=True)
class RestingTwin:
    """What a plan needs to know of a twin."""

    errors: Errors | None
    batch: int
    branches: int
    reduction: Literal["lowest", "highest"]
    is_model: bool = False

    def run(self, *_: Any) -> NoReturn:
        raise AssertionError("the case must be woken first")

    jacobians = run


def without_twin(problem: Problem) -> Problem:
    """A fitted twin and a model's own gradients stay, since they hold nothing that the model does not."""
    twin = problem.twin
    if twin is None or twin.is_model or problem.learner:
        return problem
    return replace(problem, twin=RestingTwin(twin.errors, twin.batch, twin.branches, twin.reduction))


def rest(*models: Model | None) -> None:
    for model in models:
        if isinstance(model, Rests):
            model.rest()


def wake(*models: Model | None) -> None:
    for model in models:
        if isinstance(model, Rests):
            model.wake()
