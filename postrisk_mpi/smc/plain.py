"""The recipes without a twin: how a pass through both stages starts, and what a stored state is good for."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from postrisk_mpi.smc import budget
from postrisk_mpi.smc.engine import Phase, Recipe
from postrisk_mpi.smc.estimates import passes, warnings
from postrisk_mpi.smc.execution.runner import ChainRunner
from postrisk_mpi.smc.genealogy import Genealogy
from postrisk_mpi.smc.kernels import registry
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.records import Outcome
from postrisk_mpi.smc.state import Budget, History, Population, Shape, State, Step, Work


def new_pass(runner: ChainRunner, earlier: State | None = None) -> State:
    """Return the state before any model run: of the first pass, or of the pass after `earlier`."""
    problem = runner.context.problem
    settings = runner.context.settings
    history = History()
    if earlier is not None:
        finished = passes.counted(problem, earlier)
        history = History(earlier.history.pass_number + 1, finished, earlier.history.counts)
    runs = passes.next_budget(problem, settings, earlier)
    count = budget.first_particles(problem, settings, runs)
    chains = runner.executor.blank_chains(count)
    mine = len(chains.slots)
    return State(
        Population(chains, np.full(mine, -math.log(count)), np.zeros((mine, 0))),
        Target(1.0 if problem.simulator.likelihood is None else 0.0),
        Step(Shape(count)),
        registry.choose(problem, settings, count),
        Genealogy().branched(np.arange(count)),
        Budget(runs),
        history,
        Work(phase="prior"),
    )


class PlainRecipe(Recipe[State]):
    """One pass through both stages, or several if the run has a target accuracy."""

    state_type = State

    def __init__(self, runner: ChainRunner, phases: Sequence[Phase[State]]) -> None:
        super().__init__(runner.context, phases)
        self._runner = runner

    def start(self) -> State:
        return new_pass(self._runner)

    def resume(self, state: State) -> State:
        """Return the state without any earlier passes that were made for other thresholds."""
        hazard = self.context.problem.hazard
        goals = hazard.goals if hazard else None
        same = tuple(earlier for earlier in state.history.passes if earlier.goals == goals)
        return replace(state, history=replace(state.history, passes=same))

    def reuse(self, state: State) -> State | None:
        """Return the posterior, ready for the new quantity, or None if starting again is better.

        It is better if there are no data, if a larger budget may mend the posterior's warnings, or if the
        posterior has used up most of the budget because no hazard was to follow.
        """
        if self.context.problem.simulator.likelihood is None:
            return None
        settings = self.context.settings
        old = state.budget
        total = old.total if settings.target_cov else settings.budget
        if total and total > (old.total or total) and warnings.run_warnings(state):
            return None
        state = replace(state, budget=replace(old, total=total))
        history = state.history
        quantities = next((record for record in history.records if record.stage == "quantity"), None)
        if quantities is None:
            return None if total and 2 * old.spent > total else state
        of_old_quantity = history.quantity_counts or {"quantity": quantities.quantity}
        history = replace(
            history,
            passes=(),
            counts=dict(Counter(history.counts) - Counter(of_old_quantity)),
            records=tuple(record for record in history.records if record is not quantities),
        )
        step = Step(replace(state.step.shape, steps=0), "quantity", 1, state.step.levels_left)
        return self._runner.begin_quantities(replace(state, step=step, history=history))

    def finished(self, state: State) -> bool:
        return passes.finished(self.context.problem, self.context.settings, state)

    def outcome(self, state: State) -> Outcome:
        return passes.outcome(self.context.problem, self.context.settings, state)
