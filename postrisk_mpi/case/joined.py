"""A hazard that is any of, or all of, those of several forecasts.

Each forecast has a margin: by how much its quantity is past its threshold, over a scale. The joined quantity
is the largest of the margins, or the least, and the joined hazard is that this reaches 0. Any scales give the
same probability. The levels get there soonest if they are the quantities' spreads in the posterior.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case import resting
from postrisk_mpi.case.joined_twin import JoinedTwin
from postrisk_mpi.case.schema.forecasts import Join
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.base import Exportable, HostDependent, Label, Model, Runs, RunsPrograms
from postrisk_mpi.models.twin.base import NoTwin, OwnGradient, Twin, Twinned
from postrisk_mpi.models.twin.linear import LinearTwin
from postrisk_mpi.smc.problem import Hazard

HAZARD = Hazard("above", (0.0,))


def member_hazards(join: Join, hazards: Mapping[str, Hazard], key: str) -> dict[str, Hazard]:
    """Return each member's hazard, with the one threshold that is meant."""
    chosen = {}
    for name, threshold in join.thresholds.items():
        hazard = hazards[name]
        if threshold is None and len(hazard.goals) > 1:
            example = ", ".join(f"{member} = {hazards[member].thresholds[0]:g}" for member in join.thresholds)
            raise InputError(f"{key}: {name} has several thresholds. Say which, as in {{ {example} }}.")
        if threshold is not None and hazard.kind == "between":
            raise InputError(f"{key}: {name} has a range and no threshold. List the names alone.")
        if threshold is not None and threshold not in hazard.thresholds:  # the model has checked only those
            raise InputError(f"{key}: {threshold:g} is no threshold of {name}. Add it there, or correct it.")
        chosen[name] = hazard if threshold is None else replace(hazard, thresholds=(threshold,))
    return chosen


class JoinedModel:
    """The first model predicts the data. Each runs for its own quantity."""

    def __init__(self, how: str, models: Mapping[str, Model], hazards: Mapping[str, Hazard]) -> None:
        self._any = how == "any_of"
        self._models = list(models.values())
        self.hazards = hazards
        self.scales: Sequence[float] = [1.0] * len(models)
        first = self._models[0]
        self.grid = first.grid
        self.batch = first.batch
        self.code = first.code if isinstance(first, HostDependent) else "built-in"
        label = Label(f"margin of {how.replace('_', ' ')} {', '.join(models)}")
        self.description = replace(first.description, quantity=label)

    @property
    def executables(self) -> tuple[Path, ...]:
        members = [model for model in self._models if isinstance(model, RunsPrograms)]
        return tuple(dict.fromkeys(path for model in members for path in model.executables))

    def quantity_runs(self, after_forward: bool) -> int:
        """Only the first member can go on from the forward run."""
        members = [model for model in self._models if isinstance(model, RunsPrograms)]
        return sum(model.quantity_runs(after_forward and model is members[0]) for model in members)

    def forward(self, parameters: Floats) -> Runs:
        return self._models[0].forward(parameters)

    def quantity(self, parameters: Floats, limit: float = math.inf) -> Runs:
        margins = []
        causes: dict[int, str] = {}  # one for each failed row, though several members may fail for it
        for model, hazard, scale in zip(self._models, self.hazards.values(), self.scales, strict=True):
            runs = model.quantity(parameters)
            margins.append((hazard.score(runs.values) - hazard.goals[0]) / scale)
            causes |= dict(zip(np.flatnonzero(np.isnan(margins[-1])).tolist(), runs.causes, strict=False))
        joined = np.max(margins, axis=0) if self._any else np.min(margins, axis=0)
        return Runs(joined, tuple(cause for _, cause in sorted(causes.items())))

    def twin(self) -> Twin:
        twins = [model.twin() for model in self._models if isinstance(model, Twinned)]
        usable = [twin for twin in twins if twin.branches and not isinstance(twin, OwnGradient | LinearTwin)]
        hazards = list(self.hazards.values())
        if len(usable) < len(self._models) or any(hazard.kind == "between" for hazard in hazards):
            raise NoTwin("a joined hazard needs a twin of the equations for each forecast, and no range")
        return JoinedTwin(twins, hazards, lambda: self.scales, "highest" if self._any else "lowest")

    def export(self, parameters: Floats, folder: Path) -> None:
        """Each forecast's model goes into a folder of its name."""
        for name, model in zip(self.hazards, self._models, strict=True):
            if not isinstance(model, Exportable):
                raise InputError("This kind of model has no input files to export. See results.nc.")
            (folder / name).mkdir(parents=True, exist_ok=True)
            model.export(parameters, folder / name)

    def rest(self) -> None:
        resting.rest(*self._models)

    def wake(self) -> None:
        resting.wake(*self._models)

    def close(self) -> None:
        for model in self._models:
            model.close()


def scale_of(hazard: Hazard, quantities: Floats) -> float:
    """Return the spread of the posterior's quantities; or if they tie, their distance from the threshold."""
    scores = hazard.score(quantities[np.isfinite(quantities)])
    low, middle, high = np.quantile(scores, [0.16, 0.5, 0.84]) if len(scores) else (0.0, 0.0, 0.0)
    return float((high - low) / 2 or abs(hazard.goals[0] - middle) or 1.0)
