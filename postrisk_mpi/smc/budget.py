"""How many chains and steps each level gets.

What the user gave is kept. The rest follows from two things measured during the run: the steps that
decorrelate a chain from its start, and the levels still to come, among which the budget is shared. When the
number of particles is free, the chains keep all their states (waste-free SMC, Dau and Chopin 2022).
"""

import math
from dataclasses import replace
from typing import NamedTuple

from postrisk_mpi.errors import RunError
from postrisk_mpi.smc import counts
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import DensityKernel
from postrisk_mpi.smc.problem import Problem, Target
from postrisk_mpi.smc.settings import PosteriorSettings, Settings
from postrisk_mpi.smc.state import Budget, Context, Shape, State, StepInfo


def with_default_size(settings: Settings) -> Settings:
    """Return the settings with a budget or a number of particles, if the case gives no size at all."""
    if settings.particles or settings.chains or settings.budget or settings.target_cov:
        return settings
    if settings.posterior.steps or settings.risk.steps or settings.risk.posterior_steps > 1:
        return replace(settings, particles=h.DEFAULT_PARTICLES)
    return replace(settings, budget=h.DEFAULT_BUDGET)


def fixed_particles(runs: int | None) -> int:
    """Return the particles within a budget, for settings that need their number fixed."""
    if runs is None:
        return h.DEFAULT_PARTICLES
    return min(max(runs // h.RUNS_PER_PARTICLE, h.FEWEST_CHAINS), h.MOST_CHAINS)


def first_particles(problem: Problem, settings: Settings, runs: int | None) -> int:
    """Return the number of draws from the prior."""
    if settings.particles:
        return settings.particles
    if runs is None:  # about the states of a later level
        return 10 * (settings.chains or h.DEFAULT_PARTICLES)
    share = h.PRIOR_SHARE if problem.simulator.likelihood is None else h.PRIOR_SHARE_WITH_DATA
    return max(min(int(share * runs), _most_particles(problem)), h.FEWEST_CHAINS)


def _most_particles(problem: Problem) -> int:
    return max(min(h.MOST_PARTICLES, h.MOST_STATE_NUMBERS // problem.prior.size), 2 * h.FEWEST_CHAINS)


def shape(
    problem: Problem, settings: Settings, steps: int | None, enough: float, allowed: float | None
) -> Shape:
    """Return the chains and steps of a level, with `allowed` steps in all if that is not None.

    `steps` are those that the case gives for a chain, and `enough` those that decorrelate one.
    """
    chains = settings.chains or settings.particles
    if chains is None:
        assert allowed is not None
        chains = int(allowed / (steps or h.WASTE_FREE_LENGTH * enough))
        chains = min(max(chains, h.FEWEST_CHAINS), h.MOST_CHAINS, _most_particles(problem))
    if steps is None and allowed is not None:
        steps = max(int(allowed / chains), 1)
    elif steps is None and settings.particles and not settings.chains:
        steps = math.ceil(min(h.PLAIN_LENGTH * enough, h.MOST_PLAIN_STEPS))
    elif steps is None:
        steps = math.ceil(h.WASTE_FREE_LENGTH * enough)
    if settings.particles:
        return Shape(chains, settings.particles // chains, max(steps, settings.particles // chains))
    return Shape(chains, max(min(steps, _most_particles(problem) // chains), 1), steps)


def level_shape(context: Context, state: State, runs: float | None) -> Shape:
    """Return the chains and steps at the state's target, for about `runs` model runs, within the budget."""
    if runs is not None and state.kernel.favours_tail and context.problem.hazard is not None:
        runs *= _tail_factor(context, state)
        if state.target in (Target(1.0), Target(1.0, -math.inf)):  # the walks on the posterior
            enough = h.SETTLING_LENGTH * state.budget.enough_steps
            state = replace(state, budget=replace(state.budget, enough_steps=enough))
    return _fitting_shape(context, state, runs)


def _tail_factor(context: Context, state: State) -> float:
    """Return a factor on a level's runs, where neither bridge nor search is likely to replace the product.

    Every share then adds its error. So tempering gets less, and no level is starved because a quantity with a
    long tail makes the threshold look further off than it is.
    """
    if state.step.stage != "risk":
        return h.SLOPES_TEMPERING if state.target.exponent < 1.0 else 1.0
    usual = h.FORECAST_NATS / -math.log1p(-context.settings.risk.discard)
    return 1.0 if state.step.ending else max(state.step.levels_left / usual, 1.0)


def _fitting_shape(context: Context, state: State, runs: float | None) -> Shape:
    """Return a level of about `runs` model runs. If the budget is too short for that, it has no steps."""
    problem = context.problem
    settings = context.settings
    budget = state.budget
    steps = settings.stage(state.step.stage).steps
    enough = budget.enough_steps
    if state.step.ending and not isinstance(state.kernel, DensityKernel):
        enough = min(enough, h.FIRST_STEPS)  # no level or bridge follows, so no estimate gains
    if budget.left is None or runs is None:
        return shape(problem, settings, steps, enough, None)
    cost = state.kernel.cost
    posterior_steps = settings.posterior_steps(problem) if state.step.stage == "risk" else 1
    spare = budget.left - cost.per_level
    per_step = posterior_steps * cost.per_proposal
    allowed = min(runs / budget.runs_per_step, spare) / (per_step + cost.per_start)
    planned = shape(problem, settings, steps, enough, allowed)
    # With posterior steps, a chain that fails the subset's test starts again from its earlier state.
    starts = 1 + planned.steps if posterior_steps > 1 else 1
    if planned.chains * (planned.steps * per_step + starts * cost.per_start) <= spare:
        return planned
    if state.step.stage == "posterior":
        raise RunError(
            f"sampler.budget ran out after {budget.spent} model runs, at exponent "
            f"{state.target.exponent:.3g} on the way to the posterior. Raise it, and use a new folder."
        )
    return Shape(state.step.shape.chains * state.step.shape.states_per_chain)


def smallest_level(context: Context) -> int:
    """Return the model runs of the smallest level of stage two that the settings allow."""
    settings = context.settings
    chains = settings.chains or settings.particles or h.FEWEST_CHAINS
    return chains * (settings.risk.steps or 1) * settings.posterior_steps(context.problem)


def charged(problem: Problem, state: State, info: StepInfo, autocorrelation: float) -> Budget:
    """Return the budget after a step, with what its moves have shown about the cost of a level."""
    budget = state.budget
    done = state.step.shape
    used = counts.evaluations(info.counts)
    runs = used.quantity if problem.simulator.likelihood is None else used.forward
    budget = replace(budget, spent=budget.spent + runs, last_runs=runs or budget.last_runs)
    if not info.turns:
        return budget
    decay = math.log(min(max(autocorrelation, h.LEAST_CORRELATION), 0.99))
    measured = done.steps * math.log(h.DECORRELATED) / decay
    most = h.MOST_STEPS
    if state.kernel.favours_tail:  # more chains would not cure slow ones, so a larger budget lengthens them
        most *= max((budget.total or 0) / h.DEFAULT_BUDGET, 1.0)
    enough = min(max(math.sqrt(budget.enough_steps * measured), h.FEWEST_STEPS), most)
    runs_per_step = min(max(runs / (done.chains * info.ticks * state.kernel.cost.per_proposal), 0.1), 1.0)
    return replace(budget, enough_steps=enough, runs_per_step=runs_per_step)


def exponents_left(settings: PosteriorSettings, old: float, new: float) -> float:
    """Return a guess at their number. Adaptive exponents rise about geometrically, after some first leaps."""
    if settings.exponents:
        return sum(exponent > new for exponent in settings.exponents)
    rise = math.log(new / old) if old > 0.0 else 1.0
    return -math.log(new) / min(max(rise, 1e-3), 1.0)


def exponent_runs(budget: Budget, has_hazard: bool, last: bool, exponents_left: float) -> float | None:
    """Return the model runs for one exponent."""
    if budget.total is None or budget.left is None:
        return None
    if last:  # these particles are the result, or the first level of stage two
        return budget.left / (h.FIRST_TAIL_LEVELS if has_hazard else 1.0)
    if not has_hazard:
        return budget.left / (exponents_left + h.POSTERIOR_LEVELS)
    runs = (h.TEMPERING_SHARE * budget.total - budget.spent) / (exponents_left + 1.0)
    least = budget.left / (4.0 * exponents_left + h.LEVELS_AFTER_TEMPERING)
    return min(max(runs, least), budget.total / h.MOST_EXPONENT_SHARE)


def tail_runs(context: Context, state: State) -> float | None:
    """Return the model runs left for stage two, without those of the search."""
    if (total := state.budget.total) is None:
        return None
    return (1.0 - h.LAST_WALK_SHARE) * total - state.budget.spent - _search_reserve(context, state).most


def threshold_runs(
    context: Context, state: State, usual: float | None, last: bool, bridged: bool
) -> float | None:
    """Return the runs for a level that is a threshold. Before a bridge it gets more, for better particles."""
    budget = state.budget
    if budget.total is None or budget.left is None:
        return None
    if bridged and last:
        return h.BRIDGE_WALK_SHARE * max(budget.left - _search_reserve(context, state).usual, 0)
    if bridged:
        return 2.0 * (usual or 0.0)
    return h.LAST_WALK_SHARE * budget.total if last else usual


def _size(state: State) -> int:
    """Return the model runs by which a search is sized: the budget, or without one what the pass has used."""
    return state.budget.total or state.budget.spent


def _last_search_draws(problem: Problem, state: State) -> float:
    """Return the wide draws of the search at the rarest threshold. Every rank holds their predictions."""
    total = _size(state)
    draws = max(h.SEARCH_DRAWS_SHARE * total, min(h.USEFUL_DRAWS, h.MOST_DRAWS_SHARE * total))
    observations = problem.simulator.likelihood.size if problem.simulator.likelihood else 1
    return min(draws, h.MOST_DRAWS, max(h.SEARCH_NUMBERS / observations, h.USEFUL_DRAWS))


def search_draws(context: Context, state: State) -> int:
    """Return the wide draws of one search. The milder thresholds share as many as the rarest has."""
    problem = context.problem
    assert problem.hazard is not None
    draws = _last_search_draws(problem, state)
    if state.step.stage != "risk":
        return int(h.MODE_DRAWS_SHARE * draws)
    return int(draws if state.step.ending else draws / max(len(problem.hazard.goals) - 1, 2))


class _Reserve(NamedTuple):
    """Model runs for the last search."""

    usual: float  # that it always needs
    most: float  # with what it may find


def _search_reserve(context: Context, state: State) -> _Reserve:
    problem = context.problem
    total = _size(state)
    if not context.settings.allows_search(problem):
        return _Reserve(0.0, 0.0)
    draws = int(_last_search_draws(problem, state))
    size = problem.prior.size
    usual = 1.5 * draws
    can_follow = size <= h.LARGEST_FOLLOWED and h.SEARCH_SHARE * total > draws + 4 * (size + h.SMALLEST_PILOT)
    return _Reserve(usual, h.SEARCH_SHARE * total if can_follow and not state.search.curved else usual)


def beside_bridges(context: Context, state: State, spare: float, reserve: float) -> float:
    """Return the levels' part of the `spare` runs. The bridges also get what the search holds in vain."""
    usual, most = _search_reserve(context, state)
    # On a curved posterior the search cannot make up for poor levels, so the bridges pay for it.
    searched = usual + state.history.counts.get("search", 0) if state.search.curved else 0.0
    least = min(h.LEVELS_SHARE * (spare + searched), max(spare, h.LEVELS_SHARE * spare))
    return max(spare - max(reserve - (most - usual), 0.0), least)


def search_runs(context: Context, state: State) -> int:
    """Return the most model runs for the search at the state's place. It leaves what it does not need."""
    total = _size(state)
    left = state.budget.left
    hazard = context.problem.hazard
    if left is None:
        return int(h.SEARCH_SHARE * total)
    if not state.step.ending or hazard is None:
        return int(h.EARLY_SEARCH_SHARE * left)
    thresholds_met = len(state.tail.reached) + (1 if state.step.gave_up else 0)
    more_levels = len(set(hazard.goals)) > thresholds_met
    return left // 2 if more_levels else max(int(left - h.LAST_WALK_SHARE * total), 0)


def shape_after_search(context: Context, state: State) -> Shape:
    """Return the moves of the particles that a search has added to. They stay if nothing is to follow."""
    total = state.budget.total
    left = state.budget.left
    settings = context.settings
    if total is None or left is None:
        return _fitting_shape(context, state, None)
    if not state.step.ending:
        return _fitting_shape(context, state, left / h.FIRST_TAIL_LEVELS)
    if _bridges(context, state) and left > h.BRIDGE_SHARE * total:
        return _fitting_shape(context, state, h.BRIDGE_WALK_SHARE * left)
    return Shape(settings.particles or state.step.shape.chains)


def _bridges(context: Context, state: State) -> bool:
    """Return whether bridge sampling can follow the milestones of the present stage."""
    problem = context.problem
    # With data, the hazard's mass is of use only if the posterior's has been measured too.
    has_evidence = state.evidence.error is not None or problem.simulator.likelihood is None
    allowed = isinstance(state.kernel, DensityKernel) and context.settings.allows_bridge(problem)
    in_tail = state.step.stage == "risk"
    return allowed and (has_evidence if in_tail else problem.simulator.likelihood is not None)


def bridge_reserve(context: Context, state: State) -> float:
    """Return the model runs to set aside for the bridges still to come."""
    kernel = state.kernel
    hazard = context.problem.hazard
    total = state.budget.total
    if not (total and hazard and _bridges(context, state) and isinstance(kernel, DensityKernel)):
        return 0.0
    if kernel.density_acceptance <= h.LEAST_JUMP_ACCEPTANCE:
        return 0.0
    milder = len(set(hazard.goals)) - len(state.tail.reached) - 1
    return (h.LAST_BRIDGE_SHARE + min(milder, 2) * h.BRIDGE_SHARE) * total


def bridge_draws(context: Context, state: State) -> int:
    """Return the draws of each chain in a bridge after the present step; 0 if there can be none."""
    budget = state.budget
    step = state.step
    hazard = context.problem.hazard
    if hazard is None or not _bridges(context, state):
        return 0
    if budget.total is None or budget.left is None:
        return h.BRIDGE_DRAWS * step.shape.states_per_chain
    share = h.BRIDGE_SHARE * (1 if step.stage == "quantity" else min(2 / len(hazard.goals), 1))
    runs = budget.left if step.ending else min(share * budget.total, h.INTERIM_SHARE * budget.left)
    return int(runs) // step.shape.chains
