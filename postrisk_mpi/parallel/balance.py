"""Split rows among ranks so that each gets about the same cost. Work stealing evens out the rest.

Rows stay in order, so a rank's share is one block of every stored array. Who owns a row never changes its
result, so the costs may be measured times.
"""

import numpy as np

from postrisk_mpi.arrays import Floats, Ints

_LARGEST_SHARE = 1.25  # of an even share, which bounds a rank's memory


def even(rows: int, ranks: int) -> Ints:
    """Return where each rank's rows begin, and the total last: the split of `Team.share`."""
    return rows * np.arange(ranks + 1, dtype=np.int64) // ranks


def by_cost(costs: Floats, ranks: int) -> Ints:
    """Like `even`, but a row goes to the rank in whose equal share of the total cost its middle lies.

    Cheap rows count for more than they cost, where they would otherwise pile up on one rank.
    """
    if ranks == 1 or len(costs) <= 2 * ranks or not costs.sum() > 0.0:
        return even(len(costs), ranks)
    mean, least = costs.mean(), costs.min()
    costs = costs + max(mean - _LARGEST_SHARE * least, 0.0) / (_LARGEST_SHARE - 1.0)
    running = np.cumsum(costs)
    return np.searchsorted(running - 0.5 * costs, running[-1] * np.arange(ranks + 1) / ranks).astype(np.int64)
