"""Take a guided run one step at a time, and hand over to the plain sampler if the twin does not help."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import counts
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.execution.tasks import Task
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import learning, pilot, posterior, recording, tail
from postrisk_mpi.smc.guided.hamiltonian import Hamiltonian, Trajectory
from postrisk_mpi.smc.guided.plan import TwinUnfit
from postrisk_mpi.smc.guided.state import GuidedState, StepName, Training
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.target import Aim
from postrisk_mpi.smc.guided.tasks import RealRuns, TwinDraws, TwinWalk
from postrisk_mpi.smc.kernels.schedule import step_factor
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.problem import Problem, Target
from postrisk_mpi.smc.records import Outcome, Record
from postrisk_mpi.smc.sampler import Sampler
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.state import Context, History, Search, State, Work

Change = Callable[[Steps, GuidedState], GuidedState]


def _is_untrained(state: GuidedState) -> bool:
    return state.training is not None and state.training.states is None


def _draw(steps: Steps, state: GuidedState) -> GuidedState:
    learning.require_close(state)
    count = steps.plan.pilot_chains * h.TEMPERING_MOVES
    if state.aim.exponent == 1.0 or _is_untrained(state):
        count = posterior.round_size(steps, state)
    share, size = steps.team.share(count), steps.problem.prior.size
    particles = Particles.blank((share.stop - share.start, 1), size, steps.target(state).width)
    return replace(state, chains=Chains.fresh(particles, share.start), work=Work())


def _tempered(steps: Steps, state: GuidedState) -> GuidedState:
    if state.aim.exponent < 1.0 and not _is_untrained(state):
        return replace(state, step="temper")
    return replace(state, step="learning runs" if state.training else "posterior runs")


def _quantities(steps: Steps, state: GuidedState) -> GuidedState:
    """For a posterior that was made for another question."""
    old = state.chains.particles[:, 0]
    chains = Chains.fresh(state.chains.particles, int(steps.team.bounds(len(old))[steps.team.rank]))
    chains.totals = np.column_stack([old.log_likelihood, old.quantity])
    return replace(state, chains=chains, work=Work())


def _with_quantities(steps: Steps, state: GuidedState) -> GuidedState:
    state.chains.particles.quantity[:, 0] = state.chains.totals[:, 1]
    return replace(
        state, step="pilot", chains=replace(state.chains, totals=np.zeros(len(state.chains.slots)))
    )


def _again(steps: Steps, state: GuidedState) -> GuidedState:
    """Walk at the same target once more, with the shorter step that the last walk has called for."""
    chains, kept = int(steps.team.add(len(state.chains.slots))), state.chains.particles.per_chain
    moves = state.moves.count
    if state.step == "level" and steps.twin.is_model:  # the budget has no room for it
        moves = 2
    return steps.walk(state, state.step, np.ones(chains * kept), chains, moves)


# For each step: what begins it, and what concludes it and names the next.
_STEPS: dict[StepName, tuple[Change, Change]] = {
    "draw": (_draw, _tempered),
    "temper": (posterior.temper, _tempered),
    "learning runs": (learning.run_model, learning.conclude),
    "posterior runs": (posterior.run_model, posterior.conclude),
    "quantities": (_quantities, _with_quantities),
    "pilot": (pilot.begin, pilot.walked),
    "pilot runs": (pilot.run_model, pilot.conclude),
    "settle": (tail.begin, lambda steps, state: replace(state, step="level")),
    "level": (tail.begin, tail.walked),
    "level runs": (tail.run_model, tail.conclude),
}
_WALKS = ("temper", "pilot", "settle", "level")


class GuidedSampler:
    """One repeat, with the methods of `Sampler`. A plain `State` is passed on to that."""

    def __init__(self, problem: Problem, settings: Settings, team: Team, seed: int, repeat: int = 0) -> None:
        self.problem, self.settings, self.team = problem, settings, team
        self.plain = Sampler(problem, settings, team, seed, repeat)
        self._steps = Steps(Context(problem, settings, team, seed, repeat))

    def start(self) -> GuidedState:
        nothing = Chains.fresh(Particles.blank((0, 1), self.problem.prior.size, 0), 0)
        aim, training = (
            Aim(0.0 if self.problem.simulator.likelihood else 1.0),
            Training() if self.problem.learner else None,
        )
        return GuidedState(aim=aim, training=training, chains=nothing)

    def resume(self, state: GuidedState) -> GuidedState | None:
        """A stored state. None for a posterior that has left too little of the budget for a hazard."""
        if self.problem.hazard is None or not state.posterior.last_round:
            return state
        return self.reuse(state) if state.step == "pilot" and state.aim.progress is None else state

    def reuse(self, state: GuidedState | State) -> GuidedState | None:
        """Go on from a posterior that was made for another quantity or budget; None to start again."""
        if not isinstance(state, GuidedState) or self.problem.simulator.likelihood is None:
            return None
        if 2 * self._steps.runs_left(state) < self._steps.plan.runs or self._steps.twin.is_model:
            return None
        if self.problem.learner:  # which knows only the earlier quantity
            return None
        of_quantity = ("quantity", "further")
        done = {key: count for key, count in state.history.counts.items() if key not in of_quantity}
        history, old = replace(state.history, counts=done), replace(state.posterior, last_round=False)
        return replace(
            state, step="quantities" if self.problem.hazard else "pilot", history=history, posterior=old
        )

    def finished(self, state: GuidedState | State) -> bool:
        if isinstance(state, State):
            return self.plain.finished(state)
        return state.step == "done" or (self.problem.hazard is None and state.posterior.reached)

    def outcome(self, state: GuidedState | State) -> Outcome:
        if isinstance(state, State):
            return self.plain.outcome(state)
        return recording.outcome(self._steps, state, self.finished(state))

    def step(
        self, state: GuidedState | State, pause: Callable[[], bool] = lambda: False
    ) -> tuple[GuidedState | State, Record | None]:
        if isinstance(state, State):
            return self.plain.step(state, pause)
        steps = self._steps
        try:
            while state.work is None:  # more than once if real runs are put off
                state = (_again if state.moves.retries else _STEPS[state.step][0])(steps, state)
            state, done = self._work(state, pause)
            if not done:
                return state, None
            before, work = state, state.work or Work()
            history = replace(state.history, counts=counts.added(state.history.counts, work.counts))
            state = replace(state, work=None, history=history)
            state = self._conclude(state, work)
        except TwinUnfit as reason:
            return self._without_twin(state, str(reason)), None
        record = recording.record(steps, before, state, work)
        return replace(state, history=state.history.with_record(record)), record

    def _work(self, state: GuidedState, pause: Callable[[], bool]) -> tuple[GuidedState, bool]:
        steps, target, moves = self._steps, self._steps.target(state), state.moves
        executor, streams = steps.on_twin, steps.streams(state, "chains")
        task: Task
        if state.step == "draw":
            task = TwinDraws(target, streams, executor.counts)
        elif state.step in _WALKS:
            assert moves.frame is not None
            kernel = Hamiltonian(self.problem.prior, target.evaluate, moves.frame, Trajectory.of(moves.step))
            task = TwinWalk(target, kernel, moves.count, streams, executor.counts)
        else:
            executor = steps.on_model
            task = RealRuns(executor.model(Target()), forward=state.step != "quantities")
        allowed = counts.allowance(self.problem.max_failed, state.history.counts, state.posterior.reached)
        if self.problem.max_failed is None and not state.posterior.reached:
            # Until it is corrected, the twin may lead to states that the model's posterior never visits.
            allowed = allowed if state.posterior.mismatches else counts.allowance(None, {}, in_tail=True)
        work, done = executor.run(task, state.chains, state.work or Work(), allowed, pause)
        return replace(state, work=work), done

    def _conclude(self, state: GuidedState, work: Work) -> GuidedState:
        steps, old = self._steps, state.moves
        if state.step in _WALKS:
            rate = counts.acceptance(work.counts, "hamiltonian") or 0.0
            factor = min(step_factor(rate, h.HAMILTONIAN_ACCEPTANCE) ** 0.5, h.STEP_GROWTH)
            again = rate < h.RETRY_BELOW and old.retries < h.MOST_RETRIES
            step = min(old.step * factor, h.LONGEST_ANGLE)
            state = replace(state, moves=replace(old, step=step, retries=(old.retries + 1) * again))
            if again:
                return state
        state = _STEPS[state.step][1](steps, state)
        if state.step == "level" and state.tail.design is None and not len(tail.reached_goals(steps, state)):
            return tail.end(steps, state)
        return state

    def _without_twin(self, state: GuidedState, reason: str) -> State:
        context, done = self._steps.context, state.history.counts
        left = self._steps.plan.budget - counts.evaluations(done).runs
        self._steps.on_twin.counts.clear()
        settings = replace(
            self.settings, budget=left if self.settings.budget or not self.settings.target_cov else None
        )
        plain = Sampler(self.problem, settings, self.team, context.seed, context.repeat).start()
        plain = replace(plain, history=History(counts=done))
        if state.aim.coefficients is None:
            return replace(plain, search=Search(warnings=(warnings.without_twin(reason),)))
        # For a learned twin this is a usual course, and no cause for a warning.
        slopes = learning.slopes(self._steps, state)
        arrays = self.team.once(lambda: plain.kernel.first_arrays(*slopes))
        return replace(plain, kernel=replace(plain.kernel, arrays=arrays))
