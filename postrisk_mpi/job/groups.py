"""How many repeats to run side by side.

Repeats never talk to each other, so small groups of ranks lose less time in waiting than one large group.
But a smaller group holds more particles on each rank, and the repeats must come out even.
"""

import math
from collections.abc import Sequence

MOST_BYTES = 200e6  # of particles on one rank; no group is made so small that its ranks hold more


def count_groups(ranks: int, repeats: int, chains: int, particle_bytes: float, fewest_ranks: int = 1) -> int:
    """Return the number of groups that ends soonest.

    A repeat has `chains` chains, which cannot be divided.
    """

    def turns(groups: int) -> int:
        return math.ceil(repeats / groups) * math.ceil(chains / (ranks // groups))

    def fits(groups: int) -> bool:
        return groups == 1 or particle_bytes / (ranks // groups) <= MOST_BYTES or ranks // groups >= chains

    return min(filter(fits, range(max(1, min(ranks // fewest_ranks, repeats)), 0, -1)), key=turns)


def group_of(rank: int, ranks: int, groups: int) -> int:
    """Return a rank's group. Neighbouring ranks, which tend to share a node, go together."""
    return rank * groups // ranks


def across_hosts(hosts: Sequence[str], groups: int) -> list[int]:
    """Return each rank's group, with the ranks of every host dealt out among the groups in turn."""
    places = {host: place for place, host in enumerate(dict.fromkeys(hosts))}
    members = [0] * len(hosts)
    for turn, rank in enumerate(sorted(range(len(hosts)), key=lambda rank: places[hosts[rank]])):
        members[rank] = turn % groups
    return members
