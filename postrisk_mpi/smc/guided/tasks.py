"""The work of the guided sampler's steps, as tasks on chains; see `execution/tasks.py`.

A particle of the twin keeps the twin's outputs as its predictions.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.parallel.hosts import host_name
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.execution.metropolis import Metropolis
from postrisk_mpi.smc.execution.reruns import no_longer_works
from postrisk_mpi.smc.guided.hamiltonian import Hamiltonian
from postrisk_mpi.smc.guided.search.normal import Normal
from postrisk_mpi.smc.guided.target import TwinTarget
from postrisk_mpi.smc.heuristics import CONTROL_TRIES
from postrisk_mpi.smc.particles import Chains, Particles


def count_twin_runs(counts: Counts, target: TwinTarget, runs: int) -> None:
    """They are real runs if the model is its own twin."""
    if not target.twin.is_model:
        counts["twin"] += runs
        return
    counts["own gradient"] += runs
    counts["forward"] += runs * (target.observations > 0)
    counts["quantity"] += runs * (target.aim.progress is not None)


def rows_to_run_again(target: TwinTarget, outputs: Floats, worked: Bools) -> Iterator[Ints]:
    """Where a model that is its own twin has failed at states that have `worked` before.

    The caller fills in those `outputs` again. Raises HostFault if that does not help, since to drop the
    states would lower the probability.
    """
    for tries in range(CONTROL_TRIES + 1 if target.twin.is_model else 0):
        if not len(rows := np.flatnonzero(worked & np.isnan(outputs).any(axis=1))):
            return
        if tries == CONTROL_TRIES:
            raise no_longer_works(host_name(), "NaN, RunFailed or the time limit")
        yield rows


@dataclass(frozen=True)
class TwinDraws:
    """Draw from the distribution at which tempering starts, and run the twin."""

    target: TwinTarget
    streams: Streams
    counts: Counts
    ticks: int = 1

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        prior = self.target.problem.prior
        streams = self.streams.of_slots(chains.slots[rows])
        if (start := self.target.aim.start) is None:
            states = prior.draw(streams)
        else:
            normal = Normal(prior, start)
            states = normal.centre + normal.deviations(streams)
        chains.particles.states[rows, 0] = states
        if self.target.width:
            with np.errstate(all="ignore"):
                chains.particles.predictions[rows, 0] = self.target.outputs(states)
            count_twin_runs(self.counts, self.target, len(rows))
        yield


@dataclass(frozen=True)
class TwinWalk:
    """Make `ticks` Hamiltonian moves, and keep evenly spaced states.

    In the tail, `totals` gets the marks after every move, as (chains, ticks, marks); see `guide`.
    """

    target: TwinTarget
    kernel: Hamiltonian
    ticks: int
    streams: Streams
    counts: Counts

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        particles = chains.particles
        per_chain = chains.particles.per_chain
        kernel = self.kernel
        streams = self.streams.of_slots(chains.slots[rows])
        with np.errstate(all="ignore"):
            here = kernel.at(particles.states[rows, -1])
            worked = np.isfinite(particles.predictions[rows, -1]).all(axis=1)
            for again in rows_to_run_again(self.target, here.outputs, worked):
                for old, new in zip(here, kernel.at(here.states[again]), strict=True):
                    old[again] = new
        # The gradient is not stored. Computing it again after a pause must not show in the counts.
        count_twin_runs(self.counts, self.target, len(rows) * (first == 0))
        for tick in range(first, self.ticks):
            with np.errstate(all="ignore"):
                here, accepted, failed = kernel.move(here, streams.at(tick))
            count_twin_runs(self.counts, self.target, len(rows) * kernel.trajectory.leaps)
            self.counts.add_proposals("hamiltonian", len(rows), int(accepted.sum()))
            self.counts["twin failed"] += int(failed.sum())
            for column in {tick * per_chain // self.ticks, per_chain - 1}:
                particles.states[rows, column] = here.states
                particles.predictions[rows, column] = here.outputs
            if self.target.aim.progress:
                chains.totals[rows, tick] = self.target.marks(here.outputs)
            yield


def runs_in(totals: Floats) -> Particles:
    """Return views of the columns that `RealRuns` fills, as particles without states."""
    return Particles(totals[:, :0], totals[:, 2:], totals[:, 0], totals[:, 1])


@dataclass(frozen=True)
class RealRuns:
    """Run the model on single states. Its outputs go into the chains' `totals`; see `runs_in`."""

    model: Metropolis
    forward: bool = True  # False where `totals` has the fit to the data already
    ticks: int = 1

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        states = chains.particles.states[rows, 0]
        runs = runs_in(chains.totals)
        if self.forward:
            self.model.counts["single"] += len(rows)
            real = self.model.evaluate(states).particles
            runs.log_likelihood[rows] = real.log_likelihood
            runs.quantity[rows] = real.quantity
            runs.predictions[rows] = real.predictions
        working = ~np.isnan(runs.log_likelihood[rows])
        if self.model.hazard is not None and working.any():
            known = runs.quantity[rows[working]] if self.forward else None
            runs.quantity[rows[working]] = self.model.quantity(states[working], known, self.forward)
        yield
