"""Streams ("sfr"), whose reaches are solved together with the cells, so that the adjoint follows the routing.

The columns are `cond`, `level` (the top of the bed), `bottom`, `rating` and `inflow`, which comes from
outside the model and includes runoff. A stream has a `routing`, and must be there in every stress period.

A reach has one unknown, q. If it is positive it is the outflow. If it is negative the reach runs dry, and
leaks that much less than its bed could take. The bed could take

    L = cond (level + rating P(m) - max(h, bottom)),    P(m) = m ** 0.6,    m = q + L / 2,

which is Manning's equation for a wide channel, at the flow m in the reach's middle (Langevin et al. 2017,
chapter 7). L and m come from a fixed number of substitutions. The reach's residual is

    L + min(q, 0) + max(q, 0) - inflow - (its shares of the outflows upstream).
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.flow.balance import Adjoint, Balance, side_by_side
from postrisk_mpi.models.twin.flow.package import INFLOW, Declaration, PackagePlacement
from postrisk_mpi.models.twin.lanes import vectors
from postrisk_mpi.models.twin.network import Boundary
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, pointer, root, smaller

_SHALLOW = 1e-4  # below about this depth, P is linear
_EXPONENT = 0.4 * (1 - 16.0**-4)  # that of `_to_two_fifths`

_COND, _LEVEL, _BOTTOM, _RATING, _INFLOW, _CELL, _NODE, _EDGE = range(8)  # the columns of `indices`
_TRICKLE = _INFLOW + 1  # `numbers` has the scales of the first five, and then this


class Reaches:
    """Each reach has three values in the state: its leakage, its "streamflow" and its "stage"."""

    kinds: ClassVar[tuple[str, ...]] = ("sfr",)

    @staticmethod
    def declare(periods: Sequence[Sequence[Boundary]], first_node: int) -> Declaration:
        edges: list[Ints] = []
        for stream in periods[0]:
            edges += _edges(stream, first_node)
            first_node += len(stream.cells)
        small_flows = 1e4 * np.concatenate([_trickle(stream) for stream in periods[0]])
        return Declaration(start=small_flows, flow_scales=small_flows, edges=np.hstack(edges))

    def __init__(self, boundaries: Sequence[Boundary], placement: PackagePlacement) -> None:
        self._streams = []
        node = placement.first_node
        edge = placement.first_edge
        for stream in boundaries:
            assert stream.routing
            reaches = np.arange(len(stream.cells))
            first = placement.layout.reserve(stream, INFLOW, reaches)
            placement.layout.reserve(stream, "streamflow", reaches)
            placement.layout.reserve(stream, "stage", reaches)

            placed = stream.cells >= 0
            conductance = stream.columns["cond"].replaced(~(placed & placement.free[stream.cells]), 0.0)
            others = (stream.columns[name] for name in ("level", "bottom", "rating", "inflow"))
            table_rows, scales = side_by_side(conductance, *others)
            bed_edges = np.where(placed, edge + np.cumsum(placed) - 1, -1)
            indices = np.column_stack([table_rows, np.maximum(stream.cells, 0), node + reaches, bed_edges])
            numbers = np.column_stack([scales, _trickle(stream)])
            edge += placed.sum()

            shares = stream.routing.shares.astype(float)
            upstream, downstream = _edges(stream, node)[1]
            links = np.column_stack([upstream, downstream, edge + np.arange(len(shares))]).astype(np.int64)
            self._streams.append((indices, numbers, links, shares, first))
            edge += len(shares)
            node += len(reaches)

    def add(self, balance: Balance) -> None:
        for arguments in self._streams:
            _add(*arguments, *balance.arrays)

    def pull_back(self, adjoint: Adjoint) -> None:
        for arguments in self._streams:
            _pull_back(*arguments, *adjoint.arrays)


def _edges(stream: Boundary, first_node: int) -> tuple[Ints, Ints]:
    """Return the edges from cells to their reaches, and those from reach to reach, each as (2, edges)."""
    assert stream.routing
    placed = np.flatnonzero(stream.cells >= 0)
    through_beds = np.array([stream.cells[placed], first_node + placed])
    return through_beds, first_node + np.array([stream.routing.upstream, stream.routing.downstream])


def _trickle(stream: Boundary) -> Floats:
    """Return for each reach a flow that is too small to matter."""
    rating = np.abs(stream.columns["rating"].scales)
    return (_SHALLOW / np.where(rating > 0, rating, 1e-3)) ** (1 / 0.6)


@inlined
def _to_two_fifths(x: Any) -> Any:
    """Return x ** 0.39999, by square roots, which vectors have: 2/5 = 3/8 (1 + 1/16 + 1/16**2 + ...)."""
    term = root(root(x))
    power = term = term * root(term)
    for _ in range(3):
        term = root(root(root(root(term))))
        power *= term
    return power


@inlined
def _bed(index: Any, number: Any, table: Any, nodes: Any) -> tuple[Any, ...]:
    """Return the conductance, the rating, level - max(h, bottom), and 1 where h is above the bottom."""
    cond = number[_COND] * table[index[_COND]]
    rating = number[_RATING] * table[index[_RATING]]
    bottom = number[_BOTTOM] * table[index[_BOTTOM]]
    head = nodes[index[_CELL]]
    fall = number[_LEVEL] * table[index[_LEVEL]] - larger(head, bottom)
    return cond, rating, fall, if_above(head, bottom, 1.0, 0.0)


@inlined
def _depth(outflow: Any, base: Any, gain: Any, trickle: float, zero: Any) -> tuple[Any, ...]:
    """Return P(m), and its slopes by the outflow, the base and the gain, where L = base + gain P(m)."""
    middle = outflow
    middle_by_outflow = zero + 1.0
    middle_by_base = middle_by_gain = zero
    depth = depth_by_outflow = depth_by_base = depth_by_gain = zero
    for _ in range(3):
        flow = middle + trickle
        power = 1.0 / _to_two_fifths(flow)
        depth = middle * power
        slope = power * (1.0 - _EXPONENT * middle / flow)
        depth_by_outflow = slope * middle_by_outflow
        depth_by_base = slope * middle_by_base
        depth_by_gain = slope * middle_by_gain

        middle = outflow + 0.5 * (base + gain * depth)
        fed = if_above(middle, 0.5 * outflow, 0.5, 0.0)  # the inflow cannot be negative
        middle = larger(middle, 0.5 * outflow)
        middle_by_outflow = 0.5 + fed * (1.0 + gain * depth_by_outflow)
        middle_by_base = fed * (1.0 + gain * depth_by_base)
        middle_by_gain = fed * (depth + gain * depth_by_gain)
    return depth, depth_by_outflow, depth_by_base, depth_by_gain


@kernel()
def _add(indices: Ints, numbers: Floats, links: Ints, shares: Floats, first: int, *arrays: Floats) -> None:
    """Each row of `links` has the upstream node, the downstream node and their edge."""
    table, state, residual, diagonal, upper, lower = vectors(arrays)
    count = len(indices)
    for at in range(count):
        index = pointer(indices[at])
        number = pointer(numbers[at])
        node = index[_NODE]
        unknown = state[node]
        outflow = larger(unknown, 0.0)
        cond, rating, fall, connected = _bed(index, number, table, state)
        gain = cond * rating
        depth, depth_by_outflow, depth_by_base, _ = _depth(
            outflow, cond * fall, gain, number[_TRICKLE], filled(table, 0.0)
        )
        leak = cond * fall + gain * depth + smaller(unknown, 0.0)
        leak_by_head = -cond * (1.0 + gain * depth_by_base) * larger(connected, 1e-9)
        leak_by_unknown = if_above(unknown, 0.0, gain * depth_by_outflow, 1.0)

        state[first + at] = leak
        state[first + count + at] = outflow
        state[first + 2 * count + at] = number[_LEVEL] * table[index[_LEVEL]] + rating * depth
        residual[node] += leak + outflow - number[_INFLOW] * table[index[_INFLOW]]
        diagonal[node] += leak_by_unknown + if_above(unknown, 0.0, 1.0, 0.0)
        if index[_EDGE] >= 0:
            residual[index[_CELL]] -= leak
            diagonal[index[_CELL]] -= leak_by_head
            upper[index[_EDGE]] = -leak_by_unknown
            lower[index[_EDGE]] = leak_by_head
    for at in range(len(links)):
        upstream = state[links[at, 0]]
        residual[links[at, 1]] -= shares[at] * larger(upstream, 0.0)
        lower[links[at, 2]] = if_above(upstream, 0.0, -shares[at], 0.0)


@kernel()
def _pull_back(
    indices: Ints, numbers: Floats, links: Ints, shares: Floats, first: int, *arrays: Floats
) -> None:
    table, state, by_state, by_residual, by_nodes, by_table = vectors(arrays)
    count = len(indices)
    for at in range(count):
        index = pointer(indices[at])
        number = pointer(numbers[at])
        node = index[_NODE]
        cond, rating, fall, connected = _bed(index, number, table, state)
        depth, depth_by_outflow, depth_by_base, depth_by_gain = _depth(
            larger(state[node], 0.0), cond * fall, cond * rating, number[_TRICKLE], filled(table, 0.0)
        )
        by_leak = by_state[first + at] + by_residual[node]
        if index[_EDGE] >= 0:
            by_leak -= by_residual[index[_CELL]]
        by_stage = by_state[first + 2 * count + at]
        by_depth = (by_leak * cond + by_stage) * rating
        by_base = by_leak + by_depth * depth_by_base
        by_gain = by_leak * depth + by_depth * depth_by_gain
        by_outflow = by_state[first + count + at] + by_residual[node] + by_depth * depth_by_outflow

        by_nodes[node] += if_above(state[node], 0.0, by_outflow, by_leak)
        by_nodes[index[_CELL]] -= by_base * cond * connected
        by_table[index[_COND]] += (by_base * fall + by_gain * rating) * number[_COND]
        by_table[index[_LEVEL]] += (by_base * cond + by_stage) * number[_LEVEL]
        by_table[index[_BOTTOM]] -= by_base * cond * (1.0 - connected) * number[_BOTTOM]
        by_table[index[_RATING]] += (by_gain * cond + by_stage * depth) * number[_RATING]
        by_table[index[_INFLOW]] -= by_residual[node] * number[_INFLOW]
    for at in range(len(links)):
        upstream = links[at, 0]
        by_nodes[upstream] -= if_above(state[upstream], 0.0, shares[at] * by_residual[links[at, 1]], 0.0)
