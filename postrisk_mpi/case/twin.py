"""A model's twin as the sampler sees it: a function of the prior's states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Model
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.models.twin.base import NoTwin, OwnGradient, Priced, Twin, Twinned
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

    @property
    def price(self) -> float:
        return self.twin.price if isinstance(self.twin, Priced) else 0.0

    def run(
        self, states: Floats, quantity: bool, weigh: Callable[[slice, Floats], Floats] | None
    ) -> tuple[Floats, Floats]:
        def weigh_once(rows: slice, outputs: Floats) -> Floats:
            assert weigh is not None
            return weigh(rows, outputs)[:, None]

        outputs, gradients = self.jacobians(states, quantity, weigh_once, int(weigh is not None))
        return outputs, states[:0] if weigh is None else gradients[:, 0]

    def jacobians(
        self, states: Floats, quantity: bool, weigh: Callable[[slice, Floats], Floats], sums: int
    ) -> tuple[Floats, Floats]:
        states = np.ascontiguousarray(states)
        count = 0 if self.errors is None else self.errors.size
        outputs = np.empty((len(states), count + self.branches * quantity))
        if not outputs.size:
            return outputs, np.zeros((len(states), sums, states.shape[1]))
        parameters = np.ascontiguousarray(self.prior.parameters(states))
        gradients = np.empty((len(states), sums, parameters.shape[1]))
        batch = self.twin.batch
        for rows in (slice(first, first + batch) for first in range(0, len(states), batch)):
            runs = self.twin.run(parameters[rows], quantity)
            outputs[rows, :count] = runs.predictions[:, :count]
            outputs[rows, count:] = runs.branches
            for number, weights in enumerate(weigh(rows, outputs[rows]).swapaxes(0, 1) if sums else ()):
                gradients[rows, number] = runs.pull_back(weights[:, :count].copy(), weights[:, count:].copy())
        if not sums:
            return outputs, np.empty((len(states), 0, states.shape[1]))
        return outputs, self.prior.pull_back(states, gradients)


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
