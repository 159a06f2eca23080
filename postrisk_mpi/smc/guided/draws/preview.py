"""A first estimate of the probabilities from the anchors alone, with no draws and no run of the model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.draws import anchoring
from postrisk_mpi.smc.guided.draws.anchor import Anchor
from postrisk_mpi.smc.guided.draws.gauss_newton import GaussNewton, Wish
from postrisk_mpi.smc.guided.scales import Progress
from postrisk_mpi.smc.guided.state import GuidedState
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.target import Aim
from postrisk_mpi.smc.levels import normal_tail
from postrisk_mpi.smc.problem import Problem
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.state import Context


@dataclass(frozen=True)
class Preview:
    probabilities: tuple[float, ...]  # in the hazard's order; 0 beyond the rarest level that a ladder reaches
    features: int  # each of which costs a draw one gradient


def first_estimates(problem: Problem, settings: Settings) -> Preview | None:
    """Return Laplace's approximation along the twin's own pathway; None if it has no anchors."""
    steps = Steps(Context(problem, settings, Team.alone(), 0))
    aim = Aim(1.0, progress=Progress.plain(steps.twin.branches))
    state = GuidedState(aim=aim, chains=steps.on_twin.blank_chains(0))

    def anchor(near: Anchor | None, wish: Wish | None) -> Anchor | None:
        begun = anchoring.begin(steps, state if wish else replace(state, aim=Aim(1.0)), near, wish)
        GaussNewton(steps.target(begun), wish, steps.on_twin.counts).settle(begun.chains)
        return anchoring.conclude(steps, begun, wish)[1]

    if (mode := anchor(None, None)) is None or (centre := anchor(mode, Wish(0.0, 0.0, 0.0))) is None:
        return None
    probabilities = {}
    last: Anchor | None = centre
    height = 0.0
    for goal in sorted(steps.hazard.goals):
        for _ in range(h.MOST_PILOT_LEVELS):
            if last is None or last.score == goal or abs(height) > h.RAREST_BOUND:
                break
            last = anchor(last, Wish(goal, height - h.ANCHOR_SPACING, height + h.ANCHOR_SPACING))
            height = _height(centre, last) if last else height
        if last is None:
            return None
        widening = 0.5 * float(np.log(last.frame.variances).sum() - np.log(centre.frame.variances).sum())
        beyond = normal_tail(abs(height)) * math.exp(widening) * (last.score == goal)
        probabilities[goal] = min(beyond, 0.5) if height > 0.0 else 1.0 - min(beyond, 0.5)
    return Preview(tuple(probabilities[goal] for goal in steps.hazard.goals), len(centre.weights))


def _height(centre: Anchor, anchor: Anchor) -> float:
    assert anchor.score is not None and centre.score is not None
    return math.copysign(math.sqrt(2.0 * max(anchor.cost - centre.cost, 0.0)), anchor.score - centre.score)
