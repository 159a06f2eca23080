"""An extra step after the posterior and after each threshold: the search (see `search/__init__.py`).

If it finds a region that matters, its mass enters the estimate, and its draws join the particles. These then
move once more, so that the kernel, the bridge and the later levels all cover it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from postrisk_mpi.smc import algorithm, bridging, budget, corrections
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import bounds
from postrisk_mpi.smc.execution.requests import Requests
from postrisk_mpi.smc.execution.runner import ChainRunner
from postrisk_mpi.smc.genealogy import Genealogy
from postrisk_mpi.smc.kernels import registry
from postrisk_mpi.smc.kernels.base import DensityKernel
from postrisk_mpi.smc.particles import Chains, Particles, gathered_sample
from postrisk_mpi.smc.records import Point
from postrisk_mpi.smc.search import modes, pathways
from postrisk_mpi.smc.search.measuring import Measured
from postrisk_mpi.smc.search.plan import SearchFindings, SearchPlan
from postrisk_mpi.smc.search.regions import Known
from postrisk_mpi.smc.search.runs import Request, SearchModel
from postrisk_mpi.smc.stage import Stage
from postrisk_mpi.smc.state import Context, Evidence, Population, Searched, Shape, State, StepInfo, Work


def _goal(context: Context, state: State) -> float | None:
    """Return the score of the threshold that was just reached or given up; None at the posterior."""
    assert context.problem.hazard is not None
    score = state.target.score
    if not state.step.gave_up:
        return score
    return min(goal for goal in context.problem.hazard.goals if score is None or goal > score)


def is_due(context: Context, state: State) -> bool:
    """Return whether the state, which has no work left, is at a place that is to be searched."""
    problem = context.problem
    search = state.search
    step = state.step
    if not context.settings.allows_search(problem):
        return False
    has_data = problem.simulator.likelihood is not None
    if step.stage != "risk":
        return has_data and state.target.exponent == 1.0 and not search.modes
    # A repeat whose particles die at a fixed level must count as 0, or the mean of repeats is biased.
    at_threshold = step.milestone == "hazard" or (step.gave_up and step.ending != "died")
    done = any(searched.goal == _goal(context, state) for searched in search.thresholds)
    return at_threshold and not done and bool(search.modes or not has_data)


def begin(context: Context, state: State, runner: ChainRunner) -> State:
    """Plan the search, which depends on whether bridge sampling promises to measure what is known."""
    if state.step.stage == "risk":
        bridge = None if state.step.gave_up else bridging.plan(context, state, runner)
        variance = bridge.variance if bridge else None
    else:  # it cannot be planned before the quantities are known, but is good where it covers all unknowns
        covers_all = isinstance(state.kernel, DensityKernel) and context.problem.prior.size <= h.FULL_RANK
        variance = 0.0 if covers_all and context.settings.allows_bridge(context.problem) else None
    search = replace(state.search, runs=budget.search_runs(context, state), bridge_variance=variance)
    return replace(state, search=search, step=replace(state.step, milestone=None), work=Work(phase="search"))


def run(context: Context, state: State, requests: Requests) -> tuple[State, StepInfo, SearchFindings]:
    """Make the search that was begun. Raises Unfinished if it is paused."""
    goal = _goal(context, state)
    draws = budget.search_draws(context, state)
    plan = SearchPlan(draws, int(h.PATIENCE * draws), state.search.bridge_variance)
    _, particles = gathered_sample(context.team, state.particles.flat())
    known = _known(context, state, particles[:0] if state.step.gave_up else particles)

    def search(evaluate: Callable[[Request], Particles], allowed: int) -> SearchFindings:
        runs = SearchModel(context.problem, evaluate, allowed, context.streams(state, "search"))
        if goal is None:
            return modes.find(runs, known, plan)
        return pathways.find(runs, known, plan, _threshold(context, state, goal, particles))

    return requests.serve(state, search)


def _known(context: Context, state: State, particles: Particles) -> Known:
    """Return the sampler's estimate for the search: of the evidence, or in the tail of the probability."""
    evidence = state.evidence
    chains = state.step.shape.chains
    log_unit = evidence.log_value + state.log_working
    variance = 0.0
    if context.problem.simulator.likelihood is not None:
        variance = evidence.error[0] if evidence.error else bounds.evidence_variance(state.history.records)
    if state.step.stage != "risk":
        return Known(particles, chains, 1.0, variance, h.EVIDENCE_DOF, log_unit, 0.0)
    mass = 0.0 if state.step.gave_up else math.exp(state.tail.log_probability)
    return Known(particles, chains, mass, *state.genealogy.variance(), log_unit, variance)


def _threshold(context: Context, state: State, goal: float, particles: Particles) -> pathways.Threshold:
    hazard = context.problem.hazard
    records = state.history.records
    assert hazard is not None
    rarer = (point for point in state.tail.curve if point.log_probability < math.log(h.UNUSUAL_SHARE))
    usual = next((hazard.sign * point.level for point in rarer), math.nextafter(goal, -math.inf))
    # Failures that are common in the posterior have been counted well enough.
    counted = sum(failed for failed, _ in bounds.failures_in_posterior(records)) >= h.ENOUGH_DRAWS
    working = particles.states[~np.isnan(particles.quantity)]
    wanted = state.step.ending is not None and not counted and len(working)
    return pathways.Threshold(
        goal, state.search.modes, state.search.curved, usual, working[0] if wanted else None
    )


def conclude(context: Context, state: State, findings: SearchFindings) -> State:
    """Take the findings into the estimate."""
    goal = _goal(context, state)
    search = state.search
    measured = findings.measured
    raised = tuple(dict.fromkeys(search.warnings + findings.warnings))
    search = replace(search, runs=None, outputs={}, warnings=raised)
    precise = measured is not None and measured.effective_draws >= h.ROUGH_DRAWS
    drawn = measured.drawn_share if measured and precise else 0.0
    if goal is None:
        search = replace(search, modes=findings.modes, curved=findings.curved, drawn_evidence=drawn)
        state = replace(state, search=search)
        if measured is None:
            return state
        log_value = state.evidence.log_value + math.log(measured.mass)
        error = (measured.variance, measured.dof) if drawn > h.MOSTLY_DRAWN else None
        return replace(state, evidence=Evidence(log_value, error))
    thresholds = (*search.thresholds, Searched(goal, findings.rules_out, drawn))
    state = replace(state, search=replace(search, thresholds=thresholds, failing=findings.failing))
    if measured is None:
        return state
    hazard = context.problem.hazard
    assert hazard is not None
    addition = corrections.Addition(measured.new_mass, measured.new_scores, measured.new_masses)
    point = Point(hazard.level(goal), min(math.log(measured.mass), 0.0), measured.variance, measured.dof)
    return corrections.with_search(hazard, state, point, addition)


def move_found(
    context: Context, state: State, measured: Measured, stage: Stage, runner: ChainRunner
) -> State:
    """Replace the particles by those of the search, and plan their moves."""
    assert measured.particles is not None
    problem = context.problem
    count = len(measured.particles)
    in_tail = stage.name == "risk"
    share = context.team.share(count)
    chains = Chains.fresh(measured.particles[share][:, None].copy(), share.start)
    chains.seconds[:] = 1.0
    log_weights = np.full(len(chains.slots), -math.log(count))
    genealogy = Genealogy().branched(np.arange(count))
    state = replace(
        state.next_step(stage.name),
        population=Population(chains, log_weights, np.zeros((len(log_weights), 0))),
        genealogy=genealogy.restarted(measured.variance, measured.dof) if in_tail else genealogy,
    )
    if measured.new_mass > 0.5 * measured.mass:  # what the kernel has learned is of another place
        particles = budget.first_particles(problem, context.settings, state.budget.total)
        kernel = registry.choose(problem, context.settings, particles)
        state = replace(state, kernel=kernel, budget=replace(state.budget, enough_steps=h.FIRST_STEPS))
    step = replace(state.step, shape=Shape(count), resampled=True)
    if in_tail:
        assert problem.hazard is not None
        last = state.target.score == max(problem.hazard.goals)
        step = replace(step, milestone="hazard", ending="reached" if last else None)
    state = replace(state, step=step)
    state = replace(state, step=replace(step, shape=budget.shape_after_search(context, state)))
    return replace(algorithm.resample(state, log_weights, stage, runner), work=Work(phase=stage.name))
