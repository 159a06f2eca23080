"""How a guided run starts and ends, and what a stored one is good for."""

from collections.abc import Sequence
from dataclasses import replace

from postrisk_mpi.smc.engine import Phase, Recipe
from postrisk_mpi.smc.guided import recording
from postrisk_mpi.smc.guided.plan import tries_draws
from postrisk_mpi.smc.guided.state import Draws, GuidedState, Training
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.target import Aim
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.records import Outcome

_COUNTS_OF_QUANTITY = ("quantity", "further")


class GuidedRecipe(Recipe[GuidedState]):
    state_type = GuidedState

    def __init__(self, steps: Steps, phases: Sequence[Phase[GuidedState]]) -> None:
        super().__init__(steps.context, phases)
        self._steps = steps
        self._problem = steps.problem

    def start(self) -> GuidedState:
        problem = self._problem
        chains = Chains.fresh(Particles.blank((0, 1), problem.prior.size, 0), 0)
        if tries_draws(problem, self.context.settings):
            return GuidedState("anchor", aim=Aim(1.0), draws=Draws(), chains=chains)
        aim = Aim(0.0 if problem.simulator.likelihood else 1.0)
        return GuidedState(aim=aim, training=Training() if problem.learner else None, chains=chains)

    def resume(self, state: GuidedState) -> GuidedState | None:
        """Return None if the stored levels follow other branches than the twin has now.

        A posterior that was made without a hazard may also have left too little of the budget for one.
        """
        progress = state.aim.progress
        if progress and state.step != "done" and len(progress.origins) != self._steps.twin.branches:
            return None
        if state.modes is not None:
            thresholds = len(self._problem.hazard.goals) if self._problem.hazard else 0
            same = all(len(result.outcome.hazards) == thresholds for result in state.modes.results)
            return state if same and not (thresholds and state.posterior.last_round) else None
        if self._problem.hazard is None or not state.posterior.last_round:
            return state
        return self.reuse(state) if state.step == "pilot" and state.aim.progress is None else state

    def reuse(self, state: GuidedState) -> GuidedState | None:
        problem = self._problem
        if problem.simulator.likelihood is None or state.modes is not None:
            return None
        if 2 * self._steps.runs_left(state) < self._steps.whole_plan.runs or self._steps.twin.is_model:
            return None
        if problem.learner:  # which knows only the earlier quantity
            return None
        counts = {key: count for key, count in state.history.counts.items() if key not in _COUNTS_OF_QUANTITY}
        return replace(
            state,
            step="quantities" if problem.hazard else "pilot",
            history=replace(state.history, counts=counts),
            posterior=replace(state.posterior, last_round=False),
            draws=state.draws if tries_draws(problem, self.context.settings) else None,
        )

    def finished(self, state: GuidedState) -> bool:
        return recording.is_finished(self._steps, state)

    def outcome(self, state: GuidedState) -> Outcome:
        return recording.outcome(self._steps, state)
