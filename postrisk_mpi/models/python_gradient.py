"""A Python model with gradients of its own, in the place of a twin."""

import contextlib
from dataclasses import dataclass
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.base import Model, Runs
from postrisk_mpi.models.children import undisturbed
from postrisk_mpi.models.deadline import Expired
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.twin.base import OwnGradient, TwinRuns
from postrisk_mpi.models.user_function import UserFunction


@dataclass(frozen=True)
class PythonGradient(OwnGradient):
    """See `Twin`. `of_forward` also takes weights for all `observations`, of which some are `used`."""

    model: Model
    of_forward: UserFunction | None
    of_quantity: UserFunction | None
    observations: int
    used: Ints | None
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
                weights = np.zeros((len(parameters), self.observations))
                weights[:, slice(None) if self.used is None else self.used] = by_predictions
                gradient[working] = _gradients(self.of_forward, parameters[working], weights[working])
            if self.of_quantity and (rows := working & by_branches.any(axis=1)).any():
                gradient[rows] += by_branches[rows] * _gradients(self.of_quantity, parameters[rows])
            return gradient

        return TwinRuns(predictions, branches, pull_back)


def _gradients(function: UserFunction, parameters: Floats, *weights: Floats) -> Floats:
    """Return what the function gives for each set, as (sets, parameters). It is NaN where that fails."""

    def call() -> Runs:
        rows = np.full_like(parameters, np.nan)
        for row, *arguments in zip(rows, parameters, *weights, strict=True):
            with contextlib.suppress(RunFailed, Expired):
                row[:] = _flat(function.call(*arguments), len(row), function)
        return Runs(rows, ("no gradient",) * int(np.isnan(rows[:, 0]).sum()))

    return undisturbed(call).values


def _flat(result: object, size: int, function: UserFunction) -> Floats:
    """Return a gradient, or a pair of gradients by the field and by the scalars, as a row of parameters."""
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
