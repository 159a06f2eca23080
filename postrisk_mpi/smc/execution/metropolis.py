"""The Metropolis-Hastings test, in two stages: the likelihood first, and the subset only for what passes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.execution.reruns import Reruns
from postrisk_mpi.smc.kernels.base import Walkers
from postrisk_mpi.smc.kernels.schedule import Turn
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.problem import Hazard, Simulator, Target

Note = Callable[[Particles, Particles], None]  # is told the particles and what is proposed for them


@dataclass(frozen=True)
class Metropolis:
    """A model at one target. It counts its runs, and the proposals that it accepts."""

    simulator: Simulator
    hazard: Hazard | None
    target: Target
    counts: Counts
    jacobian: bool = False  # whether walkers carry it
    posterior_steps: int = 1  # ss_R: steps on the likelihood alone before each test of the subset
    reruns: Reruns | None = None  # makes the simulator's runs, if their failures are to be checked

    def evaluate(self, states: Floats) -> Walkers:
        """Run the forward model, and compare with the data."""
        count = len(states)
        quantity = np.full(count, np.nan)
        if self.simulator.likelihood is None:
            return Walkers(Particles(states, np.empty((count, 0)), np.zeros(count), quantity))
        fit = (self.reruns or self.simulator.likelihood).fit(states, self.jacobian)
        self.counts.add_runs("forward", count, fit.causes)
        if fit.quantity is not None:
            quantity = fit.quantity
        return Walkers(Particles(states, fit.predictions, fit.log_likelihood, quantity), fit.jacobian)

    def quantity(self, states: Floats, known: Floats | None = None, just_run: Bools | bool = True) -> Floats:
        """Return the quantity of interest, which may come back infinite where it is outside the subset.

        `known` is the quantity that `evaluate` gave these states. `just_run` says which of them it has run
        last, so that an executable can go on from the files of that run.
        """
        if not self.simulator.runs_once or known is None:
            return self._run_for_quantity(states, just_run)
        values = known.copy()
        missing = np.isnan(known)
        self.counts.add_runs("quantity", len(states) - int(missing.sum()), ())
        if missing.any():
            values[missing] = self._run_for_quantity(states[missing], just_run=False)
        return values

    def _run_for_quantity(self, states: Floats, just_run: Bools | bool) -> Floats:
        assert self.simulator.quantity is not None and self.hazard is not None
        score = self.target.score
        margin = h.SOFT_EDGE_REACH * self.target.soft_edge
        limit = math.inf if score is None else self.hazard.limit(score - margin)
        run = self.reruns.quantity if self.reruns else self.simulator.quantity
        values, causes = run(states, limit)
        self.counts.add_runs("quantity", len(states), causes)
        if self.simulator.further_later:
            further = np.where(just_run, self.simulator.further_after_fit, self.simulator.further_later)
            self.counts["further"] += int(np.broadcast_to(further, len(states)).sum())
        return values

    def fill_quantity(self, particles: Particles, asked: Bools) -> None:
        """Give the `asked` rows their quantity, and the others NaN. `evaluate` has just run them all."""
        particles.quantity[~asked] = np.nan
        if asked.any():
            particles.quantity[asked] = self.quantity(particles.states[asked], particles.quantity[asked])

    def log_subset(self, particles: Particles) -> Floats:
        """Return the log of the subset's indicator; 0 while tempering."""
        if self.target.score is None or self.hazard is None:
            return np.zeros(len(particles))
        return self.target.log_weight(self.hazard.score(particles.quantity))

    def admit(
        self,
        old: Particles,
        new: Particles,
        asked: Bools,
        log_uniform: Floats,
        log_scored: Callable[[Particles], Floats] | None = None,
        just_run: Bools | None = None,
    ) -> Bools:
        """Return which of the `asked` rows of `new` pass the subset's test. Fills in their quantity.

        `just_run` is for rows that were not all the last to be evaluated; see `quantity`.
        """
        if self.target.score is None or not asked.any():
            return asked
        last = True if just_run is None else just_run[asked]
        new.quantity[asked] = self.quantity(new.states[asked], new.quantity[asked], last)
        with np.errstate(invalid="ignore", over="ignore"):
            gain = self.log_subset(new) - self.log_subset(old)
            return asked & (log_uniform < (gain if log_scored is None else gain + log_scored(new)))

    def tick(
        self,
        walkers: Walkers,
        last_admitted: Particles | None,
        turn: Turn,
        streams: Streams,
        tick: int,
        note: Note | None,
    ) -> None:
        """Make one proposal for each walker, and show it to `note`.

        With `posterior_steps` above 1, `last_admitted` holds the particles that last passed the subset's
        test. The walkers move on the posterior alone, and every so many ticks either pass it or are reset.
        """
        streams = streams.at(tick)
        log_uniform = np.log(streams.child("accept").uniform(2))
        old = walkers.particles
        proposal = turn.kernel.propose(walkers, self.target, turn.step, streams)
        arrived = self.evaluate(proposal.states)
        if note is not None and turn.kernel.shows_slopes:
            note(old, arrived.particles)
        with np.errstate(invalid="ignore", over="ignore"):
            gain = self.target.exponent * (arrived.particles.log_likelihood - old.log_likelihood)
            log_reverse = 0.0 if proposal.log_reverse is None else proposal.log_reverse(arrived)
            accepted = log_uniform[:, 0] < gain + proposal.log_ratio + log_reverse
        if last_admitted is None:
            accepted = self.admit(old, arrived.particles, accepted, log_uniform[:, 1], proposal.log_scored)
        rows = accepted.nonzero()[0]  # numbers index faster than a mask
        self.counts.add_proposals(turn.label, len(old), len(rows))
        old[rows] = arrived.particles[rows]
        if walkers.jacobian is not None and arrived.jacobian is not None:
            walkers.jacobian[rows] = arrived.jacobian[rows]
        if last_admitted is not None and (tick + 1) % self.posterior_steps == 0:
            moved = (old.states != last_admitted.states).any(axis=1)
            admitted = self.admit(last_admitted, old, moved, log_uniform[:, 1], just_run=accepted)
            self.counts.add_proposals("subset", len(old), int((admitted | ~moved).sum()))
            last_admitted[admitted] = old[admitted]
            old[~admitted] = last_admitted[~admitted]
            if walkers.jacobian is not None and (back := moved & ~admitted).any():
                walkers.jacobian[back] = self.evaluate(old.states[back]).jacobian
