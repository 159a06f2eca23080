"""Flow between cells: a conductance times the difference in head.

With R the resistance of a full cell from its centre to the face, s its saturation, and w fixed weights, the
conductance is one of

    1 / (R1 + R2)                   neither cell is convertible
    1 / (R1 / s1 + R2 / s2)         the harmonic mean of transmissivities
    w s / (R1 + R2)                 of the upstream cell
    (w1 s1 + w2 s2) / (R1 + R2)     the mean thickness
    1 / (R1 s1 + R2)                downwards, through the saturated part of the upper cell

(Langevin et al. 2017, chapter 4). Two changes keep a solution in being when MODFLOW would make a cell dry.
No saturation falls below `DRY`. And with the harmonic mean, the inflow to a cell falls again once its
saturation is below 0.4 to 0.5 of its neighbour's, so that a well which needs more dries its cell at once. So
the downstream saturation counts as at least a share of the upstream one.
"""

from typing import Any

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.twin.flow.balance import Adjoint, Balance, side_by_side
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.lanes import vectors
from postrisk_mpi.models.twin.network import Network, Rule
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, pointer, smaller

DRY = 1e-5
_SHARE = 0.5  # in pumped cells, and in those at the base of the model
_SHARE_ABOVE = 0.25  # in the others, which may well be dry
_CONSTANT, _HARMONIC, _UPSTREAM, _MEAN, _DOWNWARDS = range(5)


class Conductances:
    """Their flows are in the state from `first` on."""

    def __init__(self, network: Network, first: int) -> None:
        cells, links, aquifer = network.cells, network.connections, network.aquifer
        ends, vertical = np.array([links.first, links.second]), links.vertical
        full = np.maximum(cells.top - cells.bottom, 1e-30)
        thickness, convertible = full[ends], cells.convertible[ends]
        if links.staggered is not None:
            overlap = np.maximum(cells.top[ends].min(axis=0) - cells.bottom[ends].max(axis=0), 1e-30)
            thickness = np.where(links.staggered, overlap, thickness)
        rule, varies = aquifer.rule, convertible.any(axis=0)
        by_thickness = (rule >= Rule.MEAN_THICKNESS) | ((rule == Rule.UPSTREAM_THICKNESS) & varies)
        kind = np.select([rule == Rule.HARMONIC, rule == Rule.MEAN_THICKNESS], [_HARMONIC, _MEAN], _UPSTREAM)
        kind = np.where(vertical, _DOWNWARDS, kind)
        height = np.where(by_thickness, thickness.mean(axis=0), thickness)
        weights = np.where(rule == Rule.UPSTREAM_MEAN, 1.0, thickness / height / (1 + (kind == _MEAN)))

        lowest = ~np.isin(ends, links.first[vertical])
        shares = np.where(_pumped(network)[ends] | lowest, _SHARE, _SHARE_ABOVE) * convertible
        weights = np.where(kind == _HARMONIC, shares, weights)
        shrinks, perched = convertible[0] & aquifer.variable_vertical, convertible[1] & aquifer.perched
        weights = np.where(vertical, [shrinks, np.where(perched, cells.top[links.second], -np.inf)], weights)
        kind = np.where(np.where(vertical, shrinks | perched, varies), kind, _CONSTANT)

        areas = links.width * np.where(vertical, 1.0, height)
        halves = [_resistivity(network, ends[end]) * (links.lengths[end] / areas[end]) for end in (0, 1)]
        if aquifer.logarithmic is not None:
            own, lengths = aquifer.logarithmic & ~vertical, links.lengths
            mean = (lengths[0, own] / halves[0][own]).log_mean(lengths[1, own] / halves[1][own])
            halves = [halves[end].replaced(own, lengths[end, own] / mean) for end in (0, 1)]
        if aquifer.barrier is not None:
            halves = [half + aquifer.barrier / (2 * links.width * thickness.mean(axis=0)) for half in halves]
        if aquifer.bed is not None:
            halves[1] = halves[1] + aquifer.bed.replaced(~vertical, 0.0) / links.width
        rows, scales = side_by_side(*halves)
        self.linear = not kind.any()
        self._arrays = (
            np.ascontiguousarray(np.column_stack([*ends, kind, rows])),
            np.ascontiguousarray(np.column_stack([np.clip(scales, 1e-100, 1e100), *weights])),
            np.column_stack([np.where(cells.convertible, cells.bottom, -1e100), 1.0 / full]),
            first,
        )

    def add(self, balance: Balance) -> None:
        _add(*self._arrays, *balance)

    def pull_back(self, adjoint: Adjoint) -> None:
        _pull_back(*self._arrays, *adjoint)


def _pumped(network: Network) -> Bools:
    pumped = np.zeros(len(network.cells.active), bool)
    for one in {one for period in network.stresses for one in period if one.kind == "wel"}:
        rate = one.columns["rate"]
        pumped[one.cells[(rate.scales < 0) | rate.uncertain]] = True
    return pumped


def _resistivity(network: Network, cells: Ints) -> Numbers:
    """One over the conductivity of these cells in the direction of each connection."""
    aquifer, links = network.aquifer, network.connections
    flat, upright = ~links.vertical, links.vertical
    along = 1.0 / aquifer.k[cells[flat]]
    if aquifer.k22 is not None:
        angle = links.angle[flat] - (0.0 if aquifer.angle is None else aquifer.angle[cells[flat]])
        share = np.round(np.cos(angle) ** 2, 14)
        across = (1.0 / aquifer.k22[cells[flat]]).replaced(share == 1, 0.0)
        along = along.replaced(share == 0, 0.0) * share + across * (1.0 - share)
    every = network.formulas.certain(np.zeros(len(cells)))
    return every.replaced(flat, along).replaced(upright, 1.0 / aquifer.k33[cells[upright]])


@inlined
def _saturation(head: Any, bottom: float, per_thickness: float) -> tuple[Any, Any]:
    """And its slope."""
    share = (head - bottom) * per_thickness
    slope = if_above(share, 1.0, 0.0, if_above(share, DRY, per_thickness, 0.0))
    return smaller(larger(share, DRY), 1.0), slope


@inlined
def _flow(link: Any, numbers: Any, cells: Any, table: Any, heads: Any) -> tuple[Any, ...]:
    """The flow of a connection, and its slopes by the two heads and the two resistances."""
    first, second, kind = link[0], link[1], link[2]
    r1, r2 = numbers[0] * table[link[3]], numbers[1] * table[link[4]]
    h1, h2 = heads[first], heads[second]
    fall = h1 - h2
    if kind == _CONSTANT:
        conductance = 1.0 / (r1 + r2)
        flow = conductance * fall
        return flow, conductance, -conductance, -flow * conductance, -flow * conductance
    s1, slope1 = _saturation(h1, cells[2 * first], cells[2 * first + 1])
    s2, slope2 = _saturation(h2, cells[2 * second], cells[2 * second + 1])
    w1, w2 = numbers[2], numbers[3]
    if kind == _HARMONIC:
        least1, least2 = if_above(fall, 0.0, 0.0, w1 * s2), if_above(fall, 0.0, w2 * s1, 0.0)
        t1, t2 = larger(s1, least1), larger(s2, least2)
        inverse = 1.0 / (r1 * t2 + r2 * t1)
        conductance = t1 * t2 * inverse
        flow = conductance * fall
        by_t1, by_t2 = (
            fall * r1 * (t2 * inverse) * (t2 * inverse),
            fall * r2 * (t1 * inverse) * (t1 * inverse),
        )
        by_s1 = if_above(least1, s1, 0.0, by_t1) + if_above(least2, s2, w2 * by_t2, 0.0)
        by_s2 = if_above(least2, s2, 0.0, by_t2) + if_above(least1, s1, w1 * by_t1, 0.0)
        by_h1, by_h2 = conductance + by_s1 * slope1, by_s2 * slope2 - conductance
        return flow, by_h1, by_h2, -flow * inverse * t2, -flow * inverse * t1
    if kind == _DOWNWARDS:  # w1 is 1 if the upper cell resists by its saturation; w2 is the lowest head below
        share = w1 * s1 + (1.0 - w1)
        conductance = 1.0 / (r1 * share + r2)
        flow = conductance * (h1 - larger(h2, w2))
        by_r = -flow * conductance
        return (
            flow,
            conductance + by_r * r1 * w1 * slope1,
            if_above(h2, w2, -conductance, 0.0),
            by_r * share,
            by_r,
        )
    if kind == _UPSTREAM:
        u1, u2 = if_above(fall, 0.0, w1, 0.0), if_above(fall, 0.0, 0.0, w2)
    else:
        u1, u2 = filled(heads, w1), filled(heads, w2)
    full = 1.0 / (r1 + r2)
    conductance, by_share = full * (u1 * s1 + u2 * s2), full * fall
    flow = conductance * fall
    by_h1, by_h2 = conductance + by_share * u1 * slope1, by_share * u2 * slope2 - conductance
    return flow, by_h1, by_h2, -flow * full, -flow * full


@kernel()
def _add(links: Ints, numbers: Floats, cells: Floats, start: int, *balance: Floats) -> None:
    table, state, residual = vectors(balance[0]), vectors(balance[1]), vectors(balance[2])
    diagonal, upper, lower = vectors(balance[3]), vectors(balance[4]), vectors(balance[5])
    for at in range(len(links)):
        link, own = pointer(links) + 5 * at, pointer(numbers) + 4 * at
        first, second = link[0], link[1]
        flow, by_first, by_second, _, _ = _flow(link, own, pointer(cells), table, state)
        state[start + at] = flow
        residual[first] += flow
        residual[second] -= flow
        diagonal[first] += by_first
        diagonal[second] -= by_second
        upper[at], lower[at] = by_second, -by_first


@kernel()
def _pull_back(links: Ints, numbers: Floats, cells: Floats, start: int, *adjoint: Floats) -> None:
    table, state, by_state = vectors(adjoint[0]), vectors(adjoint[1]), vectors(adjoint[2])
    by_residual, by_nodes, by_table = vectors(adjoint[3]), vectors(adjoint[4]), vectors(adjoint[5])
    for at in range(len(links)):
        link, own = pointer(links) + 5 * at, pointer(numbers) + 4 * at
        first, second = link[0], link[1]
        _, by_first, by_second, by_r1, by_r2 = _flow(link, own, pointer(cells), table, state)
        weight = by_state[start + at] + (by_residual[first] - by_residual[second])
        by_nodes[first] += weight * by_first
        by_nodes[second] += weight * by_second
        by_table[link[3]] += weight * by_r1 * own[0]
        by_table[link[4]] += weight * by_r2 * own[1]
