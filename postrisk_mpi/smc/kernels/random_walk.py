"""The Gaussian random walk x' = x + step * scales * xi, for a prior with independent components."""

import math
from typing import Self

import numpy as np

from postrisk_mpi.parallel import sums
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import Jacobians, Kernel, Proposal, Walkers, squares
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.resampling import Sample


class RandomWalk(Kernel):
    name = "random-walk"
    needs_white_prior = True
    takes_scales = True
    from_paper = True
    longest_step = 1e6

    def unmet_need(self) -> str | None:
        if self.problem.prior.white:
            return None
        return 'the random walk needs independent components. Give prior.modes, or use move = "pcn".'

    @property
    def first_step(self) -> float:
        return 1.0 if self.settings.scales else 2.0 / math.sqrt(self.problem.prior.size)

    def adapt(self, sample: Sample, target: Target, jacobians: Jacobians) -> Self:
        """Move the scales part of the way to the particles' spread, unless the user gave them.

        Going slowly keeps them sensible when few distinct particles are left, and keeps any one particle from
        shaping its own proposal.
        """
        if self.settings.scales is not None:
            return self.with_arrays(scales=np.array(self.settings.scales))
        team = sample.team
        scales = self.arrays.get("scales", np.ones(self.problem.prior.size))
        weights = sample.weights[slice(*sample.bounds[team.rank : team.rank + 2]), None]
        spread = np.empty_like(scales)
        for first in range(0, len(scales), h.SCALE_COLUMNS):
            columns = slice(first, first + h.SCALE_COLUMNS)
            block = sample.particles.states[:, columns]
            mean = sums.add(team, weights * block)
            spread[columns] = np.sqrt(sums.add(team, weights * (block - mean) ** 2))
        return self.with_arrays(scales=scales * np.clip(spread / scales, *h.SCALE_RATIOS) ** h.SCALE_POWER)

    def propose(self, walkers: Walkers, target: Target, step: float, streams: Streams) -> Proposal:
        states = walkers.particles.states
        scales = self.arrays["scales"]
        proposed = states + step * scales * streams.normal(len(scales))
        return Proposal(proposed, 0.5 * (squares(states) - squares(proposed)))
