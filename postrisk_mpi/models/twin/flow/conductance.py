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
from postrisk_mpi.models.twin.flow.balance import KernelTerms, side_by_side
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.lanes import vectors
from postrisk_mpi.models.twin.network import Network, Rule
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, pointer, smaller

DRY = 1e-5
_SHARE = 0.5  # in pumped cells, and in those at the base of the model
_SHARE_ABOVE = 0.25  # in the others, which may well be dry
_CONSTANT, _HARMONIC, _UPSTREAM, _MEAN, _DOWNWARDS = range(5)  # the formulas above, in their order
_R1, _R2, _FIRST, _SECOND, _KIND = range(5)  # the columns of `indices`
_W1, _W2 = range(2, 4)  # `numbers` has the scales of the two resistances, and then these


class Conductances(KernelTerms):
    """The connections between cells. They are the first edges, and their flows are at `first` in the state.

    The weights w1 and w2 of the two ends are those of the formula for `_UPSTREAM` and `_MEAN`. For
    `_HARMONIC` they are the least shares of the upstream saturation. For `_DOWNWARDS`, w1 is 1 if the upper
    cell resists by its saturation and else 0, and w2 is the lowest head that counts in the lower cell.
    """

    def __init__(self, network: Network, pumped: Bools, first: int) -> None:
        cells = network.cells
        links = network.connections
        rule = network.aquifer.rule
        vertical = links.vertical
        ends = np.array([links.first, links.second])  # what is indexed by these is (2, connections)
        convertible = cells.convertible[ends]
        varies = convertible.any(axis=0)
        thickness = cells.thickness[ends]
        if links.staggered is not None:
            overlap = np.maximum(cells.top[ends].min(axis=0) - cells.bottom[ends].max(axis=0), 1e-30)
            thickness = np.where(links.staggered, overlap, thickness)
        averaged = (rule >= Rule.MEAN_THICKNESS) | ((rule == Rule.UPSTREAM_THICKNESS) & varies)
        height = np.where(averaged, thickness.mean(axis=0), thickness)

        kind = np.select([rule == Rule.HARMONIC, rule == Rule.MEAN_THICKNESS], [_HARMONIC, _MEAN], _UPSTREAM)
        kind = np.where(vertical, _DOWNWARDS, kind)
        weights = thickness / height / np.where(kind == _MEAN, 2.0, 1.0)
        weights = np.where(rule == Rule.UPSTREAM_MEAN, 1.0, weights)
        lowest = ~np.isin(ends, links.first[vertical])
        shares = np.where(convertible, np.where(pumped[ends] | lowest, _SHARE, _SHARE_ABOVE), 0.0)
        weights = np.where(kind == _HARMONIC, shares, weights)
        shrinks = convertible[0] & network.aquifer.variable_vertical
        perched = convertible[1] & network.aquifer.perched
        weights = np.where(vertical, [shrinks, np.where(perched, cells.top[links.second], -np.inf)], weights)
        kind = np.where(np.where(vertical, shrinks | perched, varies), kind, _CONSTANT)
        self.linear = not kind.any()

        table_rows, scales = side_by_side(*_resistances(network, ends, thickness, height))
        indices = np.ascontiguousarray(np.column_stack([table_rows, *ends, kind]))
        numbers = np.ascontiguousarray(np.column_stack([np.clip(scales, 1e-100, 1e100), *weights]))
        shapes = np.column_stack([np.where(cells.convertible, cells.bottom, -1e100), 1.0 / cells.thickness])
        super().__init__(_add, _pull_back, indices, numbers, shapes, first)


def _resistances(network: Network, ends: Ints, thickness: Floats, height: Floats) -> list[Numbers]:
    """Return R1 and R2, with barriers and confining beds. `height` is that of the face at each end."""
    aquifer = network.aquifer
    links = network.connections
    lengths = links.lengths
    areas = links.width * np.where(links.vertical, 1.0, height)
    halves = [_resistivity(network, ends[end]) * (lengths[end] / areas[end]) for end in (0, 1)]
    if aquifer.logarithmic is not None:
        chosen = aquifer.logarithmic & ~links.vertical
        mean = (lengths[0, chosen] / halves[0][chosen]).log_mean(lengths[1, chosen] / halves[1][chosen])
        halves = [halves[end].replaced(chosen, lengths[end, chosen] / mean) for end in (0, 1)]
    if aquifer.barrier is not None:
        halves = [half + aquifer.barrier / (2 * links.width * thickness.mean(axis=0)) for half in halves]
    if aquifer.bed is not None:
        halves[1] = halves[1] + aquifer.bed.replaced(~links.vertical, 0.0) / links.width
    return halves


def _resistivity(network: Network, cells: Ints) -> Numbers:
    """Return one over the conductivity of these cells in the direction of each connection."""
    aquifer = network.aquifer
    links = network.connections
    flat = ~links.vertical
    along = 1.0 / aquifer.k[cells[flat]]
    if aquifer.k22 is not None:
        angle = links.angle[flat] - (0.0 if aquifer.angle is None else aquifer.angle[cells[flat]])
        share = np.round(np.cos(angle) ** 2, 14)
        across = (1.0 / aquifer.k22[cells[flat]]).replaced(share == 1, 0.0)
        along = along.replaced(share == 0, 0.0) * share + across * (1.0 - share)
    resistivity = network.formulas.certain(np.zeros(len(cells)))
    resistivity[flat] = along
    resistivity[links.vertical] = 1.0 / aquifer.k33[cells[links.vertical]]
    return resistivity


@inlined
def _saturation(head: Any, shape: Any) -> tuple[Any, Any]:
    """Return a cell's saturation and its slope. `shape` has the bottom, and one over the thickness."""
    share = (head - shape[0]) * shape[1]
    slope = if_above(share, 1.0, 0.0, if_above(share, DRY, shape[1], 0.0))
    return smaller(larger(share, DRY), 1.0), slope


@inlined
def _flow(index: Any, number: Any, shapes: Any, table: Any, heads: Any) -> tuple[Any, ...]:
    """Return the flow from the first cell to the second, and its slopes by h1, h2, R1 and R2."""
    kind = index[_KIND]
    r1 = number[_R1] * table[index[_R1]]
    r2 = number[_R2] * table[index[_R2]]
    h1 = heads[index[_FIRST]]
    h2 = heads[index[_SECOND]]
    fall = h1 - h2
    if kind == _CONSTANT:
        conductance = 1.0 / (r1 + r2)
        flow = conductance * fall
        return flow, conductance, -conductance, -flow * conductance, -flow * conductance

    s1, slope1 = _saturation(h1, shapes + 2 * index[_FIRST])
    s2, slope2 = _saturation(h2, shapes + 2 * index[_SECOND])
    w1 = number[_W1]
    w2 = number[_W2]
    if kind == _HARMONIC:
        least1 = if_above(fall, 0.0, 0.0, w1 * s2)
        least2 = if_above(fall, 0.0, w2 * s1, 0.0)
        t1 = larger(s1, least1)  # the saturations that count
        t2 = larger(s2, least2)
        inverse = 1.0 / (r1 * t2 + r2 * t1)
        conductance = t1 * t2 * inverse
        flow = conductance * fall
        flow_by_t1 = fall * r1 * (t2 * inverse) * (t2 * inverse)
        flow_by_t2 = fall * r2 * (t1 * inverse) * (t1 * inverse)
        flow_by_s1 = if_above(least1, s1, 0.0, flow_by_t1) + if_above(least2, s2, w2 * flow_by_t2, 0.0)
        flow_by_s2 = if_above(least2, s2, 0.0, flow_by_t2) + if_above(least1, s1, w1 * flow_by_t1, 0.0)
        flow_by_h1 = conductance + flow_by_s1 * slope1
        flow_by_h2 = flow_by_s2 * slope2 - conductance
        return flow, flow_by_h1, flow_by_h2, -flow * inverse * t2, -flow * inverse * t1

    if kind == _DOWNWARDS:
        share = w1 * s1 + (1.0 - w1)
        conductance = 1.0 / (r1 * share + r2)
        flow = conductance * (h1 - larger(h2, w2))
        flow_by_r2 = -flow * conductance
        flow_by_h1 = conductance + flow_by_r2 * r1 * w1 * slope1
        flow_by_h2 = if_above(h2, w2, -conductance, 0.0)
        return flow, flow_by_h1, flow_by_h2, flow_by_r2 * share, flow_by_r2

    if kind == _UPSTREAM:
        u1 = if_above(fall, 0.0, w1, 0.0)  # the weights that count
        u2 = if_above(fall, 0.0, 0.0, w2)
    else:
        u1 = filled(heads, w1)
        u2 = filled(heads, w2)
    full = 1.0 / (r1 + r2)
    conductance = full * (u1 * s1 + u2 * s2)
    flow = conductance * fall
    flow_by_h1 = conductance + full * fall * u1 * slope1
    flow_by_h2 = full * fall * u2 * slope2 - conductance
    return flow, flow_by_h1, flow_by_h2, -flow * full, -flow * full


@kernel()
def _add(indices: Ints, numbers: Floats, shapes: Floats, first: int, *arrays: Floats) -> None:
    table, state, residual, diagonal, upper, lower = vectors(arrays)
    for at in range(len(indices)):
        index = pointer(indices) + 5 * at
        number = pointer(numbers) + 4 * at
        cell1 = index[_FIRST]
        cell2 = index[_SECOND]
        flow, flow_by_h1, flow_by_h2, _, _ = _flow(index, number, pointer(shapes), table, state)
        state[first + at] = flow
        residual[cell1] += flow
        residual[cell2] -= flow
        diagonal[cell1] += flow_by_h1
        diagonal[cell2] -= flow_by_h2
        upper[at] = flow_by_h2
        lower[at] = -flow_by_h1


@kernel()
def _pull_back(indices: Ints, numbers: Floats, shapes: Floats, first: int, *arrays: Floats) -> None:
    table, state, by_state, by_residual, by_nodes, by_table = vectors(arrays)
    for at in range(len(indices)):
        index = pointer(indices) + 5 * at
        number = pointer(numbers) + 4 * at
        cell1 = index[_FIRST]
        cell2 = index[_SECOND]
        _, flow_by_h1, flow_by_h2, flow_by_r1, flow_by_r2 = _flow(
            index, number, pointer(shapes), table, state
        )
        by_flow = by_state[first + at] + (by_residual[cell1] - by_residual[cell2])
        by_nodes[cell1] += by_flow * flow_by_h1
        by_nodes[cell2] += by_flow * flow_by_h2
        by_table[index[_R1]] += by_flow * flow_by_r1 * number[_R1]
        by_table[index[_R2]] += by_flow * flow_by_r2 * number[_R2]
