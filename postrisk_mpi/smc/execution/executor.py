"""Set up the model runs of a level, and make them on all ranks. All recipes share it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel import hosts
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import counts
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.execution.batches import BatchRunner
from postrisk_mpi.smc.execution.delayed_acceptance import DelayedAcceptance
from postrisk_mpi.smc.execution.metropolis import Metropolis
from postrisk_mpi.smc.execution.reruns import Reruns
from postrisk_mpi.smc.execution.tasks import Task, Walk
from postrisk_mpi.smc.kernels import schedule
from postrisk_mpi.smc.kernels.base import Kernel
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.problem import Problem, Simulator, Target, Twin
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.state import Shape, Work
from postrisk_mpi.smc.surrogates.screen import ScreenFit


class Executor:
    """It counts this rank's model runs, also those made to adapt or calibrate, until `run` adds them up."""

    def __init__(self, problem: Problem, settings: Settings, team: Team, twin: Twin | None = None) -> None:
        """`twin` is given for the tasks of a twin."""
        self.problem = problem
        self.settings = settings
        self.team = team
        self.counts = counts.Counts()
        likelihood = problem.simulator.likelihood
        self._observations = 0 if likelihood is None else likelihood.size
        gradients = self._observations if likelihood and likelihood.differentiable else 0
        self.reruns = Reruns(problem.simulator, team)
        self._checked = self.reruns if self.reruns.needed else None
        self._twin = twin
        self._batches = BatchRunner(
            team, (twin or problem.simulator).batch, problem.prior.size * (1 + gradients), self.reruns
        )

    def blank_chains(self, count: int) -> Chains:
        """Return this rank's even share of `count` chains."""
        share = self.team.share(count)
        size = self.problem.prior.size
        particles = Particles.blank((share.stop - share.start, 1), size, self._observations)
        return Chains.fresh(particles, share.start)

    def model(self, target: Target) -> Metropolis:
        """Return the real model at a target."""
        return Metropolis(
            self.problem.simulator, self.problem.hazard, target, self.counts, reruns=self._checked
        )

    def _screen(self, simulator: Simulator, target: Target) -> Metropolis:
        return Metropolis(simulator, self.problem.hazard, target, counts.Counts())

    def _posterior_steps(self, target: Target) -> int:
        return 1 if target.score is None else self.settings.risk.posterior_steps

    def jacobians(self, states: Floats) -> Floats:
        """Return the residuals' Jacobians, (states, observations, size), from the screen if there is one."""
        model = self._screen(self.problem.screen, Target()) if self.problem.screen else self.model(Target())
        jacobians = replace(model, jacobian=True).evaluate(states).jacobian
        assert jacobians is not None
        return jacobians

    def prepare(self, chains: Chains, total: int, target: Target, fit: ScreenFit) -> ScreenFit:
        """Get `chains`, of `total` on all ranks, ready to walk, and calibrate any screen. Collective."""
        if (simulator := fit.simulator(self.problem)) is None:
            if self._posterior_steps(target) > 1:
                chains.last_admitted = chains.particles[:, -1].copy()
            return fit
        screen = self._screen(simulator, replace(target, score=None))
        real = chains.particles[np.flatnonzero(chains.slots % max(total // h.CALIBRATION_CHAINS, 1) == 0), -1]
        cheap = screen.evaluate(real.states).particles if len(real) else real
        if len(real) and target.score is not None:
            cheap.quantity = screen.quantity(real.states, cheap.quantity)
        self.counts.absorb_screen(screen.counts)
        return fit.calibrated(self.team, self.problem.hazard, target, real, cheap)

    def walk(
        self, kernel: Kernel, target: Target, fit: ScreenFit, shape: Shape, level: int, streams: Streams
    ) -> Walk:
        """Return the task of moving prepared chains. With a screen, the kernel proposes on that."""
        model = self.model(target)
        simulator = fit.simulator(self.problem)
        screened = None
        jacobian = kernel.needs_jacobian
        posterior_steps = self._posterior_steps(target)
        if simulator is None:
            model = replace(model, jacobian=jacobian, posterior_steps=posterior_steps)
        else:
            screen = self._screen(simulator, replace(target, soft_edge=fit.soft_edge))
            screen = replace(screen, jacobian=jacobian, posterior_steps=posterior_steps)
            screened = DelayedAcceptance(model, screen, self.settings.screen_steps)
        turns = schedule.turns(kernel, shape.chains, level, has_screen=screened is not None)
        recorder = kernel.recorder(shape.chains, shape.steps * posterior_steps)
        return Walk(model, turns, shape.steps, streams, screened, recorder)

    def _may_be_quick(self, task: Task) -> bool:
        """Return whether the model that does most of a task's work is no executable.

        A tick of an executable can take no time, as when a set is out of range, and the next still hours.
        """
        if isinstance(task, Walk) and task.screened is not None:
            return task.screened.screen.simulator.code != "executable"
        return self._twin is not None or self.problem.simulator.code != "executable"

    def run(
        self, task: Task, chains: Chains, work: Work, allowed: counts.Allowance, pause: Callable[[], bool]
    ) -> tuple[Work, bool]:
        """Work until the task is done or paused. Returns the step's work so far, and whether it is done.

        Collective. Raises RunError if more runs have failed than are `allowed` to.
        """
        team = self.team
        local_counts = self.counts
        max_failed, earlier = allowed
        known = counts.added(earlier, work.counts)

        def most_runs_left() -> int:
            return 2 * int(team.add((task.ticks - chains.ticks).sum()))  # a forward and a quantity each

        to_come = most_runs_left()

        def interrupt() -> bool:
            # A rank that has seen too many failures for the whole step does not wait for the step's end.
            failed = local_counts["forward failed"] or local_counts["quantity failed"]
            hopeless = failed and counts.too_many_failed(
                counts.added(known, local_counts), max_failed, to_come
            )
            return bool(hopeless) or pause()

        if self._twin is not None:  # a Python model's batch follows its measured speed
            self._batches.set_batch(self._twin.batch)
        done, seconds = self._batches.run(task, chains, interrupt, self._may_be_quick(task))
        before = work.seconds if len(work.seconds) == team.size else [0.0] * team.size
        all_seconds = team.gather(np.array([seconds])) + before
        work = Work(
            counts.added(work.counts, team.count(local_counts)), tuple(all_seconds.tolist()), work.phase
        )
        local_counts.clear()
        to_come = 0 if done else most_runs_left()
        counts.stop_if_too_many_failed(
            counts.added(earlier, work.counts), max_failed, to_come, hosts.listed(team.hosts.ranks)
        )
        return work, done
