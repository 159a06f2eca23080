"""Particles, which carry their model outputs so that nothing is computed twice, and chains of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.exchange import Exchange
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics as h

Rows = int | slice | list[int] | np.ndarray | tuple[int | slice | np.ndarray | None, ...]  # a NumPy index
_arrays = attrgetter("states", "predictions", "log_likelihood", "quantity")


@dataclass
class Particles:
    """The leading axes are (particles,) or (chains, states of a chain). NaN: failed or not computed."""

    states: Floats
    predictions: Floats
    log_likelihood: Floats  # 0 without data
    quantity: Floats

    @staticmethod
    def blank(shape: tuple[int, ...], size: int, observations: int) -> "Particles":
        return Particles(
            np.zeros((*shape, size)),
            np.zeros((*shape, observations)),
            np.zeros(shape),
            np.full(shape, np.nan),
        )

    @staticmethod
    def joined(parts: "Sequence[Particles]") -> "Particles":
        return Particles(*map(np.concatenate, zip(*map(_arrays, parts), strict=True)))

    def like(self, *shape: int) -> "Particles":
        """Return blank particles of these leading axes, with the same states' and predictions' sizes."""
        return Particles.blank(shape, self.states.shape[-1], self.predictions.shape[-1])

    def _each(self, change: Callable[[Floats], Floats]) -> "Particles":
        return Particles(*map(change, _arrays(self)))

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: Rows) -> "Particles":
        states, predictions, log_likelihood, quantity = _arrays(self)  # spelt out: this runs at every step
        return Particles(states[rows], predictions[rows], log_likelihood[rows], quantity[rows])

    def __setitem__(self, rows: Rows, other: "Particles") -> None:
        self.states[rows] = other.states
        self.predictions[rows] = other.predictions
        self.log_likelihood[rows] = other.log_likelihood
        self.quantity[rows] = other.quantity

    def thinned(self, most: int) -> "Particles":
        """Return up to `most` evenly spaced particles."""
        return self[evenly_spaced(len(self), most)]

    def among(self, numbers: Ints, first: int) -> "Particles":
        """Return those whose numbers among all ranks' are in `numbers`, if this rank's begin at `first`."""
        rows = numbers - first
        return self[rows[(rows >= 0) & (rows < len(self))]]

    def copy(self) -> "Particles":
        return self._each(np.copy)

    @property
    def per_chain(self) -> int:
        """The states that each chain keeps."""
        return self.states.shape[1]

    def flat(self) -> "Particles":
        """Return one list of particles, chain after chain; a view."""
        return self._each(lambda array: array.reshape(array.shape[0] * array.shape[1], *array.shape[2:]))

    def send(self, exchange: Exchange, into: "Particles") -> None:
        """Collective: fill `into` with the copies that `exchange` asks for."""
        for old, new in zip(_arrays(self), _arrays(into), strict=True):
            exchange.copy(old, new)


def evenly_spaced(total: int, most: int) -> Ints:
    """Return the first number in each of up to `most` equal parts of range(total)."""
    count = min(most, total)
    return np.arange(count) * total // max(count, 1)


def midpoints(total: int, most: int) -> Ints:
    """Return the middle number of each such part."""
    count = min(most, total)
    return (2 * np.arange(count) + 1) * total // (2 * count)


def sample_size(state_size: int) -> int:
    """Return how many states one rank may hold of those of all."""
    return min(max(h.SEARCH_NUMBERS // state_size, h.SMALLEST_SAMPLE), h.LARGEST_SAMPLE)


def gathered_sample(team: Team, mine: Particles) -> tuple[Ints, Particles]:
    """Return the numbers of evenly spaced particles of all ranks, and those particles. Collective."""
    bounds = team.bounds(len(mine))
    numbers = midpoints(int(bounds[-1]), sample_size(mine.states.shape[1] + mine.predictions.shape[1]))
    return numbers, mine.among(numbers, bounds[team.rank])._each(team.gather)


@dataclass
class Chains:
    """Some Markov chains, and how far each has got in this step. Its last particle is its present state."""

    particles: Particles  # (chains, states of a chain)
    slots: Ints  # the chains' numbers among those of all ranks
    ticks: Ints  # done so far; see `execution/tasks.py`
    seconds: Floats  # spent so far
    totals: Floats  # a row for each chain, whose columns the step's task defines
    last_admitted: Particles | None = None  # see `Metropolis.tick`

    @staticmethod
    def fresh(particles: Particles, first_slot: int) -> "Chains":
        count = len(particles)
        slots = first_slot + np.arange(count)
        ticks = np.zeros(count, np.int64)
        return Chains(particles, slots, ticks, np.zeros(count), np.zeros(count))

    def release(self) -> None:
        """Free the particles' memory, though callers still hold the old state."""
        self.particles = self.particles.like(0, 1)

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, rows: Ints) -> "Chains":
        parts = vars(self).values()
        return Chains(*(None if part is None else part[rows] for part in parts))  # type: ignore[arg-type]

    def __setitem__(self, rows: Ints, other: "Chains") -> None:
        for name, part in vars(self).items():
            if part is not None:
                part[rows] = getattr(other, name)
