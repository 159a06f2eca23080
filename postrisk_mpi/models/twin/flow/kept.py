"""What a run keeps for the way back, within bounded memory."""

import math
from collections.abc import Callable, Hashable
from typing import Generic, Protocol, TypeVar

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.twin.lanes import LANES, zeros

NODE_BYTES = 2**28  # for the nodes of all time steps
SHELF_BYTES = 2**27  # for each shelf


class KeptNodes:
    """The nodes at the end of each time step, as their differences from those of the first that is solved.

    If they would take too much memory, they have single precision. If that is still too much, the steps form
    blocks of `stride`. The last step of each block is kept, and the other steps of only one block at a time.
    """

    def __init__(self, steps: int, nodes: int) -> None:
        numbers = steps * nodes * LANES
        number = np.float64 if 8 * numbers <= NODE_BYTES else np.float32
        self.stride = 1 if 4 * numbers <= NODE_BYTES else math.isqrt(steps) + 1
        self.origin = zeros(nodes)
        self._last = zeros(steps // self.stride, nodes, number=number)
        self._others = zeros(self.stride - 1, nodes, number=number)

    def keep(self, index: int, nodes: Floats) -> None:
        np.subtract(nodes, self.origin, out=self._slot(index))

    def recall(self, index: int, nodes: Floats) -> None:
        np.add(self.origin, self._slot(index), out=nodes)

    def _slot(self, index: int) -> Floats:
        block, place = divmod(index, self.stride)
        return self._last[block] if place == self.stride - 1 else self._others[place]


class _Sized(Protocol):
    nbytes: int


Item = TypeVar("Item", bound=_Sized)


class Shelf(Generic[Item]):
    """Room for items of one size, by key. Once the memory is used up, new keys take turns in the last item.

    What an item holds must follow from its key and the lane alone. Then no bit depends on what was kept.
    """

    def __init__(self, make: Callable[[], Item]) -> None:
        self._make = make
        self._items: list[Item] = []
        self._places: dict[Hashable, int] = {}

    def clear(self) -> None:
        self._places.clear()

    def holds(self, count: int) -> bool:
        """Return whether there is memory for so many items."""
        return not self._items or count * self._items[0].nbytes <= SHELF_BYTES

    def get(self, key: Hashable, keep: bool = True) -> tuple[Item, bool]:
        """Return the key's item, and whether the caller has yet to fill it.

        Without `keep`, a new key displaces all others. Its item is then still in the processor's cache.
        """
        is_new = key not in self._places
        if is_new:
            if not keep:
                self.clear()
            if self._places and not self.holds(len(self._places) + 1):
                self._places.popitem()
            if len(self._places) == len(self._items):
                self._items.append(self._make())
            self._places[key] = len(self._places)
        return self._items[self._places[key]], is_new
