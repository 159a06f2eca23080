"""The phases of a guided run. Each names the next in `state.step`, since the rounds and levels loop.

There are two kinds. A `TwinPhase` moves chains on the twin, and a `ModelPhase` runs the model on some of
their states. What a phase decides is in the module that it names.
"""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from postrisk_mpi.smc import counts
from postrisk_mpi.smc.engine import Pause, Phase, Unfinished
from postrisk_mpi.smc.execution.executor import Executor
from postrisk_mpi.smc.execution.tasks import Task
from postrisk_mpi.smc.guided import by_mode, learning, pilot, posterior, recording, tail
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.draws import checks
from postrisk_mpi.smc.guided.fallback import if_twin_is_unfit
from postrisk_mpi.smc.guided.hamiltonian import Hamiltonian, Trajectory
from postrisk_mpi.smc.guided.search import modes, on_model, on_twin
from postrisk_mpi.smc.guided.state import GuidedState
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.tasks import RealRuns, TwinDraws, TwinWalk, runs_in
from postrisk_mpi.smc.kernels.schedule import step_factor
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.records import Record, StageName
from postrisk_mpi.smc.state import Work


class GuidedPhase(Phase[GuidedState]):
    """Plans a step, makes its runs, and absorbs their results. The twin may prove unfit on the way."""

    stage: StageName  # that its records show

    def __init__(self, steps: Steps) -> None:
        self.steps = steps

    @abstractmethod
    def plan(self, state: GuidedState) -> GuidedState:
        """Return the state with the chains of the next step."""

    @abstractmethod
    def task(self, state: GuidedState) -> tuple[Executor, Task]:
        """Return the work on those chains, and the executor that counts its runs."""

    @abstractmethod
    def absorb(self, state: GuidedState) -> GuidedState:
        """Return the state with the step's results, and with the name of the next phase."""

    def is_due(self, state: GuidedState) -> bool:
        return state.step == self.name

    def begin(self, state: GuidedState) -> GuidedState:
        with if_twin_is_unfit(self.steps, state):
            return self.plan(state)

    def finish(self, state: GuidedState, pause: Pause) -> tuple[GuidedState, Record]:
        assert state.work is not None
        executor, task = self.task(state)
        work, done = executor.run(task, state.chains, state.work, self._failures_allowed(state), pause)
        if not done:
            raise Unfinished(replace(state, work=work))
        counted = replace(state, work=None, history=state.history.with_counts(work.counts))
        with if_twin_is_unfit(self.steps, counted):
            after = self.conclude(counted, work)
        record = recording.record(self.steps, self.stage, state, after, work)
        return replace(after, history=after.history.with_record(record)), record

    def conclude(self, state: GuidedState, work: Work) -> GuidedState:
        return self.absorb(state)

    def _failures_allowed(self, state: GuidedState) -> counts.Allowance:
        max_failed = self.steps.problem.max_failed
        if max_failed is None and not (state.posterior.reached or state.posterior.mismatches):
            # Until it is corrected, the twin may lead to states that the model's posterior never visits.
            return counts.allowance(None, {}, in_tail=True)
        return counts.allowance(max_failed, state.history.counts, state.posterior.reached)


class TwinPhase(GuidedPhase):
    """Hamiltonian moves on the twin. A walk that accepts too little is made again, with a shorter step."""

    def begin(self, state: GuidedState) -> GuidedState:
        if not state.moves.retries:
            return super().begin(state)
        chains = int(self.steps.team.add(len(state.chains.slots)))
        weights = np.ones(chains * state.chains.particles.per_chain)
        with if_twin_is_unfit(self.steps, state):
            return self.steps.walk(state, state.step, weights, chains, self.moves_of_retry(state))

    def moves_of_retry(self, state: GuidedState) -> int:
        return state.moves.count

    def task(self, state: GuidedState) -> tuple[Executor, Task]:
        steps = self.steps
        moves = state.moves
        assert moves.frame is not None
        target = steps.target(state)
        kernel = Hamiltonian(steps.problem.prior, target.evaluate, moves.frame, Trajectory.of(moves.step))
        streams = steps.streams(state, "chains")
        return steps.on_twin, TwinWalk(target, kernel, moves.count, streams, steps.on_twin.counts)

    def conclude(self, state: GuidedState, work: Work) -> GuidedState:
        """Tune the step size first."""
        moves = state.moves
        rate = counts.acceptance(work.counts, "hamiltonian") or 0.0
        factor = min(step_factor(rate, h.HAMILTONIAN_ACCEPTANCE) ** 0.5, h.STEP_GROWTH)
        moves = replace(moves, step=min(moves.step * factor, h.LONGEST_ANGLE))
        if rate < h.RETRY_BELOW and moves.retries < h.MOST_RETRIES:
            return replace(state, moves=replace(moves, retries=moves.retries + 1))
        return self.absorb(replace(state, moves=replace(moves, retries=0)))


class ModelPhase(GuidedPhase):
    """Runs of the model on single states."""

    stage: StageName = "model"

    def task(self, state: GuidedState) -> tuple[Executor, Task]:
        return self.steps.on_model, RealRuns(self.steps.on_model.model(Target()))


class DrawOnTwin(GuidedPhase):
    """Draw from the prior, or from a mode's normal approximation, and run the twin on the draws."""

    name = "draw"
    stage = "prior"

    def plan(self, state: GuidedState) -> GuidedState:
        steps = self.steps
        learning.require_close(state)
        if _needs_tempering(state):
            count = steps.plan(state).pilot_chains * h.TEMPERING_MOVES
        else:
            count = posterior.round_size(steps, state)
        share = steps.team.share(count)
        shape = (share.stop - share.start, 1)
        particles = Particles.blank(shape, steps.problem.prior.size, steps.target(state).width)
        return replace(state, chains=Chains.fresh(particles, share.start), work=Work())

    def task(self, state: GuidedState) -> tuple[Executor, Task]:
        steps = self.steps
        streams = steps.streams(state, "chains")
        return steps.on_twin, TwinDraws(steps.target(state), streams, steps.on_twin.counts)

    def absorb(self, state: GuidedState) -> GuidedState:
        return _towards_posterior(state)


class TemperOnTwin(TwinPhase):
    """Raise the exponent of the twin's likelihood; see `posterior`."""

    name = "temper"
    stage = "posterior"

    def plan(self, state: GuidedState) -> GuidedState:
        return posterior.temper(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return _towards_posterior(state)


class SearchModes(GuidedPhase):
    """Look for other modes of the twin's posterior; see `search/modes.py`."""

    name = "modes"
    stage = "search"

    def plan(self, state: GuidedState) -> GuidedState:
        return modes.begin(self.steps, state)

    def task(self, state: GuidedState) -> tuple[Executor, Task]:
        return self.steps.on_twin, modes.task(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return modes.conclude(self.steps, state)


class FitTwin(ModelPhase):
    """Fit a twin that has no equations to a round of runs; see `learning`."""

    name = "learning runs"

    def plan(self, state: GuidedState) -> GuidedState:
        return learning.run_model(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return learning.conclude(self.steps, state)


class CorrectTwin(ModelPhase):
    """Compare the model with the twin on the twin's posterior, and correct the twin; see `posterior`."""

    name = "posterior runs"

    def plan(self, state: GuidedState) -> GuidedState:
        return posterior.run_model(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return posterior.conclude(self.steps, state)


class QuantifyPosterior(ModelPhase):
    """Compute the quantity for a posterior that was made for another question."""

    name = "quantities"
    stage = "quantity"

    def plan(self, state: GuidedState) -> GuidedState:
        team = self.steps.team
        particles = state.chains.particles[:, 0]
        chains = Chains.fresh(state.chains.particles, int(team.bounds(len(particles))[team.rank]))
        chains.totals = np.column_stack([particles.log_likelihood, particles.quantity])
        return replace(state, chains=chains, work=Work())

    def task(self, state: GuidedState) -> tuple[Executor, Task]:
        return self.steps.on_model, RealRuns(self.steps.on_model.model(Target()), forward=False)

    def absorb(self, state: GuidedState) -> GuidedState:
        chains = state.chains
        chains.particles.quantity[:, 0] = runs_in(chains.totals).quantity
        return replace(state, step="pilot", chains=replace(chains, totals=np.zeros(len(chains.slots))))


class WalkPilot(TwinPhase):
    """Follow the twin one level further into the tail; see `pilot`."""

    name = "pilot"
    stage = "pilot"

    def is_due(self, state: GuidedState) -> bool:
        return state.step in (self.name, "pilot again")

    def plan(self, state: GuidedState) -> GuidedState:
        begin = pilot.begin if state.step == self.name else pilot.begin_again
        return begin(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return tail.end_if_unreached(self.steps, pilot.walked(self.steps, state))


class CheckPilot(ModelPhase):
    """See whether the model has reached the hazard on the pilot's levels; see `pilot`."""

    name = "pilot runs"

    def plan(self, state: GuidedState) -> GuidedState:
        return pilot.run_model(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return tail.end_if_unreached(self.steps, pilot.conclude(self.steps, state))


class SearchTwin(GuidedPhase):
    """Look on the twin for pathways that the pilot has not followed; see `search/on_twin.py`."""

    name = "descents"
    stage = "search"

    def plan(self, state: GuidedState) -> GuidedState:
        return tail.end_if_unreached(self.steps, on_twin.begin(self.steps, state))

    def task(self, state: GuidedState) -> tuple[Executor, Task]:
        return self.steps.on_twin, on_twin.task(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        state = on_twin.conclude(self.steps, state)
        return (checks.after_descents if state.draws else tail.end_if_unreached)(self.steps, state)


class SearchModel(GuidedPhase):
    """Look with the model for pathways that the twin lacks; see `search/on_model.py`."""

    name = "wide runs"
    stage = "search"

    def plan(self, state: GuidedState) -> GuidedState:
        return on_model.begin(self.steps, state)

    def task(self, state: GuidedState) -> tuple[Executor, Task]:
        return self.steps.on_model, on_model.task(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return tail.end_if_unreached(self.steps, on_model.conclude(self.steps, state))


class Settle(TwinPhase):
    """Fix the levels, and walk at the posterior for a while without counting; see `tail`."""

    name = "settle"
    stage = "pilot"

    def is_due(self, state: GuidedState) -> bool:
        return state.step == self.name or (state.step == "level" and state.tail.design is None)

    def plan(self, state: GuidedState) -> GuidedState:
        return tail.settle(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return replace(state, step="level")


class WalkLevel(TwinPhase):
    """Sample the next of the fixed levels; see `tail`."""

    name = "level"
    stage = "risk"

    def plan(self, state: GuidedState) -> GuidedState:
        return tail.begin(self.steps, state)

    def moves_of_retry(self, state: GuidedState) -> int:
        """Where gradients are runs of the model, the budget has no room for the whole walk again."""
        return 2 if self.steps.twin.is_model else state.moves.count

    def absorb(self, state: GuidedState) -> GuidedState:
        return tail.walked(self.steps, state)


class WeighLevel(ModelPhase):
    """Run the model where a level's states matter most. After the last level, estimate; see `tail`."""

    name = "level runs"

    def plan(self, state: GuidedState) -> GuidedState:
        return tail.run_model(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return tail.conclude(self.steps, state)


class NextMode(ModelPhase):
    """Start the run of each mode in turn, and after the last pool their posteriors; see `by_mode`."""

    name = "pool posterior"
    stage = "search"

    def is_due(self, state: GuidedState) -> bool:
        return state.step == "next mode"

    def plan(self, state: GuidedState) -> GuidedState:
        state = by_mode.next_mode(self.steps, state)
        return by_mode.pool_posterior(self.steps, state) if state.step == self.name else state

    def absorb(self, state: GuidedState) -> GuidedState:
        return replace(state, step="pool hazards" if self.steps.problem.hazard else "done")


class PoolHazards(ModelPhase):
    """Weigh the modes' probabilities by their evidence; see `by_mode`."""

    name = "pool hazards"
    stage = "search"

    def plan(self, state: GuidedState) -> GuidedState:
        return by_mode.pool_hazards(self.steps, state)

    def absorb(self, state: GuidedState) -> GuidedState:
        return replace(state, step="done")


def _needs_tempering(state: GuidedState) -> bool:
    """A twin that has not been fitted yet has no likelihood."""
    is_untrained = state.training is not None and state.training.states is None
    return state.aim.exponent < 1.0 and not is_untrained


def _towards_posterior(state: GuidedState) -> GuidedState:
    if _needs_tempering(state):
        return replace(state, step="temper")
    if state.training:
        return replace(state, step="learning runs")
    # A twin that has been learned is linear, so it has one mode.
    is_first = state.moves.frame is not None and not state.posterior.mismatches and state.modes is None
    return replace(state, step="modes" if is_first and state.aim.coefficients is None else "posterior runs")
