"""What the two searches for pathways share: how far their draws reach, and what follows from their finds."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import heuristics as plain
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import pilot
from postrisk_mpi.smc.guided.pathways import Pathways, Plane
from postrisk_mpi.smc.guided.search.normal import Normal
from postrisk_mpi.smc.guided.state import GuidedState, WideDraws
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.levels import deviations, normal_tail
from postrisk_mpi.smc.records import CodedWarning


def normal(steps: Steps, state: GuidedState) -> Normal:
    """Return the normal approximation of the posterior."""
    assert state.pilot.frame is not None
    return Normal(steps.problem.prior, state.pilot.frame)


def rare_goals(steps: Steps, state: GuidedState) -> Floats:
    """Return the thresholds' scores, rising, without those that the posterior's own states often reach."""
    goals = np.unique(steps.hazard.goals)
    return goals[[pilot.distance(state, goal) > h.TAIL_SCORE for goal in goals]]


def probability(state: GuidedState, goal: float) -> float:
    """Return a guess from the pilot or from the planes so far, whichever is larger."""
    planes = state.findings.planes if state.findings else ()
    by_planes = sum(normal_tail(plane.distance) for plane in planes if plane.goal >= goal)
    return max(normal_tail(pilot.distance(state, goal)), by_planes)


def widening(steps: Steps, state: GuidedState, goal: float, reach: float) -> float:
    """Return the factor on the spread that brings a pathway which hardly matters to `reach` deviations."""
    negligible = h.NEGLIGIBLE_PATHWAY * max(probability(state, goal), steps.floor(state))
    return min(max(deviations(negligible) / reach, 1.0), plain.WIDEST_SCALE)


def in_posterior_deviations(state: GuidedState, plane: Plane) -> Plane:
    """Rescale the plane if the posterior's states spread more across it than the normal approximation does.

    That is so where the data fix other directions at each state; see `frame`.
    """
    assert state.pilot.starts is not None
    places = plane.places(state.pilot.starts)
    spread = max(float(places.std()) * (1.0 - math.sqrt(2.0 / len(places))), 1.0)  # less two standard errors
    scaled = ("functional", "origin", "distance", "edge", "width")
    return replace(plane, **{name: getattr(plane, name) / spread for name in scaled})


def reached_by_planes(planes: Sequence[Plane], states: Floats, share: float = h.NEAR_PLANE) -> Floats:
    """Return for each state the rarest goal of the planes that it is this share of the way to, or -inf."""
    reached = np.full(len(states), -math.inf)
    for plane in planes:
        is_near = plane.places(states) > share * min(plane.distance, plane.edge)
        reached[is_near] = np.maximum(reached[is_near], plane.goal)
    return reached


def as_pathway(draws: WideDraws, hits: float, conditions: int = 1) -> float:
    """Return the probability of a pathway that would hold so many of the draws.

    With one condition it is a half-space. With more it is a corner, which wide draws meet far less often.
    """
    share = (hits / max(draws.count, 1.0)) ** (1.0 / conditions)
    return 1.0 if share >= 0.5 else normal_tail(draws.scale * deviations(share)) ** conditions


def rules_out(draws: WideDraws, conditions: int = 1) -> float:
    """Return the probability above which a pathway would, with 95 % confidence, have left more hits."""
    from scipy.special import gammaincinv

    return as_pathway(draws, float(gammaincinv(draws.unexplained + 1, plain.CONFIDENCE)), conditions)


def rules_out_for(state: GuidedState, goal: float, conditions: int = 1) -> float:
    """Return the same for a threshold, from its wide draws or else from the posterior's runs."""
    surveys = state.findings.surveys if state.findings else ()
    of_draws = [rules_out(draws, conditions) for draws in surveys if draws.goal == goal]
    return min([*of_draws, pilot.bound_of_posterior(state)])


def leaves_doubt(state: GuidedState, draws: WideDraws) -> bool:
    """Return whether the draws fail to rule out a pathway that would change their threshold's probability."""
    return rules_out(draws) > h.WORTH_FOLLOWING * probability(state, draws.goal)


def has_unmeasured_way(state: GuidedState) -> bool:
    """Return whether hits that no plane explains point to a pathway that would change a probability."""
    assert state.findings is not None
    return any(
        draws.unexplained >= plain.TELLING_HITS
        and as_pathway(draws, draws.unexplained) > h.WORTH_FOLLOWING * probability(state, draws.goal)
        for draws in state.findings.surveys
    )


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    """Go on to the levels; or first to a new pilot, if a pathway matters or the first was cut short."""
    assert state.findings is not None
    raised: tuple[CodedWarning, ...] = ()
    if has_unmeasured_way(state):
        raised = (warnings.UNMEASURED_WAY_WITH_TWIN,)
    elif any(draws.unexplained and leaves_doubt(state, draws) for draws in state.findings.surveys):
        raised = (warnings.UNEXPLAINED_HIT,)
    pathways = _pathways(steps, state)
    state = replace(
        state,
        findings=replace(state.findings, planes=(), hits=None, probe=None),
        history=replace(state.history, warnings=state.history.warnings + raised),
    )
    if pathways is None and state.draws:
        return replace(state, step="weighted draws")
    if pathways is None and pilot.is_over(steps, state):
        return replace(state, step="level")
    aim = replace(state.aim, pathways=pathways, level=None)
    return replace(state, step="pilot again", aim=aim, draws=None)


def _pathways(steps: Steps, state: GuidedState) -> Pathways | None:
    """Return None if the twin's own quantity leads to every pathway that matters."""
    assert state.findings is not None

    def share(distance: float, goal: float) -> float:
        return min(normal_tail(distance) / max(probability(state, goal), steps.floor(state)), 1.0)

    least = h.NEGLIGIBLE_PATHWAY**2
    kept = [plane for plane in state.findings.planes if share(plane.distance, plane.goal) > least]
    planes = [plane for plane in kept if plane.kind != "followed"]
    if not any(share(plane.distance, plane.goal) > h.NEGLIGIBLE_PATHWAY for plane in planes):
        return None
    top = max(deviations(max(probability(state, max(steps.hazard.goals)), steps.floor(state))), h.TAIL_SCORE)

    def gain(of_probability: float) -> float:
        return top / deviations(normal_tail(top) * math.sqrt(of_probability))

    gains = [gain(share(plane.distance, plane.goal)) for plane in planes]
    followed = [plane for plane in kept if plane.kind == "followed"]
    own_share = max((share(plane.distance, plane.goal) for plane in followed), default=0.0)
    for goal in steps.hazard.goals:
        # The pilot may have come upon a new pathway at its end. If no plane accounts for it, its way counts.
        of_twin = [plane for plane in kept if plane.kind != "hidden" and plane.goal >= goal]
        by_planes = sum(normal_tail(plane.distance) for plane in of_twin)
        distance = pilot.distance(state, goal)
        if distance > h.TAIL_SCORE and by_planes < h.WORTH_FOLLOWING * normal_tail(distance):
            own_share = max(own_share, share(distance, goal))
    if own_share < least:
        return Pathways(tuple(planes), np.array(gains), top, None, 0.0)
    gains += [gain(own_share)] * len(followed)
    own_scale = pilot.sample(state.pilot.ladder).progress_scale
    return Pathways((*planes, *followed), np.array(gains), top, own_scale, gain(own_share))
