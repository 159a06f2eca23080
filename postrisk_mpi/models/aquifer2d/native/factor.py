"""Cholesky factorisation of the flow equations, one field to a vector lane.

Removing a node of total conductance d joins each two of its neighbours i and j by c_i c_j / d. The total is
summed afresh from the node's conductances, as in the method of Grassmann, Taksar and Heyman (1985), and not
updated by subtraction. So only positive numbers are ever added, and the factor is accurate to rounding
whatever the contrasts in the field. A finished panel holds c_i / sqrt(d) below its diagonal and 1 / sqrt(d)
on it.
"""

from typing import Any

from postrisk_mpi.models.aquifer2d.native.plan import FrontPlan
from postrisk_mpi.numerics.compiled import inlined, kernel
from postrisk_mpi.numerics.simd import Vectors, filled, fma, pointer, root


@kernel()
def factorise(plan: FrontPlan, conductances: Vectors, panels: Vectors) -> None:
    """Fill the panels with the factor, front by front. `conductances` has each cell's two faces."""
    fronts = plan.fronts
    faces = pointer(conductances)
    entries = pointer(panels)
    stars, links = pointer(plan.stars), pointer(plan.links)
    columns, rows = pointer(plan.columns), pointer(plan.rows)
    zero = filled(entries, 0.0)
    star = link = 0
    for number in range(len(fronts)):
        front = opened = fronts[number]
        for _ in range(front.opens):
            for entry in range(opened.panel, opened.panel + opened.rows * opened.pivots):
                entries[entry] = zero
            opened = fronts[opened.parent]
        while star < front.stars:
            _remove_star(stars + 10 * star, faces, entries)
            star += 1
        while link < front.links:
            entries[links[2 * link + 1]] += faces[links[2 * link]]
            link += 1
        panel = entries + front.panel
        pivots = front.pivots
        for column in range(pivots % 3):
            _finish_one(panel, pivots, front.rows, column)
        for column in range(pivots % 3, pivots, 3):
            _finish_three(panel, pivots, front.rows, column)
        border = panel + pivots * pivots
        _join_border(border, pivots, front.rows - pivots, columns + 2 * front.columns, rows, entries)


@inlined
def _remove_star(star: Any, faces: Any, entries: Any) -> None:
    """Join each two of a cell's four neighbours by c_i c_j / d. `star` is a row of `FrontPlan.stars`."""
    west, east, north, south = faces[star[0]], faces[star[1]], faces[star[2]], faces[star[3]]
    inverse = 1.0 / ((west + east) + (north + south))
    share = west * inverse
    _add(entries + star[4], share, east)
    _add(entries + star[5], share, north)
    _add(entries + star[6], share, south)
    share = east * inverse
    _add(entries + star[7], share, north)
    _add(entries + star[8], share, south)
    _add(entries + star[9], north * inverse, south)


@inlined
def _add(entry: Any, a: Any, b: Any) -> None:
    entry[0] = fma(a, b, entry[0])


@inlined
def _tile(rows: Any, columns: Any, stride: int, length: int, sums: Any) -> Any:
    """Add to `sums` the products of three panel rows with three others, over `length` entries."""
    s00, s01, s02, s10, s11, s12, s20, s21, s22 = sums
    for k in range(length):
        c0, c1, c2 = columns[k], columns[stride + k], columns[2 * stride + k]
        r0, r1, r2 = rows[k], rows[stride + k], rows[2 * stride + k]
        s00, s01, s02 = fma(r0, c0, s00), fma(r0, c1, s01), fma(r0, c2, s02)
        s10, s11, s12 = fma(r1, c0, s10), fma(r1, c1, s11), fma(r1, c2, s12)
        s20, s21, s22 = fma(r2, c0, s20), fma(r2, c1, s21), fma(r2, c2, s22)
    return s00, s01, s02, s10, s11, s12, s20, s21, s22


@inlined
def _corner(rows: Any, stride: int, length: int, s10: Any, s20: Any, s21: Any) -> Any:
    """Like `_tile`, for three rows with each other."""
    for k in range(length):
        r0, r1, r2 = rows[k], rows[stride + k], rows[2 * stride + k]
        s10, s20, s21 = fma(r1, r0, s10), fma(r2, r0, s20), fma(r2, r1, s21)
    return s10, s20, s21


@inlined
def _finish_one(panel: Any, stride: int, rows: int, column: int) -> None:
    """Factorise the first or second column of a panel."""
    total = filled(panel, 0.0)
    for row in range(column + 1, rows):
        if column:
            _add(panel + (row * stride + 1), panel[row * stride], panel[stride])
        total += panel[row * stride + column]
    scale = 1.0 / root(total)
    panel[column * stride + column] = scale
    for row in range(column + 1, rows):
        panel[row * stride + column] *= scale


@inlined
def _finish_three(panel: Any, stride: int, rows: int, column: int) -> None:
    """Factorise three columns: bring them up to date, remove their three nodes, then scale the rows below."""
    pivots = panel + column * stride
    a, b, c = pivots + column, pivots + (stride + column), pivots + (2 * stride + column)
    c10, c20, c21 = _corner(pivots, stride, column, b[0], c[0], c[1])
    below0 = below1 = below2 = filled(panel, 0.0)
    for row in range(column + 3, rows, 3):
        x = panel + (row * stride + column)
        y, z = x + stride, x + 2 * stride
        sums = x[0], x[1], x[2], y[0], y[1], y[2], z[0], z[1], z[2]
        sums = _tile(panel + row * stride, pivots, stride, column, sums)
        x[0], x[1], x[2], y[0], y[1], y[2], z[0], z[1], z[2] = sums
        below0 += sums[0] + sums[3] + sums[6]
        below1 += sums[1] + sums[4] + sums[7]
        below2 += sums[2] + sums[5] + sums[8]

    inverse0 = 1.0 / (below0 + (c10 + c20))
    share10, share20 = c10 * inverse0, c20 * inverse0
    c21, below1, below2 = fma(share20, c10, c21), fma(share10, below0, below1), fma(share20, below0, below2)
    inverse1 = 1.0 / (below1 + c21)
    share21 = c21 * inverse1
    scale0, scale1, scale2 = root(inverse0), root(inverse1), root(1.0 / fma(share21, below1, below2))
    a[0], b[0], b[1], c[0], c[1], c[2] = scale0, c10 * scale0, scale1, c20 * scale0, c21 * scale1, scale2

    for row in range(column + 3, rows):
        x = panel + (row * stride + column)
        first = x[0]
        second = fma(share10, first, x[1])
        third = fma(share21, second, fma(share20, first, x[2]))
        x[0], x[1], x[2] = first * scale0, second * scale1, third * scale2


@inlined
def _join_border(border: Any, stride: int, length: int, columns: Any, rows: Any, entries: Any) -> None:
    """Add the conductances that the removed pivots leave between the nodes of the border."""
    zero = filled(entries, 0.0)
    for j in range(0, length, 3):
        a, b, c = entries + columns[2 * j], entries + columns[2 * j + 2], entries + columns[2 * j + 4]
        in_a, in_b, in_c = rows + columns[2 * j + 1], rows + columns[2 * j + 3], rows + columns[2 * j + 5]
        strip = border + j * stride
        s10, s20, s21 = _corner(strip, stride, stride, zero, zero, zero)
        a[in_a[j + 1]] += s10
        a[in_a[j + 2]] += s20
        b[in_b[j + 2]] += s21
        for i in range(j + 3, length, 3):
            sums = zero, zero, zero, zero, zero, zero, zero, zero, zero
            sums = _tile(border + i * stride, strip, stride, stride, sums)
            s00, s01, s02, s10, s11, s12, s20, s21, s22 = sums
            a[in_a[i]] += s00
            b[in_b[i]] += s01
            c[in_c[i]] += s02
            a[in_a[i + 1]] += s10
            b[in_b[i + 1]] += s11
            c[in_c[i + 1]] += s12
            a[in_a[i + 2]] += s20
            b[in_b[i + 2]] += s21
            c[in_c[i + 2]] += s22
