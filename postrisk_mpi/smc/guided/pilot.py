"""The pilot of stage two: follow the twin into the tail, until the model reaches the hazard.

It learns the scale of the levels, their step sizes, and how the twin's score relates to the model's. None of
its states enters the estimate, so nothing that it adapts can bias that.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.smc.estimates import bounds
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import waiting
from postrisk_mpi.smc.guided.comparison import compared
from postrisk_mpi.smc.guided.estimate import level_masses, posterior_weights
from postrisk_mpi.smc.guided.guide import PROGRESS, SCORE, Guide, with_runs
from postrisk_mpi.smc.guided.plan import TwinUnfit
from postrisk_mpi.smc.guided.scales import Level, NormalScores, Pairs, Progress, log_level
from postrisk_mpi.smc.guided.state import GuidedState, Ladder, Pilot
from postrisk_mpi.smc.guided.steps import Steps, equivalent_moves
from postrisk_mpi.smc.particles import Particles


class PilotSample(NamedTuple):
    """The states of all the pilot's levels as one weighted sample of the twin's posterior."""

    marks: Floats
    weights: Floats
    progress_scale: NormalScores
    score_scale: NormalScores
    is_flat: bool  # the progress is the same in most states, so it leads nowhere


def log_levels(levels: tuple[Level, ...], progress: Floats) -> Floats:
    """(states, levels), with the posterior first."""
    return np.column_stack([log_level(level, progress) for level in (None, *levels)])


def sample(ladder: Ladder) -> PilotSample:
    parts = [trace.reshape(-1, trace.shape[-1]) for trace in ladder.traces]
    marks = np.vstack(parts)
    progress = marks[:, PROGRESS]
    counts = np.array([len(part) for part in parts])
    if ladder.log_weights is None:
        logs = log_levels(ladder.levels[: len(parts) - 1], progress)
        weights = posterior_weights(logs, counts, level_masses(logs, counts))
    else:
        weights = np.exp(ladder.log_weights - ladder.log_weights.max())
    highest = np.quantile(parts[-1], h.HIGHEST_KNOT, axis=0)
    first = NormalScores.fit(progress, weights, highest[PROGRESS])
    second = NormalScores.fit(marks[:, SCORE], weights, highest[SCORE])
    progress_scale = first or NormalScores.of_constant(highest[PROGRESS])
    score_scale = second or NormalScores.of_constant(highest[SCORE])
    return PilotSample(marks, weights / weights.sum(), progress_scale, score_scale, first is None)


def guide(state: GuidedState) -> Guide:
    return Guide(state.pilot.pairs, sample(state.pilot.ladder).score_scale, state.aim.pathways)


def has_reached(state: GuidedState, goal: float) -> bool:
    """Return whether a run of the model has reached this score, in the pilot or in the search."""
    planes = state.aim.pathways.planes if state.aim.pathways else ()
    return bool(state.pilot.pairs.real.max() >= goal) or any(
        plane.kind == "hidden" and plane.goal >= goal for plane in planes
    )


def distance(state: GuidedState, goal: float) -> float:
    """Return a threshold's normal score along the pilot's way; infinity if that has not reached it."""
    return float(guide(state).edges(np.array([goal]))[0]) if has_reached(state, goal) else math.inf


def bound_of_posterior(state: GuidedState) -> float:
    """Return a bound on any hazard that the model's runs in the posterior have all missed."""
    return bounds.bound_after(state.posterior.effective_runs)


def weights_towards(steps: Steps, state: GuidedState, level: Level) -> Floats:
    """Of the present particles, for a move to another level."""
    progress = steps.team.gather(steps.target(state).progress(state.chains.particles.flat().predictions))
    logs = log_level(level, progress) - log_level(state.aim.level, progress)
    return np.exp(logs - logs.max())


def begin(steps: Steps, state: GuidedState) -> GuidedState:
    """Begin the chains of the next level."""
    if state.aim.progress is None:
        state, usable = with_quantity(steps, state)
        moves = equivalent_moves(state, h.PILOT_MOVES)
        return steps.walk(state, "pilot", usable.astype(float), steps.plan(state).pilot_chains, moves)
    ladder = state.pilot.ladder
    scale = sample(ladder).progress_scale
    level = Level.around(scale, _height(ladder, scale) + h.PILOT_SPACING, h.PILOT_WIDTH)
    weights = weights_towards(steps, state, level)
    pilot = state.pilot
    pilot = replace(pilot, ladder=replace(ladder, levels=(*ladder.levels, level)))
    state = replace(state, aim=replace(state.aim, level=level), pilot=pilot)
    return steps.walk(
        state, "pilot", weights, steps.plan(state).pilot_chains, equivalent_moves(state, h.PILOT_MOVES)
    )


def begin_again(steps: Steps, state: GuidedState) -> GuidedState:
    """Begin anew at the posterior, since the search has changed what the levels raise."""
    pilot = state.pilot
    moves = replace(state.moves, step=pilot.steps[0])
    state = steps.at_starts(replace(state, pilot=replace(pilot, ladder=Ladder(), steps=()), moves=moves))
    chains = int(steps.team.add(len(state.chains)))
    return steps.walk(state, "pilot", np.ones(chains), chains, equivalent_moves(state, h.PILOT_MOVES))


def _height(ladder: Ladder, scale: NormalScores) -> float:
    """The median normal score of the latest level."""
    return float(np.median(scale(ladder.traces[-1][..., PROGRESS].ravel())))


def with_quantity(steps: Steps, state: GuidedState) -> tuple[GuidedState, Bools]:
    """Give the posterior's particles the twin's outputs, and return on which of them both have worked.

    They have the model's quantity already, which gives the first pairs.
    """
    hazard = steps.problem.hazard
    real = state.chains.particles.flat()
    assert hazard is not None
    state = replace(state, aim=replace(state.aim, progress=Progress.plain(steps.twin.branches)))
    target = steps.target(state)
    mine = Particles(real.states, steps.twin_outputs(target, real), real.log_likelihood, real.quantity)
    outputs = steps.team.gather(mine.predictions)
    quantity = steps.team.gather(real.quantity)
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
    chains = replace(state.chains, particles=mine[:, None])
    return replace(state, chains=chains, pilot=Pilot(pairs=pairs)), usable


def walked(steps: Steps, state: GuidedState) -> GuidedState:
    pilot = state.pilot
    ladder = replace(pilot.ladder, traces=(*pilot.ladder.traces, steps.team.gather(state.chains.totals)))
    state = replace(state, pilot=replace(pilot, ladder=ladder, steps=(*pilot.steps, state.moves.step)))
    if ladder.levels:
        return replace(state, step="pilot runs")
    worst = h.WORST_LEARNED_SCATTER if steps.problem.learner else h.WORST_SCATTER
    if state.findings is None and pilot.pairs.scatter(sample(ladder).score_scale) > worst:
        raise TwinUnfit("it does not rank the posterior's states as the model's quantity does")
    if sample(ladder).is_flat and len(np.unique(pilot.pairs.real)) > 2 * len(np.unique(pilot.pairs.twin)):
        raise TwinUnfit("its quantity does not depend on the uncertain inputs")
    starts = steps.team.gather(np.ascontiguousarray(state.chains.particles.states[:, -1]))
    return _go_on(steps, replace(state, pilot=replace(state.pilot, starts=starts, frame=state.moves.frame)))


def run_model(steps: Steps, state: GuidedState) -> GuidedState:
    """The runs are needed at once only if their results could end the pilot."""
    state = steps.run_model_evenly(state, "pilot runs", steps.plan(state).share(h.PILOT_RUNS_SHARE))
    lowest = state.pilot.pairs.lowest_twin_score(_goal(steps))
    is_far = state.aim.pathways is None and _share_beyond(state, lowest) < h.ARRIVED_SHARE
    if is_far and waiting.has_room(steps, state):
        later = waiting.put_off(steps, state, "pilot")
        if not (_must_end(steps, later) or is_stuck(later)):
            return later
    return waiting.with_waiting_runs(steps, state)


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    """If the model has reached the hazard earlier than the twin, the levels above that one are dropped."""
    state, levels = waiting.results_by_level(steps, state)
    hazard = steps.problem.hazard
    whole = state.pilot
    assert hazard is not None
    for top, results in enumerate(levels, len(whole.ladder.levels) - len(levels) + 1):
        found = compared(steps, state, results)
        marks = steps.target(state).marks(found.outputs)
        pairs = with_runs(state.pilot.pairs, state.aim.pathways, marks, hazard.score(found.quantity))
        ladder = Ladder(whole.ladder.levels[:top], whole.ladder.traces[: top + 1])
        state = replace(
            state,
            pilot=replace(whole, ladder=ladder, steps=whole.steps[: top + 1], pairs=pairs),
            posterior=replace(state.posterior, runs=(*state.posterior.runs, found.runs)),
        )
        if _has_arrived(steps, state):
            break
    return _go_on(steps, state)


def _goal(steps: Steps) -> float:
    assert steps.problem.hazard is not None
    return max(steps.problem.hazard.goals)


def _share_beyond(state: GuidedState, score: float) -> float:
    """Of the latest level's states, by the twin's score."""
    return float(np.mean(state.pilot.ladder.traces[-1][..., SCORE] >= score))


def _has_arrived(steps: Steps, state: GuidedState) -> bool:
    goal = _goal(steps)
    ladder = state.pilot.ladder
    if not has_reached(state, goal):
        return False
    if _share_beyond(state, state.pilot.pairs.twin_score(goal)) >= h.ARRIVED_SHARE:
        return True
    if (pathways := state.aim.pathways) is None:
        return False
    # Some of the chains may follow pathways that lead only to a milder threshold.
    marks = ladder.traces[-1].reshape(-1, ladder.traces[-1].shape[-1])
    hazardous = float(guide(state).chances(np.array([goal]), marks).mean())
    return (
        hazardous * len(pathways.planes) >= h.ARRIVED_SHARE
        and float(np.median(marks[:, PROGRESS])) > pathways.top
    )


def _must_end(steps: Steps, state: GuidedState) -> bool:
    """Return whether the pilot is on a flat, or has reached a limit of probability, budget or levels."""
    from scipy.special import log_ndtr

    plan = steps.plan(state)
    ladder = state.pilot.ladder
    known = sample(ladder)
    too_rare = log_ndtr(-_height(ladder, known.progress_scale)) < math.log(steps.floor(state))
    short = steps.runs_left(state) < plan.share(h.PILOT_RUNS_SHARE) + plan.share(h.TAIL_RUNS_SHARE)
    share = h.PILOT_GRADIENT_SHARES[state.findings is not None]
    short |= steps.twin.is_model and steps.spent(state)[1] > share * plan.gradients
    return bool(known.is_flat or too_rare or short or len(ladder.levels) >= h.MOST_PILOT_LEVELS)


def is_over(steps: Steps, state: GuidedState) -> bool:
    return _has_arrived(steps, state) or _must_end(steps, state)


def is_stuck(state: GuidedState) -> bool:
    """Return whether the steps have collapsed, as they do where the twin's quantity jumps or levels off."""
    return state.pilot.steps[-1] < h.STUCK_STEP * max(state.pilot.steps)


def _go_on(steps: Steps, state: GuidedState) -> GuidedState:
    """Go on to a further level, to the search, or to the levels of the estimate."""
    can_search = state.findings is None and state.pilot.frame is not None
    if not (is_over(steps, state) or (can_search and is_stuck(state))):
        return replace(state, step="pilot")
    is_rare = distance(state, _goal(steps)) > h.TAIL_SCORE
    return replace(state, step="descents" if can_search and is_rare else "level")
