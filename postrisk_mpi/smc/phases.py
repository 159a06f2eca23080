"""The phases of the recipes without a twin: the paper's four, and the search and the bridge that check them.

A phase of the paper has the name of its stage.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from postrisk_mpi.smc import algorithm, bridging, budget, counts, plain, searching
from postrisk_mpi.smc.alive import Alive
from postrisk_mpi.smc.engine import Pause, Phase
from postrisk_mpi.smc.estimates import mixing, passes, warnings, ways
from postrisk_mpi.smc.execution.requests import Requests
from postrisk_mpi.smc.execution.runner import ChainRunner
from postrisk_mpi.smc.kernels import schedule
from postrisk_mpi.smc.particles import gathered_sample
from postrisk_mpi.smc.records import Record
from postrisk_mpi.smc.stage import Stage
from postrisk_mpi.smc.state import Context, State, Step, StepInfo, Work
from postrisk_mpi.smc.subsets import Subsets
from postrisk_mpi.smc.tempering import Tempering


class Check(Phase[State]):
    """A phase that begins as soon as another's step has ended, so that the run does not count as finished."""

    @abstractmethod
    def follow(self, state: State) -> State:
        """Return the state with a step of this phase begun, if the step that has just ended calls for one."""


class ChainPhase(Phase[State]):
    """A phase whose steps run the model on the chains. After a step, the checks in `then` may follow."""

    def __init__(self, runner: ChainRunner, then: Sequence[Check] = ()) -> None:
        self.runner = runner
        self.context = runner.context
        self._then = then

    def finish(self, state: State, pause: Pause) -> tuple[State, Record]:
        state, info = algorithm.move(state, self.runner, pause)
        done = state.step
        mixed = mixing.measure(self.context.team, state) if info.turns else mixing.Mixing()
        spent = budget.charged(self.context.problem, state, info, mixed.autocorrelation)
        state = self.absorb(replace(state, budget=spent))
        for check in self._then:
            if state.work is None:
                state = check.follow(state)
        record = _record(self.context, state, done, info, mixed)
        return _recorded(state, record, info), record

    def absorb(self, state: State) -> State:
        """Return the state with what the finished step has shown."""
        team = self.context.team
        if state.step.milestone == "posterior":
            raised = warnings.fit_warnings(team, self.context.problem, state.particles)
            return replace(state, history=replace(state.history, warnings=raised))
        if state.step.milestone == "hazard":
            numbers, sample = gathered_sample(team, state.particles.flat())
            groups = team.once(lambda: ways.describe(sample, numbers))
            return replace(state, tail=replace(state.tail, ways=groups))
        return state


class Draw(ChainPhase):
    """Draw the particles from the prior. A run with a target accuracy does so again for each further pass."""

    name = "prior"

    def is_due(self, state: State) -> bool:
        return state.ending is not None

    def begin(self, state: State) -> State:
        return plain.new_pass(self.runner, state)


class Temper(ChainPhase):
    """Stage one: raise the likelihood's exponent from 0 to 1."""

    name = "posterior"

    def is_due(self, state: State) -> bool:
        return state.target.exponent < 1.0

    def begin(self, state: State) -> State:
        return replace(algorithm.select(state, Tempering(self.context), self.runner), work=Work())


class Quantify(ChainPhase):
    """Compute the quantity of interest for each particle of the posterior."""

    name = "quantity"

    def is_due(self, state: State) -> bool:
        return state.step.stage in ("prior", "posterior")

    def begin(self, state: State) -> State:
        state = state.next_step("quantity")
        return self.runner.begin_quantities(replace(state, step=replace(state.step, keeps_quantities=True)))


class Climb(ChainPhase):
    """Stage two: move the level to the hazard's thresholds."""

    name = "risk"

    def is_due(self, state: State) -> bool:
        return state.step.stage in ("quantity", "risk")

    def begin(self, state: State) -> State:
        return replace(algorithm.select(state, _stage_two(self.context), self.runner), work=Work())


class Bridge(ChainPhase, Check):
    """Measure the evidence, or a threshold's probability, once more by bridge sampling; see `bridging`."""

    name = "bridge"

    def is_due(self, state: State) -> bool:
        return False  # it only follows

    def follow(self, state: State) -> State:
        return self.begin(state) if state.step.milestone else state

    def begin(self, state: State) -> State:
        return bridging.begin(self.context, state, self.runner)

    def absorb(self, state: State) -> State:
        state, raised = bridging.conclude(self.context, state)
        all_raised = tuple(dict.fromkeys(state.history.warnings + raised))
        return replace(state, history=replace(state.history, warnings=all_raised))


class Search(Check):
    """Look for other modes of the posterior, and for other ways to each threshold; see `searching`."""

    name = "search"

    def __init__(self, runner: ChainRunner, then: Bridge) -> None:
        self._runner = runner
        self._context = runner.context
        self._bridge = then

    def is_due(self, state: State) -> bool:
        return searching.is_due(self._context, state)

    def follow(self, state: State) -> State:
        return self.begin(state) if self.is_due(state) else state

    def begin(self, state: State) -> State:
        return searching.begin(self._context, state, self._runner)

    def finish(self, state: State, pause: Pause) -> tuple[State, Record]:
        """Make the search. Then plan the moves of any particles that it has found, or else a bridge."""
        context = self._context
        in_tail = state.step.stage == "risk"
        state, info, findings = searching.run(context, state, Requests(self._runner.executor, pause))
        spent = replace(state.budget, spent=state.budget.spent + counts.evaluations(info.counts).runs)
        state = searching.conclude(context, replace(state, budget=spent), findings)
        record = _record(context, state, state.step, info, mixing.Mixing())
        record = replace(record, stage="search", ess=1.0, resampled=False)
        state = _recorded(state, record, info)
        if findings.measured and findings.measured.particles:
            stage = _stage_two(context) if in_tail else Tempering(context)
            state = searching.move_found(context, state, findings.measured, stage, self._runner)
        elif in_tail and not state.step.gave_up:
            state = self._bridge.begin(state)
        return state, record


def _stage_two(context: Context) -> Stage:
    return Alive(context) if context.settings.risk.alive else Subsets(context)


def _record(context: Context, state: State, done: Step, info: StepInfo, mixed: mixing.Mixing) -> Record:
    """Return the record of the step `done`. In `state`, a check may have begun since."""
    runs = counts.evaluations(info.counts)
    hazard = context.problem.hazard
    score = state.target.score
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
        forward=runs.forward,
        quantity=runs.quantity,
        failed=runs.failed,
        progress=passes.share_done(context.problem, state),
        milestone=done.milestone,
        seconds=info.seconds,
        steps=done.shape.steps if info.turns else 0,
        **mixed._asdict(),
    )


def _recorded(state: State, record: Record, info: StepInfo) -> State:
    history = state.history.with_record(record).with_counts(info.counts)
    if record.stage == "quantity":
        history = replace(history, quantity_counts=info.counts)
    return replace(state, history=history)
