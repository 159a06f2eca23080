"""The cells and connections of MODFLOW 6: DIS, DISV and DISU, and the exchanges between models."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.modflow import blocks, discretisation
from postrisk_mpi.models.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.inputs.mf6_lists import auxiliary, read_cell
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.modflow.simulation import ModelExchange
from postrisk_mpi.models.twin.network import Connections, layered_connections, rectangular_plan


class Geometry(NamedTuple):
    top: Floats
    bottom: Floats
    area: Floats
    connections: Connections
    owners: Ints  # of each connection: the place of its model among the models, or of its exchange after them


def flow_exchanges(flow: Modflow6) -> list[ModelExchange]:
    return [exchange for exchange in flow.simulation.exchanges if exchange.kind == "GWF6-GWF6"]


def read_geometry(flow: Modflow6) -> Geometry:
    models = flow.group.models
    top, bottom = (
        np.concatenate([discretisation.surfaces(one)[at].ravel() for one in models]) for at in (0, 1)
    )
    areas, parts = [], []
    for model in models:
        area, own = _unstructured(model) if len(model.part.shape) == 1 else _layered(model)
        areas.append(area)
        parts.append((own, model.part.first))
    by_name = {model.member.name.upper(): model for model in models}
    for one in flow_exchanges(flow):
        parts.append((_exchange(one.file, by_name[one.first], by_name[one.second]), 0))
    connections, owners = _joined(parts, flow.layout.active.ravel(), top, bottom)
    return Geometry(top, bottom, np.concatenate(areas), connections, owners)


def _layered(model: GridModel) -> tuple[Floats, Connections]:
    source, layers = model.stage.bundle.open(model.grid_file), model.shape[0]
    area: Floats
    if len(model.part.shape) == 3:
        widths, heights = (blocks.need(model.geometry, key, source) for key in ("DELR", "DELC"))
        area, plan = np.outer(heights, widths).ravel().astype(np.float64), rectangular_plan(widths, heights)
    else:
        outlines = discretisation.read_outlines(model, source)
        assert outlines
        area, plan = _polygons(*outlines)
    top, bottom = discretisation.surfaces(model)
    domain = model.geometry.get("IDOMAIN")
    passing = domain.values.reshape(layers, -1) < 0 if domain else None
    active, area = model.active.reshape(layers, -1), np.tile(area, layers)
    return area, layered_connections(plan, active, (top - bottom).reshape(layers, -1), area, passing)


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
    plan = Connections(
        cells[pairs[0]],
        cells[pairs[1]],
        np.zeros(len(x), bool),
        np.abs(doubled[pairs]) / width,
        width,
        np.arctan2(-x, y),
    )
    return np.abs(np.bincount(cells, doubled, len(centres))) / 2, plan


def _unstructured(model: GridModel) -> tuple[Floats, Connections]:
    source, count = model.stage.bundle.open(model.grid_file), model.part.size
    total = source.whole(blocks.settings(model.stage, source, "DIMENSIONS").get("NJA", ""), "NJA")
    arrays = blocks.grid_data(model.stage, source, (1, 1, total), "CONNECTIONDATA", {"IAC": (count,)})
    sizes, listed, kinds, lengths, widths = (
        blocks.need(arrays, key, source).ravel() for key in ("IAC", "JA", "IHC", "CL12", "HWVA")
    )
    cells, others = np.repeat(np.arange(count), sizes.astype(int)), np.abs(listed).astype(np.int64) - 1
    forth, back = np.flatnonzero(cells < others), np.flatnonzero(cells > others)
    forth, back = (
        forth[np.lexsort((others[forth], cells[forth]))],
        back[np.lexsort((cells[back], others[back]))],
    )
    angles = np.radians(arrays["ANGLDEGX"].values.ravel()) if "ANGLDEGX" in arrays else np.zeros(total)
    halves, kinds = lengths[np.array([forth, back])], kinds[forth]
    own = Connections(
        cells[forth], others[forth], kinds == 0, halves, widths[forth], angles[forth], kinds == 2
    )
    return blocks.need(model.geometry, "AREA", source).ravel(), own


def _exchange(file: str, first: GridModel, second: GridModel) -> Connections:
    source, size = first.stage.bundle.open(file), len(first.part.shape)
    extra, both, cells, numbers = auxiliary(first, source), size + len(second.part.shape), [], []
    places = [0, 1, 2, 3, 4 + extra.index("angldegx") if "angldegx" in extra else 0]
    for text, found in blocks.block(first.stage, source, "EXCHANGEDATA"):
        cells.append((read_cell(first, text, found), read_cell(second, text, found[size:])))
        numbers.append([text.value(found[both + at], "the exchange") for at in places])
    ends, (kinds, *lengths, widths, angles) = (
        np.array(cells, np.int64).reshape(-1, 2).T,
        np.reshape(numbers, (-1, 5)).T,
    )
    angles = np.radians(angles) * ("angldegx" in extra)
    return Connections(ends[0], ends[1], kinds == 0, np.array(lengths), widths, angles, kinds == 2)


def _joined(
    parts: Sequence[tuple[Connections, int]], active: Bools, top: Floats, bottom: Floats
) -> tuple[Connections, Ints]:
    """Return the connections between active cells, and the part that each is from.

    In a vertical connection the upper cell is first, and lengths are half cells.
    """
    ends = np.hstack([np.array([one.first, one.second]) + first for one, first in parts])
    kept, own = active[ends].all(axis=0), [one for one, _ in parts]
    vertical, lengths, width, angle = (
        np.concatenate([getattr(one, name) for one in own], axis=-1)[..., kept]
        for name in ("vertical", "lengths", "width", "angle")
    )
    staggered = np.concatenate(
        [one.vertical & False if one.staggered is None else one.staggered for one in own]
    )
    ends, middle = ends[:, kept], top + bottom
    ends = np.where(vertical & (middle[ends[0]] < middle[ends[1]]), ends[::-1], ends)
    lengths = np.where(vertical, (top - bottom)[ends] / 2, lengths)
    owners = np.repeat(np.arange(len(own)), [len(one.first) for one in own])
    return Connections(ends[0], ends[1], vertical, lengths, width, angle, staggered[kept]), owners[kept]
