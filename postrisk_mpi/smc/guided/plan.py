"""Whether a run is guided by its twin, and how much work it plans. Measured times never enter."""

import math
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.heuristics import DEFAULT_BUDGET, FULL_RANK, MOST_STATE_NUMBERS
from postrisk_mpi.smc.problem import Problem
from postrisk_mpi.smc.settings import PosteriorSettings, RiskSettings, Settings


class TwinUnfit(Exception):
    """The twin does not help. The message says why."""


def obstacle(problem: Problem, settings: Settings) -> str | None:
    """Why the twin cannot be used even on request, to complete "The twin is not used, because ..."."""
    if problem.twin is None:
        return problem.no_twin
    given = {
        "[screen]": problem.screen,
        "[posterior]": settings.posterior != PosteriorSettings(),
        "[risk]": settings.risk != RiskSettings(floor=settings.risk.floor),
        **{
            f"sampler.{key}": getattr(settings, key)
            for key in ("particles", "chains", "move", "step", "scales", "acceptance")
        },
    }
    if key := next((key for key, value in given.items() if value), None):
        return f"the case sets {key}, which belongs to the sampler without a twin"
    if problem.hazard and problem.hazard.kind == "between":
        return "the hazard is a range"
    if problem.twin.is_model and (settings.budget or DEFAULT_BUDGET) < h.FEWEST_GRADIENTS:
        return f"moves with the model's own gradient need a budget of {h.FEWEST_GRADIENTS:,} at least"
    if problem.learner and (settings.budget or DEFAULT_BUDGET) < h.FEWEST_LEARNING_BUDGET:
        return (
            f"a twin that is fitted to the model's runs needs a budget of {h.FEWEST_LEARNING_BUDGET} at least"
        )
    return None


def why_unused(problem: Problem, settings: Settings) -> str | None:
    """None if the run is guided."""
    if settings.twin is False:
        return "sampler.twin is false"
    if reason := obstacle(problem, settings):
        return reason
    if problem.prior.size <= FULL_RANK and not (settings.twin or settings.twin_budget):
        return f"there are at most {FULL_RANK} unknowns, for which the other moves do well"
    return None


def tries_draws(problem: Problem, settings: Settings) -> bool:
    """Return whether a guided run begins with weighted draws. A `twin_budget` asks for Hamiltonian chains."""
    twin = problem.twin
    assert twin is not None
    if settings.twin_budget or twin.is_model or problem.learner or (twin.errors and twin.errors.dof):
        return False
    data = len(twin.errors.values) if twin.errors else 0
    return data <= h.MOST_ANCHOR_DATA and (data + 1) * problem.prior.size <= h.ANCHOR_NUMBERS


@dataclass(frozen=True)
class Plan:
    budget: int  # the limit on real runs
    runs: int  # of those, what may go to single states and not to gradients
    gradients: int  # about so many; a limit only if the model is its own twin
    most_states: int  # that a level keeps
    price: float = 0.0  # of a gradient, in real runs

    @staticmethod
    def of(problem: Problem, settings: Settings) -> "Plan":
        assert problem.twin is not None
        budget = settings.budget or DEFAULT_BUDGET
        most = MOST_STATE_NUMBERS // problem.prior.size
        if problem.twin.is_model:
            runs = min(budget // h.GRADIENTS_PER_RUN, h.USUAL_RUNS)
            return Plan(budget, runs, budget - runs, most)
        wanted = h.GRADIENTS_PER_RUN * (settings.budget or h.USUAL_RUNS)
        if settings.budget and problem.simulator.batch > 1:  # no executable: a run costs about a gradient
            wanted = max(min(wanted, h.USUAL_GRADIENTS), settings.budget)
        if problem.learner:  # its moves are long, and its own error is what limits the estimate
            wanted = min(wanted, h.USUAL_GRADIENTS)
        if problem.twin_price:
            wanted = int(wanted * min(max(h.TRIFLING_PRICE / problem.twin_price, h.DEAR_TWIN_SHARE), 1.0))
        if settings.target_cov:
            wanted = int(h.USUAL_GRADIENTS * (h.USUAL_COV / settings.target_cov) ** 2)
        gradients = settings.twin_budget or min(max(wanted, h.FEWEST_GRADIENTS), h.MOST_GRADIENTS)
        runs = budget if settings.budget else 2 * h.USUAL_RUNS
        return Plan(budget, runs, gradients, most, problem.twin_price)

    @property
    def twin_error(self) -> float:
        """A guess at the relative error that the chains leave, at one in a million."""
        return h.USUAL_COV * math.sqrt(h.USUAL_GRADIENTS / self.gradients)

    def expected_error(self, scatter: float, with_draws: bool) -> float:
        """With that of the real runs, for a twin that misplaces states by `scatter` normal scores."""
        of_twin = self.twin_error * (h.DRAWS_ERROR if with_draws else 1.0)
        return math.hypot(of_twin, h.SCATTER_COST * scatter / math.sqrt(0.5 * self.runs))

    def share(self, share: float) -> int:
        """The real runs for a part of the run that does not gain from a very large budget."""
        return max(int(share * min(self.runs, h.MOST_SIZING_RUNS)), h.FEWEST_RUNS)

    def chains(self, wanted: float) -> int:
        """In whole vectors, and few enough to keep two states of each."""
        return max(int(min(wanted, h.MOST_TWIN_CHAINS, self.most_states / 2)) // 8 * 8, h.FEWEST_TWIN_CHAINS)

    @property
    def wide_draws(self) -> int:
        """Return the twin's draws in a round of the search. They cost no more than the model's do."""
        affordable = self.share(h.WIDE_RUNS_SHARE) / max(self.price, 1e-9)
        return int(np.clip(min(self.gradients / h.GRADIENTS_PER_WIDE_DRAW, affordable), *h.TWIN_WIDE_DRAWS))

    @property
    def posterior_draws(self) -> int:
        """Return the weighted draws at the mode, in whole vectors."""
        wanted = min(h.POSTERIOR_DRAWS * self.gradients / h.USUAL_GRADIENTS, self.most_states)
        return max(int(wanted) // h.TWIN_VECTOR * h.TWIN_VECTOR, h.FEWEST_DRAWS)

    @property
    def pilot_chains(self) -> int:
        return self.chains(min(self.gradients / h.GRADIENTS_PER_PILOT_CHAIN, h.MOST_PILOT_CHAINS))


def learning_runs(problem: Problem, plan: Plan) -> int:
    """The most runs that the twin may be fitted to."""
    assert problem.learner is not None
    ample = h.LEARNING_RUNS_PER_UNKNOWN * problem.prior.size + h.FIRST_LEARNING_RUNS
    return min(int(h.LEARNING_SHARE * plan.runs), problem.learner.most_runs, ample)
