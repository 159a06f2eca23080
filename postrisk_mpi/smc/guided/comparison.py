"""Compare the model's runs with what the twin gave for the same states."""

import math
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.estimate import effective_number
from postrisk_mpi.smc.guided.state import Differences, GuidedState
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.tasks import runs_in
from postrisk_mpi.smc.kernels.base import times
from postrisk_mpi.smc.problem import Errors


class RoundResults(NamedTuple):
    """Of the real runs on some particles, on every rank. All but `chosen` have a row for each run."""

    chosen: Floats  # for each particle, its chance of a run; 0 if it got none
    coordinates: Floats  # on which a correction depends
    outputs: Floats  # the twin's
    totals: Floats  # the model's outputs; see `runs_in`


class Compared(NamedTuple):
    """The states that the model has run on, in their order among all particles."""

    numbers: Ints
    chances: Floats
    outputs: Floats  # the twin's
    log_ratios: Floats  # -inf for a failed run
    quantity: Floats
    runs: Differences  # those that worked


def results(steps: Steps, state: GuidedState) -> RoundResults:
    """Of the round that has just ended. Collective."""
    assert state.chosen is not None
    chains = state.chains
    functionals = state.aim.functionals
    rows = state.chosen[chains.slots] > 0.0
    mine = chains.particles[rows, 0]
    coordinates = mine.states[:, :0] if functionals is None else times(mine.states, functionals.T)
    return RoundResults(
        state.chosen, *map(steps.team.gather, (coordinates, mine.predictions, chains.totals[rows]))
    )


def compared(steps: Steps, state: GuidedState, found: RoundResults) -> Compared:
    target = steps.target(state)
    chosen, coordinates, outputs, totals = found
    real = runs_in(totals)
    working = ~np.isnan(real.log_likelihood)
    if steps.problem.hazard:
        working &= ~np.isnan(real.quantity)
    log_ratios = real.log_likelihood - target.log_likelihood(state.aim.correction, outputs, coordinates)
    log_ratios[~working] = -math.inf
    differences = real.predictions - outputs[:, : target.observations]
    usable = np.isfinite(log_ratios)
    ratios = np.exp(log_ratios[working] - log_ratios[usable].max(initial=-1e300))
    unevenness = len(ratios) / max(effective_number(ratios), 1.0) - 1.0
    # A whole level of the pilot can lie beyond a jump, so it is judged by the last level that did not.
    earlier = [one.differences for one in state.posterior.runs if len(one.differences) >= h.FEWEST_RUNS]
    usual = earlier[-1] if state.posterior.reached and earlier else differences[usable]
    usable[usable] = _typical(steps.twin.errors, differences[usable], usual)
    predictions = outputs[usable, : target.observations]
    runs = Differences(
        coordinates[usable], differences[usable], log_ratios[usable], max(unevenness, 0.0), predictions
    )
    numbers = np.flatnonzero(chosen)
    return Compared(numbers, chosen[numbers], outputs, log_ratios, real.quantity, runs)


def _typical(errors: Errors | None, differences: Floats, usual: Floats) -> Bools:
    """Some runs can differ wildly, as when a well falls dry. No correction could follow them."""
    if errors is None or not len(differences):
        return np.ones(len(differences), bool)
    apart = np.vstack([usual, differences]) - np.median(usual, axis=0)
    distances = (apart * errors.precision_times(apart)).sum(axis=1)
    return distances[len(usual) :] <= h.OUTLYING_DISTANCE * np.median(distances[: len(usual)]) + 1.0
