"""Delayed acceptance (Christen and Fox 2005): a cheap model, the *screen*, proposes and the real one decides.

A short chain runs on the screen's version of the target. It is reversible for that version, so its last state
is a proposal whose Metropolis ratio is the real target's ratio over the screen's. A poor screen lowers the
acceptance and cannot change what is sampled.
"""

from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.execution.metropolis import Metropolis, Note
from postrisk_mpi.smc.kernels.schedule import Turn
from postrisk_mpi.smc.particles import Particles


@dataclass(frozen=True)
class DelayedAcceptance:
    real: Metropolis
    screen: Metropolis
    steps: int

    def _log_density(self, particles: Particles) -> Floats:
        return self.screen.target.exponent * particles.log_likelihood + self.screen.log_subset(particles)

    def step(self, old: Particles, turn: Turn, streams: Streams, note: Note | None) -> None:
        """Take `steps` steps on the screen, then at most one run of the real model for each particle."""
        real = self.real
        screen = self.screen
        walkers = screen.evaluate(old.states.copy())
        cheap = walkers.particles
        if screen.target.score is not None:
            cheap.quantity = screen.quantity(old.states, cheap.quantity)
        before = self._log_density(cheap)
        last_admitted = cheap.copy() if screen.posterior_steps > 1 else None
        for tick in range(self.steps * screen.posterior_steps):
            screen.tick(walkers, last_admitted, turn, streams.child("screen"), tick, None if tick else note)
        real.counts.absorb_screen(screen.counts)

        # The screen's chain cannot return to where its density is zero, so only unscreened steps leave there.
        moved = np.flatnonzero(np.isfinite(before) & (cheap.states != old.states).any(axis=1))
        gains_on_screen = self._log_density(cheap)[moved] - before[moved]
        taken = 0
        # An executable has the files of one run at a time, so each set's quantity must follow its fit.
        together = 1 if real.simulator.code == "executable" else len(old)
        for part in (slice(first, first + together) for first in range(0, len(moved), together)):
            rows = moved[part]
            new = real.evaluate(cheap.states[rows]).particles
            log_uniform = np.log(streams[rows].child("decide").uniform(2))
            gain = real.target.exponent * (new.log_likelihood - old.log_likelihood[rows])
            passed = log_uniform[:, 0] < gain - gains_on_screen[part]
            accepted = real.admit(old[rows], new, passed, log_uniform[:, 1])
            old[rows[accepted]] = new[accepted]
            taken += int(accepted.sum())
        real.counts.add_proposals("screened", len(old), taken)
