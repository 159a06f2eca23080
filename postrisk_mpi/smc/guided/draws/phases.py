"""The phases of weighted draws. Those that search for pathways or correct the twin are the usual ones."""

from postrisk_mpi.smc.execution.executor import Executor
from postrisk_mpi.smc.execution.tasks import Task
from postrisk_mpi.smc.guided.draws import anchoring, batches, checks, ending, ladder, posterior
from postrisk_mpi.smc.guided.draws.gauss_newton import GaussNewton, Wish
from postrisk_mpi.smc.guided.draws.solving import Solve
from postrisk_mpi.smc.guided.phases import GuidedPhase, ModelPhase
from postrisk_mpi.smc.guided.state import GuidedState


class FindAnchor(GuidedPhase):
    """Find the mode, or the next anchor of the ladder; see `anchoring`."""

    name = "anchor"
    stage = "optimisation"

    def is_due(self, state: GuidedState) -> bool:
        return state.draws is not None and state.step in (self.name, "pilot")

    def _wish(self, state: GuidedState) -> Wish | None:
        return ladder.wish(self.steps, state) if state.posterior.reached else None

    def plan(self, state: GuidedState) -> GuidedState:
        if not state.posterior.reached:
            return anchoring.begin(self.steps, state, state.weighted.mode, None)
        return ladder.begin_anchor(
            self.steps, state if state.aim.progress else ladder.start(self.steps, state)
        )

    def task(self, state: GuidedState) -> tuple[Executor, Task]:
        on_twin = self.steps.on_twin
        return on_twin, GaussNewton(self.steps.target(state), self._wish(state), on_twin.counts)

    def absorb(self, state: GuidedState) -> GuidedState:
        stage = ladder if state.posterior.reached else posterior
        return stage.anchored(self.steps, *anchoring.conclude(self.steps, state, self._wish(state)))


class RuleOutModes(GuidedPhase):
    """See whether wide starts all lead to the mode that has been found; see `posterior`."""

    name = "other modes"
    stage = "optimisation"

    def plan(self, state: GuidedState) -> GuidedState:
        return posterior.begin_search(self.steps, state)

    def task(self, state: GuidedState) -> tuple[Executor, Task]:
        return self.steps.on_twin, GaussNewton(self.steps.target(state), None, self.steps.on_twin.counts)

    def absorb(self, state: GuidedState) -> GuidedState:
        return posterior.conclude_search(self.steps, state)


class DrawWithWeights(GuidedPhase):
    """Make a batch of draws, at the mode or on the ladder; see `solving`."""

    name = "weighted draws"
    stage = "draws"

    def plan(self, state: GuidedState) -> GuidedState:
        return (batches if state.posterior.reached else posterior).begin(self.steps, state)

    def task(self, state: GuidedState) -> tuple[Executor, Task]:
        on_twin = self.steps.on_twin
        proposal = (ladder if state.posterior.reached else posterior).proposal(self.steps, state)
        rows = state.weighted.rows
        return on_twin, Solve(proposal, 0 if rows is None else len(rows), on_twin.counts)

    def absorb(self, state: GuidedState) -> GuidedState:
        return (batches if state.posterior.reached else posterior).conclude(self.steps, state)


class CheckDraws(ModelPhase):
    """See whether the model reaches the thresholds where the twin does; see `checks`."""

    name = "draw checks"

    def plan(self, state: GuidedState) -> GuidedState:
        return checks.begin(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return checks.conclude(self.steps, state)


class WeighDraws(ModelPhase):
    """Run the model on the draws that matter most, and estimate; see `ending`."""

    name = "draw runs"

    def plan(self, state: GuidedState) -> GuidedState:
        return ending.begin(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return ending.conclude(self.steps, state)
