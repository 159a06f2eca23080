"""From the pilot to the levels of the estimate, and the share of the real runs that each state deserves.

A real run is worth most where the state weighs much in a probability and the twin may be wrong about it. So
states are chosen in proportion to the standard deviation of their term in the estimate (Neyman's allocation).
"""

from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import pilot
from postrisk_mpi.smc.guided.estimate import posterior_weights
from postrisk_mpi.smc.guided.guide import PROGRESS, Guide
from postrisk_mpi.smc.guided.plan import Plan
from postrisk_mpi.smc.guided.scales import Level
from postrisk_mpi.smc.guided.state import Design, GuidedState
from postrisk_mpi.smc.guided.steps import Steps, leaps


@dataclass(frozen=True)
class Allocation:
    levels: tuple[Level, ...]
    masses: Floats
    probabilities: Floats  # of the goals, the rarest last

    def deviations(self, progress: Floats, chances: Floats, mismatch: float) -> Floats:
        """Of each state's term in the log probabilities, given its chances of reaching the goals."""
        count = len(self.masses)
        weights = posterior_weights(
            pilot.log_levels(self.levels, progress), np.full(count, 1 / count), self.masses
        )
        shares = chances / self.probabilities
        variances = (
            mismatch * (shares - 1.0) ** 2 + (1.0 + mismatch) * shares * (1.0 - chances) / self.probabilities
        )
        return weights * np.sqrt(variances[:, -1] + h.MILDER_PRIORITY * variances[:, :-1].sum(axis=1))


def sizes(design: Design, guide: Guide, marks: Floats, weights: Floats | float = 1.0) -> Floats:
    """By which the states of one level are chosen. They allow for a twin that is worse than it has seemed."""
    chances = guide.chances(design.goals, marks, h.LEAST_SCATTER)
    allocation = Allocation(design.levels, design.masses, design.probabilities)
    found = weights * allocation.deviations(
        marks[:, PROGRESS], chances, design.mismatch + h.HARMLESS_MISMATCH
    )
    return (1.0 - h.EVEN_SHARE) * found + h.EVEN_SHARE * max(float(found.mean()), 1e-300)


def runs_wanted(plan: Plan, deviation: float) -> int:
    """Return the real runs whose error would be negligible, if that of one is `deviation`."""
    return int(
        max(min(deviation / (h.NEGLIGIBLE_SHARE * plan.twin_error), 1e6) ** 2, plan.share(h.TAIL_RUNS_SHARE))
    )


def _gradients(steps: Steps, state: GuidedState) -> float:
    """For all the levels. Unless the user has set the work, a target that needs short steps gets more."""
    planned = steps.plan(state).gradients
    spent = steps.spent(state)[1]
    if steps.twin.is_model:
        return planned - spent
    settings = steps.context.settings
    per_move = leaps(float(np.median(state.pilot.steps)))
    if not settings.twin_budget:
        kept = planned if settings.target_cov else min(planned, h.USUAL_GRADIENTS)
        planned = max(planned, kept * min(per_move, h.LONG_LEAPS) // h.USUAL_LEAPS)
    return max(planned - spent, planned / 2)


def design(steps: Steps, state: GuidedState, goals: Floats, mismatch: float, share: float) -> Design:
    """Return the levels for these goals. They may use this share of the work that is left."""
    known = pilot.sample(state.pilot.ladder)
    progress = known.marks[:, PROGRESS]
    guide = pilot.guide(state)
    chances = guide.chances(goals, known.marks)
    cautious = guide.chances(goals, known.marks, h.LEAST_SCATTER)
    heights = known.progress_scale(progress)
    top = float(np.average(heights, weights=known.weights * cautious[:, -1] + 1e-300))
    if state.aim.pathways and goals[-1] == max(steps.hazard.goals):  # the twin's guess may be poor there
        top = max(top, state.aim.pathways.top - h.LEVEL_SPACING)
    places = np.linspace(0.0, top, max(round(top / h.LEVEL_SPACING), 0) + 1)
    levels = tuple(Level.around(known.progress_scale, place, h.LEVEL_WIDTH) for place in places[1:])

    within = known.weights[:, None] * np.exp(pilot.log_levels(levels, progress))
    masses = np.log(within.sum(axis=0))
    within = within / within.sum(axis=0)
    probabilities = np.maximum(np.einsum("i,ik->k", known.weights, cautious), 1e-300)
    allocation = Allocation(levels, masses, probabilities)
    deviation = np.einsum("i,ik->", allocation.deviations(progress, chances, mismatch), within) / len(places)
    needs = np.einsum(
        "i,ik->k", allocation.deviations(progress, cautious, mismatch + h.HARMLESS_MISMATCH), within
    )
    shares = (
        h.EVEN_SHARE / len(places)
        + (1.0 - h.EVEN_SHARE - h.TOP_SHARE) * (needs + 1e-300) / (needs + 1e-300).sum()
    )
    shares[-1] += h.TOP_SHARE

    left = int(share * steps.runs_left(state))
    total = left if state.tail.is_repeated else min(runs_wanted(steps.plan(state), float(deviation)), left)
    pilot_heights = [
        np.median(known.progress_scale(trace[..., PROGRESS].ravel())) for trace in state.pilot.ladder.traces
    ]
    return Design(
        levels,
        known.score_scale,
        masses,
        goals,
        probabilities,
        mismatch,
        tuple(np.interp(places, np.sort(pilot_heights), state.pilot.steps).tolist()),
        int(share * h.PLANNED_SHARE * _gradients(steps, state)) // len(places),
        tuple(np.diff(np.floor(np.cumsum(shares) * total + 1e-6), prepend=0.0).astype(int).tolist()),
    )
