"""The twin of a joined hazard: the margins of its members' twins, as branches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.twin.base import Twin, TwinRuns
from postrisk_mpi.smc.problem import Hazard


@dataclass(frozen=True)
class JoinedTwin:
    """The first member predicts the data. The scales are known only once the members have run."""

    members: Sequence[Twin]
    hazards: Sequence[Hazard]
    scales: Callable[[], Sequence[float]]
    reduction: Literal["lowest", "highest"]

    @property
    def batch(self) -> int:
        return min(member.batch for member in self.members)

    @property
    def approximations(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for member in self.members for text in member.approximations))

    @property
    def branches(self) -> int:
        return len(self.members)

    def run(self, parameters: Floats, quantity: bool) -> TwinRuns:
        if not quantity:
            return self.members[0].run(parameters, False)
        runs = [member.run(parameters, True) for member in self.members]
        sets = np.arange(len(parameters))
        leading = [
            own.branches.argmax(axis=1) if member.reduction == "highest" else own.branches.argmin(axis=1)
            for member, own in zip(self.members, runs, strict=True)
        ]
        values = np.column_stack([own.branches[sets, at] for own, at in zip(runs, leading, strict=True)])
        signs = np.array([hazard.sign for hazard in self.hazards])
        scales = np.array(self.scales())

        def pull_back(by_predictions: Floats, by_branches: Floats) -> Floats:
            gradient = np.zeros_like(parameters)
            for number, (own, at) in enumerate(zip(runs, leading, strict=True)):
                weights = np.zeros_like(own.branches)
                weights[sets, at] = by_branches[:, number] * signs[number] / scales[number]
                gradient += own.pull_back(by_predictions * (number == 0), weights)
            return gradient

        margins = (signs * values - [hazard.goals[0] for hazard in self.hazards]) / scales
        return TwinRuns(runs[0].predictions, margins, pull_back)
