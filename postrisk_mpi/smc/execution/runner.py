"""The model runs of the recipes without a twin: turn the plan of a step into a task on the chains."""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.parallel import balance
from postrisk_mpi.parallel.exchange import Exchange
from postrisk_mpi.smc import budget, counts
from postrisk_mpi.smc.engine import Pause, Unfinished
from postrisk_mpi.smc.estimates import bridge, mixing
from postrisk_mpi.smc.execution.executor import Executor
from postrisk_mpi.smc.execution.tasks import BridgeDraws, PriorDraws, Quantities, Task, Walk
from postrisk_mpi.smc.particles import Chains
from postrisk_mpi.smc.resampling import Offspring, Sample
from postrisk_mpi.smc.state import Context, Population, State, StepInfo, Work
from postrisk_mpi.smc.surrogates import emulator
from postrisk_mpi.smc.surrogates.screen import ScreenFit


class ChainRunner:
    """Every method is collective."""

    def __init__(self, context: Context) -> None:
        settings = budget.with_default_size(context.settings)
        self.context = replace(context, settings=settings)
        self.executor = Executor(context.problem, settings, context.team)
        self._team = context.team

    def adapt(self, state: State, sample: Sample) -> State:
        """Return the state with its kernel adapted to the sample, which may take model runs."""
        return replace(state, kernel=state.kernel.adapt(sample, state.target, self.executor.jacobians))

    def start(self, state: State, offspring: Offspring) -> State:
        """Return the state with a chain at each offspring, and with any screen fitted and calibrated."""
        problem = self.context.problem
        settings = self.context.settings
        old = state.population.chains
        population = self._distribute(state, offspring)
        shape = state.step.shape
        screen = state.screen
        if shape.steps:
            fit = emulator.fit(problem, settings, offspring.sample) if state.kernel.wants_emulator else None
            screen = self.executor.prepare(population.chains, shape.chains, state.target, ScreenFit(fit))
        old.release()
        return replace(state, population=population, screen=screen)

    def _distribute(self, state: State, offspring: Offspring) -> Population:
        """Copy each parent to the rank of its new chain. The ranks' shares are balanced by measured cost."""
        team = self._team
        shape = state.step.shape
        sample = offspring.sample
        bounds = sample.bounds
        if offspring.rebalance:
            costs = team.gather(state.population.chains.seconds)
            # A chain's cost is only partly inherited, so half of the forecast is the mean cost.
            costs = (costs + costs.mean())[offspring.parents // state.particles.per_chain]
            bounds = balance.by_cost(costs, team.size)
        exchange = Exchange(team, offspring.parents, sample.bounds, bounds)
        particles = sample.particles.like(len(exchange), shape.states_per_chain)
        sample.particles.send(exchange, particles[:, -1])
        log_weights = np.full(len(exchange), -math.log(shape.chains * shape.states_per_chain))
        if offspring.log_weights is not None:
            exchange.copy(offspring.log_weights - math.log(shape.states_per_chain), log_weights)
        chains = Chains.fresh(particles, int(bounds[team.rank]))
        return Population(chains, log_weights, mixing.monitored(particles[:, -1], state.step.stage))

    def restart(self, state: State, phase: str) -> State:
        """Begin new model runs for the same particles, as a step of the phase with this name."""
        old = state.population.chains
        chains = replace(old, ticks=np.zeros_like(old.ticks), totals=np.zeros_like(old.totals))
        return replace(state, population=replace(state.population, chains=chains), work=Work(phase=phase))

    def begin_quantities(self, state: State) -> State:
        state = self.restart(replace(state, step=replace(state.step, milestone="posterior")), "quantity")
        state.population.chains.seconds[:] = 0.0  # the first level is balanced by these runs alone
        return state

    def finish(self, state: State, pause: Pause) -> tuple[State, StepInfo]:
        """Make the step's remaining model runs, and return what they showed. Raises Unfinished."""
        task = self._task(state)
        chains = state.population.chains
        history = state.history
        in_tail = state.step.stage == "risk" or history.pass_number > 0
        allowed = counts.allowance(self.context.problem.max_failed, history.counts, in_tail)
        if state.step.stage != "prior":
            self.executor.reruns.note_working(chains.particles[:, -1], state.step.stage == "risk")
        work, done = self.executor.run(task, chains, state.work or Work(), allowed, pause)
        if isinstance(task, Walk) and task.recorder:
            arrays = task.recorder.pooled(self._team, state.kernel.arrays)
            state = replace(state, kernel=state.kernel.with_arrays(**arrays))
        if not done:
            raise Unfinished(replace(state, work=work))
        chains.last_admitted = None
        turns = task.turns if isinstance(task, Walk) else ()
        return replace(state, work=None), StepInfo(work.counts, work.seconds, turns, task.ticks)

    def _task(self, state: State) -> Task:
        step = state.step
        streams = self.context.streams(state, "chains")
        model = self.executor.model(state.target)
        if step.stage == "prior":
            return PriorDraws(self.context.problem.prior, model, streams)
        if step.log_weight_cap is not None:
            return BridgeDraws(bridge.density(state), model, step.log_weight_cap, step.shape.steps, streams)
        if not step.shape.steps:
            ticks = step.shape.states_per_chain if step.stage == "quantity" else 0
            return Quantities(model, ticks, step.keeps_quantities)
        return self.executor.walk(state.kernel, state.target, state.screen, step.shape, step.index, streams)
