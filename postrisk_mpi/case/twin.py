"""A model's twin as the sampler sees it: a function of the prior's states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Model
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.models.twin.base import NoTwin, OwnGradient, Twin, Twinned
from postrisk_mpi.models.twin.linear import Linearisation, LinearTwin
from postrisk_mpi.priors.base import Prior

_BLOCK = 64
_BLOCK_NUMBERS = 500_000


@dataclass(frozen=True)
class StateTwin:
    prior: Prior
    twin: Twin
    errors: Noise | None

    @property
    def batch(self) -> int:
        if self.is_model:  # which may be slow, and a job can stop only between batches
            return self.twin.batch
        return max(min(_BLOCK, _BLOCK_NUMBERS // self.prior.size) // self.twin.batch, 1) * self.twin.batch

    @property
    def branches(self) -> int:
        return self.twin.branches

    @property
    def reduction(self) -> Literal["lowest", "highest"]:
        return self.twin.reduction

    @property
    def is_model(self) -> bool:
        return isinstance(self.twin, OwnGradient)

    def run(
        self, states: Floats, quantity: bool, weigh: Callable[[slice, Floats], Floats] | None
    ) -> tuple[Floats, Floats]:
        states, count = np.ascontiguousarray(states), 0 if self.errors is None else self.errors.size
        outputs = np.empty((len(states), count + self.branches * quantity))
        if not outputs.size:
            return outputs, np.zeros_like(states)
        parameters = np.ascontiguousarray(self.prior.parameters(states))
        gradient = np.empty_like(parameters)
        batch = self.twin.batch
        for rows in (slice(first, first + batch) for first in range(0, len(states), batch)):
            runs = self.twin.run(parameters[rows], quantity)
            outputs[rows, :count] = runs.predictions[:, :count]
            outputs[rows, count:] = runs.branches
            if weigh is not None:
                weights = weigh(rows, outputs[rows])
                gradient[rows] = runs.pull_back(weights[:, :count].copy(), weights[:, count:].copy())
        return outputs, states[:0] if weigh is None else self.prior.pull_back(states, gradient[:, None])[:, 0]


@dataclass(frozen=True)
class StateLearner:
    first: StateTwin
    linearisation: Linearisation

    @property
    def most_runs(self) -> int:
        return self.linearisation.most_runs

    def fit(self, states: Floats, outputs: Floats) -> tuple[Floats, Floats]:
        return self.linearisation.fit(self.first.prior.parameters(states), outputs)

    def twin(self, coefficients: Floats) -> StateTwin:
        return replace(self.first, twin=self.linearisation.twin(coefficients))


def state_learner(twin: StateTwin) -> StateLearner | None:
    return StateLearner(twin, twin.twin.linearisation) if isinstance(twin.twin, LinearTwin) else None


def state_twin(prior: Prior, model: Model, noise: Noise | None, quantity: bool) -> StateTwin:
    """Raises NoTwin."""
    if not isinstance(model, Twinned):
        raise NoTwin("this kind of model states no equations")
    twin = model.twin()
    if not prior.differentiable:
        raise NoTwin("the prior has facies or discrete parameters, which have no gradient")
    if quantity and not twin.branches:
        raise NoTwin("the quantity has no gradient")
    return StateTwin(prior, twin, noise)
