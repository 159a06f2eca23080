"""Work stealing: a rank that has run out of work takes some from another rank, does it and sends it back.

A session ends for all ranks when no rank can find more work, or when any rank asks for a pause. Each rank
keeps one non-blocking reduction in flight, so a working rank never waits for another. All ranks see the same
sequence of results, so all leave after the same one. A rank counts as busy until it has stopped looking for
work, and the work that it gave away has come back.

A rank answers the others between model runs, and from a thread during a long one.

Some collective must come between two sessions, or a rank still in the first may take a message that belongs
to the second.
"""

import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sized
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
from mpi4py import MPI

from postrisk_mpi.parallel.team import Team

Work = TypeVar("Work", bound=Sized)
MOST_DONORS = 32  # that a rank asks in one session, so that requests grow only in proportion to the ranks
WAIT_SHARE = 0.02  # of the time that a model run or a wait has taken so far: the time between two polls
SHORTEST_THREAD_WAIT = 0.004  # seconds, like the next two
LONGEST_THREAD_WAIT = 0.1
LONGEST_IDLE_WAIT = 0.005
_REQUEST, _REPLY, _RETURN, _PAUSE, _QUESTION = range(81, 86)  # message tags
_SECONDS_PER_POLL = 1e-3
_MOST_POLLS = 100
_NOTICE_SECONDS = 1e-4  # for each rank: after a longer model run, few ranks begin to pause at the same moment


class WorkQueue(Protocol[Work]):
    """It is used from two threads."""

    def __len__(self) -> int:
        """Return how much work is waiting."""

    def give_away(self) -> Work | None: ...

    def take_back(self, work: Work) -> None: ...

    def kept(self) -> Work:
        """All that was not given away, done or not."""


Queue = TypeVar("Queue", bound=WorkQueue[Any])


def donors(rank: int, ranks: int, session: int) -> list[int]:
    """Return the ranks to ask, in long strides to get past idle neighbours. Each session asks others."""
    stride = next(n for n in itertools.count(int(0.6 * ranks)) if math.gcd(n, ranks) == 1)
    turns = range(session * MOST_DONORS, session * MOST_DONORS + min(MOST_DONORS, ranks - 1))
    return [(rank + (turn % (ranks - 1) + 1) * stride) % ranks for turn in turns]


class WorkStealing(Generic[Queue]):
    """One rank's side of a session, as a context manager. `answer` replies to another rank's `ask`."""

    def __init__(
        self, team: Team, pause: Callable[[], bool], own: Queue, answer: Callable[[Any], Any] = lambda _: None
    ) -> None:
        self._team = team
        self._pause = pause
        self._own = own
        self._answer = answer
        self._queue = own  # the work in hand
        self._owner = team.rank  # of that work
        self.paused = False
        self._over = team.size == 1  # the session, for all ranks
        self._looking = True  # this rank, for work
        self._work_left = True  # on any rank, at the last reduction
        self._given_away = 0
        self._replies: deque[Any] = deque()
        self._questions: deque[tuple[int, Any]] = deque()
        self._sends: list[MPI.Request] = []
        self._notices: list[MPI.Request] = []  # of a pause; complete once they have been received
        self._flags = np.zeros(3, np.int32)  # some rank wants a pause; is busy; has work to give away
        self._polled = self._checked = time.monotonic()  # by either thread; by the one that runs the model
        self._lock = threading.Lock()
        self._ended = threading.Event()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        if not self._over:
            self._start_reduction()
            if MPI.Query_thread() == MPI.THREAD_MULTIPLE:
                self._thread = threading.Thread(target=self._poll_during_runs, daemon=True)
                self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        if self._thread is not None:
            self._thread.join()

    def interrupted(self) -> bool:
        """Return whether to stop working. Call it after every model run, as it also answers other ranks."""
        wanted = self._pause()
        if not self._over:
            worked = time.monotonic() - self._checked
            # MPI takes in about one message a call, so one poll after a long run would miss most of them.
            # The thread's polls do not count: if the model holds Python's lock, it gets only one, at the end.
            for _ in range(1 + min(int(worked / _SECONDS_PER_POLL), _MOST_POLLS)):
                self._poll()
            if wanted and not self.paused and worked > _NOTICE_SECONDS * self._team.size:
                self._send_notices()
            self._answer_questions()
        if wanted:
            self.paused = True
        return self.paused

    def ask(self, rank: int, question: Any) -> Any:
        """Return another rank's answer, which it gives after its present model run. Call it while working."""
        return self._call(rank, _QUESTION, question)

    def stolen(
        self, queue_of: Callable[[Any], Queue], able: Callable[[], bool] = lambda: True, session: int = 0
    ) -> Iterator[Queue]:
        """After one's own work, yield that of other ranks while this one is `able`. Then wait for all."""
        for donor in donors(self._team.rank, self._team.size, session):
            while able() and self._work_left and not self.paused:
                if (reply := self._call(donor, _REQUEST, None)) is None:
                    break
                with self._lock:
                    self._owner, self._queue = reply[0], queue_of(reply[1])
                if not self.paused:
                    yield self._queue
                with self._lock:
                    if len(kept := self._queue.kept()):
                        self._send(kept, self._owner, _RETURN)
                    self._owner, self._queue = self._team.rank, self._own
        self._looking = False
        self._wait(lambda: self._over)
        MPI.Request.Waitall(self._sends)

    def _call(self, rank: int, tag: int, content: Any) -> Any:
        """Send a message and return the reply, serving the others meanwhile."""
        with self._lock:
            self._send(content, rank, tag)
        self._wait(lambda: bool(self._replies))
        return self._replies.popleft()

    def _wait(self, done: Callable[[], bool]) -> None:
        """Poll, but sleep in between: an idle rank must not take a core from a model that shares it."""
        since = time.monotonic()
        while not done():
            progress = self._poll()
            self._answer_questions()
            if progress and self._pause():
                self.paused = True
            if not done():
                time.sleep(min(WAIT_SHARE * (time.monotonic() - since), LONGEST_IDLE_WAIT))

    def _poll_during_runs(self) -> None:
        wait = SHORTEST_THREAD_WAIT
        while not self._ended.wait(wait):
            if time.monotonic() - self._polled >= wait:
                self._poll()
            running = time.monotonic() - self._checked
            wait = min(max(WAIT_SHARE * running, SHORTEST_THREAD_WAIT), LONGEST_THREAD_WAIT)

    def _answer_questions(self) -> None:
        for _ in range(len(self._questions)):
            rank, question = self._questions.popleft()
            answer = self._answer(question)
            with self._lock:
                self._send(answer, rank, _REPLY)
        self._checked = time.monotonic()

    def _poll(self) -> bool:
        """Serve the other ranks, and return whether a reduction has ended."""
        with self._lock:
            if self._over:
                return False
            self._serve()
            self._polled = time.monotonic()
            if not self._reduction.Test():
                return False
            pausing, busy, self._work_left = map(bool, self._flags)
            if pausing:
                self.paused = True
            self._over = not busy
            if busy:
                self._start_reduction()
            return True

    def _serve(self) -> None:
        """Take in the messages that have arrived. The caller holds the lock."""
        comm = self._team.comm
        status = MPI.Status()
        for _ in range(self._team.size):  # bounded, so that requests cannot keep this rank from its work
            if not (message := comm.improbe(status=status)):
                return
            content = message.recv()
            source = status.Get_source()
            tag = status.Get_tag()
            if tag == _REQUEST:
                self._give_away(source)
            elif tag == _RETURN:
                self._own.take_back(content)
                self._given_away -= len(content)
            elif tag == _QUESTION:
                self._questions.append((source, content))
            elif tag == _REPLY:
                self._replies.append(content)
            else:
                self.paused = True

    def _give_away(self, rank: int) -> None:
        """Work that was itself stolen can be passed on. It goes back straight to its owner."""
        if self.paused or (work := self._queue.give_away()) is None:
            self._send(None, rank, _REPLY)
            return
        # Blocking, since the receiver is listening, and an unfinished send might wait a model run.
        self._team.comm.send((self._owner, work), rank, _REPLY)
        if self._queue is self._own:
            self._given_away += len(work)

    def _send_notices(self) -> None:
        """The reduction passes from rank to rank. If a model holds Python's lock, each hop takes a run."""
        with self._lock:
            others = (rank for rank in range(self._team.size) if rank != self._team.rank)
            self._notices = [self._team.comm.issend(None, rank, _PAUSE) for rank in others]

    def _start_reduction(self) -> None:
        busy = self._looking or self._given_away > 0 or not MPI.Request.Testall(self._notices)
        self._flags[:] = self.paused, busy, len(self._queue) > 0
        self._reduction = self._team.comm.Iallreduce(MPI.IN_PLACE, self._flags, MPI.MAX)

    def _send(self, content: Any, rank: int, tag: int) -> None:
        self._sends = [request for request in self._sends if not request.Test()]
        self._sends.append(self._team.comm.isend(content, rank, tag))
