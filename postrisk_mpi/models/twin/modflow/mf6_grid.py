"""The cells and connections of MODFLOW 6: DIS, DISV and DISU, and the exchanges between models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.formats.modflow import discretisation
from postrisk_mpi.formats.modflow.discretisation import Links
from postrisk_mpi.formats.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.twin.network import Connections, layered_connections, rectangular_plan


class Geometry(NamedTuple):
    top: Floats
    bottom: Floats
    area: Floats
    connections: Connections
    owners: Ints  # of each connection: the place of its model among the models, or of its exchange after them


def read_geometry(flow: Modflow6) -> Geometry:
    models = flow.group.models
    surfaces = zip(*map(discretisation.surfaces, models), strict=True)
    top, bottom = (np.concatenate(parts, axis=None) for parts in surfaces)
    areas = []
    parts = []
    for model in models:
        if model.grid_kind == "DISU6":
            area = model.geometry["AREA"].values.ravel()
            within = _from_links(discretisation.read_links(model))
        else:
            area, within = _layered(model)
        areas.append(area)
        parts.append(
            replace(within, first=within.first + model.part.first, second=within.second + model.part.first)
        )
    parts += [_from_links(discretisation.read_exchange(flow.group, link)) for link in flow.exchanges]
    return Geometry(
        top, bottom, np.concatenate(areas), *_joined(parts, flow.layout.active.ravel(), top, bottom)
    )


def _layered(model: GridModel) -> tuple[Floats, Connections]:
    """Return the cells' areas and the connections of DIS or DISV."""
    layers = model.shape[0]
    if model.grid_kind == "DIS6":
        widths, heights = (model.geometry[key].values for key in ("DELR", "DELC"))
        area: Floats = np.outer(heights, widths).ravel().astype(np.float64)
        plan = rectangular_plan(widths, heights)
    else:
        outlines = discretisation.read_outlines(model)
        assert outlines
        area, plan = _polygons(*outlines)
    thickness = np.subtract(*discretisation.surfaces(model)).reshape(layers, -1)
    passing = model.array(model.grid_kind, "IDOMAIN").reshape(layers, -1) < 0
    area = np.tile(area, layers)
    return area, layered_connections(plan, model.active.reshape(layers, -1), thickness, area, passing)


def _polygons(centres: Floats, vertices: Floats, corners: Ints) -> tuple[Floats, Connections]:
    """Cells are neighbours if they share two successive vertices. The corners run anticlockwise."""
    cells, places = np.nonzero(corners >= 0)
    start, end = corners[cells, places], corners[cells, (places + 1) % (corners >= 0).sum(axis=1)[cells]]
    here, there = vertices[start] - centres[cells], vertices[end] - centres[cells]
    doubled = here[:, 0] * there[:, 1] - here[:, 1] * there[:, 0]  # the triangle of each side with the centre
    sides = np.minimum(start, end) * len(vertices) + np.maximum(start, end)
    order = np.argsort(sides, kind="stable")
    pairs = np.array([order[:-1], order[1:]])[:, np.diff(sides[order]) == 0]
    pairs = pairs[:, (start != end)[pairs[0]] & (cells[pairs[0]] != cells[pairs[1]])]
    pairs = pairs[:, np.unique(cells[pairs[0]] * len(centres) + cells[pairs[1]], return_index=True)[1]]
    x, y = (there - here)[pairs[0]].T
    width = np.maximum(np.hypot(x, y), 1e-30)
    first, second = cells[pairs]
    lengths = np.abs(doubled[pairs]) / width
    plan = Connections(first, second, np.zeros(len(x), bool), lengths, width, np.arctan2(-x, y))
    return np.abs(np.bincount(cells, doubled, len(centres))) / 2, plan


def _from_links(links: Links) -> Connections:
    first, second = links.cells
    return Connections(
        first, second, links.kinds == 0, links.halves, links.widths, links.angles, links.kinds == 2
    )


def _joined(
    parts: Sequence[Connections], active: Bools, top: Floats, bottom: Floats
) -> tuple[Connections, Ints]:
    """Return the connections between active cells, and the part that each is from.

    In a vertical connection the upper cell is first, and lengths are half cells.
    """
    ends = np.hstack([[part.first, part.second] for part in parts])
    kept = active[ends].all(axis=0)
    ends = ends[:, kept]
    vertical, lengths, width, angle = (
        np.concatenate([getattr(part, name) for part in parts], axis=-1)[..., kept]
        for name in ("vertical", "lengths", "width", "angle")
    )
    staggered = [np.zeros_like(part.vertical) if part.staggered is None else part.staggered for part in parts]
    middle = top + bottom
    ends = np.where(vertical & (middle[ends[0]] < middle[ends[1]]), ends[::-1], ends)
    lengths = np.where(vertical, (top - bottom)[ends] / 2, lengths)
    owners = np.repeat(np.arange(len(parts)), [len(part.first) for part in parts])[kept]
    return Connections(
        ends[0], ends[1], vertical, lengths, width, angle, np.concatenate(staggered)[kept]
    ), owners
