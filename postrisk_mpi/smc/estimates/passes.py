"""From the state of a repeat to its outcome, and whether another pass is needed.

A repeat is one pass through both stages, unless it has a target accuracy. Then a small pilot pass shows what
that will cost, further passes make it up, and all are averaged in proportion to their sizes.
"""

import math
from dataclasses import replace

from postrisk_mpi.smc import counts
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import bounds, mixing, pool, warnings
from postrisk_mpi.smc.problem import Problem
from postrisk_mpi.smc.records import Evaluations, Outcome, Point
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.state import Pass, State


def _pass_is_over(problem: Problem, state: State) -> bool:
    at_posterior = state.work is None and state.target.exponent == 1.0
    return state.ending is not None or (problem.hazard is None and at_posterior)


def finished(problem: Problem, settings: Settings, state: State) -> bool:
    return _pass_is_over(problem, state) and not _runs_needed(problem, settings, state)


def next_budget(problem: Problem, settings: Settings, earlier: State | None) -> int | None:
    """Return the runs of the pass after `earlier`, or of the first. None if the particles set its size."""
    if settings.particles is not None and settings.budget is None:
        return None
    if earlier is not None:
        return _runs_needed(problem, settings, earlier)
    pilot = settings.target_cov is not None and (settings.budget or math.inf) > 4 * h.PILOT_RUNS
    return h.PILOT_RUNS if pilot else settings.budget


def counted(problem: Problem, state: State) -> tuple[Pass, ...]:
    """Return the passes that count, this one last. One that was too small is dropped once another follows."""
    goals = () if problem.hazard is None else problem.hazard.goals
    total = state.budget.total
    earlier = (old for old in state.history.passes if total is None or not _too_small(old))
    return (*earlier, Pass(total or 1, goals, state.ending, _pass_outcome(problem, state)))


def _too_small(finished_pass: Pass) -> bool:
    codes = {warning.code for warning in finished_pass.outcome.warnings}
    return finished_pass.ending == "budget" or warnings.SLOW.code in codes or warnings.STUCK.code in codes


def _averaged(passes: tuple[Pass, ...]) -> Outcome:
    return pool.average([part.outcome for part in passes], [part.weight for part in passes])


def _worst_cov(outcome: Outcome) -> float:
    reached = [point for point in outcome.hazards if point and point.log_probability > -math.inf]
    return math.sqrt(max((point.variance for point in reached), default=0.0))


def _runs_needed(problem: Problem, settings: Settings, state: State) -> int:
    """Return the size of the next pass; 0 if the target is met, or if no useful pass is affordable."""
    number = state.history.pass_number
    budget = state.budget
    if settings.target_cov is None or number + 1 >= h.MOST_PASSES:
        return 0
    passes = counted(problem, state)
    spent = counts.evaluations(state.history.counts).runs
    shortfall = (_worst_cov(_averaged(passes)) / settings.target_cov) ** 2  # the factor on the runs so far
    if number < 3 and (state.ending == "died" or (budget.total and _too_small(passes[-1]))):
        shortfall = max(shortfall, 4.0)  # the error bar of such a pass means nothing, so try a larger one
    least = 0.5 * (budget.total or budget.spent)
    wanted = max(spent * min(h.PASS_MARGIN * shortfall - 1.0, h.PASS_GROWTH), least)
    runs = int(min(wanted, (settings.budget or h.MOST_RUNS) - spent))
    return runs if shortfall > 1.0 and runs >= least else 0


def _pass_outcome(problem: Problem, state: State) -> Outcome:
    tail = state.tail
    hazard = problem.hazard
    levels = [hazard.level(goal) for goal in hazard.goals] if hazard else []
    missed = [Point(level, -math.inf, 0.0, upper_bound=tail.upper_bound) for level in levels if state.ending]
    points = {point.level: point for point in (*missed, *tail.reached)}
    has_evidence = problem.simulator.likelihood is not None and state.target.exponent == 1.0
    raised = (*state.history.warnings, *state.search.warnings, *warnings.run_warnings(state))
    if mixing.lags_behind(state) and not {warnings.SLOW, warnings.STUCK} & set(raised):
        raised = (*raised, warnings.SLOW)
    return Outcome(
        finished=_pass_is_over(problem, state),
        hazards=tuple(map(points.get, levels)),
        curve=tail.curve,
        log_evidence=state.evidence.log_value if has_evidence else None,
        evaluations=Evaluations(),
        history=(),
        warnings=raised,
        hazard_level=tail.reached[-1].level if tail.reached else None,
        rules_out=tuple(_rules_out(state, goal) for goal in (hazard.goals if hazard else ())),
        failing=_failing(state),
        ways=tail.ways,
    )


def _rules_out(state: State, goal: float) -> float:
    """Return a bound on missed pathways: the posterior's, or that of the last search up to this goal."""
    searched = [search.rules_out for search in state.search.thresholds if search.goal <= goal]
    return min([bounds.upper_bound(state.history.records), *searched[-1:]])


def _failing(state: State) -> float | None:
    """Return the probability that the model fails; None if it never has."""
    records = state.history.records
    measured = state.search.failing
    if measured is not None:  # of a region; scattered failures show in the posterior's quantities
        failed, runs = bounds.failures_in_posterior(records)[-1]
        return max(measured, failed / runs)
    return bounds.failing(records) if any(record.failed for record in records) else None


def outcome(problem: Problem, settings: Settings, state: State) -> Outcome:
    """Return what the repeat has found so far. Warnings about the chains are those of its last pass."""
    passes = counted(problem, state)
    done = finished(problem, settings, state)
    result = _averaged(passes) if len(passes) > 1 and state.ending else passes[-1].outcome
    if done and settings.target_cov is not None and _worst_cov(result) > settings.target_cov:
        result = replace(result, warnings=(*result.warnings, warnings.TARGET_MISSED))
    runs = counts.evaluations(counts.added(state.history.counts, state.work.counts if state.work else {}))
    records = state.history.records
    seconds = state.history.rank_seconds
    return replace(result, finished=done, evaluations=runs, history=records, rank_seconds=seconds)


def share_done(problem: Problem, state: State) -> float:
    """Return a guess, for the progress bar, that never falls within a pass."""
    if _pass_is_over(problem, state):
        return 1.0
    if state.budget.total is not None:
        return state.budget.spent / state.budget.total
    step = state.step
    records = state.history.records
    tempering = 0.0 if problem.simulator.likelihood is None else 0.4 if problem.hazard else 1.0
    within = step.index / (step.index + step.levels_left + 1.0)
    by_stage = {"prior": 0.0, "posterior": tempering * within, "quantity": tempering}
    guess = by_stage.get(step.stage, tempering + (1.0 - tempering) * within)
    return max(guess, records[-1].progress if records else 0.0)
