"""The paper's baseline: Metropolis-Hastings chains, and the share of their samples that is hazardous.

Chains start from the prior. The first half of the burn-in brings the data in gradually, and step sizes are
tuned only during the burn-in. The quantity is computed for the thinned samples alone. Without data every step
is an independent draw, which is plain Monte Carlo. The chains run in stretches, each of which is one record.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from postrisk_mpi.baseline.chain_sums import ChainSums
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import counts, levels
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.execution.executor import Executor
from postrisk_mpi.smc.execution.tasks import PriorDraws, Quantities, Task, Walk
from postrisk_mpi.smc.kernels import registry, schedule
from postrisk_mpi.smc.kernels.base import Kernel
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.problem import Problem, Target
from postrisk_mpi.smc.records import Outcome, Point, Record
from postrisk_mpi.smc.resampling import Sample
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.state import History, Shape, Work
from postrisk_mpi.smc.surrogates.screen import ScreenFit


@dataclass(frozen=True)
class _Stretch:
    shape: Shape
    exponent: float = 1.0
    first_sample: int | None = None  # None during the burn-in


@dataclass(frozen=True)
class Estimates:
    """From the samples so far."""

    scores: tuple[float, ...] = ()  # at which hits are counted
    curve: tuple[Point, ...] = ()  # a point for each
    r_hat: float | None = None


@dataclass
class BaselineState:
    """Only `Baseline` changes it, in place."""

    chains: Chains
    stored: Particles  # (chains, samples spread over the whole run)
    sums: ChainSums
    kernel: Kernel
    work: Work | None
    walked: bool = False  # the stretch has been walked, and its samples are getting their quantity
    screen: ScreenFit = field(default_factory=ScreenFit)
    history: History = field(default_factory=History)
    estimates: Estimates = field(default_factory=Estimates)


class Baseline:
    """One repeat, with the methods of `Sampler`. Every method is collective over `team`."""

    def __init__(self, problem: Problem, settings: Settings, team: Team, seed: int, repeat: int = 0) -> None:
        self.problem, self.settings, self.team, self._labels = problem, settings, team, (seed, repeat, "mcmc")
        self._executor = Executor(problem, settings, team)
        self._has_data, self._count = problem.simulator.likelihood is not None, settings.mcmc.chains
        self._most_states = max(h.STRETCH_NUMBERS // (self._count * problem.prior.size), 1)  # of a chain
        self._stretches, self._samples = self._schedule()

    def _schedule(self) -> tuple[list[_Stretch], int]:
        given = self.settings.mcmc
        burn_in = (given.steps // 2 if given.burn_in is None else given.burn_in) * self._has_data
        thin = given.thin or (max((given.steps - burn_in) // h.MOST_SAMPLES, 1) if self._has_data else 1)
        samples = max((given.steps - burn_in) // thin, 1)
        burn_in = max(given.steps - samples * thin, 0)
        stretches = [_Stretch(Shape(self._count))]
        parts = min(h.TUNING_STRETCHES, burn_in)
        for part in range(parts):
            steps = burn_in * (part + 1) // parts - burn_in * part // parts
            exponent = h.FIRST_EXPONENT ** max(1.0 - 2.0 * (part + 1) / parts, 0.0)
            stretches.append(_Stretch(Shape(self._count, min(steps, self._most_states, 10), steps), exponent))
        each = min(math.ceil(samples / h.SAMPLING_STRETCHES), self._most_states)
        for first in range(0, samples, each):
            kept = min(each, samples - first)
            stretches.append(_Stretch(Shape(self._count, kept, kept * thin), first_sample=first))
        return stretches, samples

    def _note_unused_settings(self) -> None:
        given, default = self.settings, Settings()
        unused = [f"sampler.{key}" for key in ("particles", "chains", "target_cov") if getattr(given, key)]
        unused += [f"[{name}]" for name in ("posterior", "risk") if given.stage(name) != default.stage(name)]
        if given.move and (registry.KERNELS[given.move].needs_population or not self._has_data):
            unused.append("sampler.move")
        if unused and self.team.leads and self._labels[1] == 0:
            logging.getLogger("postrisk").warning(
                "The baseline takes its sizes from [mcmc], and does not use %s.", ", ".join(unused)
            )

    def start(self) -> BaselineState:
        self._note_unused_settings()
        chains = self._executor.blank_chains(self._count)
        stored = max(min(self._samples, h.STORED_SAMPLES // self._count, self._most_states), 1)
        sums = ChainSums.blank(len(chains.slots), self.problem.prior.size)
        kernel = registry.choose_for_mcmc(self.problem, self.settings)
        return BaselineState(chains, chains.particles.like(len(chains.slots), stored), sums, kernel, Work())

    def shape(self, state: BaselineState) -> Shape:
        """That of the stretch under way."""
        return self._stretches[len(state.history.records)].shape

    def finished(self, state: BaselineState) -> bool:
        return len(state.history.records) == len(self._stretches)

    def step(
        self, state: BaselineState, pause: Callable[[], bool] = lambda: False
    ) -> tuple[BaselineState, Record | None]:
        stretch = self._stretches[len(state.history.records)]
        if state.work is None:
            self._begin(state, stretch)
        tasks = [self._walk(state, stretch)]
        if self.problem.hazard is not None and stretch.first_sample is not None:
            tasks.append(Quantities(self._executor.model(Target(1.0)), stretch.shape.states_per_chain))
        for task in tasks[state.walked :]:
            work = state.work or Work()
            allowed = counts.allowance(self.problem.max_failed, state.history.counts)
            state.work, done = self._executor.run(task, state.chains, work, allowed, pause)
            if not done:
                return state, None
            if not state.walked:
                state.chains.ticks[:], state.walked = 0, True
        return state, self._conclude(state, stretch, tasks[0].turns if isinstance(tasks[0], Walk) else ())

    def _begin(self, state: BaselineState, stretch: _Stretch) -> None:
        old, target = state.chains.particles, Target(stretch.exponent)
        particles = old.like(len(old), stretch.shape.states_per_chain)
        particles[:, -1] = old[:, -1]
        # A chain that starts where the model fails takes the first proposal that works.
        particles.log_likelihood[np.isnan(particles.log_likelihood)] = -math.inf
        state.chains = Chains.fresh(particles, int(self.team.bounds(len(old))[self.team.rank]))
        if self._has_data and not stretch.first_sample:  # the kernel is frozen from the first sample on
            count = self._count * old.per_chain
            weights = np.full(count, 1.0 / count)
            sample = Sample.by_weight(self.team, old.flat(), weights, before_quantities=True)
            state.kernel = state.kernel.adapt(sample, target, self._executor.jacobians)
            state.screen = self._executor.prepare(state.chains, self._count, target, ScreenFit())

    def _walk(self, state: BaselineState, stretch: _Stretch) -> Task:
        number, target = len(state.history.records), Target(stretch.exponent)
        model, streams = self._executor.model(target), Streams.of([0], *self._labels, number)
        if not stretch.shape.steps:
            return PriorDraws(self.problem.prior, model, streams)
        if not self._has_data:
            return Walk(model, schedule.independent_draws(state.kernel), stretch.shape.steps, streams)
        return self._executor.walk(state.kernel, target, state.screen, stretch.shape, number, streams)

    def _conclude(self, state: BaselineState, stretch: _Stretch, turns: tuple[schedule.Turn, ...]) -> Record:
        work, history = state.work or Work(), state.history
        state.work, state.walked, number = None, False, len(history.records) + 1
        if stretch.first_sample is None:
            state.kernel = schedule.tuned(state.kernel, turns, work.counts, "mcmc")
        else:
            self._take_samples(state, stretch.first_sample)
        if last := number == len(self._stretches):
            state.chains = replace(state.chains, particles=state.stored)
            history = replace(history, warnings=warnings.fit_warnings(self.team, self.problem, state.stored))
            if self._has_data:
                state.estimates = replace(state.estimates, r_hat=state.sums.r_hat(self.team, self._count))
        used = counts.evaluations(work.counts)
        record = Record(
            stage="mcmc",
            index=number,
            exponent=stretch.exponent,
            level=math.nan,
            log_evidence=math.nan,
            log_probability=math.nan,
            particles=self._count,
            ess=1.0,
            resampled=False,
            acceptance=schedule.summary(turns, work.counts)[0],
            step_size=turns[0].step if turns else math.nan,
            moved=math.nan,
            ancestors=self._count,
            forward=used.forward,
            quantity=used.quantity,
            failed=used.failed,
            progress=sum(done.shape.steps for done in self._stretches[:number]) / self.settings.mcmc.steps,
            milestone="posterior" if last else None,
            seconds=work.seconds,
        )
        totals = counts.added(history.counts, work.counts)
        state.history = replace(history.with_record(record), counts=totals)
        return record

    def _take_samples(self, state: BaselineState, first: int) -> None:
        particles, hazard, stored = state.chains.particles, self.problem.hazard, state.stored.per_chain
        wanted = (np.arange(stored) + 1) * self._samples // stored - 1 - first
        here = (wanted >= 0) & (wanted < particles.per_chain)
        state.stored[:, here] = particles[:, wanted[here]]
        state.sums.add_moments(particles.states, first, self._samples)
        if hazard is None:
            return
        scores, marks = hazard.score(particles.quantity), state.estimates.scores
        if not marks:
            seen = self.team.gather(scores.ravel())
            common = levels.exceeded(seen[~np.isnan(seen)], h.MCMC_CURVE_SHARES, max(hazard.goals))
            marks = levels.through(common, hazard.goals)
        state.sums.add_hits(scores, marks)
        curve = state.sums.points(self.team, [hazard.level(mark) for mark in marks], not self._has_data)
        state.estimates = Estimates(marks, tuple(curve))

    def outcome(self, state: BaselineState) -> Outcome:
        found, hazard, texts = state.estimates, self.problem.hazard, state.history.warnings
        points = dict(zip(found.scores, found.curve, strict=True))
        hazards = tuple(points.get(goal) for goal in (hazard.goals if hazard else ()))
        if (found.r_hat or 0.0) > h.HIGHEST_R_HAT:
            texts += (warnings.UNCONVERGED,)
        if any(point and point.upper_bound is not None for point in hazards):
            texts += (warnings.NO_HITS,)
        runs = counts.evaluations(state.history.counts)
        return Outcome(
            finished=self.finished(state),
            hazards=hazards,
            curve=tuple(point for point in found.curve if point.log_probability > -math.inf),
            log_evidence=None,
            evaluations=runs,
            history=state.history.records,
            warnings=texts,
            diagnostics={} if found.r_hat is None else {"r_hat": found.r_hat},
            failing=min(runs.failed / runs.runs, 1.0) if runs.failed else None,
            rank_seconds=state.history.rank_seconds,
        )
