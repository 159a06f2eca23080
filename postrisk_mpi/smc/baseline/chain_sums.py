"""Running sums for each Markov chain, from which come R-hat and the share of hazardous samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel import sums
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.records import Point


@dataclass
class ChainSums:
    moments: Floats  # (chains, half of the run, power 0 to 2, component)
    hits: Floats  # (chains, levels + 1); the last column counts the samples whose model run worked

    @staticmethod
    def blank(chains: int, size: int) -> "ChainSums":
        return ChainSums(np.zeros((chains, 2, 3, size)), np.zeros((chains, 0)))

    def add_moments(self, states: Floats, first: int, total: int) -> None:
        """Add samples number `first` onwards, of `total`; `states` is (chains, samples, component)."""
        for moments, chain in zip(self.moments, states, strict=True):
            for half, part in enumerate(np.split(chain, [max(total // 2 - first, 0)])):
                moments[half] += [(part**power).sum(axis=0) for power in range(3)]

    def add_hits(self, scores: Floats, marks: Sequence[float]) -> None:
        """Count the samples that reach each mark; `scores` is (chains, samples)."""
        hits = np.column_stack([(scores >= mark).sum(axis=1) for mark in (*marks, -math.inf)]).astype(float)
        self.hits = self.hits + hits if self.hits.shape[1] else hits

    def r_hat(self, team: Team, chains: int) -> float:
        """Return the largest split R-hat over the components (Gelman and Rubin 1992)."""
        counts, totals, squares = self.moments.reshape(-1, *self.moments.shape[2:]).transpose(1, 0, 2)
        means = totals / np.maximum(counts, 1.0)
        spreads = np.maximum(squares - totals * means, 0.0)
        within = sums.add(team, spreads / np.maximum(counts - 1.0, 1.0)) / (2 * chains)
        between = sums.add(team, (means - sums.add(team, means) / (2 * chains)) ** 2) / (2 * chains - 1)
        pooled = sums.add(team, spreads / np.maximum(counts, 1.0)) / (2 * chains) + between
        return math.sqrt(min(float(np.max(pooled / np.maximum(within, 1e-12))), 1e12))

    def points(self, team: Team, levels: Sequence[float], independent: bool) -> list[Point]:
        """Return each level's share of hits. Its error is binomial if `independent`, else from the chains."""
        table = team.gather(self.hits)
        samples = table[:, -1]
        chains = len(table)
        points = []
        for level, hits in zip(levels, table.T, strict=False):
            if not hits.any():
                # Correlated samples bound the probability by less than their number says. Each chain is sure
                # to count once, and a hundredth of its samples is a cautious figure beyond that.
                trials = samples.sum() if independent else max(chains, samples.sum() / 100.0)
                points.append(Point(level, -math.inf, 0.0, upper_bound=min(3.0 / max(trials, 1.0), 1.0)))
                continue
            share = hits.sum() / samples.sum()
            variance = (1.0 - share) / hits.sum()
            dof = samples.sum()
            if not independent:
                spread = np.square(hits - share * samples).sum() / hits.sum() ** 2 * chains / (chains - 1)
                variance = max(variance, spread)
                dof = chains - 1.0
            points.append(Point(level, math.log(share), float(variance), float(dof)))
        return points
