"""Stage two of a guided run: sample the fixed levels one after another, then run the model on each."""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.smc.estimates import bounds, warnings, ways
from postrisk_mpi.smc.guided import design, diagnosis, pilot, posterior, waiting
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.comparison import Compared, compared
from postrisk_mpi.smc.guided.estimate import Estimates, States, estimate
from postrisk_mpi.smc.guided.scales import log_level
from postrisk_mpi.smc.guided.state import Design, GuidedState, Tail
from postrisk_mpi.smc.guided.steps import Steps, equivalent_moves, leaps
from postrisk_mpi.smc.particles import Chains, Particles, gathered_sample
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.smc.records import CodedWarning, Point


def _hazard(steps: Steps) -> Hazard:
    assert steps.problem.hazard is not None
    return steps.problem.hazard


def reached_goals(steps: Steps, state: GuidedState) -> Floats:
    return np.unique([goal for goal in _hazard(steps).goals if goal <= state.pilot.pairs.real.max()])


def end_if_unreached(steps: Steps, state: GuidedState) -> GuidedState:
    """End the run if the pilot is over, and the model has reached no threshold in it."""
    if state.step == "level" and not len(reached_goals(steps, state)):
        return end(steps, state)
    return state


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
    gradients = plan.gradients - steps.probes(state)
    per_move = leaps(plan.steps[at])
    chains = steps.plan.chains(gradients / per_move / h.LEVEL_MOVES)
    return steps.walk(state, "level", weights, chains, max((gradients // chains - 1) // per_move, 2))


def settle(steps: Steps, state: GuidedState) -> GuidedState:
    """Design the levels, and begin a short walk at the posterior that is not counted."""
    runs = state.posterior.runs
    aim = replace(state.aim, level=None)
    starts = state.pilot.starts
    assert starts is not None
    if len(runs) > 1 and np.concatenate([one.log_ratios for one in runs]).var() > h.HARMLESS_MISMATCH:
        aim = posterior.corrected(steps, aim, runs)
    mismatch = float(np.mean([one.unevenness for one in runs]))
    plan = design.design(steps, state, reached_goals(steps, state), mismatch)
    share = steps.team.share(len(starts))
    particles = Particles.blank((share.stop - share.start, 1), starts.shape[1], steps.target(state).width)
    particles.states[:, 0] = starts[share]
    state = replace(
        state,
        aim=aim,
        chains=Chains.fresh(particles, share.start),
        moves=replace(state.moves, step=plan.steps[0]),
        posterior=replace(state.posterior, runs=()),
        pilot=replace(state.pilot, starts=None),
        tail=Tail(plan),
    )
    return steps.walk(
        state, "settle", np.ones(len(starts)), len(starts), equivalent_moves(state, h.TEMPERING_MOVES)
    )


def walked(steps: Steps, state: GuidedState) -> GuidedState:
    traces = (*state.tail.traces, steps.team.gather(state.chains.totals))
    return replace(state, step="level runs", tail=replace(state.tail, traces=traces))


def run_model(steps: Steps, state: GuidedState) -> GuidedState:
    plan = state.tail.design
    target = steps.target(state)
    outputs = state.chains.particles.flat().predictions
    assert plan is not None
    progress, scores = map(steps.team.gather, (target.progress(outputs)[0], target.score(outputs)))
    sizes = design.sizes(plan, state.pilot.pairs, progress, scores)
    at = len(state.tail.traces) - 1
    state = steps.run_model(state, "level runs", sizes, plan.runs[at])
    if at < len(plan.levels) and waiting.has_room(steps, state):
        return waiting.put_off(steps, state, "level")
    return waiting.with_waiting_runs(steps, state)


def _groups(chains: Ints, total: int) -> Ints:
    """Resampling keeps the order of the chains, so neighbours share their ancestors at all levels."""
    return chains * min(h.CHAIN_GROUPS, total) // total


def _table(steps: Steps, state: GuidedState, level: int, particles: int, found: Compared) -> Floats:
    """Of one level's real runs; see `state.COLUMNS`."""
    target = steps.target(state)
    chains, moves = state.tail.traces[level].shape[:2]
    kept = particles // chains
    return np.column_stack(
        [
            _groups(found.numbers // kept, chains),
            found.chances * kept / moves,
            target.progress(found.outputs)[0],
            target.score(found.outputs),
            found.log_ratios,
            _hazard(steps).score(found.quantity),
        ]
    )


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    state, levels = waiting.results_by_level(steps, state)
    tail = state.tail
    tables = list(state.tail.runs)
    assert tail.design is not None
    for results in levels:
        found = compared(steps, state, results)
        tables.append(_table(steps, state, len(tables), len(results.chosen), found))
    state = replace(state, step="level", tail=replace(tail, runs=tuple(tables)))
    return state if len(tail.traces) <= len(tail.design.levels) else _finish(steps, state, found)


def _curve_scores(state: GuidedState, plan: Design) -> list[float]:
    """Scores of the model that are about evenly spaced in probability, up to the rarest goal."""
    scale = plan.score_scale
    twins = np.interp(
        np.arange(scale.scores[0], scale.scores[-1], h.CURVE_SPACING), scale.scores, scale.values
    )
    reals = (state.pilot.pairs.real_score(twin) for twin in twins)
    return [score for score in reals if -math.inf < score < plan.goals[-1]]


def _estimates(state: GuidedState, plan: Design, goals: Floats) -> tuple[Estimates, float]:
    """Also the probability that the model fails."""
    traces = state.tail.traces
    tables = state.tail.runs
    pairs = state.pilot.pairs

    def states(counts: list[int], groups: Ints, progress: Floats, scores: Floats) -> States:
        level = np.repeat(np.arange(len(counts)), counts)
        guesses = design.guesses(pairs, plan.score_scale, goals, scores)
        return States(level, groups, pilot.log_levels(plan.levels, progress), guesses)

    groups = [np.repeat(_groups(np.arange(len(trace)), len(trace)), trace.shape[1]) for trace in traces]
    values = np.vstack([trace.reshape(-1, 2) for trace in traces])
    every = states([len(one) for one in groups], np.concatenate(groups), values[:, 0], values[:, 1])
    table = state.tail.table
    ran = states([len(one) for one in tables], table["group"].astype(int), table["progress"], table["score"])
    ratios = np.exp(table["log_ratio"] - max(table["log_ratio"].max(), -1e300))
    found = estimate(every, ran, table["chance"], ratios, (table["real"][:, None] >= goals).astype(float))
    return found, float(np.average(np.isnan(table["real"]), weights=found.weights))


def _finish(steps: Steps, state: GuidedState, last: Compared) -> GuidedState:
    hazard = _hazard(steps)
    plan = state.tail.design
    assert plan is not None
    goals = np.unique([*_curve_scores(state, plan), *plan.goals])
    found, failing = steps.team.once(lambda: _estimates(state, plan, goals))
    curve = tuple(
        Point(hazard.level(float(goal)), math.log(probability), float(variance), float(dof))
        for goal, probability, variance, dof in zip(
            goals, found.probabilities, found.variances, found.dofs, strict=True
        )
        if probability > 0.0
    )
    effective = float(found.effective_runs[np.isin(goals, plan.goals)].min())
    scatter = state.pilot.pairs.scatter(plan.score_scale)
    diagnostics = state.diagnostics | {"twin_scatter": scatter, "effective_runs": effective}
    texts = (warnings.FEW_HAZARD_RUNS,) * (effective < h.ROUGH_RUNS)
    texts += diagnosis.chain_warnings(steps, state, plan) + diagnosis.model_warnings(state, plan, last)
    tail = replace(state.tail, curve=curve, failing=failing or None)
    state = end(steps, replace(state, tail=tail, diagnostics=diagnostics), texts)

    # The realisations come from the last level, which lies on the rarest threshold.
    hits = np.flatnonzero((hazard.score(last.quantity) >= plan.goals[-1]) & np.isfinite(last.log_ratios))
    if not len(hits):
        return state
    progress = steps.target(state).progress(last.outputs)[0]
    weights = np.zeros(len(last.numbers))
    logs = (last.log_ratios - log_level(state.aim.level, progress) - np.log(last.chances))[hits]
    weights[hits] = np.exp(logs - logs.max())
    state = steps.real_particles(state, weights, len(hits))
    numbers, sample = gathered_sample(steps.team, state.chains.particles.flat())
    found_ways = steps.team.once(lambda: ways.describe(sample, numbers))
    return replace(
        state, tail=replace(state.tail, hazard_level=hazard.level(float(plan.goals[-1])), ways=found_ways)
    )


def upper_bound(state: GuidedState) -> float:
    """For a hazard of any shape, from the real runs of the posterior."""
    return bounds.bound_after(state.posterior.effective_runs)


def end(steps: Steps, state: GuidedState, texts: tuple[CodedWarning, ...] = ()) -> GuidedState:
    """End the run. A threshold without a point on the curve counts as 0, with an upper bound."""
    hazard = _hazard(steps)
    points = {point.level: point for point in state.tail.curve}
    levels = [hazard.level(goal) for goal in hazard.goals]
    missed = [Point(level, -math.inf, 0.0, upper_bound=upper_bound(state)) for level in levels]
    hazards = tuple(points.get(one.level, one) for one in missed)
    texts += (warnings.TWIN_NEVER_REACHED,) * any(level not in points for level in levels)
    history = replace(state.history, warnings=state.history.warnings + texts)
    return replace(state, step="done", tail=replace(state.tail, hazards=hazards), history=history)
