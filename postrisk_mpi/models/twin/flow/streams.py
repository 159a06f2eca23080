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
from postrisk_mpi.models.twin.lanes import LANES
from postrisk_mpi.models.twin.network import Boundary
from postrisk_mpi.numerics.compiled import inlined, kernel

_SHALLOW = 1e-4  # below about this depth, P is linear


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
def _depth(outflow: float, base: float, gain: float, small: float) -> tuple[float, ...]:
    """P(m) for L = base + gain P(m), and its slopes by the outflow, the base and the gain."""
    middle, m_outflow, m_base, m_gain = outflow, 1.0, 0.0, 0.0
    for _ in range(3):
        power = (middle + small) ** -0.4
        depth, slope = middle * power, power * (1.0 - 0.4 * middle / (middle + small))
        by_outflow, by_base, by_gain = slope * m_outflow, slope * m_base, slope * m_gain
        middle = outflow + 0.5 * (base + gain * depth)
        m_outflow, m_base = 1.0 + 0.5 * gain * by_outflow, 0.5 + 0.5 * gain * by_base
        m_gain = 0.5 * (depth + gain * by_gain)
        if middle < 0.5 * outflow:  # the inflow cannot be negative
            middle, m_outflow, m_base, m_gain = 0.5 * outflow, 0.5, 0.0, 0.0
    return depth, by_outflow, by_base, by_gain


@kernel()
def _add(reaches: Ints, numbers: Floats, links: Ints, shares: Floats, start: int, *balance: Floats) -> None:
    table, state, residual, diagonal, upper, lower = balance
    count = len(reaches)
    for at in range(count):
        cell, node, edge = reaches[at, 5], reaches[at, 6], reaches[at, 7]
        for lane in range(LANES):
            cond, level = (
                numbers[at, 0] * table[reaches[at, 0], lane],
                numbers[at, 1] * table[reaches[at, 1], lane],
            )
            bottom, rating = (
                numbers[at, 2] * table[reaches[at, 2], lane],
                numbers[at, 3] * table[reaches[at, 3], lane],
            )
            head, unknown = state[cell, lane], state[node, lane]
            outflow, base, gain = max(unknown, 0.0), cond * (level - max(head, bottom)), cond * rating
            depth, by_outflow, by_base, _ = _depth(outflow, base, gain, numbers[at, 5])
            leak = base + gain * depth + min(unknown, 0.0)
            by_head = -cond * (1.0 + gain * by_base) * (1.0 if head > bottom else 1e-9)
            by_unknown = gain * by_outflow if unknown >= 0.0 else 1.0
            state[start + at, lane], state[start + count + at, lane] = leak, outflow
            state[start + 2 * count + at, lane] = level + rating * depth
            residual[node, lane] += leak + outflow - numbers[at, 4] * table[reaches[at, 4], lane]
            diagonal[node, lane] += by_unknown + (unknown >= 0.0)
            if edge >= 0:
                residual[cell, lane] -= leak
                diagonal[cell, lane] -= by_head
                upper[edge, lane], lower[edge, lane] = -by_unknown, by_head
    for at in range(len(links)):
        for lane in range(LANES):
            unknown = state[links[at, 0], lane]
            residual[links[at, 1], lane] -= shares[at] * max(unknown, 0.0)
            lower[links[at, 2], lane] = -shares[at] * (unknown >= 0.0)


@kernel()
def _pull_back(
    reaches: Ints, numbers: Floats, links: Ints, shares: Floats, start: int, *adjoint: Any
) -> None:
    table, state, by_state, by_residual, by_nodes, by_table = adjoint
    count = len(reaches)
    for at in range(count):
        cell, node = reaches[at, 5], reaches[at, 6]
        for lane in range(LANES):
            cond, level = (
                numbers[at, 0] * table[reaches[at, 0], lane],
                numbers[at, 1] * table[reaches[at, 1], lane],
            )
            bottom, rating = (
                numbers[at, 2] * table[reaches[at, 2], lane],
                numbers[at, 3] * table[reaches[at, 3], lane],
            )
            head, unknown = state[cell, lane], state[node, lane]
            outflow, fall, gain = max(unknown, 0.0), level - max(head, bottom), cond * rating
            depth, by_outflow, by_base, by_gain = _depth(outflow, cond * fall, gain, numbers[at, 5])
            of_leak = by_state[start + at, lane] + by_residual[node, lane]
            if reaches[at, 7] >= 0:
                of_leak -= by_residual[cell, lane]
            of_stage = by_state[start + 2 * count + at, lane]
            of_depth = of_leak * gain + of_stage * rating
            of_base, of_gain = of_leak + of_depth * by_base, of_leak * depth + of_depth * by_gain
            of_outflow = by_state[start + count + at, lane] + by_residual[node, lane] + of_depth * by_outflow
            by_nodes[node, lane] += of_outflow if unknown >= 0.0 else of_leak
            if head > bottom:
                by_nodes[cell, lane] -= of_base * cond
            else:
                by_table[reaches[at, 2], lane] -= of_base * cond * numbers[at, 2]
            by_table[reaches[at, 0], lane] += (of_base * fall + of_gain * rating) * numbers[at, 0]
            by_table[reaches[at, 1], lane] += (of_base * cond + of_stage) * numbers[at, 1]
            by_table[reaches[at, 3], lane] += (of_gain * cond + of_stage * depth) * numbers[at, 3]
            by_table[reaches[at, 4], lane] -= by_residual[node, lane] * numbers[at, 4]
    for at in range(len(links)):
        for lane in range(LANES):
            if state[links[at, 0], lane] >= 0.0:
                by_nodes[links[at, 0], lane] -= shares[at] * by_residual[links[at, 1], lane]
