"""A time limit on Python code, at the cost of two additions a call.

The caller counts up as it enters and leaves the user's function. A thread watches that count in compiled
code, so it needs no interpreter lock. When the count has stood inside one call for too long, it signals the
main thread, where the handler raises `Expired`. Compiled code does not return to Python to have it raised, so
after some seconds' grace the thread names the cause and ends the process, and with it the job.
"""

import array
import math
import os
import signal
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import types
from numpy.typing import NDArray

from postrisk_mpi.arrays import Ints
from postrisk_mpi.numerics.compiled import kernel

T = TypeVar("T")
GRACE = 5.0  # seconds

_SIGNAL = signal.SIGVTALRM  # SIGALRM is left to the user's code
_INSIDE, _EXPIRED = 0, 1  # the cells of the shared counter
_poll: Any = types.ExternalFunction("poll", types.intc(types.uintp, types.uintp, types.intc))
_pthread_kill: Any = types.ExternalFunction("pthread_kill", types.intc(types.uintp, types.intc))
_write: Any = types.ExternalFunction("write", types.intp(types.intc, types.uintp, types.uintp))
_exit: Any = types.ExternalFunction("_exit", types.void(types.intc))
_counters: "weakref.WeakValueDictionary[int, array.array[int]]" = weakref.WeakValueDictionary()


class Expired(BaseException):
    """Not an Exception, so that the user's `except Exception` lets it through."""


class Deadline:
    """Calls functions for at most `seconds`. `message` is printed if one cannot be interrupted."""

    def __init__(self, seconds: float, message: str) -> None:
        self.seconds = seconds
        self._message = message
        self._counter = array.array("q", [0, 0])  # odd inside a call; the count of the call that is late
        self._stop: Callable[[], object] | None = None

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return the function's result, or raise `Expired`."""
        if self._stop is None:
            self._start()
        counter = self._counter
        count = (counter[_INSIDE] + 1) | 1
        try:
            counter[_INSIDE] = count
            result = function(*arguments)
        finally:
            counter[_INSIDE] = count + 1
        if counter[_EXPIRED] == count:  # a bare `except` has swallowed it
            raise Expired
        return result

    def close(self) -> None:
        if self._stop is not None:
            self._stop()
        self._stop = None

    def _start(self) -> None:
        main = threading.current_thread() is threading.main_thread()
        if main:
            signal.signal(_SIGNAL, _interrupt)
        _counters[id(self._counter)] = self._counter
        tick = math.ceil(min(1000.0, 100 * self.seconds))  # milliseconds
        late = min(math.ceil(1000 * self.seconds / tick), 2**60)
        reading, writing = os.pipe()
        arguments = (
            np.frombuffer(self._counter, np.int64),
            np.array([reading, 0x10001], np.int32),  # a struct pollfd that asks for POLLIN
            np.frombuffer(f"{self._message}\n".encode(errors="replace"), np.uint8),
            np.array([tick, late, late + math.ceil(1000 * GRACE / tick), _SIGNAL if main else 0]),
            np.uintp(threading.get_ident()),
        )
        _watch(*arguments, False)  # compiled now: the thread could not do so while the lock is held
        running = threading.Event()
        thread = threading.Thread(target=_run, args=(running, arguments), name="time limit", daemon=True)
        thread.start()
        running.wait()
        self._stop = weakref.finalize(self, _finish, thread, reading, writing, os.getpid())


def _run(running: threading.Event, arguments: tuple[Any, ...]) -> None:
    running.set()
    _watch(*arguments, True)


def _finish(thread: threading.Thread, reading: int, writing: int, owner: int) -> None:
    if os.getpid() == owner:  # not a fork of it
        os.write(writing, b".")
        thread.join()
    os.close(reading)
    os.close(writing)


def _interrupt(*_: object) -> None:
    if any(counter[_INSIDE] % 2 and counter[_INSIDE] == counter[_EXPIRED] for counter in _counters.values()):
        raise Expired


@kernel(nogil=True)
def _watch(counter: Ints, stop: NDArray, message: NDArray, settings: Ints, thread: int, go: bool) -> None:
    """Time is counted in ticks, so a job that is suspended for a while is not taken to be late."""
    tick, late, fatal, number = settings
    seen = 0
    ticks = 0
    while go:
        ready = _poll(stop.ctypes.data, 1, tick)
        if ready > 0:
            return
        count = counter[_INSIDE]
        ticks = ticks + (ready == 0) if count == seen and count % 2 else 0
        seen = count
        if ticks >= fatal:
            _write(2, message.ctypes.data, len(message))
            _exit(1)
        if ticks >= late:
            counter[_EXPIRED] = count
            if number:
                _pthread_kill(thread, number)
