"""The model runs of one step, as tasks on chains that need nothing from each other and can pause at any run.

Work is counted in *ticks*, each of about one model run a chain. A chain knows how many it has had, and its
random numbers depend on its slot and the tick alone. So the chains can be run in any order and any batches,
stopped part-way and continued on another rank, and the result is the same.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import ModelCodeError
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.estimates.bridge import uncapped_share
from postrisk_mpi.smc.execution.delayed_acceptance import DelayedAcceptance
from postrisk_mpi.smc.execution.metropolis import Metropolis
from postrisk_mpi.smc.kernels.base import Density, Walkers
from postrisk_mpi.smc.kernels.schedule import Turn
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.problem import Prior
from postrisk_mpi.smc.surrogates.jacobian import Secants


class Task(Protocol):
    @property
    def ticks(self) -> int:
        """How many each chain needs."""

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        """Do the ticks of these rows from `first` on, yielding after each. Closing it saves the progress."""


@dataclass(frozen=True)
class PriorDraws:
    """Draw from the prior and compare with the data."""

    prior: Prior
    model: Metropolis
    streams: Streams
    ticks: int = 1

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        states = self.prior.draw(self.streams.of_slots(chains.slots[rows]))
        chains.particles[rows, 0] = self.model.evaluate(states).particles
        yield


@dataclass(frozen=True)
class Quantities:
    """Compute the quantity of interest for every particle, but only once for a repeated state."""

    model: Metropolis
    ticks: int
    keeps_known: bool = True  # False if the quantities that the particles hold are another question's

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        particles = chains.particles
        for column in range(first, self.ticks):
            states = particles.states[rows, column]
            new = np.ones(len(rows), bool)
            if column:
                new = (states != particles.states[rows, column - 1]).any(axis=1)
                particles.quantity[rows[~new], column] = particles.quantity[rows[~new], column - 1]
            if new.any():
                known = particles.quantity[rows[new], column] if self.keeps_known else None
                values = self.model.quantity(states[new], known, just_run=False)
                particles.quantity[rows[new], column] = values
            yield


@dataclass(frozen=True)
class BridgeDraws:
    """Draw from a density, and add w g / cap (see `estimates/bridge.py`) to each chain's total."""

    density: Density
    model: Metropolis
    log_cap: float
    ticks: int
    streams: Streams

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        for tick in range(first, self.ticks):
            streams = self.streams.of_slots(chains.slots[rows]).at(tick)
            drawn = self.model.evaluate(self.density.draw(streams)).particles
            log_weights = self.density.log_prior_ratio(drawn.states, streams.slots) + drawn.log_likelihood
            terms = 1.0 - uncapped_share(log_weights, self.log_cap)
            if self.model.target.score is not None:
                # A draw of little weight gets its quantity only now and then, and then counts for more.
                raised = np.maximum(terms, h.ROULETTE_BELOW)
                asked = streams.child("roulette").uniform()[:, 0] * raised < terms
                self.model.fill_quantity(drawn, asked)
                terms = raised * np.exp(self.model.log_subset(drawn))
            chains.totals[rows] += terms
            yield


@dataclass(frozen=True)
class SearchRuns:
    """Run the model at the state of each slot, and keep only its outputs.

    These states can be far less likely than any that the user has tried. So an exception in their code counts
    as a failed run here, and no failure counts against the job.
    """

    states: Callable[[Ints], Floats]
    model: Metropolis
    ticks: int = 1

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        outputs = chains.particles.like(len(rows))
        self._fill(outputs, self.states(chains.slots[rows]))
        chains.particles[rows, 0] = outputs
        counts = self.model.counts
        counts["search"] += len(rows)
        if self.model.simulator.likelihood is not None:
            counts["forward"] += len(rows)
        if self.model.target.score is not None:
            counts["quantity"] += len(rows)
        yield

    def _fill(self, outputs: Particles, states: Floats) -> None:
        """Write the states' outputs. If the user's code raises, halve the batch to find the sets at fault."""
        model = replace(self.model, counts=Counts())
        try:
            with np.errstate(all="ignore"):
                results = model.evaluate(states).particles
                asked = ~np.isnan(results.log_likelihood) & (model.target.score is not None)
                model.fill_quantity(results, asked)
            self.model.counts["further"] += model.counts["further"]
            outputs[:] = replace(results, states=outputs.states)
        except ModelCodeError:
            outputs.log_likelihood[:] = np.nan if model.simulator.likelihood else 0.0
            outputs.predictions[:] = np.nan
            middle = len(states) // 2
            for half in (slice(middle), slice(middle, None)) if middle else ():
                self._fill(outputs[half], states[half])


@dataclass(frozen=True)
class Walk:
    """Take `steps` Metropolis-Hastings steps, with the kernels in turn, and keep evenly spaced states."""

    model: Metropolis
    turns: tuple[Turn, ...]
    steps: int
    streams: Streams
    screened: DelayedAcceptance | None = None
    recorder: Secants | None = None

    @property
    def ticks(self) -> int:
        return self.steps * self.model.posterior_steps

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        model = self.model
        particles = chains.particles
        per_chain = chains.particles.per_chain
        streams = self.streams.of_slots(chains.slots[rows])
        walkers = Walkers(particles[rows, -1])
        last_admitted = None if chains.last_admitted is None else chains.last_admitted[rows]
        if model.jacobian:
            # The Jacobian is not stored. Computing it again after a pause must not show in the counts.
            counted = model if first == 0 else replace(model, counts=Counts())
            walkers.jacobian = counted.evaluate(walkers.particles.states).jacobian
        try:
            for tick in range(first, self.ticks):
                step, part = divmod(tick, model.posterior_steps)
                turn = self.turns[step % len(self.turns)]
                note = partial(self.recorder.note, streams.slots, tick) if self.recorder else None
                if turn.screened and self.screened is not None:
                    self.screened.step(walkers.particles, turn, streams.child(tick), note)
                else:
                    model.tick(walkers, last_admitted, turn, streams, tick, note)
                column = step * per_chain // self.steps
                if part + 1 == model.posterior_steps and column < (step + 1) * per_chain // self.steps:
                    particles[rows, column] = walkers.particles
                yield
        finally:
            particles[rows, -1] = walkers.particles
            if chains.last_admitted is not None and last_admitted is not None:
                chains.last_admitted[rows] = last_admitted


def resumes_freely(task: Task) -> bool:
    """Return whether a chain can be set aside between two ticks at no cost, as one with a Jacobian cannot."""
    return isinstance(task, Quantities | BridgeDraws) or (isinstance(task, Walk) and not task.model.jacobian)
