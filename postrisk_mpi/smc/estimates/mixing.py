"""How well the chains of a level have mixed: the rank correlation of their starts and ends."""

import math
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel import sums
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.state import State


class Mixing(NamedTuple):
    moved: float = 1.0  # the share of chains that left their start
    autocorrelation: float = 0.0  # of the slower of the monitored values
    score_autocorrelation: float = 0.0  # of the first


def monitored(particles: Particles, stage: str) -> Floats:
    """Return a row for each particle: what the stage selects on, then a few components of the state."""
    size = particles.states.shape[1]
    columns = np.linspace(0, size - 1, min(size, h.MIXING_COMPONENTS)).astype(int)
    selected = particles.quantity if stage == "risk" else particles.log_likelihood
    return np.column_stack([selected, particles.states[:, columns]])


def measure(team: Team, state: State) -> Mixing:
    """Return how far the chains have moved from their starts in the step that has just ended. Collective."""
    start = state.population.start_values
    end = monitored(state.particles[:, -1], state.step.stage)
    total = state.step.shape.chains
    moved = float(sums.add_fractions(team, (start[:, 1:] != end[:, 1:]).any(axis=1).astype(float))) / total
    rows = state.population.chains.slots % math.ceil(total / h.LARGEST_SAMPLE) == 0
    both = np.nan_to_num(np.concatenate([team.gather(start[rows]), team.gather(end[rows])]))
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in both.T]).astype(float)
    first, last = np.split(ranks, 2)
    varies = ranks.var(axis=0) > 0.0
    if not varies[1:].any():
        return Mixing(moved, 1.0, 1.0)
    correlation = 1.0 - 0.5 * np.square(first - last).mean(axis=0)[varies] / ranks.var(axis=0)[varies]
    selected = float(correlation[0]) if varies[0] else 0.0
    return Mixing(moved, max(float(np.quantile(correlation, 0.75)), selected), selected)


def lags_behind(state: State) -> bool:
    """Return whether the levels' chains were too short for a kernel that follows learned slopes.

    It renews the score however slowly the rest of the state moves. But with data, that rest decides how far
    the score can rise, so the probability is too low if it lags.
    """
    drawn = [search.drawn_share > h.MOSTLY_DRAWN for search in state.search.thresholds]
    has_data = state.kernel.problem.simulator.likelihood is not None
    if not (state.kernel.favours_tail and has_data) or (drawn and all(drawn)):
        return False
    walks = [record for record in state.history.records if record.stage == "risk" and record.steps]
    levels = [record.autocorrelation for record in walks if math.isfinite(record.level)][:-1]
    return len(levels) > 1 and float(np.median(levels)) > h.LAGGING
