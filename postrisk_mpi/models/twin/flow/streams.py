"""Streams, whose reaches are solved together with the cells, so that the adjoint follows the routing.

A reach has one unknown, q. If it is positive it is the outflow. If it is negative the reach runs dry, and
leaks that much less than its bed could take. The bed could take

    L = cond (level + rating P(m) - max(h, bottom)),    P(m) = m ** 0.6,    m = q + L / 2,

which is Manning's equation for a wide channel, at the flow m in the reach's middle (Langevin et al. 2017,
chapter 7). L and m come from a fixed number of substitutions.
"""

from typing import Any

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.twin.flow.balance import Adjoint, Balance, side_by_side
from postrisk_mpi.models.twin.lanes import vectors
from postrisk_mpi.models.twin.network import Boundary
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, pointer, root, smaller

_SHALLOW = 1e-4  # below about this depth, P is linear
_EXPONENT = 0.4 * (1 - 16.0**-4)  # that of `_to_two_fifths`


def edges(stream: Boundary, node: int) -> Ints:
    """From cells to their reaches, and from reach to reach, as (2, edges). The first reach is this node."""
    assert stream.routing
    placed, routing = np.flatnonzero(stream.cells >= 0), stream.routing
    return np.hstack(
        [[stream.cells[placed], node + placed], node + np.array([routing.upstream, routing.downstream])]
    )


def trickle(stream: Boundary) -> Floats:
    """For each reach, a flow that is too small to matter."""
    rating = np.abs(stream.columns["rating"].scales)
    return (_SHALLOW / np.where(rating > 0, rating, 1e-3)) ** (1 / 0.6)


class Stream:
    """One package. From `first` on, the state has each reach's leakage, then outflow, and then stage."""

    def __init__(self, stream: Boundary, free: Bools, node: int, edge: int, first: int) -> None:
        assert stream.routing
        placed, own, routing = stream.cells >= 0, stream.columns, stream.routing
        conductance = own["cond"].replaced(~(placed & free[stream.cells]), 0.0)
        rows, scales = side_by_side(conductance, own["level"], own["bottom"], own["rating"], own["inflow"])
        nodes, to_cells = node + np.arange(len(placed)), np.where(placed, edge + np.cumsum(placed) - 1, -1)
        to_reaches = edge + placed.sum() + np.arange(len(routing.shares))
        self._arrays = (
            np.column_stack([rows, np.maximum(stream.cells, 0), nodes, to_cells]),
            np.column_stack([scales, trickle(stream)]),
            np.column_stack([node + routing.upstream, node + routing.downstream, to_reaches]).astype(
                np.int64
            ),
            routing.shares.astype(float),
            first,
        )

    def add(self, balance: Balance) -> None:
        _add(*self._arrays, *balance)

    def pull_back(self, adjoint: Adjoint) -> None:
        _pull_back(*self._arrays, *adjoint)


@inlined
def _to_two_fifths(x: Any) -> Any:
    """x ** 0.39999, by square roots, which vectors have: 2/5 = 3/8 (1 + 1/16 + 1/16**2 + ...)."""
    term = root(root(x))
    power = term = term * root(term)
    for _ in range(3):
        term = root(root(root(root(term))))
        power *= term
    return power


@inlined
def _reach(reach: Any, numbers: Any, table: Any, nodes: Any) -> tuple[Any, ...]:
    """The conductance, the rating, level - max(h, bottom), 1 where h is above the bottom, and P(m).

    Then the slopes of P(m) by the outflow, the base and the gain, where L = base + gain P(m).
    """
    cond, rating = numbers[0] * table[reach[0]], numbers[3] * table[reach[3]]
    head, bottom, outflow = nodes[reach[5]], numbers[2] * table[reach[2]], larger(nodes[reach[6]], 0.0)
    fall = numbers[1] * table[reach[1]] - larger(head, bottom)
    base, gain, zero = cond * fall, cond * rating, filled(table, 0.0)
    middle, m_outflow, m_base, m_gain = outflow, zero + 1.0, zero, zero
    depth = by_outflow = by_base = by_gain = zero
    for _ in range(3):
        flow = middle + numbers[5]
        power = 1.0 / _to_two_fifths(flow)
        depth, slope = middle * power, power * (1.0 - _EXPONENT * middle / flow)
        by_outflow, by_base, by_gain = slope * m_outflow, slope * m_base, slope * m_gain
        middle = outflow + 0.5 * (base + gain * depth)
        fed = if_above(middle, 0.5 * outflow, 0.5, 0.0)  # the inflow cannot be negative
        middle, m_outflow = larger(middle, 0.5 * outflow), 0.5 + fed * (1.0 + gain * by_outflow)
        m_base, m_gain = fed * (1.0 + gain * by_base), fed * (depth + gain * by_gain)
    return cond, rating, fall, if_above(head, bottom, 1.0, 0.0), depth, by_outflow, by_base, by_gain


@kernel()
def _add(reaches: Ints, numbers: Floats, links: Ints, shares: Floats, start: int, *balance: Floats) -> None:
    table, state, residual = vectors(balance[0]), vectors(balance[1]), vectors(balance[2])
    diagonal, upper, lower = vectors(balance[3]), vectors(balance[4]), vectors(balance[5])
    count = len(reaches)
    for at in range(count):
        reach, own = pointer(reaches[at]), pointer(numbers[at])
        cond, rating, fall, connected, depth, by_outflow, by_base, _ = _reach(reach, own, table, state)
        cell, node, edge, gain = reach[5], reach[6], reach[7], cond * rating
        unknown = state[node]
        leak, outflow = cond * fall + gain * depth + smaller(unknown, 0.0), larger(unknown, 0.0)
        by_head = -cond * (1.0 + gain * by_base) * larger(connected, 1e-9)
        by_unknown = if_above(unknown, 0.0, gain * by_outflow, 1.0)
        state[start + at], state[start + count + at] = leak, outflow
        state[start + 2 * count + at] = own[1] * table[reach[1]] + rating * depth
        residual[node] += leak + outflow - own[4] * table[reach[4]]
        diagonal[node] += by_unknown + if_above(unknown, 0.0, 1.0, 0.0)
        if edge >= 0:
            residual[cell] -= leak
            diagonal[cell] -= by_head
            upper[edge], lower[edge] = -by_unknown, by_head
    for at in range(len(links)):
        unknown = state[links[at, 0]]
        residual[links[at, 1]] -= shares[at] * larger(unknown, 0.0)
        lower[links[at, 2]] = if_above(unknown, 0.0, -shares[at], 0.0)


@kernel()
def _pull_back(
    reaches: Ints, numbers: Floats, links: Ints, shares: Floats, start: int, *adjoint: Floats
) -> None:
    table, state, by_state = vectors(adjoint[0]), vectors(adjoint[1]), vectors(adjoint[2])
    by_residual, by_nodes, by_table = vectors(adjoint[3]), vectors(adjoint[4]), vectors(adjoint[5])
    count = len(reaches)
    for at in range(count):
        reach, own = pointer(reaches[at]), pointer(numbers[at])
        cond, rating, fall, connected, depth, by_outflow, by_base, by_gain = _reach(reach, own, table, state)
        cell, node = reach[5], reach[6]
        of_leak, of_stage = by_state[start + at] + by_residual[node], by_state[start + 2 * count + at]
        if reach[7] >= 0:
            of_leak -= by_residual[cell]
        of_depth = (of_leak * cond + of_stage) * rating
        of_base, of_gain = of_leak + of_depth * by_base, of_leak * depth + of_depth * by_gain
        of_outflow = by_state[start + count + at] + by_residual[node] + of_depth * by_outflow
        by_nodes[node] += if_above(state[node], 0.0, of_outflow, of_leak)
        by_nodes[cell] -= of_base * cond * connected
        by_table[reach[0]] += (of_base * fall + of_gain * rating) * own[0]
        by_table[reach[1]] += (of_base * cond + of_stage) * own[1]
        by_table[reach[2]] -= of_base * cond * (1.0 - connected) * own[2]
        by_table[reach[3]] += (of_gain * cond + of_stage * depth) * own[3]
        by_table[reach[4]] -= by_residual[node] * own[4]
    for at in range(len(links)):
        by_nodes[links[at, 0]] -= if_above(
            state[links[at, 0]], 0.0, shares[at] * by_residual[links[at, 1]], 0.0
        )
