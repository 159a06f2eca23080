"""Record the model runs of a repeat on one rank, and replay them on many, with the rules of work stealing.

projection.py and busy_ranks.py use it.
"""

import heapq
import math
import random
import time
from collections import deque
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel import balance
from postrisk_mpi.parallel import work_stealing as stealing
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics
from postrisk_mpi.smc.execution.batches import BatchRunner
from postrisk_mpi.smc.execution.tasks import resumes_freely


@dataclass
class Session:
    """The model runs between two meetings of all ranks."""

    costs: Floats  # seconds, as (chains, ticks); 0 for what was done before
    takes_turns: bool
    batch: int
    kind: str


@dataclass
class Recording:
    sessions: list[Session] = field(default_factory=list)
    collectives: list[int] = field(default_factory=list)  # the bytes of each
    own_seconds: float = 0.0  # of CPU, between the sessions
    root_seconds: float = 0.0  # the part of that which rank 0 spends alone
    session_seconds: float = 0.0  # of CPU, within the sessions
    steps: int = 0
    milestones: int = 0
    outcome: object = None


class Listener(Team):
    """A team of one that notes what a larger one would send."""

    def __init__(self, recording):
        super().__init__(Team.alone().comm)
        self.recording = recording

    def _noted(self, array):
        self.recording.collectives.append(np.asarray(array).nbytes)
        return array

    def gather(self, rows):
        self.bounds(len(rows))
        return self._noted(rows)

    def _reduce(self, values, operation):
        return self._noted(values)

    def bounds(self, rows):
        return self._noted(np.array([0, rows]))

    def count(self, counts):
        self._noted(np.zeros(60))
        return counts

    def once(self, work, rank=0):
        began, result = time.process_time(), work()
        self.recording.root_seconds += time.process_time() - began
        self._noted(np.zeros(1))
        return result


def record(make_sampler, clock, team_of=Listener, one_by_one=True):
    """`clock` gives the seconds of model runs so far. Chains are timed `one_by_one`, or else share alike."""
    found = Recording()

    def run(runner, task, chains, pause, may_be_quick):
        began, costs = time.process_time(), np.zeros((len(chains), task.ticks))
        waiting = np.flatnonzero(chains.ticks < task.ticks)
        size = 1 if one_by_one else runner._batch
        for rows in (waiting[first : first + size] for first in range(0, len(waiting), size)):
            before = clock()
            for tick, _ in enumerate(task.run(chains, rows, 0)):
                costs[rows, tick], before = (clock() - before) / len(rows) + 1e-9, clock()
        chains.ticks[:], chains.seconds[:] = task.ticks, costs.sum(axis=1)
        if len(waiting):
            found.sessions.append(Session(costs, resumes_freely(task), runner._batch, type(task).__name__))
        team.add([0, 0, 0])
        found.session_seconds += time.process_time() - began
        return True, float(costs.sum())

    team = team_of(found)
    with patch.object(BatchRunner, "run", run):
        sampler = make_sampler(team)
        state, began = sampler.start(), time.process_time()
        while not sampler.finished(state):
            team.largest([0, 0, 0])  # whether to stop
            state, step = sampler.step(state)
            found.steps += 1
            found.milestones += bool(step and step.milestone)
    found.own_seconds = time.process_time() - began - found.session_seconds
    found.outcome = sampler.outcome(state)
    return found


def _poll_wait(running):
    """The time between two polls of a rank whose model run has taken so long."""
    return min(
        max(stealing.WAIT_SHARE * running, stealing.SHORTEST_THREAD_WAIT), stealing.LONGEST_THREAD_WAIT
    )


def session_seconds(session, ranks, latency, chain_seconds=0.0, bounds=None):
    """From the start of a session to its end on all ranks. `chain_seconds` is for sending one chain."""
    costs, chance = session.costs.tolist(), random.Random(1)
    bounds = (balance.even(len(costs), ranks) if bounds is None else bounds).tolist()
    ticks, batch, done = session.costs.shape[1], session.batch, [0] * len(costs)
    queues = [
        deque(row for row in range(*bounds[rank : rank + 2]) if costs[row][-1]) for rank in range(ranks)
    ]
    in_hand, began, asked = [[] for _ in range(ranks)], [0.0] * ranks, [None] * ranks
    events, waiting, ends = [(0.0, rank) for rank in range(ranks)], sum(map(len, queues)), [0.0] * ranks
    while events:
        now, rank = heapq.heappop(events)
        queue, rows = queues[rank], in_hand[rank]
        if rows and done[rows[0]] < ticks:
            if session.takes_turns and queue and now - began[rank] > heuristics.TURN_SECONDS * len(rows):
                queue.extend(rows)
                waiting, rows = waiting + len(rows), []
        else:
            rows = []
        if not rows and queue:
            rows = [queue.popleft() for _ in range(min(batch, len(queue)))]
            waiting -= len(rows)
        in_hand[rank] = rows
        if rows:
            began[rank], seconds = now, 0.0
            for row in rows:
                seconds += costs[row][min(done[row], ticks - 1)]
                done[row] += 1
            ends[rank] = now + seconds
            heapq.heappush(events, (now + seconds, rank))
            continue
        if asked[rank] is None:
            asked[rank] = deque(stealing.donors(rank, ranks, 0))
        if not (waiting and asked[rank]):
            continue
        donor = asked[rank][0]
        idle_wait = min(stealing.WAIT_SHARE * max(now - ends[donor], 0.0), stealing.LONGEST_IDLE_WAIT)
        wait = (
            chance.random() * (_poll_wait(now - began[donor]) if in_hand[donor] else idle_wait) + 2 * latency
        )
        count = max(int(heuristics.STOLEN_SHARE * len(queues[donor])) // batch, 1) * batch
        queue.extend(queues[donor].popleft() for _ in range(min(count, len(queues[donor]))))
        if not queue:
            asked[rank].popleft()
        heapq.heappush(events, (now + wait * (1 + stealing.WAIT_SHARE) + len(queue) * chain_seconds, rank))
    last = max(max(ends), now)
    # The last rank's news takes one and a half reductions, through ranks that poll ever more slowly.
    hop = latency + 0.5 * min(
        stealing.WAIT_SHARE * (last - float(np.median(ends))), stealing.LONGEST_IDLE_WAIT
    )
    return last + 1.5 * math.log2(ranks) * hop


def collective_seconds(sizes, ranks, latency, bandwidth):
    return sum(2 * math.log2(ranks) * latency + size / bandwidth for size in sizes)
