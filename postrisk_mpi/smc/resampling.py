"""Weights, kept as logs that are normalised over all ranks, and systematic resampling."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel import sums
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.particles import Particles


def normalise(team: Team, log_weights: Floats) -> tuple[Floats, float]:
    """Return the normalised log weights and the log of their sum, which is -inf if all weights are zero."""
    log_total = float(sums.log_add(team, log_weights))
    return (log_weights - log_total if log_total > -math.inf else log_weights), log_total


def effective_size(team: Team, log_weights: Floats) -> float:
    """Return ESS = 1 / sum W^2, for normalised weights W."""
    return math.exp(-float(sums.log_add(team, 2.0 * log_weights)))


def conditional_ess(team: Team, log_weights: Floats, log_increments: Floats) -> float:
    """Return CESS / N = (sum W w)^2 / sum W w^2 (Zhou, Johansen and Aston 2016)."""
    once = log_weights + log_increments
    first, second = sums.log_add(team, np.column_stack([once, once + log_increments]))
    return math.exp(2.0 * first - second)


def systematic(weights: Floats, count: int, uniform: float) -> Ints:
    """Choose `count` ancestors, in order, with one uniform number. A zero weight is never chosen."""
    running = np.cumsum(weights)
    points = (np.arange(count) + uniform) / count * running[-1]
    return np.minimum(np.searchsorted(running, points, side="right"), np.flatnonzero(weights)[-1])


@dataclass(frozen=True)
class Sample:
    """Weighted particles before resampling, from which a kernel adapts."""

    team: Team
    particles: Particles  # this rank's
    weights: Floats  # of all ranks' particles
    places: Floats  # for each of those, where its offspring will be among the chains, from 0 to 1
    before_quantities: bool = False  # some particles may bring theirs, but the moves are the same without

    @staticmethod
    def by_weight(
        team: Team, particles: Particles, weights: Floats, before_quantities: bool = False
    ) -> "Sample":
        """Return the sample of particles that get offspring in proportion to their weights."""
        return Sample(team, particles, weights, np.cumsum(weights) - 0.5 * weights, before_quantities)

    @cached_property
    def bounds(self) -> Ints:
        """Where each rank's particles begin, and the total last. Collective on first use."""
        return self.team.bounds(len(self.particles))

    def training_set(self, weights: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Gather a bounded sample: which particles, how often each, their states and their model outputs.

        The outputs are the quantity, then the predictions. Collective.
        """
        chosen, counts = np.unique(systematic(weights, h.TRAINING_POINTS, 0.5), return_counts=True)
        mine = self.particles.among(chosen, self.bounds[self.team.rank])
        outputs = np.column_stack([mine.quantity, mine.predictions])
        if self.before_quantities:
            outputs[:, 0] = np.nan
        return chosen, counts, self.team.gather(mine.states), self.team.gather(outputs)


@dataclass(frozen=True)
class Offspring:
    """The result of resampling: new chain i starts at particle `parents[i]` of the sample."""

    sample: Sample
    parents: Ints
    log_weights: Floats | None = None  # of this rank's particles, if they keep their weights
    rebalance: bool = True  # whether the ranks' shares may change
