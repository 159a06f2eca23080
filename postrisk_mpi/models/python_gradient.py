"""A Python model with gradients of its own, in the place of a twin."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.base import Model
from postrisk_mpi.models.twin.base import OwnGradient, TwinRuns


def flat_gradient(result: Any, size: int, function: str) -> Floats:
    """A user's gradient, or pair of gradients by the field and by the scalars, as a row of parameters."""
    try:
        parts = result if isinstance(result, tuple) else (result,)
        row = np.concatenate([np.asarray(part, np.float64).ravel() for part in parts])
    except (TypeError, ValueError):
        row = np.empty(0)
    if len(row) != size:
        raise InputError(
            f"{function} returned {len(row):,} numbers, but there are {size:,} parameters. It must return an "
            "array in the shape of its first argument, or two if it takes a field and scalars."
        )
    return row


@dataclass(frozen=True)
class PythonGradient(OwnGradient):
    """The two functions take rows of parameters, the first with weights on their predictions."""

    model: Model
    of_forward: Callable[[Floats, Floats], Floats] | None
    of_quantity: Callable[[Floats], Floats] | None
    approximations: tuple[str, ...] = ()
    reduction: Literal["lowest", "highest"] = "highest"

    @property
    def batch(self) -> int:
        return self.model.batch

    @property
    def branches(self) -> int:
        return int(self.of_quantity is not None)

    def run(self, parameters: Floats, quantity: bool) -> TwinRuns:
        predictions = self.model.forward(parameters).values if self.of_forward else parameters[:, :0]
        branches = self.model.quantity(parameters).values[:, None] if quantity else parameters[:, :0]

        def pull_back(by_predictions: Floats, by_branches: Floats) -> Floats:
            gradient = np.zeros_like(parameters)
            working = np.isfinite(np.hstack([predictions, branches])).all(axis=1)
            if self.of_forward and by_predictions.size and working.any():
                gradient[working] = self.of_forward(parameters[working], by_predictions[working])
            if self.of_quantity and (rows := working & by_branches.any(axis=1)).any():
                gradient[rows] += by_branches[rows] * self.of_quantity(parameters[rows])
            return gradient

        return TwinRuns(predictions, branches, pull_back)
