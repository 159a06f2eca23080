"""After resampling, each owner sends its particles to the ranks that now need them.

A particle goes to a rank once, however many copies that rank makes of it. Wide rows travel a few columns at
a time, so the buffers stay small beside the particles themselves.
"""

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.team import Team

_BUFFER_NUMBERS = 4_000_000


class Exchange:
    """New row i is a copy of old row `sources[i]`. Bounds say where each rank's rows begin and end."""

    def __init__(self, team: Team, sources: Ints, old_bounds: Ints, new_bounds: Ints) -> None:
        self._team = team
        total = int(old_bounds[-1])
        receivers = np.repeat(np.arange(team.size), np.diff(new_bounds))
        pairs, pair_of = np.unique(receivers * total + sources, return_inverse=True)
        receiver, source = np.divmod(pairs, total)
        sender = np.searchsorted(old_bounds, source, side="right") - 1
        outgoing, incoming = sender == team.rank, receiver == team.rank
        self._send_rows = source[outgoing] - old_bounds[team.rank]
        self._send_counts = np.bincount(receiver[outgoing], minlength=team.size)
        self._receive_counts = np.bincount(sender[incoming], minlength=team.size)
        mine = pair_of[new_bounds[team.rank] : new_bounds[team.rank + 1]]
        self._copies = mine - np.count_nonzero(receiver < team.rank)
        self._busiest = max(np.bincount(sender).max(initial=1), np.diff(new_bounds).max())

    def __len__(self) -> int:
        """The number of new rows on this rank."""
        return len(self._copies)

    def copy(self, old: Floats, new: Floats) -> None:
        """Fill this rank's `new` rows from all ranks' `old` rows."""
        if old.ndim == 1:
            old, new = old[:, None], new[:, None]
        width = max(1, _BUFFER_NUMBERS // self._busiest)
        for first in range(0, old.shape[1], width):
            arrived = outgoing = np.ascontiguousarray(old[self._send_rows, first : first + width])
            if self._team.size > 1:
                columns = outgoing.shape[1]
                arrived = np.empty((self._receive_counts.sum(), columns))
                self._team.comm.Alltoallv(
                    (outgoing, self._send_counts * columns), (arrived, self._receive_counts * columns)
                )
            new[:, first : first + width] = arrived[self._copies]
