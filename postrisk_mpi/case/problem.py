"""Join a prior, a model and the noise into the problem that the sampler sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.twin import state_learner, state_twin
from postrisk_mpi.models.base import Differentiable, HostDependent, Model, Runs
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.smc.problem import Fit, Hazard, Problem, Simulator


def _run(method: Callable[[Floats], Runs], prior: Prior, states: Floats, batch: int) -> Runs:
    parameters = np.ascontiguousarray(prior.parameters(np.ascontiguousarray(states)))
    parts = [method(parameters[first : first + batch]) for first in range(0, len(states), batch)]
    if len(parts) == 1:
        return parts[0]
    jacobians = [part.jacobian for part in parts if part.jacobian is not None]
    return Runs(
        np.concatenate([part.values for part in parts]),
        tuple(cause for part in parts for cause in part.causes),
        np.concatenate(jacobians) if jacobians else None,
    )


def _causes(runs: Runs, failed: int) -> tuple[str, ...]:
    """One cause for each failed run, also where the model gave NaN and no reason."""
    return runs.causes + ("result is not a number",) * (failed - len(runs.causes))


@dataclass(frozen=True)
class _Likelihood:
    prior: Prior
    model: Model
    noise: Noise

    @property
    def size(self) -> int:
        return len(self.noise.values)

    @property
    def differentiable(self) -> bool:
        return self.prior.differentiable and isinstance(self.model, Differentiable)

    @cached_property
    def poorest_fit(self) -> float:
        blocks = (Streams.of(range(100), "errors", block) for block in range(30))
        fits = [self.log_likelihood(self.noise.values + self.noise.draw(streams)) for streams in blocks]
        return float(np.quantile(fits, 0.001))

    def fit(self, states: Floats, jacobian: bool = False) -> Fit:
        method = self.model.forward
        if jacobian:
            assert isinstance(self.model, Differentiable)
            method = self.model.linearise
        runs = _run(method, self.prior, states, self.model.batch)
        slopes = (
            None if runs.jacobian is None else self.noise.whiten(self.prior.pull_back(states, runs.jacobian))
        )
        log_likelihood = self.log_likelihood(runs.values)
        return Fit(log_likelihood, runs.values, _causes(runs, np.isnan(log_likelihood).sum()), slopes)

    def log_likelihood(self, predictions: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.noise.log_likelihood(predictions)

    def residuals(self, predictions: Floats) -> Floats:
        return self.noise.residuals(predictions)


@dataclass(frozen=True)
class _Quantity:
    prior: Prior
    model: Model

    def __call__(self, states: Floats, limit: float) -> tuple[Floats, tuple[str, ...]]:
        runs = _run(lambda rows: self.model.quantity(rows, limit), self.prior, states, self.model.batch)
        return runs.values, _causes(runs, np.isnan(runs.values).sum())


def build_problem(
    prior: Prior,
    model: Model,
    noise: Noise | None,
    hazard: Hazard | None,
    screen: Model | None = None,
    max_failed: float | None = None,
) -> Problem:
    def simulator(model: Model) -> Simulator:
        return Simulator(
            None if noise is None else _Likelihood(prior, model, noise),
            None if hazard is None else _Quantity(prior, model),
            model.batch,
            model.code if isinstance(model, HostDependent) else "built-in",
        )

    problem = Problem(
        prior, simulator(model), hazard, None if screen is None else simulator(screen), max_failed
    )
    try:
        twin = state_twin(prior, model, noise, hazard is not None)
        return replace(problem, twin=twin, learner=state_learner(twin))
    except NoTwin as reason:
        return replace(problem, no_twin=str(reason).rstrip("."))
