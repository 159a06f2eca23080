"""Where every number of the factorisation lives, so that the kernels only follow lists.

A front has a *panel*: one row for each pivot and each node of its border, one column for each pivot. Entry
(i, j) gathers the conductance between nodes i and j, and later becomes the Cholesky factor with its sign
changed. Eliminating a front adds conductances between the nodes of its border, straight into the panels of
its ancestors. A panel is needed from the start of its subtree until its own elimination, so panels that the
solution does not need again share a stack, which stays in the cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.arrays import Bools, Ints
from postrisk_mpi.models.aquifer2d.native.dissection import Dissection, around

Indices = NDArray[np.int32]

TILE = 3  # the kernels work on 3 x 3 entries at a time; borders are padded to a multiple with rows of zeros

FRONT = np.dtype(
    [
        (name, np.int64)
        for name in (
            "pivots",
            "border",  # its length before padding
            "rows",  # of the panel, with padding
            "panel",  # where the panel starts
            "parent",
            "opens",  # how many panels are first needed here: this front's, its parent's and so on
            "cells",  # where its rows start in FrontPlan.cells
            "columns",  # where its padded border starts in FrontPlan.columns
            "stars",  # where its share of FrontPlan.stars ends
            "links",  # where its share of FrontPlan.links ends
        )
    ],
    align=True,
)


class FrontPlan(NamedTuple):
    """The lists for one grid. Face 2 c lies east of cell c and face 2 c + 1 south of it."""

    fronts: NDArray[np.void]
    cells: Indices  # the cell of each row of each panel, without padding
    stars: Indices  # (stars, 10): four faces, then the entries that join each two of the cells behind them
    links: Indices  # (links, 2): a face between two nodes, and its entry
    columns: Indices  # (nodes of borders, 2): the node's column in its own panel, and a start in `rows`
    rows: Indices  # from that start, the offset in that panel of each row of the border
    kept: Indices  # the fronts whose panels outlast the elimination
    sources: Indices  # the fronts that hold a special cell, and their ancestors
    size: int  # entries in all


def make_plan(order: Dissection, special: Ints, keep_all: bool) -> FrontPlan:
    """Lay out the panels. Without `keep_all`, only the heads of the special cells can be solved for."""
    panels = _Panels(order, special, keep_all)
    fronts = panels.fronts
    stars, fronts["stars"] = _stars(order, panels)
    links, fronts["links"] = _links(order, panels)
    columns, rows = _updates(order, panels)
    lists = [order.cells[panels.nodes], stars, links, columns, rows]
    lists += [np.flatnonzero(panels.kept), np.flatnonzero(panels.sources)]
    indices = [np.array(values, np.int32, order="C") for values in lists]
    return FrontPlan._make([fronts, *indices, panels.size])


class _Panels:
    """The places of the panels, and the search for an entry. The first entries take what is to be ignored."""

    def __init__(self, order: Dissection, special: Ints, keep_all: bool) -> None:
        self.first = order.first
        self.count = len(order.cells)
        pivots, border = np.diff(order.first), np.diff(order.border_starts)
        every = np.arange(len(pivots))
        self.owners = np.repeat(np.append(every, -1), np.append(pivots, 2))  # none for the held heads
        pivot_keys = self.owners[:-2] * self.count + np.arange(self.count - 2)
        self.keys = np.sort(np.append(pivot_keys, np.repeat(every, border) * self.count + order.border))
        self.nodes = self.keys % self.count
        self.padded = -(-border // TILE) * TILE
        self.fronts = fronts = np.zeros(len(pivots), FRONT)
        fronts["pivots"] = pivots
        fronts["border"] = border
        fronts["rows"] = pivots + self.padded
        fronts["parent"] = order.parents
        fronts["cells"] = _starts(pivots + border)
        fronts["columns"] = _starts(self.padded)

        self.sources = np.zeros(len(pivots), bool)
        marked = self.owners[order.nodes.ravel()[special]]
        while len(marked := np.unique(marked[marked >= 0])):
            self.sources[marked] = True
            marked = order.parents[marked]
        self.kept: Bools = self.sources | keep_all
        self.size = self._place(ignored=int(self.padded.max()))

    def _place(self, ignored: int) -> int:
        """Give each panel its place, on the stack or beyond it, and return the number of entries."""
        fronts = self.fronts
        sizes = fronts["rows"] * fronts["pivots"]
        parents = fronts["parent"].tolist()
        stacked = np.where(self.kept, 0, sizes).tolist()
        tops = [ignored] * (len(parents) + 1)
        opens = [0] * len(parents)
        for front in reversed(range(len(parents))):
            tops[front] = tops[parents[front]] + stacked[front]
        earliest = list(range(len(parents)))
        for front, parent in enumerate(parents):
            opens[earliest[front]] += 1
            if parent >= 0:
                earliest[parent] = min(earliest[parent], earliest[front])
        fronts["opens"] = opens
        lasting = np.where(self.kept, sizes, 0)
        fronts["panel"] = np.where(self.kept, max(tops) + _starts(lasting), np.subtract(tops[:-1], stacked))
        return max(tops) + int(lasting.sum())

    def column(self, nodes: Ints) -> Ints:
        """Return the entry at the top of each node's column."""
        owners = self.owners[nodes]
        return self.fronts["panel"][owners] + nodes - self.first[owners]

    def row(self, owners: Ints, nodes: Ints) -> Ints:
        """Return the offset of each node's row in the panel of its owner."""
        rows = np.searchsorted(self.keys, owners * self.count + nodes) - self.fronts["cells"][owners]
        return rows * self.fronts["pivots"][owners]

    def entry(self, first: Ints, second: Ints) -> Ints:
        """The entry for the conductance between two nodes; 0 if one is missing or both heads are held."""
        early, late = np.minimum(first, second), np.maximum(first, second)
        real = (early >= 0) & (early < self.count - 2)
        return np.where(real, self.column(early) + self.row(self.owners[early], late), 0)

    def by_front(self, table: Ints, earliest: Ints) -> tuple[Ints, Ints]:
        """Sort a table by the front that first needs each line, and say where each front's share ends."""
        owners = self.owners[earliest] % len(self.fronts)
        ends = np.bincount(owners, minlength=len(self.fronts)).cumsum()
        return table[np.argsort(owners, kind="stable")], ends


def _starts(lengths: Ints) -> Ints:
    return np.cumsum(lengths) - lengths


def _ranges(starts: Ints, lengths: Ints) -> Ints:
    """Return the ranges with these starts and lengths, end to end."""
    return np.repeat(starts - _starts(lengths), lengths) + np.arange(lengths.sum())


def _stars(order: Dissection, panels: _Panels) -> tuple[Ints, Ints]:
    columns = order.nodes.shape[1]
    cells = np.flatnonzero(order.nodes < 0)
    near = around(order.nodes, -1)[cells]
    closed = 2 * order.nodes.size - 1  # south of the last cell: a face without conductance
    faces = np.where(near < 0, closed, 2 * cells[:, None] + [-2, 0, 1 - 2 * columns, 1])
    first, second = np.triu_indices(4, 1)
    table = np.hstack([faces, panels.entry(near[:, first], near[:, second])])
    return panels.by_front(table, np.where(near < 0, panels.count, near).min(axis=1))


def _links(order: Dissection, panels: _Panels) -> tuple[Ints, Ints]:
    here = np.repeat(order.nodes.ravel(), 2)
    there = around(order.nodes, -1)[:, 1::2].ravel()
    early = np.minimum(here, there)
    faces = np.flatnonzero((early >= 0) & (early < panels.count - 2))
    return panels.by_front(np.column_stack([faces, panels.entry(here[faces], there[faces])]), early[faces])


def _updates(order: Dissection, panels: _Panels) -> tuple[Ints, Ints]:
    """Return where the conductances within each border go. Nodes of one ancestor share a list of rows."""
    fronts = panels.fronts
    padded = panels.padded
    nodes = np.full(padded.sum(), panels.count - 1)  # padding adds zeros, so any entry will do for it
    nodes[_ranges(fronts["columns"], fronts["border"])] = order.border
    front = np.repeat(np.arange(len(fronts)), padded)
    position = np.arange(len(nodes)) - fronts["columns"][front]
    owners = panels.owners[nodes]
    leads = (position == 0) | (owners != np.roll(owners, 1))
    lead = np.flatnonzero(leads)
    lengths = padded[front[lead]] - position[lead]
    listed = _ranges(lead, lengths)
    owner = np.repeat(owners[lead], lengths)
    real = (owner >= 0) & (position < fronts["border"][front])[listed]
    rows = np.where(real, panels.row(owner, nodes[listed]), np.where(owner < 0, position[listed], 0))
    starts = (_starts(lengths) - position[lead])[np.cumsum(leads) - 1]
    return np.column_stack([np.where(owners < 0, 0, panels.column(nodes)), starts]), rows
