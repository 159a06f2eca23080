"""Check the first batch of weighted draws against the model, and against the search on the twin."""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import pilot, posterior, tail
from postrisk_mpi.smc.guided.comparison import compared, results
from postrisk_mpi.smc.guided.draws.anchor import Anchor
from postrisk_mpi.smc.guided.draws.batches import run_model, sample
from postrisk_mpi.smc.guided.draws.ladder import edges, give_up, height_scale, is_at_limit
from postrisk_mpi.smc.guided.pathways import Plane
from postrisk_mpi.smc.guided.search import findings
from postrisk_mpi.smc.guided.state import Draws, GuidedState, PathwayFindings
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.kernels.base import times
from postrisk_mpi.smc.levels import normal_tail


def begin(steps: Steps, state: GuidedState) -> GuidedState:
    count = min(steps.plan(state).share(h.FIRST_ROUND_SHARE), h.FIRST_DRAWS // 2, steps.runs_left(state))
    return run_model(steps, state, np.ones(len(sample(steps, state).numbers)), count)


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    """Go on to the searches if the model is as the twin has foreseen. If not, build a better ladder."""
    found = compared(steps, state, results(steps, state))
    draws = state.weighted
    pairs = state.pilot.pairs.with_runs(
        steps.target(state).score(found.outputs), steps.hazard.score(found.quantity)
    )
    runs = (*state.posterior.runs, found.runs)
    expected = edges(steps, state)[-1]
    state = replace(
        state, pilot=replace(state.pilot, pairs=pairs), posterior=replace(state.posterior, runs=runs)
    )
    scale = height_scale(draws.anchors)
    goal = max(steps.hazard.goals)
    if pairs.scatter(scale) > h.WORST_LEARNED_SCATTER:
        return give_up(state)
    is_reached = pilot.has_reached(state, goal)
    is_placed = is_reached and abs(edges(steps, state)[-1] - expected) < h.NEAR_ANCHOR
    needs_correction = not draws.climbs and h.WORTHWHILE_MISMATCH < posterior.mismatch(found.runs) < math.inf
    if is_at_limit(steps, state) and not (is_reached or needs_correction):
        return _with_bound(steps, state)
    if is_placed and not needs_correction:
        return _to_search(steps, state)
    if draws.climbs + 1 == h.MOST_CLIMBS:
        return give_up(state)
    aim = posterior.corrected(steps, state.aim, runs) if needs_correction else state.aim
    return replace(
        state,
        step="anchor",
        aim=aim,
        draws=Draws(draws.mode, particles=draws.particles, climbs=draws.climbs + 1),
    )


def _with_bound(steps: Steps, state: GuidedState) -> GuidedState:
    """Measure a rare level that the model has reached, in place of the thresholds that it has not."""
    scale = height_scale(state.weighted.anchors)
    level = state.pilot.pairs.real_score(float(np.interp(h.RAREST_BOUND, scale.scores, scale.values)))
    if not math.isfinite(level):
        return give_up(state)
    goals = np.unique([*tail.reached_goals(steps, state), level])
    return _to_search(steps, replace(state, draws=replace(state.weighted, goals=goals)))


def _to_search(steps: Steps, state: GuidedState) -> GuidedState:
    if not len(findings.rare_goals(steps, state)):
        return replace(state, step="weighted draws")
    return replace(state, step="descents", findings=PathwayFindings(_planes(steps, state)))


def _anchor_of(state: GuidedState, goal: float) -> Anchor:
    twin_score = state.pilot.pairs.twin_score(goal)
    return min(state.weighted.anchors[1:], key=lambda one: abs((one.score or 0.0) - twin_score))


def _planes(steps: Steps, state: GuidedState) -> tuple[Plane, ...]:
    """Return the anchors' pathway as a plane for each threshold, so that the search passes over it."""
    normal = findings.normal(steps, state)
    planes = []
    for goal in findings.rare_goals(steps, state):
        anchor = _anchor_of(state, goal)
        gradient = times(anchor.slopes[-1:], anchor.frame.functionals)[0]
        functional = gradient / math.sqrt(np.sum(gradient * normal.covariance_times(gradient[None])[0]))
        distance = min(pilot.distance(state, goal), h.FARTHEST_EDGE)
        origin = float(np.sum(functional * normal.centre))
        planes.append(Plane("followed", functional, origin, float(goal), distance, distance))
    return tuple(planes)


def _covers(steps: Steps, state: GuidedState, plane: Plane) -> bool:
    """Return whether the draws reach a pathway's likeliest point, or that pathway is negligible."""
    bounded = 0.0 if state.weighted.goals is None else normal_tail(float(edges(steps, state)[-1]))
    least = max(findings.probability(state, plane.goal), bounded)
    if normal_tail(plane.distance) < h.NEGLIGIBLE_PATHWAY * least:
        return True
    normal = findings.normal(steps, state)
    across = plane.functional[None]
    step = across * plane.edge / np.sum(across * normal.covariance_times(across))
    point = normal.centre + normal.covariance_times(step)
    dual = normal.frame.gradients(normal.frame.mean[None]) + normal.prior_duals(step)
    within = times(point, _anchor_of(state, plane.goal).frame.functionals.T)
    return bool(np.sum(point * dual) - np.sum(within**2) < h.COVERED_DISTANCE**2)


def after_descents(steps: Steps, state: GuidedState) -> GuidedState:
    """Give up if the search on the twin has found a pathway of which the draws know nothing."""
    assert state.findings is not None
    planes = state.findings.planes
    own = len(findings.rare_goals(steps, state))
    if not all(_covers(steps, state, plane) for plane in planes[own:]):
        return give_up(state)
    return replace(state, findings=replace(state.findings, planes=planes[:own]))
