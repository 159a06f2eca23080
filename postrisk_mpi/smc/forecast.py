"""A guess, before any model run, at what one repeat will cost."""

import math
from dataclasses import dataclass

from postrisk_mpi.smc import budget
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import passes
from postrisk_mpi.smc.guided import heuristics as g
from postrisk_mpi.smc.guided.plan import Plan, why_unused
from postrisk_mpi.smc.problem import Problem
from postrisk_mpi.smc.settings import Settings


@dataclass(frozen=True)
class Forecast:
    forward: int
    quantity: int
    particles: int  # at a level
    chains: int  # the most ranks that a repeat can keep busy
    steps: int  # after each of which the ranks wait for each other
    values: int = 0  # runs of the twin
    gradients: int = 0  # several of which may share a run

    def busy_ranks(self, runs: float, core_seconds: float) -> int:
        """The most ranks that would work for four fifths of the time, if the model's times vary tenfold."""
        by_runs = runs / self.steps / h.RUNS_PER_BUSY_RANK
        by_time = core_seconds / self.steps / h.SECONDS_PER_BUSY_RANK
        return max(int(min(self.chains / h.CHAINS_PER_BUSY_RANK, by_runs, by_time)), 1)


def _guided(problem: Problem, plan: Plan) -> Forecast:
    """At most; a close twin needs under half of the runs."""
    runs = plan.budget if problem.twin and problem.twin.is_model else plan.runs
    chains = 2 * plan.pilot_chains
    forward, quantity = (runs * (part is not None) for part in (problem.simulator.likelihood, problem.hazard))
    particles = min(g.LEVEL_MOVES * chains, plan.most_states)
    steps = min(
        h.FORECAST_GUIDED_STEPS + plan.runs * problem.prior.size // g.WAITING_NUMBERS, h.MOST_GUIDED_STEPS
    )
    return Forecast(forward, quantity, particles, chains, steps, plan.gradients, plan.gradients)


def with_draws(problem: Problem, settings: Settings, features: int) -> Forecast:
    """If weighted draws serve to the end, and the twin needs no correction. The problem has a hazard."""
    assert problem.twin is not None and problem.hazard is not None
    plan = Plan.of(problem, settings)
    data = len(problem.twin.errors.values) if problem.twin.errors else 0
    ladder = int(plan.posterior_draws * (g.LADDER_DRAWS + len(problem.hazard.goals) - 1))
    wide = min(plan.share(g.WIDE_RUNS_SHARE), g.MOST_WIDE_RUNS)
    runs = min(plan.posterior_draws, plan.share(g.ROUND_SHARE)) + g.FIRST_DRAWS // 2 + wide
    runs = min(runs + min(ladder, plan.share(g.TAIL_RUNS_SHARE)), plan.runs)
    draws = plan.posterior_draws + ladder
    values = (
        g.RUNS_PER_DRAW * draws + g.USUAL_JACOBIANS * 2 + 2 * plan.wide_draws + plan.posterior_draws + wide
    )
    gradients = features * draws + g.USUAL_JACOBIANS * data + plan.wide_draws // 2
    return Forecast(runs * bool(data), runs, ladder, ladder, g.STEPS_WITH_DRAWS, values, gradients)


def certain_particles(problem: Problem, settings: Settings) -> int:
    """The most particles that a repeat is sure to hold at one time."""
    if why_unused(problem, settings) is None:
        return Plan.of(problem, settings).pilot_chains
    settings = budget.with_default_size(settings)
    first = budget.first_particles(problem, settings, passes.next_budget(problem, settings, None))
    return max(first, settings.chains or 0)


def forecast(problem: Problem, settings: Settings) -> Forecast:
    if why_unused(problem, settings) is None:
        return _guided(problem, Plan.of(problem, settings))
    settings = budget.with_default_size(settings)
    posterior = settings.posterior
    risk = settings.risk
    has_data = problem.simulator.likelihood is not None
    has_hazard = problem.hazard is not None
    exponents = has_data * (
        len(posterior.exponents or ()) or h.FORECAST_EXPONENTS / 3 / math.sqrt(1 / posterior.cess - 1)
    )
    levels = has_hazard * (len(risk.levels or ()) or h.FORECAST_NATS / -math.log1p(-risk.discard))
    inner = settings.posterior_steps(problem)
    runs = settings.budget
    if runs is None and settings.particles is None and settings.target_cov is not None:
        runs = int(10 * h.FORECAST_NATS**2 / settings.target_cov**2)
    allowed = None if runs is None else runs / (exponents + levels * inner)
    tempering, subsets = (
        budget.shape(problem, settings, stage.steps, 2.0 * h.FIRST_STEPS, allowed)
        for stage in (posterior, risk)
    )
    first = budget.first_particles(problem, settings, runs)
    steps = levels * subsets.chains * subsets.steps
    forward = has_data * (first + exponents * tempering.chains * tempering.steps + steps * inner)
    quantity = has_hazard * (first + steps * (0.4 if has_data and inner == 1 else 1.0))
    shape = subsets if has_hazard else tempering
    particles = shape.chains * shape.states_per_chain
    all_steps = int(exponents + levels) + h.FORECAST_FURTHER_STEPS
    return Forecast(int(forward), int(quantity), particles, shape.chains, all_steps)
