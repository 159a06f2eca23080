"""Write the particles of results.nc from many ranks at once, a block at a time.

The file's variables are contiguous, so once rank 0 has defined them, any rank can write its particles
straight to their place, without a parallel netCDF library. The particles are cut into portions that do not
depend on the number of ranks, and so neither do the sums for their mean and spread.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import PostriskError
from postrisk_mpi.parallel.balance import even
from postrisk_mpi.parallel.blockwise import BLOCK_BYTES, blocks
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.store.ensembles import particle_variables
from postrisk_mpi.store.results import Chain, Setting

MOST_PORTIONS = 128  # of an ensemble
_MOMENT_BYTES = 128 << 20  # the most that the portions' sums may take on rank 0


class Abandoned(Exception):
    """The job was asked to stop while it wrote."""


class Moments:
    """The mean and the sum of squares about it, merged block by block (Chan, Golub and LeVeque 1979)."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self.mean = np.zeros(size)
        self.squares = np.zeros(size)

    def add(self, block: Floats) -> None:
        mean = block.mean(axis=0)
        self.merge(len(block), mean, np.square(block - mean).sum(axis=0))

    def merge(self, count: int, mean: Floats, squares: Floats) -> None:
        total = self.count + count
        shift = mean - self.mean
        self.squares += squares + shift**2 * (self.count * count / total)
        self.mean += shift * (count / total)
        self.count = total

    @property
    def std(self) -> Floats:
        return np.sqrt(self.squares / self.count)


@dataclass(frozen=True)
class Portion:
    """Some of an ensemble's particles, which are numbered chain after chain."""

    ensemble: str
    chains: Sequence[Chain]
    draws: int  # evenly spaced ones of each chain
    numbers: range

    def blocks(self, particle_bytes: int) -> Iterator[tuple[int, Chain, Ints]]:
        """Yield the number of each block's first particle, its chain, and its places in that chain."""
        for row in range(self.numbers[0] // self.draws, self.numbers[-1] // self.draws + 1):
            chain = self.chains[row]
            first = row * self.draws
            draws = np.arange(max(self.numbers.start - first, 0), min(self.numbers.stop - first, self.draws))
            for part in blocks(len(draws), particle_bytes):
                yield first + int(draws[part.start]), chain, draws[part] * chain.count // self.draws


def portions(ensemble: str, chains: Sequence[Chain], draws: int, particle_bytes: int) -> list[Portion]:
    """Cut an ensemble into portions of about a block each, or into fewer if it is large."""
    total = len(chains) * draws
    count = min(math.ceil(total * particle_bytes / BLOCK_BYTES), _MOMENT_BYTES // (2 * particle_bytes))
    cuts = even(total, max(min(count, MOST_PORTIONS, total), 1)).tolist()
    return [Portion(ensemble, chains, draws, range(*cuts[at : at + 2])) for at in range(len(cuts) - 1)]


def _write(
    path: Path, portion: Portion, offsets: Mapping[str, int], setting: Setting, stop: Callable[[], bool]
) -> Moments:
    """Write a portion's particles at their `offsets` in the file, and return their moments."""
    moments = Moments(len(setting.prior_mean))
    descriptor = os.open(path, os.O_WRONLY)
    try:
        for first, chain, numbers in portion.blocks(setting.prior_mean.nbytes):
            if stop():
                raise Abandoned
            block = chain.read(numbers)
            moments.add(block.parameters)
            for name, values in particle_variables(setting, block).items():
                rest = np.ascontiguousarray(values, np.float64).data.cast("B")
                place = offsets[name] + first * len(rest) // len(block)
                while rest:
                    written = os.pwrite(descriptor, rest, place)
                    rest, place = rest[written:], place + written
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
    return moments


def write_portions(
    path: Path,
    every: Sequence[Portion],
    offsets: Mapping[str, Mapping[str, int]],
    setting: Setting,
    team: Team,
    writers: int,
    stop: Callable[[], bool],
) -> dict[str, Moments]:
    """Returns each ensemble's moments, on rank 0. All ranks raise what any has met. Collective.

    `offsets` has the place in the file of each ensemble's variables. The first `writers` ranks write.
    """
    written: list[tuple[str, Moments]] = []
    failure: Exception | None = None
    try:
        for number, portion in enumerate(every):
            if number * writers // len(every) == team.rank:
                moments = _write(path, portion, offsets[portion.ensemble], setting, stop)
                written.append((portion.ensemble, moments))
    except (OSError, PostriskError, Abandoned) as error:
        failure = error
    if failure := team.first(failure):
        raise failure
    totals = {name: Moments(len(setting.prior_mean)) for name in offsets}
    for name, moments in (item for part in team.at_root(written) for item in part):
        totals[name].merge(moments.count, moments.mean, moments.squares)
    return totals
