"""Stage two of a guided run: sample the fixed levels one after another, then run the model on each.

That is one *sweep*, and most runs need no more. If the model has not reached the rarest threshold, a first
sweep measures the rarest level that it has reached, which bounds that threshold's probability. If few runs
carry an estimate, the sweep serves only to improve the twin, and another gets all the runs that are left.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.smc.estimates import pool, warnings, ways
from postrisk_mpi.smc.guided import design, diagnosis, pilot, posterior, waiting
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.comparison import Compared, compared
from postrisk_mpi.smc.guided.estimate import Estimates, States, estimate
from postrisk_mpi.smc.guided.guide import PLACES, PROGRESS, SCORE, Guide, with_runs
from postrisk_mpi.smc.guided.scales import log_level
from postrisk_mpi.smc.guided.search import findings
from postrisk_mpi.smc.guided.state import Design, GuidedState, Tail
from postrisk_mpi.smc.guided.steps import Steps, equivalent_moves, leaps
from postrisk_mpi.smc.particles import gathered_sample
from postrisk_mpi.smc.records import CodedWarning, Point


def reached_goals(steps: Steps, state: GuidedState) -> Floats:
    return np.unique([goal for goal in steps.hazard.goals if pilot.has_reached(state, goal)])


def _bounding_goal(steps: Steps, state: GuidedState) -> float | None:
    """Return the score of the level that is to bound a threshold that was not reached, if one is due."""
    unreached = [goal for goal in steps.hazard.goals if not pilot.has_reached(state, goal)]
    if not unreached or state.tail.beyond is not None or (state.modes and state.modes.floor):
        return None
    scale = pilot.guide(state).scale
    middles = np.array([np.median(trace[..., SCORE]) for trace in state.pilot.ladder.traces])
    within = middles[scale(middles) < h.RAREST_BOUND]
    goal = state.pilot.pairs.real_score(float(within.max())) if len(within) else -math.inf
    if not math.isfinite(goal):
        return None
    known = max([h.TAIL_SCORE, *(pilot.distance(state, milder) for milder in reached_goals(steps, state))])
    return goal if pilot.distance(state, goal) > known + h.LEVEL_SPACING else None


def end_if_unreached(steps: Steps, state: GuidedState) -> GuidedState:
    """End the run if the levels are due, and have nothing to measure."""
    if state.step != "level" or len(reached_goals(steps, state)) or _bounding_goal(steps, state) is not None:
        return state
    return end(steps, state)


def begin(steps: Steps, state: GuidedState) -> GuidedState:
    """Begin the chains of the next level."""
    at = len(state.tail.traces)
    plan = state.tail.design
    assert plan is not None
    level = plan.levels[at - 1] if at else None
    count = int(steps.team.add(len(state.chains.particles.flat())))
    weights = np.ones(count) if level is None else pilot.weights_towards(steps, state, level)
    state = replace(
        state, aim=replace(state.aim, level=level), moves=replace(state.moves, step=plan.steps[at])
    )
    gradients = plan.gradients
    if steps.twin.is_model:  # walks that were made again have used some of its budget
        left = h.PLANNED_SHARE * steps.plan(state).gradients - steps.spent(state)[1]
        gradients = min(gradients, int(left / (len(plan.steps) - at)))
    gradients -= steps.probes(state)
    per_move = leaps(plan.steps[at])
    chains = steps.plan(state).chains(gradients / per_move / h.LEVEL_MOVES)
    return steps.walk(state, "level", weights, chains, max((gradients // chains - 1) // per_move, 2))


def settle(steps: Steps, state: GuidedState) -> GuidedState:
    """Design the levels, and begin a short walk at the posterior that is not counted."""
    runs = state.posterior.runs
    aim = replace(state.aim, level=None)
    if len(runs) > 1 and np.concatenate([one.log_ratios for one in runs]).var() > h.HARMLESS_MISMATCH:
        aim = posterior.corrected(steps, aim, runs)
    mismatch = float(np.mean([one.unevenness for one in runs]))
    goals = reached_goals(steps, state)
    share = 1.0
    if (bounding := _bounding_goal(steps, state)) is not None:
        share = h.BOUND_SHARE if len(goals) else 1.0
        goals = np.array([bounding])
    plan = design.design(steps, state, goals, mismatch, share)
    moves = replace(state.moves, step=plan.steps[0])
    state = steps.at_starts(replace(state, aim=aim, moves=moves, tail=replace(state.tail, design=plan)))
    chains = int(steps.team.add(len(state.chains)))
    return steps.walk(state, "settle", np.ones(chains), chains, equivalent_moves(state, h.TEMPERING_MOVES))


def _guide(state: GuidedState, plan: Design) -> Guide:
    return Guide(state.pilot.pairs, plan.score_scale, state.aim.pathways)


def walked(steps: Steps, state: GuidedState) -> GuidedState:
    traces = (*state.tail.traces, steps.team.gather(state.chains.totals))
    return replace(state, step="level runs", tail=replace(state.tail, traces=traces))


def run_model(steps: Steps, state: GuidedState) -> GuidedState:
    plan = state.tail.design
    target = steps.target(state)
    outputs = state.chains.particles.flat().predictions
    assert plan is not None
    sizes = design.sizes(plan, _guide(state, plan), steps.team.gather(target.marks(outputs)))
    at = len(state.tail.traces) - 1
    state = steps.run_model(state, "level runs", sizes, plan.runs[at])
    if at < len(plan.levels) and waiting.has_room(steps, state):
        return waiting.put_off(steps, state, "level")
    return waiting.with_waiting_runs(steps, state)


def groups(chains: Ints, total: int) -> Ints:
    """Resampling keeps the order of the chains, so neighbours share their ancestors at all levels."""
    return chains * min(h.CHAIN_GROUPS, total) // total


def _table(steps: Steps, state: GuidedState, level: int, particles: int, found: Compared) -> Floats:
    """Of one level's real runs; see `state.COLUMNS`."""
    marks = steps.target(state).marks(found.outputs)
    chains, moves = state.tail.traces[level].shape[:2]
    kept = particles // chains
    return np.column_stack(
        [
            groups(found.numbers // kept, chains),
            found.chances * kept / moves,
            marks[:, PROGRESS],
            marks[:, SCORE],
            found.log_ratios,
            steps.hazard.score(found.quantity),
            marks[:, PLACES],
        ]
    )


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    state, levels = waiting.results_by_level(steps, state)
    tail = state.tail
    tables = list(state.tail.runs)
    differences = list(state.posterior.runs)
    assert tail.design is not None
    for results in levels:
        found = compared(steps, state, results)
        tables.append(_table(steps, state, len(tables), len(results.chosen), found))
        differences.append(found.runs)
    state = replace(state, posterior=replace(state.posterior, runs=tuple(differences)))
    state = replace(state, step="level", tail=replace(tail, runs=tuple(tables)))
    if len(tail.traces) <= len(tail.design.levels):
        return state
    return finish(steps, state, _of_levels(state.tail), found)


def _curve_scores(state: GuidedState, plan: Design) -> list[float]:
    """Scores of the model that are about evenly spaced in probability, up to the rarest goal."""
    scale = plan.score_scale
    twins = np.interp(
        np.arange(scale.scores[0], scale.scores[-1], h.CURVE_SPACING), scale.scores, scale.values
    )
    reals = (state.pilot.pairs.real_score(twin) for twin in twins)
    return [score for score in reals if -math.inf < score < plan.goals[-1]]


class Every(NamedTuple):
    """All the states that the twin has given to the estimate."""

    level: Ints
    group: Ints
    marks: Floats
    weights: Floats  # within their level
    sides: Floats  # see `States`
    sides_of_runs: Floats


def _of_levels(tail: Tail) -> Every:
    traces = tail.traces
    own = [np.repeat(groups(np.arange(len(trace)), len(trace)), trace.shape[1]) for trace in traces]
    level = np.repeat(np.arange(len(own)), [len(one) for one in own])
    marks = np.vstack([trace.reshape(-1, trace.shape[-1]) for trace in traces])
    return Every(
        level,
        np.concatenate(own),
        marks,
        np.ones(len(marks)),
        np.ones((len(marks), 2)),
        np.ones((sum(map(len, tail.runs)), 2)),
    )


def _estimates(state: GuidedState, plan: Design, of_twin: Every, goals: Floats) -> tuple[Estimates, float]:
    """Also the probability that the model fails."""
    guide = _guide(state, plan)

    def states(group: Ints, marks: Floats, weights: Floats, sides: Floats) -> States:
        log_levels = pilot.log_levels(plan.levels, marks[:, PROGRESS]) - np.log(weights)[:, None]
        return States(group, log_levels, guide.chances(goals, marks), sides)

    every = states(of_twin.group, of_twin.marks, of_twin.weights, of_twin.sides)
    table = state.tail.table
    ran = states(
        table["group"].astype(int), table["marks"], np.ones(len(table["marks"])), of_twin.sides_of_runs
    )
    ratios = np.exp(table["log_ratio"] - max(table["log_ratio"].max(), -1e300))
    found = estimate(
        of_twin.level, every, ran, table["chance"], ratios, (table["real"][:, None] >= goals).astype(float)
    )
    return found, float(np.average(np.isnan(table["real"]), weights=found.weights))


def finish(steps: Steps, state: GuidedState, every: Every, last: Compared) -> GuidedState:
    """Estimate, and end the run unless another sweep is due. `last` holds runs on the rarest threshold."""
    hazard = steps.hazard
    plan = state.tail.design
    assert plan is not None
    goals = np.unique([*_curve_scores(state, plan), *plan.goals])
    found, failing = steps.team.once(lambda: _estimates(state, plan, every, goals))
    # Weighted draws are divided by the evidence of stage one.
    of_evidence = state.posterior.evidence_variance * (1.0 - found.probabilities) ** 2 if state.draws else 0.0
    # Between the thresholds few states get a run. A level whose states have had none would seem far too rare.
    kept = (found.probabilities > 0.0) & (found.is_met | np.isin(goals, plan.goals))
    variances = found.variances + of_evidence
    curve = tuple(
        Point(
            hazard.level(float(goals[at])),
            math.log(found.probabilities[at]),
            float(variances[at]),
            float(found.dofs[at]),
        )
        for at in np.flatnonzero(kept)
    )
    reached = np.intersect1d(plan.goals, hazard.goals)
    if not (len(reached) or state.draws):
        bounded = _for_another_sweep(replace(state, tail=replace(state.tail, beyond=curve)))
        return end_if_unreached(steps, replace(bounded, tail=replace(bounded.tail, failing=failing or None)))
    if not len(reached):
        return end(steps, replace(state, tail=replace(state.tail, curve=curve, failing=failing or None)))
    effective = float(found.effective_runs[np.isin(goals, reached)].min())
    if effective < h.ENOUGH_RUNS and _can_repeat(steps, state, plan):
        return _for_another_sweep(replace(state, tail=replace(state.tail, is_repeated=True)))
    scatter = state.pilot.pairs.scatter(plan.score_scale)
    diagnostics = state.diagnostics | {"twin_scatter": scatter, "effective_runs": effective}
    texts = (warnings.FEW_HAZARD_RUNS,) * (effective < h.ROUGH_RUNS)
    texts += () if state.draws else diagnosis.chain_warnings(steps, state, plan)
    texts += diagnosis.model_warnings(state, plan, last)
    tail = replace(state.tail, curve=curve, failing=failing or None)
    state = end(steps, replace(state, tail=tail, diagnostics=diagnostics), texts)

    # The realisations come from the last level, which lies on the rarest threshold.
    hits = np.flatnonzero((hazard.score(last.quantity) >= reached[-1]) & np.isfinite(last.log_ratios))
    if not len(hits):
        return state
    progress = steps.target(state).progress(last.outputs)
    weights = np.zeros(len(last.numbers))
    logs = (last.log_ratios - log_level(state.aim.level, progress) - np.log(last.chances))[hits]
    weights[hits] = np.exp(logs - logs.max())
    state = steps.real_particles(state, weights, len(hits))
    numbers, sample = gathered_sample(steps.team, state.chains.particles.flat())
    found_ways = steps.team.once(lambda: ways.describe(sample, numbers))
    return replace(
        state, tail=replace(state.tail, hazard_level=hazard.level(float(reached[-1])), ways=found_ways)
    )


def _can_repeat(steps: Steps, state: GuidedState, plan: Design) -> bool:
    """Return whether another sweep would have more real runs than this one."""
    is_first = not state.tail.is_repeated and state.pilot.starts is not None
    return is_first and not steps.twin.is_model and steps.runs_left(state) > sum(plan.runs)


def _for_another_sweep(state: GuidedState) -> GuidedState:
    """Return the state without this sweep's levels. Their runs join the pilot's."""
    table = state.tail.table
    pairs = with_runs(state.pilot.pairs, state.aim.pathways, table["marks"], table["real"])
    tail = Tail(beyond=state.tail.beyond, is_repeated=state.tail.is_repeated)
    step = "pilot again" if state.draws else state.step
    return replace(state, step=step, tail=tail, pilot=replace(state.pilot, pairs=pairs), draws=None)


def end(steps: Steps, state: GuidedState, texts: tuple[CodedWarning, ...] = ()) -> GuidedState:
    """End the run. A threshold without a point on the curve counts as 0, with an upper bound.

    The bound is that of the rarest level on the curve, with what the search cannot rule out.
    """
    hazard = steps.hazard
    curve = state.tail.curve
    for point in state.tail.beyond or ():
        is_further = not curve or hazard.sign * point.level > hazard.sign * curve[-1].level
        if is_further and (not curve or point.log_probability < curve[-1].log_probability):
            curve = (*curve, point)
    points = {point.level: point for point in curve}
    hazards = []
    for goal in hazard.goals:
        hidden = findings.rules_out_for(state, goal, h.BOUND_CONDITIONS)
        milder = [pool.interval(point)[1] + hidden for point in curve if hazard.sign * point.level < goal]
        bound = min([*milder, pilot.bound_of_posterior(state)])
        level = hazard.level(goal)
        hazards.append(points.get(level, Point(level, -math.inf, 0.0, upper_bound=bound)))
    if any(point.log_probability == -math.inf for point in hazards):
        texts += (warnings.TWIN_NEVER_REACHED,)
    return replace(
        state,
        step="done" if state.modes is None else "next mode",
        tail=replace(state.tail, curve=curve, hazards=tuple(hazards)),
        history=replace(state.history, warnings=state.history.warnings + texts),
        pilot=replace(state.pilot, starts=None, frame=None),
        posterior=replace(state.posterior, runs=()),
        draws=None,
    )
