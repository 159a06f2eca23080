"""The particles in a repeat's milestone checkpoints, as chains for results.nc."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.blockwise import blocks
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.smc import heuristics
from postrisk_mpi.smc.estimates import ways
from postrisk_mpi.store.checkpoint import Stamp
from postrisk_mpi.store.checkpoint_reading import Checkpoint, read_from
from postrisk_mpi.store.files import DamagedError
from postrisk_mpi.store.repeats import Kind, RepeatFiles
from postrisk_mpi.store.results import Chain, Extent, Particles, Realisations

_COLUMNS = ("states", "predictions", "log_likelihood", "quantity")


class LostParticles(DamagedError):
    """Its arguments are the message and the checkpoint's path."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class Stored(Extent):
    """Where a chain's particles are. It can be sent to another rank."""

    path: Path
    stamp: Stamp
    rows: range  # of the checkpoint
    per_row: int

    def chain(self, prior: Prior, parameters: int) -> Chain:
        return Chain(self.repeat, self.count, self.level, parameters, partial(self.particles, prior))

    def particles(self, prior: Prior, numbers: Ints) -> Particles:
        states, *rest = self.columns(_COLUMNS, numbers)
        return Particles(prior.parameters(states), *rest)

    def columns(self, names: tuple[str, ...], numbers: Ints) -> list[Floats]:
        """Return these arrays for the particles with these numbers, which must not fall.

        Only the rows that hold such a particle are read. Raises LostParticles.
        """
        rows = self.rows.start + numbers // self.per_row
        places = numbers % self.per_row
        distinct = np.unique(rows)
        runs = np.split(distinct, np.flatnonzero(np.diff(distinct) > 1) + 1)

        def column(file: Checkpoint, name: str) -> Floats:
            parts = []
            row_bytes = file.row_bytes(name)
            for block in (run[part] for run in runs for part in blocks(len(run), row_bytes)):
                first, end = int(block[0]), int(block[-1]) + 1
                wanted = slice(*np.searchsorted(rows, [first, end]))
                parts.append(file.rows(name, slice(first, end))[rows[wanted] - first, places[wanted]])
            return np.concatenate(parts)

        def read(file: Checkpoint) -> list[Floats]:
            if file.stamp != self.stamp:
                raise DamagedError(f"{self.path} was replaced while it was read")
            return [column(file, name) for name in names]

        try:
            return read_from(self.path, read)
        except DamagedError as error:
            raise LostParticles(str(error), self.path) from None


def stored_in(repeat: RepeatFiles, kind: Kind, markov_chains: bool) -> list[Stored]:
    """Return one entry for a repeat, or for each of its `markov_chains`; none before the milestone."""
    if (stamp := repeat.stamp(kind)) is None or stamp.question != repeat.question:
        return []
    rows, per_row = read_from(repeat.path(kind), lambda file: file.shape("states")[:2])
    parts = [range(row, row + 1) for row in range(rows)] if markov_chains and per_row > 1 else [range(rows)]
    level = math.nan if stamp.level is None else stamp.level
    path = repeat.path(kind)
    return [Stored(repeat.number, len(part) * per_row, level, path, stamp, part, per_row) for part in parts]


def realisations(stored: Stored, repeat: RepeatFiles, prior: Prior) -> Realisations:
    """Return a few hazard particles: those that their repeat has chosen for each way, if any."""
    outcome = repeat.read_outcome()
    current = outcome.ways if outcome and outcome.hazard_level == stored.level else ()
    chosen = np.array([number for way in current for number in way.particles], np.int64)
    if not len(chosen) or chosen.max() >= stored.count:
        (quantity,) = stored.columns(("quantity",), np.arange(stored.count))
        chosen = ways.spread_over(quantity, heuristics.REALISATIONS)
    distinct, order = np.unique(chosen, return_inverse=True)
    particles = stored.particles(prior, distinct)[order]
    return Realisations(particles.parameters, particles.quantity, None)
