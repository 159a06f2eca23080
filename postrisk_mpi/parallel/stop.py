"""Requests to stop: signals and the wall clock.

A signal only sets a flag, which the sampler reads between model runs. This module imports neither MPI nor
NumPy, so that the command can listen from its first moments, long before the libraries have loaded.
"""

import math
import signal
import threading
import time
from types import FrameType
from typing import Any, ClassVar

from postrisk_mpi.parallel import forks

WARNING_SIGNALS = (signal.SIGUSR1, signal.SIGUSR2)  # that queues send some time before their limit
SIGNALS = (*WARNING_SIGNALS, signal.SIGTERM, signal.SIGINT)
_IN_CHILDREN: dict[int, signal.Handlers] = {
    number: signal.SIG_IGN if number in WARNING_SIGNALS else signal.SIG_DFL for number in SIGNALS
}


class StopRequest:
    """Whether this rank has been asked to stop, and why. The clock starts when it is made."""

    received: ClassVar[int] = 0  # signals, by this process

    def __init__(self) -> None:
        self.began = time.monotonic()
        self.walltime = math.inf  # seconds
        self.signal: str | None = None  # its name
        self._replaced: dict[int, Any] = {}

    def listen(self) -> None:
        """Take over the signals. Call it again after MPI has started, as MPI may set handlers of its own."""
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                self._replaced.setdefault(number, signal.signal(number, self._note))
                signal.siginterrupt(number, False)
            forks.set_child_handlers(_IN_CHILDREN)

    def restore(self) -> None:
        """Give the signals back to those who handled them before."""
        for number, handler in self._replaced.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._replaced:
            forks.set_child_handlers({})
        self._replaced.clear()

    def ignore(self) -> None:
        """For the end of the process, where Python would let a late signal replace the exit status."""
        for number in self._replaced:
            signal.signal(number, signal.SIG_IGN)

    def remaining(self) -> float:
        """Return the seconds of wall time that are left."""
        return self.began + self.walltime - time.monotonic()

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and self.signal == "SIGINT":
            raise KeyboardInterrupt
        self.signal = signal.Signals(number).name
        StopRequest.received += 1
