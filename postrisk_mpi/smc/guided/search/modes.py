"""The search for modes of the twin's posterior that the chains cannot pass between.

If there are several, the space is divided among them, and each gets a guided run of its own; see
`guided/by_mode.py`. A mode of little weight is kept too, since it may hold all of the hazard.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.frame import dots
from postrisk_mpi.smc.guided.search.normal import Normal, broad_directions
from postrisk_mpi.smc.guided.search.optimisation import Optimise, is_own_start
from postrisk_mpi.smc.guided.state import GuidedState, Mode, Modes
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.target import Territories
from postrisk_mpi.smc.guided.tasks import count_twin_runs
from postrisk_mpi.smc.state import Work


class Minimum(NamedTuple):
    cost: float
    state: Floats
    dual: Floats


class Candidate(NamedTuple):
    minimum: Minimum
    mode: Mode


def _starts(steps: Steps, state: GuidedState) -> tuple[int, int]:
    """Return the spacing of the chains that optimise, and the starts that each makes."""
    starts = int(np.clip(steps.plan(state).gradients // h.GRADIENTS_PER_START, *h.MODE_STARTS))
    chains = int(steps.team.add(len(state.chains)))
    return max(chains // starts, 1), math.ceil(starts / chains)


def begin(steps: Steps, state: GuidedState) -> GuidedState:
    """The chains at the posterior hold the results, and keep their particles."""
    old = state.chains
    spacing, ticks = _starts(steps, state)
    totals = np.full((len(old), ticks, 1 + steps.problem.prior.size), np.nan)
    chains = replace(old, ticks=np.where(old.slots % spacing, ticks, 0), totals=totals)
    return replace(state, chains=chains, work=Work())


def task(steps: Steps, state: GuidedState) -> Optimise:
    prior = steps.problem.prior
    frame = state.moves.frame
    assert frame is not None
    broad = steps.team.once(lambda: broad_directions(prior, frame))
    spacing, ticks = _starts(steps, state)
    streams = steps.streams(state, "starts")
    return Optimise(
        steps.target(state), Normal(prior, frame), broad, spacing, ticks, streams, steps.on_twin.counts
    )


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    spacing, ticks = _starts(steps, state)
    own = is_own_start(state.chains.slots[:, None], spacing, np.arange(ticks)).ravel()
    ends = state.chains.totals.reshape(-1, 1 + steps.problem.prior.size)
    kept = np.isfinite(ends).all(axis=1)
    own = steps.team.gather(own[kept])
    ends = steps.team.gather(ends[kept])
    # The particles may all lie in a mode that weighs nothing beside one that a wide start has found.
    is_lost = own.any() and ends[own, 0].min() > ends[:, 0].min() - math.log(h.LEAST_MODE_WEIGHT)
    state = replace(state, chains=replace(state.chains, totals=np.zeros(len(state.chains))))
    with steps.counting() as counted:
        minima = steps.team.once(lambda: _distinct(steps, state, ends, counted.counts))
        if len(minima) == 1 and not is_lost:  # one mode needs no weight
            minima = []
        candidates = [_candidate(steps, state, minimum, counted.counts) for minimum in minima]
    state = counted.added_to(state)

    candidates.sort(key=lambda candidate: -candidate.mode.log_weight)
    apart: list[Candidate] = []
    for candidate in candidates:
        matters = candidate.mode.log_weight > candidates[0].mode.log_weight + math.log(h.LEAST_MODE_WEIGHT)
        if matters and not any(_chains_pass(steps, state, candidate, other) for other in apart):
            apart.append(candidate)
    if len(apart) < 2 and not is_lost:
        return replace(state, step="posterior runs")
    total = np.logaddexp.reduce([candidate.mode.log_weight for candidate in apart])
    modes = tuple(replace(mode, log_weight=float(mode.log_weight - total)) for _, mode in apart)
    return replace(state, step="next mode", modes=Modes(modes, steps.team.once(lambda: _territories(apart))))


def _distinct(steps: Steps, state: GuidedState, ends: Floats, counts: Counts) -> list[Minimum]:
    """Return the lowest minima between which the cost rises."""
    if not len(ends):
        return []
    target = steps.target(state)
    ends = ends[np.argsort(ends[:, 0], kind="stable")]
    states = steps.problem.prior.covariance_times(np.ascontiguousarray(ends[:, 1:]))

    def are_joined(low: Minimum, high: Minimum) -> bool:
        if (high.state - low.state) @ (high.dual - low.dual) < h.SETTLED_COST:
            return True
        shares = np.array([[0.25], [0.5], [0.75]])
        between = low.state + shares * (high.state - low.state)
        count_twin_runs(counts, target, len(between))
        with np.errstate(all="ignore"):
            potential = target.potential(target.outputs(between), between)
        costs = potential + 0.5 * dots(between, low.dual + shares * (high.dual - low.dual))
        return bool(costs.max() < high.cost + h.BARRIER)

    distinct: list[Minimum] = []
    for end, at in zip(ends, states, strict=True):
        minimum = Minimum(float(end[0]), at, end[1:])
        if len(distinct) == h.MOST_MODES or minimum.cost > ends[0, 0] - 2.0 * math.log(h.LEAST_MODE_WEIGHT):
            break
        if not any(are_joined(other, minimum) for other in distinct):
            distinct.append(minimum)
    return distinct


def _candidate(steps: Steps, state: GuidedState, minimum: Minimum, counts: Counts) -> Candidate:
    """Return the minimum with its normal approximation, and the log of its mass by that. Collective."""
    probes = steps.probes(state)
    streams = steps.streams(state, "curvature").of_slots(np.arange(probes)[steps.team.share(probes)])
    frame = steps.frame_at(state, np.tile(minimum.state, (len(streams), 1)), streams, counts)
    frame = replace(frame, mean=frame.coordinates(minimum.state[None])[0])
    return Candidate(minimum, Mode(frame, 0.5 * float(np.log(frame.variances).sum()) - minimum.cost))


def _territories(candidates: list[Candidate]) -> Territories:
    """Give each state to the nearest mode, measured in the mean of the modes' precisions."""
    centres = np.array([minimum.state for minimum, _ in candidates])
    functionals = np.array([minimum.dual for minimum, _ in candidates])
    for _, mode in candidates:
        frame = mode.frame
        narrowing = (1.0 / frame.variances - 1.0) * frame.coordinates(centres)
        functionals += frame.gradients(narrowing) / len(candidates)
    return Territories(functionals, 0.5 * dots(functionals, centres))


def _chains_pass(steps: Steps, state: GuidedState, first: Candidate, second: Candidate) -> bool:
    """Return whether the chains at the posterior go to and fro between two modes. Collective."""
    territories = steps.team.once(lambda: _territories([first, second]))
    particles = state.chains.particles
    sides = territories.of(particles.flat().states).reshape(len(particles), particles.per_chain)
    passing, chains = steps.team.add([np.count_nonzero(sides.min(axis=1) < sides.max(axis=1)), len(sides)])
    return bool(passing > h.PASSING_CHAINS * chains)
