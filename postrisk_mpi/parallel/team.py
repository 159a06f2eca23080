"""The ranks that work together, and the few collectives that they need. Every method is collective."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from postrisk_mpi.arrays import Ints
from postrisk_mpi.parallel.hosts import Hosts, host_name

T = TypeVar("T")
_SPIN_SECONDS = 1e-3  # a wait that ends within this time is not made longer by sleep
_SLEEP_SHARE = 0.05  # of the wait so far: the time between two polls
_LONGEST_SLEEP = 0.005


def _wait(request: MPI.Request) -> None:
    """MPI's own waits spin, which would add to the job's cost and take a core from a model."""
    began = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - began) > _SPIN_SECONDS:
            time.sleep(min(_SLEEP_SHARE * waited, _LONGEST_SLEEP))


class Team:
    """A communicator; the world's by default."""

    def __init__(self, comm: MPI.Intracomm | None = None) -> None:
        self.comm: Any = MPI.COMM_WORLD if comm is None else comm
        alone = self.comm is MPI.COMM_SELF  # which also serves commands that do not start MPI
        self.rank: int = 0 if alone else self.comm.Get_rank()
        self.size: int = 1 if alone else self.comm.Get_size()

    @staticmethod
    def alone() -> "Team":
        """Return a team of this rank only."""
        return Team(MPI.COMM_SELF)

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @cached_property
    def hosts(self) -> Hosts:
        """Collective on first use."""
        return Hosts(self.collect(host_name()), self.rank)

    def split(self, group: int) -> "Team":
        """Return the team of the ranks that name the same group."""
        return Team(self.comm.Split(group, self.rank))

    def share(self, total: int) -> slice:
        """Return this rank's rows when `total` rows are split evenly, in order. Needs no communication."""
        return slice(total * self.rank // self.size, total * (self.rank + 1) // self.size)

    def bounds(self, rows: int) -> Ints:
        """Return where each rank's rows begin, and the total last, given how many this rank holds."""
        counts = np.zeros(self.size + 1, np.int64)
        own = np.array([rows], np.int64)
        _wait(self.comm.Iallgather(own, counts[1:]))
        return np.cumsum(counts)

    def once(self, work: Callable[[], T], rank: int = 0) -> T:
        """Do `work` on one rank. Every rank gets its result, or raises its exception."""
        if self.size == 1:
            return work()
        if self.rank == rank:
            try:
                result = work()
            except Exception as error:
                self._met().bcast((None, error), rank)
                raise
            self._met().bcast((result, None), rank)
            return result
        result, failure = self._met().bcast(None, rank)
        if failure is not None:
            raise failure
        return result

    def first(self, item: T | None) -> T | None:
        """Return the item of the lowest rank that has one, such as an error."""
        rank = -int(self.largest(-(self.size if item is None else self.rank)))
        return None if rank == self.size else self.once(lambda: item, rank)

    def at_root(self, item: T) -> list[T]:
        """Return every rank's Python object on rank 0, and nothing on the others."""
        return [item] if self.size == 1 else self._met().gather(item) or []

    def collect(self, item: T) -> list[T]:
        """Return every rank's small Python object, in rank order."""
        return self._met().allgather(item)

    def gather(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Return every rank's rows, joined in rank order, on every rank."""
        if self.size == 1:
            return rows
        counts = np.diff(self.bounds(len(rows)))
        out = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
        width = int(np.prod(rows.shape[1:], dtype=np.int64))
        self.comm.Allgatherv(np.ascontiguousarray(rows), (out, counts * width))
        return out

    def add(self, integers: ArrayLike | Sequence[object]) -> Ints:
        """Add integers over the ranks, element by element: exact, so the order does not matter."""
        return self._reduce(np.array(integers, np.int64), MPI.SUM)

    def count(self, counts: Counter[str]) -> Counter[str]:
        """Add named counts over the ranks."""
        return counts if self.size == 1 else self._met().allreduce(counts)

    def largest(self, values: ArrayLike) -> NDArray[np.float64]:
        """Return the maximum over the ranks, element by element."""
        return self._reduce(np.array(values, np.float64), MPI.MAX)

    def _met(self) -> Any:
        """Return the communicator once all ranks are here, for a collective that can only block."""
        if self.size > 1:
            _wait(self.comm.Ibarrier())
        return self.comm

    def _reduce(self, values: NDArray[Any], operation: MPI.Op) -> NDArray[Any]:
        if self.size > 1:
            _wait(self.comm.Iallreduce(MPI.IN_PLACE, values, operation))
        return values
