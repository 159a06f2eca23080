"""An extreme over time is a union of pathways, such as a wet winter and a river flood.

Chains that follow only the present extreme would miss a time that is usually far from the threshold, but
varies much. So each window of time gets branches of its own; see `Twin.reduction`.
"""

import math

import numpy as np

from postrisk_mpi.arrays import Ints

# Every particle keeps a number for each. It leaves eight windows beside the most groups of cells.
MOST_BRANCHES = 256


def windows(moments: int, groups: int) -> Ints:
    """Return the moments' numbers as (windows, moments in each), for so many groups of cells.

    The last window is filled up with the last moment.
    """
    length = math.ceil(moments / (MOST_BRANCHES // groups))
    count = math.ceil(moments / length)
    return np.minimum(np.arange(count * length), moments - 1).reshape(count, length)
