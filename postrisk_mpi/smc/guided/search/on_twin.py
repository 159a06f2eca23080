"""The search on the twin for pathways that the pilot has not followed.

Draws from the posterior's normal approximation are widened until some reach each threshold. The twin's
gradient leads from those to the likeliest point of their pathway; see `descent`. The likeliest
pathways take most hits, so further rounds pass over those that are known, until one finds nothing new.
"""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc import heuristics as plain
from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import pilot
from postrisk_mpi.smc.guided.pathways import Plane
from postrisk_mpi.smc.guided.plan import TwinUnfit
from postrisk_mpi.smc.guided.search import findings
from postrisk_mpi.smc.guided.search.descent import Descend, Descents
from postrisk_mpi.smc.guided.state import GuidedState, PathwayFindings, WideDraws
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.tasks import count_twin_runs
from postrisk_mpi.smc.levels import deviations
from postrisk_mpi.smc.state import Work


def _found(state: GuidedState) -> PathwayFindings:
    return state.findings or PathwayFindings()


def _next_chains(steps: Steps, state: GuidedState) -> int:
    """Return the chains of the next round, each of which makes one descent; 0 if too few can be afforded.

    A budget that counts gradients must hold the round at its longest, and as much again for the levels.
    """
    planned = steps.plan(state).gradients
    chains = steps.plan(state).wide_draws // h.DRAWS_PER_DESCENT
    if steps.twin.is_model:
        per_descent = h.CLIMBING_STEPS + h.DESCENT_ROUNDS * (h.EDGE_BISECTIONS + 2) + len(h.NOTED_SHARES)
        spare = (planned - steps.spent(state)[1]) // 2 - plain.MOST_WAYS * h.MEASURING_DRAWS
        chains = min(chains, spare // (h.DRAWS_PER_DESCENT + per_descent))
    return chains if chains >= h.FEWEST_RUNS else 0


def _goals_and_scales(steps: Steps, state: GuidedState) -> tuple[Floats, Floats]:
    """Return each chain's threshold and widening. Every second chain looks for the rarest threshold."""
    goals = findings.rare_goals(steps, state)
    slots = np.arange(int(steps.team.add(len(state.chains))))
    which = np.where(slots % 2, slots // 2 % max(len(goals) - 1, 1), len(goals) - 1)
    scales = [findings.widening(steps, state, goal, h.TWIN_HIT_DISTANCE) for goal in goals]
    return goals[which], np.array(scales)[which]


def begin(steps: Steps, state: GuidedState) -> GuidedState:
    """Begin a round, or go on without a search if even the first does not fit the budget."""
    if not (count := _next_chains(steps, state)):
        return findings.conclude(steps, replace(state, findings=PathwayFindings()))
    chains = steps.chains_without_states(state, count)
    chains.totals = Descents.blank(len(chains), steps.problem.prior.size)
    return replace(state, chains=chains, chosen=None, work=Work())


def task(steps: Steps, state: GuidedState) -> Descend:
    goals, scales = _goals_and_scales(steps, state)
    planes = _found(state).planes

    def is_known(states: Floats, slots: Ints, share: float) -> Bools:
        return findings.reached_by_planes(planes, states, share) >= goals[slots]

    return Descend(
        steps.target(state),
        findings.normal(steps, state),
        np.array([state.pilot.pairs.twin_score(goal) for goal in goals]),
        scales,
        is_known,
        h.DRAWS_PER_DESCENT + 1,
        steps.streams(state, "wide draws"),
        steps.on_twin.counts,
    )


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    goals, scales = _goals_and_scales(steps, state)
    own = Descents.of(state.chains.totals)
    with_hit = own.hits + own.arrived > 0.0
    slots = steps.team.gather(state.chains.slots[with_hit])
    descents = Descents.of(steps.team.gather(state.chains.totals[with_hit]))
    planes = steps.team.once(lambda: _planes(steps, state, descents, goals[slots]))
    earlier = _found(state)
    with steps.counting() as counted:
        planes = _measured(steps, state, planes, counted.counts)
    planes = (*earlier.planes, *planes)
    state = replace(counted.added_to(state), findings=PathwayFindings(planes, rounds=earlier.rounds + 1))
    is_gaining = len(earlier.planes) < len(planes) < plain.MOST_WAYS
    if is_gaining and earlier.rounds + 1 < h.MOST_DESCENT_ROUNDS and _next_chains(steps, state):
        return state
    if not steps.twin.is_model:
        return replace(state, step="wide runs")

    # The twin's draws are the model's own, so they show what no other pathway can exceed.
    states = findings.normal(steps, state).centre + descents.vectors
    unexplained = (descents.arrived == 0.0) & (findings.reached_by_planes(planes, states) < goals[slots])
    surveys = []
    for goal in np.unique(goals):
        rows = (goals[slots] == goal) & (descents.hits > 0.0)
        followed = rows.sum() / descents.hits[rows].sum() if rows.any() else 1.0
        draws = followed * h.DRAWS_PER_DESCENT * np.count_nonzero(goals == goal)
        scale = float(scales[goals == goal][0])
        surveys.append(WideDraws(float(goal), float(draws), scale, int(unexplained[rows].sum())))
    state = replace(state, findings=PathwayFindings(planes, tuple(surveys)))
    if findings.has_unmeasured_way(state):
        raise TwinUnfit("the model has a pathway to which its gradient does not lead")
    return findings.conclude(steps, state)


def _planes(steps: Steps, state: GuidedState, descents: Descents, goals: Floats) -> tuple[Plane, ...]:
    """Return one plane for each new likeliest point, the rarest threshold's and the nearest first."""
    arrived = descents.arrived > 0.0
    if not arrived.any():
        return ()
    normal = findings.normal(steps, state)
    duals = descents.vectors[arrived]
    goals = goals[arrived]
    offsets = normal.covariance_times(duals)
    distances = np.sqrt((duals * offsets).sum(axis=1))
    cosines = duals @ offsets.T / distances / distances[:, None]
    is_new = np.ones(len(duals), bool)
    for known in _found(state).planes:
        length = np.sqrt(known.functional @ normal.covariance_times(known.functional[None])[0])
        is_new &= offsets @ known.functional / length / distances <= h.SAME_PATHWAY
    distinct: list[int] = []
    for row in np.lexsort((distances, -goals)):
        if is_new[row] and not any(cosines[row, other] > h.SAME_PATHWAY for other in distinct):
            distinct.append(row)

    scale = pilot.sample(state.pilot.ladder).progress_scale
    planes = []
    for row in distinct:
        centre, halfway, end = scale(descents.progress[arrived][row])
        is_followed = halfway - centre > h.FOLLOWED_RISE * (end - centre) > 0.0
        is_followed &= pilot.has_reached(state, goals[row]) and not pilot.is_stuck(state)
        functional = duals[row] / distances[row]
        plane = Plane(
            "followed" if is_followed else "new",
            functional,
            float(functional @ normal.centre),
            float(goals[row]),
            float(distances[row]),
            float(distances[row]),
        )
        planes.append(findings.in_posterior_deviations(state, plane))
    return tuple(planes[: plain.MOST_WAYS - len(_found(state).planes)])


def _measured(
    steps: Steps, state: GuidedState, planes: tuple[Plane, ...], counts: Counts
) -> tuple[Plane, ...]:
    """Return the planes with the distances that give their pathways' probabilities. Collective.

    A corner holds far less than the half-space beyond its plane. A curved pathway can hold far more, and so
    can one whose likeliest point is a smooth field, since a usual field is rough. So each is measured,
    roughly, by draws that are spread evenly across its plane.
    """
    normal = findings.normal(steps, state)
    target = steps.target(state)
    numbers = np.arange(h.MEASURING_DRAWS)[steps.team.share(h.MEASURING_DRAWS)]
    offsets = np.linspace(*h.MEASURED_PLACES, h.MEASURING_DRAWS)
    every = (*_found(state).planes, *planes)
    measured = []
    for number, plane in enumerate(planes):
        places = plane.edge + offsets
        hits = np.zeros(len(numbers))
        if len(numbers):
            draws = normal.deviations(steps.streams(state, f"plane {number}").of_slots(numbers))
            states = normal.moved_to(normal.centre + draws, plane, places[numbers])
            count_twin_runs(counts, target, len(numbers))
            with np.errstate(all="ignore"):
                hazardous = target.score(target.outputs(states)) >= state.pilot.pairs.twin_score(plane.goal)
            ahead = [other.places(states) - other.edge for other in every if other.goal >= plane.goal]
            hits += hazardous & (plane.places(states) - plane.edge >= np.max(ahead, axis=0))
        masses = np.exp(-0.5 * places**2) * (offsets[1] - offsets[0]) / math.sqrt(2.0 * math.pi)
        probability = max(math.fsum(steps.team.gather(hits) * masses), float(masses[-1]))
        measured.append(replace(plane, distance=deviations(probability)))
    return tuple(measured)
