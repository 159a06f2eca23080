"""What the twin says about a state's chance of reaching a threshold.

A state's *marks* are its progress, its score by the twin, and its place across each plane of `pathways`.
"""

from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.guided.pathways import Pathways
from postrisk_mpi.smc.guided.scales import NormalScores, Pairs

PROGRESS, SCORE = range(2)
PLACES = slice(2, None)


@dataclass(frozen=True)
class Guide:
    pairs: Pairs
    scale: NormalScores  # of the twin's score
    pathways: Pathways | None

    def edges(self, goals: Floats) -> Floats:
        """Return the normal score at which the twin expects each of the model's scores."""
        return self.scale(np.array([self.pairs.twin_score(goal) for goal in goals]))

    def chances(self, goals: Floats, marks: Floats, least_scatter: float = 0.0) -> Floats:
        """Return the chance that the model reaches each goal, as (states, goals)."""
        from scipy.special import ndtr

        edges = self.edges(goals)
        widths = np.hypot([self.pairs.scatter(self.scale, edge) for edge in edges], least_scatter)
        chances = ndtr((self.scale(marks[:, SCORE])[:, None] - edges) / np.maximum(widths, 1e-9))
        if self.pathways is None:
            return chances
        return np.maximum(chances, self.pathways.hidden_chances(marks[:, PLACES], goals, least_scatter))


def with_runs(pairs: Pairs, pathways: Pathways | None, marks: Floats, real_scores: Floats) -> Pairs:
    """Return the pairs with those of these runs that say something about the twin's own score."""
    if pathways is None:
        return pairs.with_runs(marks[:, SCORE], real_scores)
    telling = ~pathways.towards(("hidden",), marks[:, PLACES])
    return pairs.with_runs(marks[telling, SCORE], real_scores[telling])
