"""Pass an array that is split over the ranks through rank 0, a block at a time, to be written there."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.parallel.team import Team

BLOCK_BYTES = 8 << 20
_TAG = 71


def blocks(rows: int, row_bytes: int, block_bytes: int = BLOCK_BYTES) -> Iterator[slice]:
    """Cut `rows` rows into blocks of about `block_bytes`, and at least one row."""
    step = max(1, block_bytes // max(1, row_bytes))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def send_to_root(team: Team, rows: NDArray[Any], sink: Callable[[int, NDArray[Any]], None]) -> None:
    """Call `sink(first row, block)` on rank 0 for all ranks' rows, in order. Collective.

    Rank 0 holds one block of another rank's rows at a time. `sink` must not raise, or the others hang.
    """
    bounds = team.bounds(len(rows))
    row_bytes = rows.itemsize * int(np.prod(rows.shape[1:], dtype=np.int64))
    if row_bytes == 0:
        return
    for part in blocks(len(rows), row_bytes):
        block = np.ascontiguousarray(rows[part])
        if team.leads:
            sink(part.start, block)
        else:
            team.comm.Ssend(block.reshape(-1).view(np.uint8), dest=0, tag=_TAG)
    if team.leads:
        for source in range(1, team.size):
            for part in blocks(int(bounds[source + 1] - bounds[source]), row_bytes):
                block = np.empty((part.stop - part.start, *rows.shape[1:]), rows.dtype)
                team.comm.Recv(block.reshape(-1).view(np.uint8), source=source, tag=_TAG)
                sink(int(bounds[source]) + part.start, block)
