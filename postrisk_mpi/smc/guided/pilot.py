"""The pilot of stage two: follow the twin into the tail, until the model reaches the hazard.

It learns the scale of the levels, their step sizes, and how the twin's score relates to the model's. None of
its states enters the estimate, so nothing that it adapts can bias that.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.comparison import compared
from postrisk_mpi.smc.guided.estimate import level_masses, posterior_weights
from postrisk_mpi.smc.guided.plan import TwinUnfit
from postrisk_mpi.smc.guided.scales import Level, NormalScores, Pairs, Progress, log_level
from postrisk_mpi.smc.guided.state import GuidedState, Ladder, Pilot
from postrisk_mpi.smc.guided.steps import Steps, equivalent_moves
from postrisk_mpi.smc.particles import Particles


class Sample(NamedTuple):
    """The states of all the pilot's levels as one weighted sample of the twin's posterior."""

    progress: Floats
    scores: Floats
    weights: Floats
    progress_scale: NormalScores
    score_scale: NormalScores


def log_levels(levels: tuple[Level, ...], progress: Floats) -> Floats:
    """(states, levels), with the posterior first."""
    return np.column_stack([log_level(level, progress) for level in (None, *levels)])


def sample(ladder: Ladder) -> Sample:
    parts = [trace.reshape(-1, 2) for trace in ladder.traces]
    (progress, scores), counts = np.vstack(parts).T, np.array([len(part) for part in parts])
    logs = log_levels(ladder.levels[: len(parts) - 1], progress)
    weights = posterior_weights(logs, counts, level_masses(logs, counts))
    highest = np.quantile(parts[-1], h.HIGHEST_KNOT, axis=0)
    first, second = (
        NormalScores.fit(progress, weights, highest[0]),
        NormalScores.fit(scores, weights, highest[1]),
    )
    if first is None or second is None:
        raise TwinUnfit("its quantity does not depend on the uncertain inputs")
    return Sample(progress, scores, weights / weights.sum(), first, second)


def weights_towards(steps: Steps, state: GuidedState, level: Level) -> Floats:
    """Of the present particles, for a move to another level."""
    progress = steps.team.gather(steps.target(state).progress(state.chains.particles.flat().predictions)[0])
    logs = log_level(level, progress) - log_level(state.aim.level, progress)
    return np.exp(logs - logs.max())


def begin(steps: Steps, state: GuidedState) -> GuidedState:
    """Begin the chains of the next level."""
    if state.aim.progress is None:
        return _at_posterior(steps, state)
    ladder = state.pilot.ladder
    scale = sample(ladder).progress_scale
    level = Level.around(scale, _height(ladder, scale) + h.PILOT_SPACING, h.PILOT_WIDTH)
    weights, pilot = weights_towards(steps, state, level), state.pilot
    pilot = replace(pilot, ladder=replace(ladder, levels=(*ladder.levels, level)))
    state = replace(state, aim=replace(state.aim, level=level), pilot=pilot)
    return steps.walk(
        state, "pilot", weights, steps.plan.pilot_chains, equivalent_moves(state, h.PILOT_MOVES)
    )


def _height(ladder: Ladder, scale: NormalScores) -> float:
    """The median normal score of the latest level."""
    return float(np.median(scale(ladder.traces[-1][..., 0].ravel())))


def _at_posterior(steps: Steps, state: GuidedState) -> GuidedState:
    """The posterior's particles have the model's quantity, which gives the first pairs."""
    hazard, real, plain = (
        steps.problem.hazard,
        state.chains.particles.flat(),
        Progress.plain(steps.twin.branches),
    )
    assert hazard is not None
    state = replace(state, aim=replace(state.aim, progress=plain))
    target = steps.target(state)
    mine = Particles(real.states, steps.twin_outputs(target, real.states), real.log_likelihood, real.quantity)
    outputs, quantity = steps.team.gather(mine.predictions), steps.team.gather(real.quantity)
    usable = np.isfinite(outputs).all(axis=1) & ~np.isnan(quantity)
    if 2 * usable.sum() < len(usable):
        raise TwinUnfit("it or the model gives no quantity for most of the posterior")
    both = np.unique(np.column_stack([target.score(outputs), hazard.score(quantity)])[usable], axis=0)
    pairs = Pairs(both[:, 0].copy(), both[:, 1].copy())
    if target.any_branch:
        goal = pairs.twin_score(max(hazard.goals))
        state = replace(
            state,
            aim=replace(state.aim, progress=Progress.towards(goal, target.branch_scores(outputs[usable]))),
        )
    state = replace(state, chains=replace(state.chains, particles=mine[:, None]), pilot=Pilot(pairs=pairs))
    return steps.walk(
        state, "pilot", 1.0 * usable, steps.plan.pilot_chains, equivalent_moves(state, h.PILOT_MOVES)
    )


def walked(steps: Steps, state: GuidedState) -> GuidedState:
    pilot = state.pilot
    ladder = replace(pilot.ladder, traces=(*pilot.ladder.traces, steps.team.gather(state.chains.totals)))
    state = replace(state, pilot=replace(pilot, ladder=ladder, steps=(*pilot.steps, state.moves.step)))
    if ladder.levels:
        return replace(state, step="pilot runs")
    worst = h.WORST_LEARNED_SCATTER if steps.problem.learner else h.WORST_SCATTER
    if pilot.pairs.scatter(sample(ladder).score_scale) > worst:
        raise TwinUnfit("it does not rank the posterior's states as the model's quantity does")
    starts = steps.team.gather(np.ascontiguousarray(state.chains.particles.states[:, -1]))
    return _go_on(steps, replace(state, pilot=replace(state.pilot, starts=starts)))


def run_model(steps: Steps, state: GuidedState) -> GuidedState:
    return steps.run_model_evenly(state, "pilot runs", steps.plan.share(h.PILOT_RUNS_SHARE))


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    hazard, found, pairs = steps.problem.hazard, compared(steps, state), state.pilot.pairs
    assert hazard is not None
    pairs = pairs.with_runs(steps.target(state).score(found.outputs), hazard.score(found.quantity))
    posterior = replace(state.posterior, runs=(*state.posterior.runs, found.runs))
    return _go_on(steps, replace(state, pilot=replace(state.pilot, pairs=pairs), posterior=posterior))


def _go_on(steps: Steps, state: GuidedState) -> GuidedState:
    """To a further level, or to the levels of the estimate."""
    from scipy.special import log_ndtr

    hazard, pairs, ladder = steps.problem.hazard, state.pilot.pairs, state.pilot.ladder
    assert hazard is not None
    goal, scores = max(hazard.goals), ladder.traces[-1][..., 1]
    arrived = pairs.real.max() >= goal and np.mean(scores >= pairs.twin_score(goal)) >= h.ARRIVED_SHARE
    too_rare = log_ndtr(-_height(ladder, sample(ladder).progress_scale)) < math.log(
        steps.context.settings.risk.floor
    )
    short = steps.runs_left(state) < steps.plan.share(h.PILOT_RUNS_SHARE) + steps.plan.share(
        h.TAIL_RUNS_SHARE
    )
    short |= steps.twin.is_model and 3 * steps.spent(state)[1] > 2 * steps.plan.gradients
    done = arrived or too_rare or short or len(ladder.levels) >= h.MOST_PILOT_LEVELS
    return replace(state, step="level" if done else "pilot")
