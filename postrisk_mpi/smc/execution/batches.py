"""Run a rank's chains through a task in batches, then take over chains from ranks that are slower."""

import itertools
import threading
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.parallel.work_stealing import WorkStealing
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.execution.reruns import Reruns
from postrisk_mpi.smc.execution.tasks import Task, Walk, resumes_freely
from postrisk_mpi.smc.particles import Chains


class Queue:
    """The unfinished chains that nobody is working on, those with the most ticks to go first."""

    def __init__(self, chains: Chains, ticks: int, batch: int, most_given: int) -> None:
        self.chains = chains
        self._batch = batch
        self._most_given = most_given
        order = np.argsort(chains.ticks, kind="stable")
        self._rows = order[chains.ticks[order] < ticks]
        self._kept = np.ones(len(chains), bool)
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._rows)

    def take(self, most: int) -> Ints:
        """Return rows that have all had equally many ticks; none if the last have just been given away."""
        with self._lock:
            ticks = self.chains.ticks[self._rows[:most]]
            rows, self._rows = np.split(self._rows, [np.count_nonzero(ticks == ticks[:1])])
        return rows

    def put_back(self, rows: Ints) -> None:
        with self._lock:
            waiting = np.concatenate([self._rows, rows])
            self._rows = waiting[np.argsort(self.chains.ticks[waiting], kind="stable")]

    def give_away(self) -> Chains | None:
        """Return copies of some whole batches for an idle rank; None if no chain is waiting."""
        with self._lock:
            batches = max(int(min(h.STOLEN_SHARE * len(self), self._most_given)) // self._batch, 1)
            rows, self._rows = np.split(self._rows, [batches * self._batch])
            self._kept[rows] = False
        return self.chains[rows] if len(rows) else None

    def take_back(self, stolen: Chains) -> None:
        self.chains[stolen.slots - self.chains.slots[0]] = stolen

    def kept(self) -> Chains:
        """Return copies of the chains that were not given away."""
        return self.chains[np.flatnonzero(self._kept)]


class BatchRunner:
    """Runs tasks in batches that are as large as the model likes and memory allows.

    A quick model gets larger blocks of chains, to hide Python's cost. No rank can stop or give chains away
    during a block's tick, so a block grows only step by step, and starts small for each new kind of task.
    """

    def __init__(self, team: Team, batch: int, width: int, reruns: Reruns) -> None:
        self._team = team
        self._reruns = reruns
        largest = h.BATCH_NUMBERS // width
        self._largest = largest // 8 * 8 or max(largest, 1)  # whole SIMD vectors
        self._batch = self._block = min(batch, self._largest)
        self._limit = self._batch  # of a block, for the present task
        self._kind: type[Task] | None = None  # of the last task

    def set_batch(self, batch: int) -> None:
        """Use this batch from the next task on."""
        self._batch = min(batch, self._largest)
        self._block = max(self._block, self._batch)

    def run(
        self, task: Task, chains: Chains, pause: Callable[[], bool], may_be_quick: bool = True
    ) -> tuple[bool, float]:
        """Return whether every rank has finished, and the seconds that this rank worked. Collective.

        One session is enough, unless a host is excluded during it and nobody takes over its chains.
        """
        team = self._team
        hosts = self._team.hosts
        seconds = 0.0
        self._limit = self._largest if may_be_quick else self._batch
        self._block = min(self._block, self._limit) if type(task) is self._kind else self._batch
        self._kind = type(task)
        for number in itertools.count():
            queue = self._queue(task, chains)
            with (
                WorkStealing(team, pause, queue, self._reruns.examine) as session,
                self._reruns.using(session),
            ):
                seconds += self._work_through(task, queue, session.interrupted)
                for stolen in session.stolen(partial(self._queue, task), lambda: hosts.usable, number):
                    seconds += self._work_through(task, stolen, session.interrupted)
            unfinished = np.count_nonzero(chains.ticks < task.ticks)
            left, paused, news = team.add([unfinished, session.paused, hosts.changed])
            if news:
                hosts.merge(team.collect(hosts.news()))
            if paused or not left:
                break
        return not left, seconds

    def _queue(self, task: Task, chains: Chains) -> Queue:
        return Queue(chains, task.ticks, self._batch, self._largest // chains.particles.per_chain)

    def _work_through(self, task: Task, queue: Queue, interrupted: Callable[[], bool]) -> float:
        """Work until the queue is empty or the work is interrupted. Returns the seconds.

        Slow chains take turns, a tick at a time. All then end at about the same time, and up to that time
        there are some waiting for an idle rank to take.
        """
        chains = queue.chains
        hosts = self._team.hosts
        seconds = 0.0
        stop = False
        may_take_turns = self._team.size > 1 and resumes_freely(task)
        while hosts.usable and not stop and len(rows := queue.take(self._block)):
            began = time.perf_counter()
            first = int(chains.ticks[rows[0]])
            ticks = 0
            ticking = task.run(chains, rows, first)
            for ticks, _ in enumerate(ticking, 1):
                slow = time.perf_counter() - began > h.TURN_SECONDS * ticks * len(rows)
                if (stop := interrupted()) or not hosts.usable or (slow and may_take_turns and len(queue)):
                    break
            ticking.close()
            chain_seconds = (time.perf_counter() - began) / len(rows)
            chains.ticks[rows] += ticks
            chains.seconds[rows] += chain_seconds
            seconds += chain_seconds * len(rows)
            if first + ticks < task.ticks:
                queue.put_back(rows)
            self._block = self._next_block(task, len(rows), chain_seconds / max(ticks, 1))
        return seconds

    def _next_block(self, task: Task, last_block: int, tick_seconds: float) -> int:
        """Return how many chains to take next, if one tick of one chain has taken `tick_seconds`."""
        if isinstance(task, Walk) and task.screened is not None:
            block_seconds = h.SCREENED_SECONDS
        elif tick_seconds < h.QUICK_SECONDS:
            block_seconds = h.TICK_SECONDS
        else:
            return self._batch
        wanted = int(block_seconds / max(tick_seconds, 1e-9))
        grown = max(h.BLOCK_GROWTH * last_block, self._block)
        return max(min(wanted, grown, self._limit), self._batch)
