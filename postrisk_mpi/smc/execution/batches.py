"""Run a rank's chains through a task in batches, then take over chains from ranks that are slower."""

import time
from collections.abc import Callable

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.parallel.work_stealing import WorkStealing
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.execution.tasks import Task, Walk
from postrisk_mpi.smc.particles import Chains


class Queue:
    """The unfinished chains that nobody is working on. The owner takes from the front, others the back."""

    def __init__(self, chains: Chains, ticks: int, batch: int, most_given: int) -> None:
        self.chains, self._batch, self._most_given = chains, batch, most_given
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
        batches = max(int(min(h.STOLEN_SHARE * len(self), self._most_given)) // self._batch, 1)
        self._rows, rows = np.split(self._rows, [max(len(self) - batches * self._batch, 0)])
        return self.chains[rows]

    def take_back(self, stolen: Chains) -> None:
        self.chains[stolen.slots - self.chains.slots[0]] = stolen


class BatchRunner:
    """Runs tasks in batches that are as large as the model likes and memory allows."""

    def __init__(self, team: Team, batch: int, width: int) -> None:
        self._team = team
        largest = h.BATCH_NUMBERS // width
        self._largest = largest // 8 * 8 or max(largest, 1)  # whole SIMD vectors
        self._batch = self._block = min(batch, self._largest)

    def run(self, task: Task, chains: Chains, pause: Callable[[], bool]) -> tuple[bool, float]:
        """Collective. Returns whether every rank has finished, and the seconds that this rank worked."""
        queue = self._queue(task, chains)
        session = WorkStealing(self._team, pause, queue)
        seconds = self._work_through(task, queue, session.interrupted)
        for stolen in session.stolen():
            seconds += self._work_through(task, self._queue(task, stolen), session.interrupted)
        return not self._team.add(np.count_nonzero(chains.ticks < task.ticks)), seconds

    def _queue(self, task: Task, chains: Chains) -> Queue:
        return Queue(chains, task.ticks, self._batch, self._largest // chains.particles.per_chain)

    def _work_through(self, task: Task, queue: Queue, interrupted: Callable[[], bool]) -> float:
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
            screened = isinstance(task, Walk) and task.screened is not None
            length = h.SCREENED_SECONDS if screened else h.TICK_SECONDS * (each < h.QUICK_SECONDS * ticks)
            quick = int(length * ticks / max(each, 1e-9))
            self._block = min(max(self._batch, quick), self._largest)
        return seconds
