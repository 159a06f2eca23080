"""The loops that are under way, so that a command can say how far it has come."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from postrisk_mpi.amounts import duration

T = TypeVar("T")


@dataclass(eq=False)
class Loop:
    name: str
    total: int
    began: float
    done: int = 0
    seconds_each: float = 0.0

    def __str__(self) -> str:
        left = self.began + self.total * self.seconds_each - time.monotonic()
        if left > 0:
            return f"{self.name}, {self.done} of {self.total} done, about {duration(left)} left"
        return f"{self.name}, {self.done} of {self.total} done" if self.total > 1 else self.name


under_way: list[Loop] = []  # the outermost first


def tracked(name: str, items: Sequence[T]) -> Iterator[T]:
    """Yield the items of a loop whose turns take about equally long."""
    loop = Loop(name, len(items), time.monotonic())
    under_way.append(loop)
    try:
        for item in items:
            yield item
            loop.done += 1
            loop.seconds_each = (time.monotonic() - loop.began) / loop.done
    finally:
        under_way.remove(loop)
