"""The CPU time of this process and of those that it starts, and what it went to.

A job's cost is made from these times. No result depends on them.
"""

import contextlib
import functools
import os
import resource
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol, runtime_checkable

TICK = 1 / os.sysconf("SC_CLK_TCK")  # the step in which the system gives the time of a living process
SHORTEST = 10 * TICK  # one run of a program that takes less cannot be timed

spent: Counter[str] = Counter()  # since the last `take`: nanoseconds by part, and counts of runs
_taken = 0.0


@runtime_checkable
class Timed(Protocol):
    """A model that was run as the user made it."""

    @property
    def bare_seconds(self) -> float | None:
        """The CPU time of that run. None if it was too short to time."""


@functools.lru_cache(maxsize=1)
def _children(moment: int) -> list[str]:
    """Return the ids of the living children. They are looked up once for each `moment`."""
    with contextlib.suppress(OSError):
        return Path(f"/proc/self/task/{threading.get_native_id()}/children").read_text().split()
    return []


def seconds(only_programs: bool = False) -> float:
    """Return the CPU time so far. `only_programs` leaves out this process and its living children.

    The system adds a child's time to its parent's when it ends. The supervisor of the executables lives on,
    so it is asked for those that it has run.
    """
    ended = resource.getrusage(resource.RUSAGE_CHILDREN)
    total = ended.ru_utime + ended.ru_stime + (0.0 if only_programs else time.process_time())
    for child in _children(int(time.monotonic() / SHORTEST)):
        with contextlib.suppress(OSError):
            times = Path(f"/proc/{child}/stat").read_bytes().rpartition(b")")[2].split()[11:15]
            total += TICK * sum(map(int, times[2:] if only_programs else times))
    return total


@contextlib.contextmanager
def charged_to(part: str, only_programs: bool = False) -> Iterator[None]:
    began = seconds(only_programs)
    yield
    spent[part] += round(1e9 * (seconds(only_programs) - began))


def take() -> Counter[str]:
    """Return what was spent since the last call, with all the CPU time as "total"."""
    global _taken
    before = _taken
    _taken = max(seconds(), before)
    taken = spent + Counter(total=round(1e9 * (_taken - before)))
    spent.clear()
    return taken
