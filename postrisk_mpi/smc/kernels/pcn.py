"""Preconditioned Crank-Nicolson (Cotter et al. 2013): x' = sqrt(1 - step^2) x + step xi, xi from the prior.

It leaves the prior invariant, so the acceptance depends on the likelihood alone, and not on the grid's size.
"""

import math

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.kernels.base import Kernel, Proposal, Walkers
from postrisk_mpi.smc.problem import Prior, Target


def crank_nicolson(prior: Prior, states: Floats, step: float, streams: Streams) -> Floats:
    """Return x' for each state, as a new array."""
    proposed = prior.draw(streams)
    proposed *= step
    proposed += math.sqrt(1.0 - step * step) * states
    return proposed


class Pcn(Kernel):
    name = "pcn"
    from_paper = True

    def preference(self, particles: int) -> int | None:
        return 1

    def propose(self, walkers: Walkers, target: Target, step: float, streams: Streams) -> Proposal:
        return Proposal(crank_nicolson(self.problem.prior, walkers.particles.states, step, streams))
