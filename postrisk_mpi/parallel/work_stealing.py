"""Work stealing: a rank that has run out of work takes some from another rank, does it and sends it back.

A session ends for all ranks when all work is done, or when any rank asks for a pause. Each rank keeps one
non-blocking reduction in flight and tests it between model runs, so a working rank never waits for another.
All ranks see the same sequence of results, so all leave after the same one. A rank counts as busy until the
work that it gave away has come back.

Some collective must come between two sessions, or a rank still in the first may refuse a request that belongs
to the second.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from mpi4py import MPI

from postrisk_mpi.parallel.team import Team

Work = TypeVar("Work")
_REQUEST, _REPLY, _RETURN = 81, 82, 83  # message tags
_SECONDS_PER_POLL, _MOST_POLLS = 1e-3, 100


class WorkQueue(Protocol[Work]):
    def __len__(self) -> int:
        """How much work has not been begun."""

    def give_away(self) -> Work: ...

    def take_back(self, work: Work) -> None: ...


class WorkStealing(Generic[Work]):
    """One rank's side of a session."""

    def __init__(self, team: Team, pause: Callable[[], bool], queue: WorkQueue[Work]) -> None:
        self._team, self._pause, self._queue = team, pause, queue
        self._over, self._paused, self._work_left = team.size == 1, False, True
        self._polled = time.monotonic()
        self._refusals, self._awaiting_reply, self._given_away = 0, False, 0
        self._stride = next(n for n in itertools.count(int(0.6 * team.size)) if math.gcd(n, team.size) == 1)
        self._sends: list[Any] = []
        self._flags = np.zeros(3, np.int32)  # some rank wants a pause; is busy; has work to give away
        if not self._over:
            self._start_reduction(busy=True)

    def interrupted(self) -> bool:
        """Whether to stop working now. Call it after every model run, as it also answers the other ranks."""
        self._paused = self._paused or self._pause()
        if not self._over:
            # MPI takes in about one message a call, so one poll after a long run would miss most of them.
            for _ in range(1 + min(int((time.monotonic() - self._polled) / _SECONDS_PER_POLL), _MOST_POLLS)):
                self._poll(working=True)
            self._polled = time.monotonic()
        return self._paused

    def stolen(self) -> Iterator[Work]:
        """Yield other ranks' work, to be done in place, until the session ends. Call it after one's own."""
        idle_since = time.monotonic()
        while not self._over:
            if (work := self._steal()) is not None:
                if not self._paused:
                    yield work
                self._send(work, self._donor, _RETURN)
                idle_since = time.monotonic()
            elif self._poll(working=False):
                self._paused = self._paused or self._pause()
            else:
                # An idle rank must not take a core from a model that shares it.
                time.sleep(min(0.02 * (time.monotonic() - idle_since), 0.005))
        MPI.Request.Waitall(self._sends)

    @property
    def _donor(self) -> int:
        """The rank to ask: each in turn until it refuses, in long strides to get past idle neighbours."""
        return (self._team.rank + (self._refusals + 1) * self._stride) % self._team.size

    def _steal(self) -> Work | None:
        """The work that has arrived, if any. Otherwise ask for some, while there may be some."""
        if self._awaiting_reply and (message := self._team.comm.improbe(self._donor, _REPLY)):
            self._awaiting_reply = False
            if (work := message.recv()) is not None:
                return work
            self._refusals += 1
        if self._work_left and not (self._paused or self._awaiting_reply or self._donor == self._team.rank):
            self._send(None, self._donor, _REQUEST)
            self._awaiting_reply = True
        return None

    def _serve(self) -> None:
        """Take back finished work, and answer requests."""
        comm, status = self._team.comm, MPI.Status()
        while self._given_away and (message := comm.improbe(tag=_RETURN)):
            self._queue.take_back(message.recv())
            self._given_away -= 1
        for _ in range(self._team.size - 1):  # bounded, so that requests cannot keep this rank from its work
            if not (message := comm.improbe(tag=_REQUEST, status=status)):
                break
            message.recv()
            if not self._paused and len(self._queue):
                # Blocking, since the receiver is listening, and an unfinished send might wait a model run.
                comm.send(self._queue.give_away(), status.Get_source(), _REPLY)
                self._given_away += 1
            else:
                self._send(None, status.Get_source(), _REPLY)

    def _poll(self, working: bool) -> bool:
        """Serve the other ranks, and return whether a reduction has ended."""
        self._serve()
        if not self._reduction.Test():
            return False
        pausing, busy, self._work_left = map(bool, self._flags)
        self._paused, self._over = self._paused or pausing, not busy
        if busy:
            self._start_reduction(working or self._awaiting_reply or self._given_away > 0)
        return True

    def _start_reduction(self, busy: bool) -> None:
        self._flags[:] = self._paused, busy, len(self._queue) > 0
        self._reduction = self._team.comm.Iallreduce(MPI.IN_PLACE, self._flags, MPI.MAX)

    def _send(self, work: Work | None, rank: int, tag: int) -> None:
        self._sends = [request for request in self._sends if not request.Test()]
        self._sends.append(self._team.comm.isend(work, rank, tag))
