"""Run the model where the weighted draws matter most, and estimate as after a sweep of levels; see `tail`."""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.smc.guided import design, pilot, tail
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.comparison import compared, results
from postrisk_mpi.smc.guided.draws import batches, ladder
from postrisk_mpi.smc.guided.guide import PROGRESS
from postrisk_mpi.smc.guided.state import Design, GuidedState, Tail
from postrisk_mpi.smc.guided.steps import Steps


def begin(steps: Steps, state: GuidedState) -> GuidedState:
    known = pilot.sample(state.pilot.ladder)
    guide = pilot.guide(state)
    goals = ladder.goals(steps, state)
    cautious = guide.chances(goals, known.marks, h.LEAST_SCATTER)
    probabilities = np.maximum(np.einsum("i,ik->k", known.weights, cautious), 1e-300)
    mismatch = float(np.mean([one.unevenness for one in state.posterior.runs]))
    plan = Design((), known.score_scale, np.zeros(1), goals, probabilities, mismatch, (), 0, ())

    marks = batches.sample(steps, state).marks
    weights = known.weights[-len(marks) :]
    allocation = design.Allocation((), plan.masses, probabilities)
    deviation = np.sum(
        weights * allocation.deviations(marks[:, PROGRESS], guide.chances(goals, marks), mismatch)
    )
    count = min(design.runs_wanted(steps.plan(state), float(deviation)), steps.runs_left(state))
    state = replace(state, tail=Tail(replace(plan, runs=(count,))))
    return batches.run_model(steps, state, design.sizes(plan, guide, marks, weights), count)


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    """The posterior's particles join the draws, each with the run that it has had.

    They alone measure the safe states' mass. In that of the hazard, they count only below the draws.
    """
    found = compared(steps, state, results(steps, state))
    drawn = batches.sample(steps, state)
    particles, is_below, log_weight = batches.of_posterior(state)
    chosen = state.weighted.chosen
    assert chosen is not None
    count = len(particles)
    marks = np.vstack([particles[:, :-1], drawn.marks])
    # Neighbouring particles may be copies, so they share a group. Each group gets draws of all heights.
    groups = np.append(tail.groups(np.arange(count), count), np.arange(len(chosen)) % h.CHAIN_GROUPS)
    sides = np.vstack([np.column_stack([is_below, np.ones(count)]), np.tile([1.0, 0.0], (len(chosen), 1))])
    weights = np.exp(np.append(np.zeros(count), np.maximum(drawn.log_weights - log_weight, -600.0)))
    ran = np.append(np.ones(count, bool), chosen > 0.0)
    chances = np.append(np.ones(count), found.chances) / weights[ran]
    log_ratios = np.where(np.isnan(particles[:, -1]), -math.inf, state.posterior.log_ratio)
    scores = np.append(particles[:, -1], steps.hazard.score(found.quantity))
    table = np.column_stack(
        [groups[ran], chances, marks[ran], np.append(log_ratios, found.log_ratios), scores]
    )
    state = replace(
        state,
        posterior=replace(state.posterior, runs=(*state.posterior.runs, found.runs)),
        tail=replace(state.tail, runs=(table,)),
    )
    every = tail.Every(np.zeros(len(marks), int), groups, marks, weights, sides, sides[ran])
    return tail.finish(steps, state, every, found._replace(chances=chances[count:]))
