"""How the search asks for model runs, and how many it has left."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import times
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.problem import Prior, Problem, Target


@dataclass(frozen=True)
class Listed:
    """States that rank 0 sends to the others."""

    rows: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def states(self, prior: Prior, slots: Ints) -> Floats:
        return self.rows[slots]


@dataclass(frozen=True)
class Widened:
    """Normal draws with the mean of `sample` and `scale` times its spread; without one, those of the prior.

    Each rank makes its own, so that none has to hold them all.
    """

    sample: Floats | None
    scale: float
    count: int
    streams: Streams

    def __len__(self) -> int:
        return self.count

    def states(self, prior: Prior, slots: Ints) -> Floats:
        streams = self.streams.of_slots(slots)
        if self.sample is None:
            return self.scale * prior.draw(streams)
        mean = self.sample.mean(axis=0)
        count = len(self.sample)
        weights = streams.normal(count) * (self.scale / max(count - 1, 1) ** 0.5)
        return mean + times(weights, self.sample - mean)


@dataclass(frozen=True)
class Request:
    points: Listed | Widened
    target: Target  # without a score, the quantity is not computed; short of it, it may come back infinite

    def digest(self, prior: Prior) -> str:
        ends = self.points.states(prior, np.array([0, len(self.points) - 1]))
        text = f"{len(self.points)} {self.target.score}".encode()
        return hashlib.blake2b(text + ends.tobytes(), digest_size=8).hexdigest()


class OutOfRuns(Exception):
    """The search has asked for more model runs than it has left."""


class SearchModel:
    """The model and the random numbers, as the search uses them."""

    def __init__(
        self, problem: Problem, evaluate: Callable[[Request], Particles], allowed: int, streams: Streams
    ) -> None:
        self.problem = problem
        self.left = allowed
        self.pilot = min(max(int(h.PILOT_SHARE * allowed), h.SMALLEST_PILOT), h.PILOT_DRAWS)  # its draws
        self._evaluate = evaluate
        self._streams = streams
        self._uses = 0

    def streams(self, count: int) -> Streams:
        """New streams at every call."""
        self._uses += 1
        return self._streams.child(self._uses).of_slots(np.arange(count))

    @contextlib.contextmanager
    def holding_back(self, share: float) -> Iterator[None]:
        """Keep a share of the runs that are left for later."""
        held = int(share * self.left)
        self.left -= held
        try:
            yield
        finally:
            self.left += held

    def outputs(self, points: Listed | Widened, score: float | None) -> Particles:
        """The model's outputs, without the states."""
        if len(points) > self.left:
            raise OutOfRuns
        self.left -= len(points)
        return self._evaluate(Request(points, Target(1.0, score)))

    def at(self, states: Floats, score: float | None) -> Particles:
        """Run the model at some states, of which there must be at least one."""
        blocks = np.array_split(states, min(-(-states.size // h.SEARCH_NUMBERS), len(states)))
        outputs = Particles.joined([self.outputs(Listed(block), score) for block in blocks])
        return replace(outputs, states=states)
