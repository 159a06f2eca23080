"""After resampling, each owner sends its particles to the ranks that now need them.

A particle goes to a rank once, however many copies that rank makes of it. Resampling keeps the order of the
particles, so a rank deals with few others, and messages pass between those alone. Wide rows travel a few
columns at a time, so the buffers stay small beside the particles themselves.
"""

import numpy as np
from mpi4py import MPI

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.team import Team

_BUFFER_NUMBERS = 4_000_000
_TAG = 72


def _by_rank(ranks: Ints) -> dict[int, slice]:
    """Return the place of each rank's entries in a sorted list."""
    distinct, firsts, counts = np.unique(ranks, return_index=True, return_counts=True)
    places = zip(distinct.tolist(), firsts.tolist(), counts.tolist(), strict=True)
    return {rank: slice(first, first + count) for rank, first, count in places}


class Exchange:
    """New row i is a copy of old row `sources[i]`. Bounds say where each rank's rows begin. Collective."""

    def __init__(self, team: Team, sources: Ints, old_bounds: Ints, new_bounds: Ints) -> None:
        self._team = team
        my_sources = sources[new_bounds[team.rank] : new_bounds[team.rank + 1]]
        wanted, self._copies = np.unique(my_sources, return_inverse=True)
        self._arriving = len(wanted)
        self._senders = _by_rank(np.searchsorted(old_bounds, wanted, "right") - 1)

        first, last = old_bounds[team.rank : team.rank + 2]
        span = max(last - first, 1)
        from_here = np.flatnonzero((sources >= first) & (sources < last))
        receivers = np.searchsorted(new_bounds, from_here, "right") - 1
        pairs = np.unique(receivers * span + sources[from_here] - first)  # of a receiver and a row
        receivers, self._send_rows = np.divmod(pairs, span)
        self._receivers = _by_rank(receivers)
        self._busiest = int(team.largest(max(len(self._send_rows), len(self._copies), 1)))

    def __len__(self) -> int:
        """Return the number of new rows on this rank."""
        return len(self._copies)

    def copy(self, old: Floats, new: Floats) -> None:
        """Fill this rank's `new` rows from all ranks' `old` rows."""
        if old.ndim == 1:
            old, new = old[:, None], new[:, None]
        comm = self._team.comm
        width = max(1, _BUFFER_NUMBERS // self._busiest)
        for first in range(0, old.shape[1], width):
            arrived = outgoing = np.ascontiguousarray(old[self._send_rows, first : first + width])
            if self._team.size > 1:
                arrived = np.empty((self._arriving, outgoing.shape[1]))
                requests = [comm.Irecv(arrived[rows], rank, _TAG) for rank, rows in self._senders.items()]
                requests += [comm.Isend(outgoing[rows], rank, _TAG) for rank, rows in self._receivers.items()]
                MPI.Request.Waitall(requests)
            new[:, first : first + width] = arrived[self._copies]
