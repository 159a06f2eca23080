"""Take a rank's chains through a task in batches, then help the ranks whose chains have proved dearer."""

import time
from collections.abc import Callable

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.parallel.work_stealing import WorkStealing
from postrisk_mpi.smc.work import Chains, Task, Walk

_BLOCK_NUMBERS = 500_000  # in the states of one batch
_QUICK_SECONDS, _TICK_SECONDS = 5e-4, 0.05  # a model this quick gets batches this long, asked for or not
_SCREENED_SECONDS = 1.0
_LENT_SHARE = 1 / 3  # of the waiting chains; a borrower that took half would often finish last


class Queue:
    """The unfinished chains that nobody is working on. The owner takes from the front, and lends the back."""

    def __init__(self, chains: Chains, ticks: int, batch: int, most_lent: int) -> None:
        self.chains, self._batch, self._most_lent = chains, batch, most_lent
        order = np.argsort(-chains.ticks, kind="stable")
        self._rows = order[chains.ticks[order] < ticks]

    def __len__(self) -> int:
        return len(self._rows)

    def take(self, most: int) -> Ints:
        """Rows that have all had the same number of ticks."""
        ticks = self.chains.ticks[self._rows[:most]]
        rows, self._rows = np.split(self._rows, [np.count_nonzero(ticks == ticks[0])])
        return rows

    def give_away(self) -> Chains:
        batches = max(int(min(_LENT_SHARE * len(self), self._most_lent)) // self._batch, 1)
        self._rows, rows = np.split(self._rows, [max(len(self) - batches * self._batch, 0)])
        return self.chains[rows]

    def take_back(self, parcel: Chains) -> None:
        self.chains[parcel.slots - self.chains.slots[0]] = parcel


class Worker:
    """Runs tasks in batches that are as large as the model likes and memory allows."""

    def __init__(self, team: Team, batch: int, width: int) -> None:
        self._team = team
        largest = _BLOCK_NUMBERS // width
        self._largest = largest // 8 * 8 or max(largest, 1)  # whole vector lanes
        self._batch = self._block = min(batch, self._largest)

    def work(self, task: Task, chains: Chains, pause: Callable[[], bool]) -> tuple[bool, float]:
        """Collective. Returns whether every rank has finished, and the seconds that this rank worked."""
        queue = self._queue(task, chains)
        session = WorkStealing(self._team, pause, queue)
        seconds = self._empty(task, queue, session.interrupted)
        for parcel in session.stolen():
            seconds += self._empty(task, self._queue(task, parcel), session.interrupted)
        return not self._team.add(np.count_nonzero(chains.ticks < task.ticks)), seconds

    def _queue(self, task: Task, chains: Chains) -> Queue:
        return Queue(chains, task.ticks, self._batch, self._largest // chains.population.kept)

    def _empty(self, task: Task, queue: Queue, interrupted: Callable[[], bool]) -> float:
        """Work until the queue is empty or the work is interrupted. Returns the seconds."""
        chains, seconds, stop = queue.chains, 0.0, False
        while len(queue) and not stop:
            rows, began, ticks = queue.take(self._block), time.perf_counter(), 0
            ticking = task.run(chains, rows, int(chains.ticks[rows[0]]))
            for _ in ticking:
                ticks += 1
                if stop := interrupted():
                    ticking.close()
                    break
            each = (time.perf_counter() - began) / len(rows)
            chains.ticks[rows] += ticks
            chains.seconds[rows] += each
            seconds += each * len(rows)
            # A screen is quick even where the real model is not.
            screened = isinstance(task, Walk) and task.screen is not None
            length = _SCREENED_SECONDS if screened else _TICK_SECONDS * (each < _QUICK_SECONDS * ticks)
            quick = int(length * ticks / max(each, 1e-9))
            self._block = min(max(self._batch, quick), self._largest)
        return seconds
