"""Set up the steps of a guided run on all ranks, and collect their results. Every method is collective."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.exchange import Exchange
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import resampling
from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.execution.executor import Executor
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.frame import Frame
from postrisk_mpi.smc.guided.hamiltonian import Trajectory
from postrisk_mpi.smc.guided.plan import Plan, TwinUnfit
from postrisk_mpi.smc.guided.state import GuidedState, StepName
from postrisk_mpi.smc.guided.target import TwinTarget
from postrisk_mpi.smc.guided.tasks import count_twin_runs, rows_to_run_again, runs_in
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.smc.state import Context, Work


def leaps(step: float) -> int:
    return Trajectory.of(step).leaps


def equivalent_moves(state: GuidedState, usual: int) -> int:
    """Return the moves of each chain that stand for `usual` ones.

    A move costs a gradient for each leapfrog step. With more than LONG_LEAPS steps, one trajectory goes as
    far as several usual ones, so the moves are cut in proportion and a chain's cost stays level.
    """
    return math.ceil(usual * min(h.LONG_LEAPS / leaps(state.moves.step), 1.0))


def inclusion_chances(sizes: Floats, count: int) -> Floats:
    """Chances that add up to `count`, in proportion to `sizes` but for those that this would put above 1."""
    chances = (sizes > 0.0).astype(float)
    free = sizes > 0.0
    while free.sum() > (left := count - np.count_nonzero(chances[~free])):
        chances[free] = left * sizes[free] / sizes[free].sum()
        if chances.max() <= 1.0:
            break
        free &= chances < 1.0
        chances = np.minimum(chances, 1.0)
    return chances


def chosen_by_size(sizes: Floats, count: int, streams: Streams) -> Floats:
    """Choose `count` items by size, and evenly along the list. Return their chances, and 0 for the rest."""
    chances = inclusion_chances(sizes, count)
    marks = np.floor(np.cumsum(chances) * (1.0 - 1e-12) + streams.uniform()[0, 0])
    return np.where(np.diff(marks, prepend=0.0) > 0, chances, 0.0)


@dataclass
class Counted:
    counts: Counts = field(default_factory=Counts)

    def added_to(self, state: GuidedState) -> GuidedState:
        return replace(state, history=state.history.with_counts(self.counts))


class Steps:
    def __init__(self, context: Context) -> None:
        problem = context.problem
        settings = context.settings
        assert problem.twin is not None
        self.context = context
        self.problem = problem
        self.team = context.team
        self.twin = problem.twin
        self.whole_plan = Plan.of(problem, settings)
        self.on_twin = Executor(problem, settings, self.team, problem.twin)
        self.on_model = Executor(problem, settings, self.team)

    @property
    def hazard(self) -> Hazard:
        assert self.problem.hazard is not None
        return self.problem.hazard

    def plan(self, state: GuidedState) -> Plan:
        """Return the work of the run; of the present mode's run, if there are several."""
        if state.modes is None:
            return self.whole_plan
        return replace(self.whole_plan, runs=state.modes.runs, gradients=state.modes.gradients)

    def floor(self, state: GuidedState) -> float:
        """Return the probability below which a hazard is not followed."""
        return max(self.context.settings.risk.floor, state.modes.floor if state.modes else 0.0)

    @contextmanager
    def counting(self) -> Iterator[Counted]:
        """Count runs of the twin that come after a step's task, which a checkpoint would otherwise lose."""
        counted = Counted()
        yield counted
        counted.counts = Counts(self.team.count(counted.counts))

    def streams(self, state: GuidedState | None, use: str) -> Streams:
        """Return those of the state's step. Without a state they are the same in all steps."""
        number = len(state.history.records) + state.steps_put_off if state else "run"
        return Streams.of([0], self.context.seed, self.context.repeat, "guided", number, use)

    def target(self, state: GuidedState) -> TwinTarget:
        return TwinTarget(self.problem, state.aim)

    def spent(self, state: GuidedState) -> tuple[int, int]:
        """Return the real runs on single states, and the gradients, that count against `plan`."""
        done = state.history.counts
        earlier_runs, earlier_gradients = state.modes.spent_before if state.modes else (0, 0)
        runs = done.get("single", 0) + done.get("search", 0)
        gradients = done.get("twin", 0) + done.get("own gradient", 0)
        return runs - earlier_runs, gradients - earlier_gradients

    def runs_left(self, state: GuidedState) -> int:
        return self.plan(state).runs - self.spent(state)[0] - state.waiting_runs

    def twin_outputs(self, target: TwinTarget, real: Particles) -> Floats:
        """Of this rank's particles, on which the model has run."""
        count_twin_runs(self.on_twin.counts, target, len(real))
        with np.errstate(all="ignore"):
            outputs = target.outputs(real.states) if len(real) else np.empty((0, target.width))
            for again in rows_to_run_again(target, outputs, np.isfinite(real.quantity)):
                outputs[again] = target.outputs(real.states[again])
        return outputs

    def copies(self, particles: Particles, parents: Ints, per_chain: int = 1) -> Chains:
        """Chains that end at these of all ranks' `particles`, spread evenly over the ranks."""
        team = self.team
        share = self.team.share(len(parents))
        exchange = Exchange(team, parents, team.bounds(len(particles)), team.bounds(share.stop - share.start))
        new = particles.like(len(exchange), per_chain)
        particles.send(exchange, new[:, -1])
        return Chains.fresh(new, share.start)

    def chains_without_states(self, state: GuidedState, count: int) -> Chains:
        """Return this rank's share of so many chains, for a task that makes its own states. Frees the old."""
        state.chains.release()
        share = self.team.share(count)
        outputs = Particles.blank((share.stop - share.start, 1), 0, self.target(state).observations)
        return Chains.fresh(outputs, share.start)

    def at_starts(self, state: GuidedState) -> GuidedState:
        """Return the state with chains at the states of the posterior that the pilot has kept."""
        starts = state.pilot.starts
        assert starts is not None
        share = self.team.share(len(starts))
        particles = Particles.blank((share.stop - share.start, 1), starts.shape[1], self.target(state).width)
        particles.states[:, 0] = starts[share]
        return replace(state, chains=Chains.fresh(particles, share.start))

    def resampled(self, state: GuidedState, weights: Floats, count: int) -> Ints:
        return resampling.systematic(weights, count, float(self.streams(state, "resample").uniform()[0, 0]))

    def probes(self, state: GuidedState) -> int:
        """The gradients that a frame is made of."""
        wanted = h.FRAME_DRAWS + h.FRAME_DRAWS_PER_DATUM * self.target(state).observations
        # A model that is far from linear acts in many more directions than there are data.
        wanted = max(wanted, h.FRAME_GROWTH * state.moves.rank)
        most = min(
            h.FRAME_NUMBERS // self.problem.prior.size,
            self.plan(state).gradients // h.GRADIENTS_PER_FRAME_DRAW,
        )
        return max(min(wanted, most, h.MOST_FRAME_DRAWS), h.FEWEST_TWIN_CHAINS)

    def walk(
        self, state: GuidedState, name: StepName, weights: Floats, chains: int, moves: int
    ) -> GuidedState:
        """Begin chains at the state's aim, from its particles resampled by `weights`."""
        cost = self.probes(state) + chains * (1 + moves * leaps(state.moves.step))
        most = self.plan(state).gradients * (1 if self.twin.is_model else h.GRADIENT_OVERRUN)
        if self.spent(state)[1] + cost > most:
            raise TwinUnfit(f"the moves on it would take more than {most:,} gradients")
        old = state.chains.particles.flat()
        parents = self.resampled(state, weights, chains)
        new = self.copies(old, parents, max(min(moves, self.whole_plan.most_states // chains), 1))
        new.totals = np.zeros((len(new.slots), moves, 2 + self.target(state).planes))
        frame = self._frame(state, old.states, weights)
        frame = frame.fitted(self.team.gather(frame.coordinates(old.states)), weights)
        ess = weights.sum() ** 2 / np.square(weights).sum() / len(weights)
        state.chains.release()
        planned = replace(state.moves, frame=frame, rank=len(frame.mean), count=moves, ess=float(ess))
        return replace(state, step=name, chains=new, moves=planned, chosen=None, work=Work())

    def _frame(self, state: GuidedState, own: Floats, weights: Floats) -> Frame:
        first = self.team.bounds(len(own))[self.team.rank]
        rows = resampling.systematic(weights, self.probes(state), 0.5) - first
        numbers = np.flatnonzero((rows >= 0) & (rows < len(own)))
        streams = self.streams(state, "frame").of_slots(numbers)
        return self.frame_at(state, own[rows[numbers]], streams, self.on_twin.counts)

    def frame_at(self, state: GuidedState, states: Floats, streams: Streams, counts: Counts) -> Frame:
        """Return the frame of the target's curvature at all ranks' `states`, with a mean of zero."""
        target = self.target(state)
        draws = np.zeros_like(states)
        if len(states) and target.width:
            with np.errstate(all="ignore"):
                draws = target.curvature_draws(states, streams)
            count_twin_runs(counts, target, len(states))
        draws = self.team.gather(draws)
        return self.team.once(lambda: Frame.spanning(self.problem.prior, draws))

    def run_model(self, state: GuidedState, name: StepName, sizes: Floats, count: int) -> GuidedState:
        """Begin real runs on `count` particles, chosen by size and evenly along the chains."""
        chosen = chosen_by_size(sizes, count, self.streams(state, "choose"))
        return self.begin_runs(state, name, state.chains.particles.flat(), chosen)

    def begin_runs(self, state: GuidedState, name: StepName, mine: Particles, chosen: Floats) -> GuidedState:
        """Make these the particles, and begin real runs on those of all ranks that are `chosen`."""
        chains = Chains.fresh(mine[:, None], int(self.team.bounds(len(mine))[self.team.rank]))
        chains.ticks[:] = chosen[chains.slots] == 0.0
        chains.totals = np.zeros((len(mine), 2 + self.target(state).observations))
        state.chains.release()
        return replace(state, step=name, chains=chains, chosen=chosen, work=Work())

    def run_model_evenly(self, state: GuidedState, name: StepName, count: int) -> GuidedState:
        """The same, with an equal chance for every particle."""
        particles = int(self.team.add(len(state.chains.particles.flat())))
        return self.run_model(state, name, np.ones(particles), count)

    def real_particles(self, state: GuidedState, weights: Floats, count: int) -> GuidedState:
        """Equally weighted particles with the model's outputs, from weights on the states that it ran on."""
        assert state.chosen is not None
        every = np.zeros(len(state.chosen))
        every[state.chosen > 0.0] = weights
        runs = runs_in(state.chains.totals)
        states = state.chains.particles.states[:, 0]
        particles = Particles(states, runs.predictions, runs.log_likelihood, runs.quantity)
        chains = self.copies(particles, self.resampled(state, every, count))
        return replace(state, chains=chains, chosen=None, moves=replace(state.moves, frame=None))
