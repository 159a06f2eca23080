"""The error of a single run, from the particles' family tree.

The log of the estimate errs by a sum over levels and chains: a chain's weight after reweighting less its
weight before. Terms are correlated only within a family, so the variance is the sum of the squared family
totals (Chan and Lai 2013). Families that go back to the start die out, and that sum then falls to zero. So it
is taken for families of several depths (Olsson and Douc 2019), never deeper than leaves a handful of them,
and the largest of the results is reported.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.smc import heuristics as h


@dataclass(frozen=True)
class Genealogy:
    """The last generations of chains, newest last."""

    parents: tuple[Ints, ...] = ()  # of each chain, among the generation before
    errors: tuple[Floats, ...] = ()  # each chain's term; zero outside stage two
    founders: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # ancestors at the stage's start
    variances: Floats = field(default_factory=lambda: np.zeros(len(h.DEPTHS)))
    dofs: Floats = field(default_factory=lambda: np.zeros(len(h.DEPTHS)))  # their degrees of freedom

    @property
    def ancestors(self) -> int:
        return int(np.count_nonzero(np.bincount(self.founders)))

    def variance(self) -> tuple[float, float]:
        """Return the variance of the log probability, and its degrees of freedom."""
        worst = int(np.argmax(self.variances))
        return max(float(self.variances[worst]), 0.0), max(float(self.dofs[worst]), h.FEWEST_FAMILIES - 1.0)

    def at_new_stage(self) -> "Genealogy":
        """Return the tree with each present chain as a founder."""
        return replace(self, founders=np.arange(len(self.founders)))

    def branched(self, parents: Ints) -> "Genealogy":
        """Return the tree with a new generation, whose chain i descends from chain `parents[i]`."""
        depth = min(h.DEPTHS[-1], max(4, h.GENEALOGY_ENTRIES // len(parents)))
        founders = self.founders[parents] if len(self.founders) else np.arange(len(parents))
        errors = (*self.errors[-depth:], np.zeros(len(parents)))
        return replace(self, parents=(*self.parents[-depth:], parents), errors=errors, founders=founders)

    def restarted(self, variance: float, dof: float) -> "Genealogy":
        """Return the tree after an estimate that is independent of the levels has replaced theirs."""
        errors = tuple(np.zeros(len(errors)) for errors in self.errors)
        depths = len(h.DEPTHS)
        return replace(self, errors=errors, variances=np.full(depths, variance), dofs=np.full(depths, dof))

    def reweighted(self, before: Floats, after: Floats) -> "Genealogy":
        """Return the tree with one more factor, given each chain's normalised weight before and after."""
        error = after - before
        earlier = np.zeros(len(before))
        share = before
        variances = np.zeros(len(h.DEPTHS))
        dofs = np.zeros(len(h.DEPTHS))
        for depth in range(len(self.parents)):
            if depth:  # add up by parent
                parents = self.parents[-depth]
                older = self.errors[-depth - 1]
                sums = (np.bincount(parents, terms, len(older)) for terms in (error, earlier, share))
                error, earlier, share = (np.asarray(terms, np.float64) for terms in sums)
                earlier = earlier + older
            families = 1.0 / np.sum(share * share)
            if depth and families < h.FEWEST_FAMILIES:
                break
            deep_enough = np.array(h.DEPTHS) >= depth
            # Terms are measured from their own mean, which costs one degree of freedom.
            variances[deep_enough] = np.sum(error * (error + 2.0 * earlier)) * families / max(families - 1, 1)
            dofs[deep_enough] = (families - 1.0) / (depth + 1.0)
        errors = (*self.errors[:-1], after - before)
        return replace(self, errors=errors, variances=self.variances + variances, dofs=self.dofs + dofs)
