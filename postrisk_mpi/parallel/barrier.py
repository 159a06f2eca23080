"""Synchronise ranks that may be out of step: after an error, or after work of unequal length.

Both classes talk on a communicator of their own, so their messages never mix with a collective that some
other rank is still waiting in.
"""

import math
import time
from collections.abc import Callable

from mpi4py import MPI

from postrisk_mpi.parallel.team import Team

ERROR_WAIT_SECONDS = 2.0  # seconds that a rank with an error waits to learn whether all ranks have it


class SleepingBarrier:
    """A barrier that sleeps rather than spins, and can be given up. Making and closing it are collective."""

    def __init__(self, team: Team) -> None:
        self._comm = team.comm.Dup()

    def wait(self, seconds: float = math.inf, meanwhile: Callable[[], object] = lambda: None) -> bool:
        """Return whether all ranks arrived in time. If not, the job can only be aborted."""
        arrival = self._comm.Ibarrier()
        began = time.monotonic()
        while not arrival.Test():
            waited = time.monotonic() - began
            if waited > seconds:
                return False
            meanwhile()
            time.sleep(min(0.02, 1e-4 + waited / 20))
        return True

    def close(self) -> None:
        self._comm.Free()


class StopBroadcast:
    """Lets one group of ranks tell the other groups to stop. Making and closing it are collective.

    Only the groups' `leaders`, which include rank 0, use it. A request goes to rank 0, which forwards it.
    """

    def __init__(self, team: Team, leaders: list[int]) -> None:
        self._comm = team.comm.Dup()
        self._targets = [rank for rank in leaders if rank != 0] if team.leads else [0]
        self._sent: list[MPI.Request] = []
        self._stopping = False

    def send(self) -> None:
        if not self._stopping:
            self._stopping = True
            self._sent = [self._comm.isend(None, rank) for rank in self._targets]

    def received(self) -> bool:
        if not self._stopping and self._comm.iprobe():
            self.send()
        return self._stopping

    def close(self) -> None:
        rank = self._comm.Get_rank()
        for source, targets in enumerate(self._comm.allgather(self._targets if self._stopping else [])):
            if rank in targets:
                self._comm.recv(source=source)
        for request in self._sent:
            request.wait()
        self._comm.Free()
