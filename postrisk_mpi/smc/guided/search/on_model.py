"""The search with the model, for pathways that its twin does not show.

The model runs on draws that are wider than the posterior. A *hit* is one on which it reaches a threshold
while the twin is far from it. Without any, the draw on which it comes nearest while the twin is far behind
takes that place. Rounds of further runs then learn the hit's pathway; see `probing`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc.execution.tasks import SearchRuns
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import pilot
from postrisk_mpi.smc.guided.pathways import Plane
from postrisk_mpi.smc.guided.search import findings, probing
from postrisk_mpi.smc.guided.state import GuidedState, Hits, PathwayFindings, Probe, WideDraws
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.tasks import count_twin_runs
from postrisk_mpi.smc.levels import deviations, normal_tail
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.state import Work


class Round(NamedTuple):
    """One round's runs, on every rank."""

    real: Floats  # the model's scores; NaN where it failed
    twin: Floats
    by_planes: Floats  # see `findings.reached_by_planes`


def _findings(state: GuidedState) -> PathwayFindings:
    assert state.findings is not None
    return state.findings


def _spare_runs(steps: Steps, state: GuidedState) -> int:
    return max(steps.runs_left(state) - steps.plan(state).share(h.KEPT_FROM_SEARCH), 0)


def _scale(steps: Steps, state: GuidedState) -> float:
    """Return the widening at which no hit at all rules out every pathway that matters."""
    runs = int(steps.team.add(len(state.chains)))
    reach = deviations(h.HITS_THAT_SHOW / max(runs, 4 * h.HITS_THAT_SHOW))
    return findings.widening(steps, state, max(steps.hazard.goals), reach)


def _states(steps: Steps, state: GuidedState) -> Callable[[Ints], Floats]:
    """Return the states of this round by their slots. No rank holds them all."""
    normal = findings.normal(steps, state)
    streams = steps.streams(state, "wide runs")
    if (probe := _findings(state).probe) is not None:
        return lambda slots: probing.draw(probe, normal, streams.of_slots(slots))
    scale = _scale(steps, state)
    return lambda slots: normal.centre + scale * normal.deviations(streams.of_slots(slots))


def begin(steps: Steps, state: GuidedState) -> GuidedState:
    wide_runs = min(steps.plan(state).share(h.WIDE_RUNS_SHARE), h.MOST_WIDE_RUNS, _spare_runs(steps, state))
    chains = steps.chains_without_states(state, h.PROBE_RUNS if _findings(state).probe else wide_runs)
    return replace(state, chains=chains, chosen=None, work=Work())


def task(steps: Steps, state: GuidedState) -> SearchRuns:
    return SearchRuns(_states(steps, state), steps.on_model.model(Target(1.0, -math.inf)))


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    team = steps.team
    draw = _states(steps, state)
    slots = state.chains.slots
    target = steps.target(state)
    states = draw(slots) if len(slots) else np.empty((0, steps.problem.prior.size))
    with steps.counting() as counted, np.errstate(all="ignore"):
        count_twin_runs(counted.counts, target, len(states))
        twin_scores = target.score(target.outputs(states)) if len(slots) else np.empty(0)
    state = counted.added_to(state)

    planes = [plane for plane in _findings(state).planes if plane.kind != "followed"]
    real_scores = steps.hazard.score(state.chains.particles.quantity[:, 0])
    runs = Round(*map(team.gather, (real_scores, twin_scores, findings.reached_by_planes(planes, states))))
    if (probe := _findings(state).probe) is None:
        scale = _scale(steps, state)
        found = team.once(lambda: _after_wide_runs(steps, state, runs, draw, scale))
    else:
        features = team.gather(probing.features(probe, states))
        places = team.gather(probe.plane.places(states) if probe.plane else np.zeros(len(states)))
        found = team.once(lambda: _after_probing(steps, state, probe, runs, features, places))
    return _go_on(steps, replace(state, findings=found))


def _unforeseen(state: GuidedState, runs: Round, levels: Floats | float) -> Bools:
    """Return which runs have reached their level, although neither the twin nor a plane is near it."""
    guide = pilot.guide(state)
    edges = guide.edges(np.nan_to_num(np.atleast_1d(levels)))
    scatters = np.array([guide.pairs.scatter(guide.scale, edge) for edge in edges])
    margins = np.maximum(h.UNFORESEEN_RISE, h.UNFORESEEN_SCATTERS * scatters)
    foreseen = (runs.by_planes >= levels) | (guide.scale(runs.twin) > edges - margins)
    return (runs.real >= levels) & ~foreseen


def _after_wide_runs(
    steps: Steps, state: GuidedState, runs: Round, draw: Callable[[Ints], Floats], scale: float
) -> PathwayFindings:
    goals = findings.rare_goals(steps, state)
    hits = np.column_stack([_unforeseen(state, runs, goal) for goal in goals])
    working = float(np.count_nonzero(~np.isnan(runs.real)))
    surveys = tuple(
        WideDraws(float(goal), working, scale, int(count))
        for goal, count in zip(goals, hits.sum(axis=0), strict=True)
    )
    # Those of the rarest thresholds first. The others are taken to be like the ones that are kept.
    levels = np.where(hits, goals, -math.inf).max(axis=1)
    slots = np.argsort(-levels, kind="stable")[: min(np.count_nonzero(hits.any(axis=1)), h.MOST_KEPT_HITS)]
    aims = levels.copy()
    if not hits[:, -1].any() and (nearest := _nearest_miss(state, runs, goals[-1])) is not None:
        slots = np.append(nearest, slots[slots != nearest])
        levels[nearest] = runs.real[nearest]
        aims[nearest] = goals[-1]
    kept = Hits(draw(slots), levels[slots], aims[slots], np.zeros(len(slots))) if len(slots) else None
    return replace(_findings(state), surveys=surveys, hits=kept)


def _nearest_miss(state: GuidedState, runs: Round, goal: float) -> int | None:
    """Return the run that has come nearest to the goal unforeseen, if it has come at least halfway."""
    short = np.isfinite(runs.real) & (runs.real < goal)
    scores = np.where(short & _unforeseen(state, runs, runs.real), runs.real, -math.inf)
    if not np.isfinite(scores).any():
        return None
    reached = pilot.guide(state).edges(scores.max(keepdims=True))[0]
    halfway = 0.5 * min(deviations(findings.probability(state, goal)), h.RAREST_BOUND)
    return int(scores.argmax()) if reached > halfway else None


def _after_probing(
    steps: Steps, state: GuidedState, probe: Probe, runs: Round, features: Floats, places: Floats
) -> PathwayFindings:
    """Return the findings with a better probe; or without one, if this hit needs no further round."""
    found = _findings(state)
    telling = (runs.real < probe.level) | _unforeseen(state, runs, probe.level)
    if result := probing.tested(probe, places[telling], runs.real[telling]):
        plane, miss = result
        negligible = normal_tail(plane.distance) < h.NEGLIGIBLE_PATHWAY * findings.probability(
            state, probe.goal
        )
        if probe.level < probe.goal and (negligible or plane.distance > h.RAREST_BOUND):
            return replace(found, probe=None)
        # A curved pathway has no exact plane, so more is allowed as the runs are used up.
        spent = (
            1.0 if negligible else probe.rounds / (probe.rounds + _spare_runs(steps, state) // h.PROBE_RUNS)
        )
        is_close = miss < h.CLOSE_MISS + (h.ROUGH_MISS - h.CLOSE_MISS) * spent
        if probe.level == probe.goal and (is_close or probe.is_settled):
            return _with_plane(found, findings.in_posterior_deviations(state, plane))
    normal = findings.normal(steps, state)
    better = probing.improved(probe, normal, features[telling], runs.real[telling])
    return replace(found, probe=better if better and better.rounds < h.MOST_PROBE_ROUNDS else None)


def _with_plane(found: PathwayFindings, plane: Plane) -> PathwayFindings:
    """Return the findings with this plane, and without the hits that it explains."""
    hits = found.hits
    assert hits is not None
    left = findings.reached_by_planes([plane], hits.states) < hits.goals

    def fewer(draws: WideDraws) -> WideDraws:
        counted = hits.levels >= draws.goal
        share = left[counted].mean() if counted.any() else 1.0
        return replace(draws, unexplained=math.ceil(draws.unexplained * share - 1e-9))

    remaining = Hits(hits.states[left], hits.levels[left], hits.goals[left], hits.tried[left])
    return PathwayFindings((*found.planes, plane), tuple(map(fewer, found.surveys)), remaining)


def _go_on(steps: Steps, state: GuidedState) -> GuidedState:
    """Go on with the present hit, or with the next that could matter, while the runs last."""
    found = _findings(state)
    hits = found.hits
    if hits is None or _spare_runs(steps, state) < h.PROBE_RUNS:
        return findings.conclude(steps, state)
    if found.probe is not None:
        return state
    doubtful = [draws.goal for draws in found.surveys if findings.leaves_doubt(state, draws)]
    untried = (np.isin(hits.goals, doubtful) | (hits.levels < hits.goals)) & (hits.tried == 0.0)
    if not untried.any():
        return findings.conclude(steps, state)
    row = int(untried.argmax())
    with steps.counting() as counted:
        count_twin_runs(counted.counts, steps.target(state), int(steps.team.leads))
        probe = steps.team.once(lambda: _first_probe(steps, state, hits, row))
    marked = replace(hits, tried=hits.tried + (np.arange(len(untried)) == row))
    return replace(counted.added_to(state), findings=replace(found, hits=marked, probe=probe))


def _first_probe(steps: Steps, state: GuidedState, hits: Hits, row: int) -> Probe:
    assert state.pilot.starts is not None
    with np.errstate(all="ignore"):
        gradient = np.nan_to_num(steps.target(state).score_and_gradient(hits.states[[row]])[1])
    normal = findings.normal(steps, state)
    level = float(hits.levels[row])
    return probing.first(
        normal, state.pilot.starts, hits.states[row], gradient, level, float(hits.goals[row])
    )
