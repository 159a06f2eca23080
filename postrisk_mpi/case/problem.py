"""Join a prior, a model and the noise into the problem that the sampler sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.twin import StateTwin, state_learner, state_twin
from postrisk_mpi.models import cpu
from postrisk_mpi.models.base import Differentiable, HostDependent, Model, Runs, RunsOnce, RunsPrograms
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.smc.problem import Fit, Hazard, Problem, Simulator


@dataclass(frozen=True)
class _Account:
    """Where the CPU time of one function of a model is entered."""

    model: str  # "model" or "screen"
    function: str  # "forward" or "quantity"
    only_programs: bool  # to write and read an executable's files is postrisk's own work


class _TimedTwin(StateTwin):
    def jacobians(self, *arguments: Any, **named: Any) -> tuple[Floats, Floats]:
        with cpu.charged_to("twin"):
            return super().jacobians(*arguments, **named)


def _run(
    method: Callable[[Floats], Runs], prior: Prior, states: Floats, batch: int, account: _Account
) -> Runs:
    """Return the runs of `method` for the parameters of these states, made `batch` at a time."""
    parameters = np.ascontiguousarray(prior.parameters(np.ascontiguousarray(states)))
    with cpu.charged_to(account.model, account.only_programs):
        parts = [method(parameters[first : first + batch]) for first in range(0, len(states), batch)]
    cpu.spent[f"{account.model} {account.function}"] += len(states)
    if len(parts) == 1:
        return parts[0]
    jacobians = [part.jacobian for part in parts if part.jacobian is not None]
    return Runs(
        np.concatenate([part.values for part in parts]),
        tuple(cause for part in parts for cause in part.causes),
        np.concatenate(jacobians) if jacobians else None,
    )


def _forward_and_quantity(
    model: Model, prior: Prior, states: Floats, account: _Account
) -> tuple[Runs, Floats]:
    """Return the forward runs of a model that runs once, and the quantities that came with them.

    Each quantity is read before the next run writes over its files. One that cannot be read is NaN. That
    counts as a failure only if the sampler comes to need it.
    """
    quantities = []

    def run_one(parameters: Floats) -> Runs:
        runs = model.forward(parameters)
        quantities.append(np.nan if np.isnan(runs.values).any() else model.quantity(parameters).values[0])
        return runs

    return _run(run_one, prior, states, 1, account), np.array(quantities)


def _causes(runs: Runs, failed: int) -> tuple[str, ...]:
    """Return one cause for each failed run, also where the model gave NaN and no reason."""
    return runs.causes + ("result is not a number",) * (failed - len(runs.causes))


@dataclass(frozen=True)
class _Likelihood:
    prior: Prior
    model: Model
    noise: Noise
    with_quantity: bool
    account: _Account

    @property
    def size(self) -> int:
        return self.noise.size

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
        quantity = None
        if self.with_quantity:
            runs, quantity = _forward_and_quantity(self.model, self.prior, states, self.account)
        else:
            runs = _run(method, self.prior, states, self.model.batch, self.account)
        slopes = None
        if runs.jacobian is not None:
            slopes = self.noise.whiten(self.prior.pull_back(states, runs.jacobian))
        log_likelihood = self.log_likelihood(runs.values)
        causes = _causes(runs, np.isnan(log_likelihood).sum())
        return Fit(log_likelihood, runs.values, causes, slopes, quantity)

    def log_likelihood(self, predictions: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.noise.log_likelihood(predictions)

    def residuals(self, predictions: Floats) -> Floats:
        return self.noise.residuals(predictions)


@dataclass(frozen=True)
class _Quantity:
    prior: Prior
    model: Model
    account: _Account

    def __call__(self, states: Floats, limit: float) -> tuple[Floats, tuple[str, ...]]:
        model = self.model
        runs = _run(lambda rows: model.quantity(rows, limit), self.prior, states, model.batch, self.account)
        return runs.values, _causes(runs, np.isnan(runs.values).sum())


def _simulator(prior: Prior, model: Model, noise: Noise | None, has_hazard: bool, role: str) -> Simulator:
    code = model.code if isinstance(model, HostDependent) else "built-in"
    forward, quantity = (_Account(role, name, code == "executable") for name in ("forward", "quantity"))
    runs_once = has_hazard and noise is not None and isinstance(model, RunsOnce) and model.runs_once
    simulator = Simulator(
        None if noise is None else _Likelihood(prior, model, noise, runs_once, forward),
        _Quantity(prior, model, quantity) if has_hazard else None,
        model.batch,
        code,
        runs_once,
    )
    if simulator.code != "executable" or not isinstance(model, RunsPrograms):
        return simulator
    later = model.quantity_runs(after_forward=False)
    if noise is None:  # the first of those is then the run that the set counts as
        return replace(simulator, further_after_fit=later - 1, further_later=later - 1)
    return replace(simulator, further_after_fit=model.quantity_runs(after_forward=True), further_later=later)


def build_problem(
    prior: Prior,
    model: Model,
    noise: Noise | None,
    hazard: Hazard | None,
    screen: Model | None = None,
    max_failed: float | None = None,
    with_twin: bool = True,
) -> Problem:
    """Return the problem, with the model's twin, or with the reason why it has none."""
    simulator = _simulator(prior, model, noise, hazard is not None, "model")
    cheap = None if screen is None else _simulator(prior, screen, noise, hazard is not None, "screen")
    problem = Problem(prior, simulator, hazard, cheap, max_failed)
    if not with_twin:
        return problem
    try:
        twin = _TimedTwin(**vars(state_twin(prior, model, noise, hazard is not None)))
        return replace(problem, twin=twin, learner=state_learner(twin), twin_price=twin.price)
    except NoTwin as reason:
        return replace(problem, no_twin=str(reason).rstrip("."))
