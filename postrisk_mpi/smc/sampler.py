"""Run `algorithm` one step at a time for a job, and keep the history.

This is where a step can be paused and resumed, where the search and then bridge sampling follow the posterior
and each threshold, and where a run with a target accuracy starts its next pass.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import algorithm, bridging, budget, counts, searching
from postrisk_mpi.smc.alive import Alive
from postrisk_mpi.smc.estimates import mixing, passes, warnings, ways
from postrisk_mpi.smc.execution.executor import Executor
from postrisk_mpi.smc.execution.requests import Requests
from postrisk_mpi.smc.execution.runner import ChainRunner, Paused
from postrisk_mpi.smc.genealogy import Genealogy
from postrisk_mpi.smc.kernels import registry, schedule
from postrisk_mpi.smc.particles import gathered_sample
from postrisk_mpi.smc.problem import Problem, Target
from postrisk_mpi.smc.records import Outcome, Record
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.state import Budget, Context, History, Population, Shape, State, Step, StepInfo, Work
from postrisk_mpi.smc.subsets import Subsets
from postrisk_mpi.smc.tempering import Tempering


class Sampler:
    """One repeat. Every method is collective over `team`."""

    def __init__(self, problem: Problem, settings: Settings, team: Team, seed: int, repeat: int = 0) -> None:
        self.problem, self.settings, self.team = problem, budget.with_default_size(settings), team
        self._context = context = Context(problem, self.settings, team, seed, repeat)
        self._executor = Executor(problem, self.settings, team)
        self._stages = Tempering(context), Alive(context) if settings.risk.alive else Subsets(context)

    def start(self, earlier: State | None = None) -> State:
        """The state before any model run, of the first pass or of the pass after `earlier`."""
        history = History()
        if earlier is not None:
            finished = passes.counted(self.problem, earlier)
            history = History(earlier.history.pass_number + 1, finished, earlier.history.counts)
        runs = passes.next_budget(self.problem, self.settings, earlier)
        count = budget.first_particles(self.problem, self.settings, runs)
        chains = self._executor.blank_chains(count)
        mine = len(chains.slots)
        return State(
            Population(chains, np.full(mine, -math.log(count)), np.zeros((mine, 0))),
            Target(1.0 if self.problem.simulator.likelihood is None else 0.0),
            Step(Shape(count)),
            registry.choose(self.problem, self.settings, count),
            Genealogy().branched(np.arange(count)),
            Budget(runs),
            history,
            Work(),
        )

    def resume(self, state: State) -> State:
        """A stored state, without any earlier passes that were made for other thresholds."""
        goals = self.problem.hazard and self.problem.hazard.goals
        same = tuple(one for one in state.history.passes if one.goals == goals)
        return replace(state, history=replace(state.history, passes=same))

    def reuse(self, state: State) -> State | None:
        """Go on from a posterior that was made for another quantity or a smaller budget.

        None where starting again is better: there are no data, or a larger budget may mend its warnings, or
        it has used up most of the budget because no hazard was to follow.
        """
        history, old = state.history, state.budget
        total = old.total if self.settings.target_cov else self.settings.budget
        earlier = next((record for record in history.records if record.stage == "quantity"), None)
        if self.problem.simulator.likelihood is None:
            return None
        if total and total > (old.total or total) and warnings.run_warnings(state):
            return None
        state = replace(state, budget=replace(old, total=total))
        if earlier is None:
            return None if total and 2 * old.spent > total else state
        history = replace(
            history,
            passes=(),
            counts=dict(
                Counter(history.counts) - Counter(history.quantity_counts or {"quantity": earlier.quantity})
            ),
            records=tuple(record for record in history.records if record is not earlier),
        )
        step = Step(replace(state.step.shape, steps=0), "quantity", 1, state.step.levels_left)
        run = ChainRunner(self._context, self._executor, lambda: False)
        return run.begin_quantities(replace(state, step=step, history=history))

    def step(self, state: State, pause: Callable[[], bool] = lambda: False) -> tuple[State, Record | None]:
        """Take one step, or a part of it if `pause` interrupts. The old state must not be used again."""
        if state.ending is not None:
            state = self.start(state)
        run = ChainRunner(self._context, self._executor, pause)
        if state.work is None and searching.is_due(self._context, state):  # at the posterior
            state = searching.begin(self._context, state, run)
        try:
            if state.search.runs is not None:
                return self._search(state, Requests(self._executor, pause), run)
            if state.work is None:
                state, info = algorithm.advance(state, *self._stages, run)
            else:  # the draws from the prior, a bridge, or a step that was paused
                state, info = algorithm.move(state, run)
        except Paused as paused:
            return paused.state, None
        return self._conclude(state, info, run)

    def finished(self, state: State) -> bool:
        return passes.finished(self.problem, self.settings, state)

    def outcome(self, state: State) -> Outcome:
        return passes.outcome(self.problem, self.settings, state)

    def _conclude(self, state: State, info: StepInfo, run: ChainRunner) -> tuple[State, Record]:
        """Charge the step to the budget, begin a search or a bridge or conclude a bridge, and record it."""
        done, texts = state.step, state.history.warnings
        mixed = mixing.measure(self.team, state) if info.turns else mixing.Mixing()
        state = replace(state, budget=budget.charged(self.problem, state, info, mixed.autocorrelation))
        if done.milestone == "posterior":
            texts = warnings.fit_warnings(self.team, self.problem, state.particles)
        if done.milestone == "hazard":
            state = self._with_ways(state)
        if done.log_weight_cap is not None:
            state, more = bridging.conclude(self._context, state)
            texts = tuple(dict.fromkeys(texts + more))
        elif done.stage == "risk" and searching.is_due(self._context, state):
            state = searching.begin(self._context, state, run)
        elif done.milestone:
            state = bridging.begin(self._context, state, run)
        state = replace(state, history=replace(state.history, warnings=texts))
        return _recorded(state, self._record(state, done, info, mixed), info)

    def _search(self, state: State, requests: Requests, run: ChainRunner) -> tuple[State, Record]:
        """Make or finish a search, and begin what follows it: moves of what it has found, or a bridge."""
        context, in_tail = self._context, state.step.stage == "risk"
        state, info, found = searching.run(context, state, requests)
        spent = state.budget.spent + counts.evaluations(info.counts).runs
        state = searching.conclude(context, replace(state, budget=replace(state.budget, spent=spent)), found)
        record = self._record(state, replace(state.step, ess=1.0, resampled=False), info, mixing.Mixing())
        state, record = _recorded(state, replace(record, stage="search"), info)
        if found.measured and found.measured.particles:
            return searching.move_found(context, state, found.measured, self._stages[in_tail], run), record
        if in_tail and not state.step.gave_up:
            state = bridging.begin(context, state, run)
        return state, record

    def _with_ways(self, state: State) -> State:
        numbers, sample = gathered_sample(self.team, state.particles.flat())
        found = self.team.once(lambda: ways.describe(sample, numbers))
        return replace(state, tail=replace(state.tail, ways=found))

    def _record(self, state: State, done: Step, info: StepInfo, mixed: mixing.Mixing) -> Record:
        used, hazard, score = counts.evaluations(info.counts), self.problem.hazard, state.target.score
        acceptance, step_size = schedule.summary(info.turns, info.counts)
        return Record(
            stage=done.stage if done.log_weight_cap is None else "bridge",
            index=done.index,
            exponent=state.target.exponent,
            level=math.nan if score is None or hazard is None else hazard.level(score),
            log_evidence=state.evidence.log_value,
            log_probability=-math.inf if done.gave_up else state.tail.log_probability,
            particles=done.shape.chains * done.shape.states_per_chain,
            ess=done.ess,
            resampled=done.resampled,
            acceptance=acceptance,
            step_size=step_size,
            ancestors=state.genealogy.ancestors,
            forward=used.forward,
            quantity=used.quantity,
            failed=used.failed,
            progress=passes.share_done(self.problem, state),
            milestone=done.milestone,
            seconds=info.seconds,
            steps=done.shape.steps if info.turns else 0,
            **mixed._asdict(),
        )


def _recorded(state: State, record: Record, info: StepInfo) -> tuple[State, Record]:
    history = replace(
        state.history.with_record(record), counts=counts.added(state.history.counts, info.counts)
    )
    if record.stage == "quantity":
        history = replace(history, quantity_counts=info.counts)
    return replace(state, history=history), record
