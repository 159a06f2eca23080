"""Split rows among ranks so that the slowest rank finishes as early as it can.

Rows stay in order, so a rank's share is one block of every stored array. Who owns a row never changes its
result, so the costs may be measured times.
"""

import math

import numpy as np

from postrisk_mpi.arrays import Floats, Ints

_LARGEST_SHARE = 1.25  # of an even share, which bounds a rank's memory; a few rows more are always allowed


def even(rows: int, ranks: int) -> Ints:
    """Where each rank's rows begin, and the total last: the split of `Team.share`."""
    return rows * np.arange(ranks + 1, dtype=np.int64) // ranks


def by_cost(costs: Floats, ranks: int) -> Ints:
    """Like `even`, but with the least possible cost on the slowest rank, found by bisection."""
    rows = len(costs)
    if ranks == 1 or rows <= ranks or not costs.sum() > 0.0:
        return even(rows, ranks)
    running = np.concatenate([[0.0], np.cumsum(costs)])
    most_rows = math.ceil(_LARGEST_SHARE * rows / ranks) + 4

    def fill(allowance: float) -> Ints:
        reach = np.searchsorted(running, running + allowance, side="right") - 1
        bounds = [0]
        for _ in range(ranks):
            bounds.append(min(int(reach[bounds[-1]]), bounds[-1] + most_rows))
        return np.array(bounds, np.int64)

    best = even(rows, ranks)
    low, high = running[-1] / ranks, np.diff(running[best]).max()
    while high - low > 0.002 * high:
        middle = 0.5 * (low + high)
        bounds = fill(middle)
        if bounds[-1] == rows:
            best, high = bounds, middle
        else:
            low = middle
    return best
