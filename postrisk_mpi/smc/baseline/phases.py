"""The baseline's phases. Each step is one stretch of the schedule."""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import counts, levels
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.baseline.schedule import Schedule
from postrisk_mpi.smc.baseline.state import BaselineState, SampleShares
from postrisk_mpi.smc.engine import Pause, Phase, Unfinished
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.execution.tasks import PriorDraws, Quantities, Task, Walk
from postrisk_mpi.smc.kernels import schedule as turns
from postrisk_mpi.smc.particles import Chains
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.records import Record
from postrisk_mpi.smc.resampling import Sample
from postrisk_mpi.smc.state import Work
from postrisk_mpi.smc.surrogates.screen import ScreenFit


class StretchPhase(Phase[BaselineState]):
    """What the phases share: setting up a stretch, making its runs, and recording it."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self.executor = schedule.executor
        self.problem = schedule.context.problem
        self.team = schedule.context.team

    def begin(self, state: BaselineState) -> BaselineState:
        """Start each chain where it has ended. The kernel is frozen from the first sample on."""
        stretch = self.schedule.present(state)
        old = state.chains.particles
        particles = old.like(len(old), stretch.shape.states_per_chain)
        particles[:, -1] = old[:, -1]
        # A chain that starts where the model fails takes the first proposal that works.
        particles.log_likelihood[np.isnan(particles.log_likelihood)] = -math.inf
        chains = Chains.fresh(particles, int(self.team.bounds(len(old))[self.team.rank]))
        state = replace(state, chains=chains, work=Work())
        if not self.schedule.has_data or stretch.first_sample:
            return state
        target = Target(stretch.exponent)
        count = self.schedule.chains * old.per_chain
        sample = Sample.by_weight(self.team, old.flat(), np.full(count, 1.0 / count), before_quantities=True)
        kernel = state.kernel.adapt(sample, target, self.executor.jacobians)
        screen = self.executor.prepare(chains, self.schedule.chains, target, ScreenFit())
        return replace(state, kernel=kernel, screen=screen)

    def streams(self, state: BaselineState) -> Streams:
        context = self.schedule.context
        return Streams.of([0], context.seed, context.repeat, "mcmc", state.stretches_done)

    def walk(self, state: BaselineState) -> Walk:
        """Return the task of moving the chains through the present stretch."""
        stretch = self.schedule.present(state)
        target = Target(stretch.exponent)
        streams = self.streams(state)
        if not self.schedule.has_data:
            draws = turns.independent_draws(state.kernel)
            return Walk(self.executor.model(target), draws, stretch.shape.steps, streams)
        number = state.stretches_done
        return self.executor.walk(state.kernel, target, state.screen, stretch.shape, number, streams)

    def run(self, state: BaselineState, task: Task, pause: Pause) -> BaselineState:
        """Return the state once the task is done. Raises Unfinished if it is paused."""
        assert state.work is not None
        allowed = counts.allowance(self.problem.max_failed, state.history.counts)
        work, done = self.executor.run(task, state.chains, state.work, allowed, pause)
        state = replace(state, work=work)
        if not done:
            raise Unfinished(state)
        return state

    def recorded(self, state: BaselineState, moves: tuple[turns.Turn, ...]) -> tuple[BaselineState, Record]:
        """Return the state after the stretch, and its record."""
        work = state.work
        assert work is not None
        schedule = self.schedule
        done = schedule.stretches[: state.stretches_done + 1]
        runs = counts.evaluations(work.counts)
        record = Record(
            stage="mcmc",
            index=len(done),
            exponent=done[-1].exponent,
            level=math.nan,
            log_evidence=math.nan,
            log_probability=math.nan,
            particles=schedule.chains,
            ess=1.0,
            resampled=False,
            acceptance=turns.summary(moves, work.counts)[0],
            step_size=moves[0].step if moves else math.nan,
            moved=math.nan,
            ancestors=schedule.chains,
            forward=runs.forward,
            quantity=runs.quantity,
            failed=runs.failed,
            progress=sum(stretch.shape.steps for stretch in done) / schedule.context.settings.mcmc.steps,
            milestone="posterior" if len(done) == len(schedule.stretches) else None,
            seconds=work.seconds,
        )
        history = state.history.with_record(record).with_counts(work.counts)
        return replace(state, work=None, walked=False, history=history), record


class StartChains(StretchPhase):
    """Draw each chain's start from the prior."""

    name = "start"

    def is_due(self, state: BaselineState) -> bool:
        return state.stretches_done == 0

    def begin(self, state: BaselineState) -> BaselineState:
        return replace(state, work=Work())

    def finish(self, state: BaselineState, pause: Pause) -> tuple[BaselineState, Record]:
        draws = PriorDraws(self.problem.prior, self.executor.model(Target(1.0)), self.streams(state))
        return self.recorded(self.run(state, draws, pause), ())


class BurnIn(StretchPhase):
    """Move the chains, and tune the step sizes."""

    name = "burn-in"

    def is_due(self, state: BaselineState) -> bool:
        return self.schedule.present(state).first_sample is None

    def finish(self, state: BaselineState, pause: Pause) -> tuple[BaselineState, Record]:
        walk = self.walk(state)
        state = self.run(state, walk, pause)
        assert state.work is not None
        kernel = turns.tuned(state.kernel, walk.turns, state.work.counts, "mcmc")
        return self.recorded(replace(state, kernel=kernel), walk.turns)


class TakeSamples(StretchPhase):
    """Move the chains, compute the quantity of the states that they keep, and count the hazardous ones."""

    name = "samples"

    def is_due(self, state: BaselineState) -> bool:
        return self.schedule.present(state).first_sample is not None

    def finish(self, state: BaselineState, pause: Pause) -> tuple[BaselineState, Record]:
        stretch = self.schedule.present(state)
        assert stretch.first_sample is not None
        walk = self.walk(state)
        if not state.walked:
            state = replace(self.run(state, walk, pause), walked=True)
            state.chains.ticks[:] = 0
        if self.problem.hazard is not None:
            quantities = Quantities(self.executor.model(Target(1.0)), stretch.shape.states_per_chain)
            state = self.run(state, quantities, pause)
        self._keep(state, stretch.first_sample)
        state = self._with_hits(state)
        if state.stretches_done + 1 == len(self.schedule.stretches):
            state = self._at_end(state)
        return self.recorded(state, walk.turns)

    def _keep(self, state: BaselineState, first: int) -> None:
        """Store samples that are evenly spaced over the whole run, and add all to the sums for R-hat."""
        particles = state.chains.particles
        samples = self.schedule.samples
        room = state.stored.per_chain
        wanted = (np.arange(room) + 1) * samples // room - 1 - first
        here = (wanted >= 0) & (wanted < particles.per_chain)
        state.stored[:, here] = particles[:, wanted[here]]
        state.sums.add_moments(particles.states, first, samples)

    def _with_hits(self, state: BaselineState) -> BaselineState:
        """Return the state with the new samples counted. The first ones fix the scores of the curve."""
        hazard = self.problem.hazard
        if hazard is None:
            return state
        scores = hazard.score(state.chains.particles.quantity)
        marks = state.estimates.scores
        if not marks:
            seen = self.team.gather(scores.ravel())
            common = levels.exceeded(seen[~np.isnan(seen)], h.MCMC_CURVE_SHARES, max(hazard.goals))
            marks = levels.through(common, hazard.goals)
        state.sums.add_hits(scores, marks)
        curve = state.sums.points(self.team, list(map(hazard.level, marks)), not self.schedule.has_data)
        return replace(state, estimates=SampleShares(marks, tuple(curve)))

    def _at_end(self, state: BaselineState) -> BaselineState:
        """Return the last state, in which the stored samples are the particles of the posterior."""
        estimates = state.estimates
        raised = warnings.fit_warnings(self.team, self.problem, state.stored)
        if self.schedule.has_data:
            estimates = replace(estimates, r_hat=state.sums.r_hat(self.team, self.schedule.chains))
        return replace(
            state,
            chains=replace(state.chains, particles=state.stored),
            history=replace(state.history, warnings=raised),
            estimates=estimates,
        )
