"""Check the first batch of weighted draws against the model, and against the search on the twin."""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import pilot, posterior, tail
from postrisk_mpi.smc.guided.comparison import compared, results
from postrisk_mpi.smc.guided.draws.anchor import Anchor
from postrisk_mpi.smc.guided.draws.batches import run_model, sample
from postrisk_mpi.smc.guided.draws.gauss_newton import GaussNewton, Searches, Wish, starting_at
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
    if pairs.scatter(height_scale(draws.anchors)) > h.WORST_LEARNED_SCATTER:
        # The model may jump near the threshold. The pilot comes to that step by step, without these runs.
        return give_up(state)
    runs = (*state.posterior.runs, found.runs)
    expected = edges(steps, state)[-1]
    state = replace(
        state, pilot=replace(state.pilot, pairs=pairs), posterior=replace(state.posterior, runs=runs)
    )
    goal = max(steps.hazard.goals)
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
        origin = float(np.sum(functional * normal.centre))
        point = times(
            anchor.coordinates_at(state.pilot.pairs.twin_score(goal))[None], anchor.frame.directions
        )
        edge = float(np.sum(functional * point)) - origin
        distance = min(pilot.distance(state, goal), h.FARTHEST_EDGE)
        planes.append(Plane("followed", functional, origin, float(goal), distance, max(edge, h.TAIL_SCORE)))
    return tuple(planes)


def _is_covered(steps: Steps, state: GuidedState, plane: Plane, own: Plane, counts: Counts) -> bool:
    """Return whether a plane of the search stands for the anchors' pathway, or for a negligible one.

    The search does not keep to the curved sheet, so it finds that pathway in a somewhat different place. From
    there, the Gauss-Newton method must lead back to the anchor. That alone would be no proof, since it can
    slip off a steep pathway.
    """
    bounded = 0.0 if state.weighted.goals is None else normal_tail(float(edges(steps, state)[-1]))
    if normal_tail(plane.distance) < h.NEGLIGIBLE_PATHWAY * max(normal_tail(own.distance), bounded):
        return True
    normal = findings.normal(steps, state)
    across = plane.functional[None]
    image = normal.covariance_times(across)
    length = math.sqrt(np.sum(across * image))
    if np.sum(own.functional * image) < h.LIKE_PATHWAY * length:
        return False
    share = (1.0 + h.BEYOND_FACE) * plane.edge / length**2
    dual = normal.frame.gradients(normal.frame.mean[None]) + normal.prior_duals(share * across)
    chains = starting_at(normal.centre + share * image, dual, 0)
    wish = Wish(state.pilot.pairs.twin_score(plane.goal), -math.inf, math.inf)
    GaussNewton(steps.target(state), wish, counts).settle(chains)
    end = chains.particles.states[0]
    searches = Searches.of(chains.totals)
    within = times(end, _anchor_of(state, plane.goal).frame.functionals.T)
    outside = np.sum(end * searches.duals) - np.sum(within**2)
    return bool(searches.lengths[0] <= h.SETTLED_STEP and outside < h.COVERED_DISTANCE**2)


def after_descents(steps: Steps, state: GuidedState) -> GuidedState:
    """Give up if the search on the twin has found a pathway of which the draws know nothing."""
    assert state.findings is not None
    count = len(findings.rare_goals(steps, state))
    own = {plane.goal: plane for plane in state.findings.planes[:count]}
    others = state.findings.planes[count:]
    with steps.counting() as counted:
        are_covered = steps.team.once(
            lambda: all(_is_covered(steps, state, plane, own[plane.goal], counted.counts) for plane in others)
        )
    found = replace(state.findings, planes=tuple(own.values()))
    state = counted.added_to(state)
    return replace(state, step="wide runs", findings=found) if are_covered else give_up(state)
