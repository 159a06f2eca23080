"""Stage two by weighted draws begins with a ladder of anchors, from the mode to the rarest threshold."""

from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import pilot
from postrisk_mpi.smc.guided.draws import anchoring
from postrisk_mpi.smc.guided.draws.anchor import Anchor
from postrisk_mpi.smc.guided.draws.gauss_newton import Wish
from postrisk_mpi.smc.guided.draws.solving import Proposal
from postrisk_mpi.smc.guided.guide import Guide
from postrisk_mpi.smc.guided.scales import NormalScores
from postrisk_mpi.smc.guided.state import Draws, GuidedState
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.levels import deviations
from postrisk_mpi.smc.particles import midpoints


def give_up(state: GuidedState) -> GuidedState:
    """Return the state from which the pilot starts. It will make its own searches."""
    return replace(state, step="pilot again", draws=None, findings=None)


def start(steps: Steps, state: GuidedState) -> GuidedState:
    """Keep what the draws, the searches and any later pilot need of the posterior's particles."""
    state, usable = pilot.with_quantity(steps, state)
    mine = state.chains.particles.flat()
    marks = steps.target(state).marks(mine.predictions)
    particles = steps.team.gather(np.column_stack([marks, steps.hazard.score(mine.quantity)]))[usable]
    # Copies without a quantity stand for the runs that have failed.
    failing = state.posterior.failing
    failed = particles[midpoints(len(particles), round(len(particles) * failing / (1.0 - failing)))]
    failed[:, -1] = np.nan
    parents = steps.resampled(state, usable.astype(float), steps.plan(state).pilot_chains)
    starts = steps.team.gather(steps.copies(mine, parents).particles.states[:, 0])
    mode = state.weighted.mode
    assert mode is not None
    return replace(
        state,
        draws=Draws(mode, particles=np.vstack([particles, failed])),
        pilot=replace(state.pilot, starts=starts, frame=mode.frame, steps=(h.FIRST_ANGLE,)),
    )


def _twin_goal(steps: Steps, state: GuidedState) -> float:
    return state.pilot.pairs.twin_score(max(steps.hazard.goals))


def wish(steps: Steps, state: GuidedState) -> Wish:
    """Return the score of the next anchor. The first lies at the mode."""
    highest = h.ANCHOR_SPACING * len(state.weighted.anchors)
    return Wish(_twin_goal(steps, state), max(highest - h.ANCHOR_SPACING + h.NEAR_ANCHOR, 0.0), highest)


def begin_anchor(steps: Steps, state: GuidedState) -> GuidedState:
    draws = state.weighted
    return anchoring.begin(steps, state, (draws.mode, *draws.anchors)[-1], wish(steps, state))


def anchored(steps: Steps, state: GuidedState, anchor: Anchor | None) -> GuidedState:
    """Go on to the next anchor, or to the first batch."""
    earlier = state.weighted.anchors
    if anchor is None or anchor.score is None:
        return give_up(state)
    if earlier and not (anchor.cost > earlier[-1].cost and anchor.score > (earlier[-1].score or 0.0)):
        return give_up(state)
    state = replace(state, draws=replace(state.weighted, anchors=(*earlier, anchor)))
    if not earlier:
        return state
    has_arrived = _twin_goal(steps, state) < anchor.score + h.NEAR_ANCHOR * anchor.score_spread
    return replace(state, step="weighted draws") if has_arrived or is_at_limit(steps, state) else state


def is_at_limit(steps: Steps, state: GuidedState) -> bool:
    height = h.ANCHOR_SPACING * (len(state.weighted.anchors) - 1)
    return height > min(deviations(steps.floor(state)), h.RAREST_BOUND)


def height_scale(anchors: tuple[Anchor, ...]) -> NormalScores:
    """Return the heights of the scores. An anchor's is its distance from the mode."""
    last = anchors[-1]
    scores = np.array([anchor.score for anchor in anchors], float)
    heights = np.sqrt([2.0 * (anchor.cost - anchors[0].cost) for anchor in anchors])
    return NormalScores(
        np.append(scores, scores[-1] + h.NEAR_ANCHOR * last.score_spread),
        np.append(heights, heights[-1] + h.NEAR_ANCHOR),
    )


def goals(steps: Steps, state: GuidedState) -> Floats:
    """Return the model's scores that are to be measured, rising."""
    chosen = state.weighted.goals
    return np.unique(steps.hazard.goals) if chosen is None else chosen


def edges(steps: Steps, state: GuidedState) -> Floats:
    """Return the heights at which the twin expects the `goals`. One out of reach is put at the top."""
    scale = height_scale(state.weighted.anchors)
    expected = Guide(state.pilot.pairs, scale, None).edges(goals(steps, state))
    top = scale.scores[-1]
    return np.where(expected < top + 2.0 * h.NEAR_ANCHOR, expected, min(top, h.RAREST_BOUND))


def proposal(steps: Steps, state: GuidedState) -> Proposal:
    draws = state.weighted
    streams = steps.streams(None, f"ladder {draws.climbs}")
    return Proposal(steps.target(state), draws.anchors, height_scale(draws.anchors), streams)
