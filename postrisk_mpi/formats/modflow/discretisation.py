"""The grids of MODFLOW 6: DIS, DISV and DISU, and those of several models joined into one."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.formats.modflow import positions
from postrisk_mpi.formats.modflow.blocks import BlockFile
from postrisk_mpi.formats.modflow.grid_model import GridModel, ModelGroup
from postrisk_mpi.formats.modflow.layout import layer_elevations, read_cell, structured_grid
from postrisk_mpi.formats.modflow.simulation import ModelExchange
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.grids.numbering import Numbering
from postrisk_mpi.grids.unstructured import UnstructuredGrid, squares

_LENGTH_UNITS = {"FEET": "ft", "METERS": "m", "CENTIMETERS": "cm"}
_APART = 2.0  # a model is misplaced if its cells are this much further from their neighbours, or nearer


Outlines = tuple[Floats, Floats, Ints]  # of the cells in plan: centres, vertices, and corners anticlockwise


class Links(NamedTuple):
    """Connections as DISU or an exchange lists them, each once."""

    cells: Ints  # (2, links)
    kinds: Floats  # IHC, which is 0 for a vertical one
    halves: Floats  # (2, links): from each centre to the face
    widths: Floats  # HWVA
    angles: Floats  # ANGLDEGX in radians, or 0


def surfaces(model: GridModel) -> tuple[Floats, Floats]:
    """Return the top and the bottom of each cell."""
    top = model.geometry["TOP"].values[None]
    if model.grid_kind == "DISU6":
        return top, model.geometry["BOT"].values
    bottoms = model.geometry["BOTM"].values
    return np.concatenate([top, bottoms[:-1]]), bottoms


def read_links(model: GridModel) -> Links:
    """Return the connections of a DISU grid, with the lower cell number first and in the order of that."""
    source = model.open("DISU6")
    count = model.part.size
    total = source.size("NJA")
    arrays = source.arrays(source.block("CONNECTIONDATA"), (1, 1, total), {"IAC": (count,)})
    sizes, listed, kinds, halves, widths = (
        arrays[key].values.ravel() for key in ("IAC", "JA", "IHC", "CL12", "HWVA")
    )
    if sizes.sum() != total or np.abs(listed).max() > count:
        raise source.error("IAC and JA do not fit NJA and NODES.")
    cells = np.repeat(np.arange(count), sizes.astype(int))
    others = np.abs(listed).astype(np.int64) - 1
    order = np.lexsort((np.maximum(cells, others), np.minimum(cells, others)))
    forth = order[(cells < others)[order]]
    back = order[(cells > others)[order]]
    if len(forth) != len(back):
        raise source.error("JA must give each connection from both of its cells.")
    angles = np.radians(arrays["ANGLDEGX"].values.ravel()) if "ANGLDEGX" in arrays else np.zeros(total)
    pairs = np.array([forth, back])
    return Links(
        np.array([cells, others])[:, forth], kinds[forth], halves[pairs], widths[forth], angles[forth]
    )


def read_exchange(group: ModelGroup, exchange: ModelExchange) -> Links:
    """Return the connections between two models."""
    first, second = (group.numbering.part(name) for name in (exchange.first, exchange.second))
    source = BlockFile(group.simulation.stage, exchange.file)
    names = ["ihc", "cl1", "cl2", "hwva", *source.auxiliary()]
    cells = []
    numbers = []
    for text, line in source.block("EXCHANGEDATA"):
        cells.append((read_cell(text, first, line), read_cell(text, second, line[len(first.shape) :])))
        given = dict(zip(names, line[len(first.shape + second.shape) :], strict=False))
        numbers.append([text.value(given.get(name, "0"), name.upper()) for name in (*names[:4], "angldegx")])
    kinds, *halves, widths, angles = np.reshape(numbers, (-1, 5)).T
    return Links(
        np.array(cells, np.int64).reshape(-1, 2).T, kinds, np.array(halves), widths, np.radians(angles)
    )


def read_grid(group: ModelGroup, exchanges: Sequence[ModelExchange]) -> Grid:
    """In the coordinates of the first model."""
    grids = [_own_grid(model, group.numbering) for model in group.models]
    return grids[0] if len(grids) == 1 else _joined(group, grids, exchanges)


def _own_grid(model: GridModel, numbering: Numbering) -> Grid:
    """Return the grid of one model, at its own place on the map."""
    source = model.open(model.grid_kind)
    options = source.settings()
    x, y, rotation = (source.value(options.get(key, "0"), key) for key in ("XORIGIN", "YORIGIN", "ANGROT"))
    units = _LENGTH_UNITS.get(options.get("LENGTH_UNITS", ""), "1")
    elevations = np.add(*surfaces(model)) / 2
    if model.grid_kind == "DIS6":
        widths, heights = (model.geometry[key].values for key in ("DELR", "DELC"))
        grid = structured_grid(widths, heights, elevations, model.active)
        return replace(grid, origin=(x, y), rotation=rotation, units=units)
    outlines = read_outlines(model)
    estimated = outlines is None
    layers = None
    if model.grid_kind == "DISU6":
        links = read_links(model)
        z = elevations.ravel()
        layers = _layers(links, model.part.size)
        outlines = outlines or _estimated_outlines(model, links)
    elif outlines is None:
        raise source.error("a DISV grid needs the blocks VERTICES and CELL2D.")
    else:
        z = np.repeat(layer_elevations(elevations, model.active)[:, None], model.shape[2], axis=1)
    centres, vertices, corners = outlines
    cells = UnstructuredGrid(centres[:, 0], centres[:, 1], z, vertices, corners, numbering, layers, estimated)
    return replace(cells, origin=(x, y), rotation=rotation, units=units)


def read_outlines(model: GridModel) -> Outlines | None:
    """Return None if the grid's file has no VERTICES and CELL2D."""
    source = model.open(model.grid_kind)

    def numbers(name: str, count: int) -> list[list[float]]:
        """Return the first `count` of each line; for 0, all up to the cell's last vertex."""
        rows = []
        for text, line in source.block(name):
            length = count or 4 + text.whole("".join(line[3:4]), "NCVERT")
            rows.append([text.value(word, name) for word in line[:length]])
        if any(len(row) < (count or 7) for row in rows):
            raise source.error(f"a line of the block {name} is too short.")
        if sorted(row[0] for row in rows) != list(range(1, len(rows) + 1)):
            raise source.error(f"the lines of the block {name} must be numbered from 1, each once.")
        return sorted(rows)

    vertices, faces = numbers("VERTICES", 3), numbers("CELL2D", 0)
    if not (vertices and faces):
        return None
    if len(faces) != model.shape[2]:
        raise source.error(f"the block CELL2D has {len(faces)} lines for {model.shape[2]} cells.")
    corners = np.zeros((len(faces), max(map(len, faces)) - 4), np.int64)
    for of_face, face in zip(corners, faces, strict=True):
        clockwise = face[4:-1] if face[4] == face[-1] else face[4:]
        of_face[: len(clockwise)] = clockwise[::-1]
    if corners.max() > len(vertices):
        raise source.error(f"the block CELL2D names vertex {corners.max()}, of {len(vertices)}.")
    return np.array([face[1:3] for face in faces]), np.array(vertices)[:, 1:], corners - 1


def _layers(links: Links, count: int) -> Ints:
    """Return the layer of each cell of a DISU grid, which counts the cells above it."""
    layers = [1] * count
    for above, below in links.cells.T[links.kinds == 0].tolist():
        layers[below] = max(layers[below], layers[above] + 1)
    return np.array(layers)


def _estimated_outlines(model: GridModel, links: Links) -> Outlines:
    """Return squares of the cells' areas, about as far apart as their connections are long."""
    logging.getLogger("postrisk").warning(
        f"{model.geometry.origin} has no VERTICES and CELL2D, so the cells' places are estimated from the "
        "lengths of their connections. Add those blocks for exact distances in the prior, and for true maps."
    )
    areas = model.geometry["AREA"].values.ravel()
    widths = np.sqrt(areas)
    first, second = links.cells
    # A cell above a larger one lies off its centre, on average by about this much.
    offsets = 0.4 * np.abs(widths[first] - widths[second])
    lengths = np.where(links.kinds == 0, offsets, links.halves.sum(axis=0))
    centres = positions.from_connections(first, second, lengths, widths)
    return centres, *squares(centres[:, 0], centres[:, 1], areas)


def _joined(group: ModelGroup, grids: Sequence[Grid], exchanges: Sequence[ModelExchange]) -> UnstructuredGrid:
    """Return the cells of several models as one grid, in the coordinates of the first."""
    frame = grids[0]

    def placed(grid: Grid, x: Floats, y: Floats) -> Floats:
        return np.column_stack(frame.from_map(*grid.to_map(x, y)))

    centres = np.concatenate([placed(grid, *grid.points()[:0:-1]) for grid in grids])
    shifts = _shifts(group, centres, exchanges)
    vertices: list[Floats] = []
    corners = []
    width = max(grid.polygons()[1].shape[1] for grid in grids)
    for grid, model, shift in zip(grids, group.models, shifts, strict=True):
        points, padded = grid.polygons()
        padded = np.where(padded < 0, -1, padded + sum(map(len, vertices)))
        padded = np.pad(padded, [(0, 0), (0, width - padded.shape[1])], constant_values=-1)
        corners.append(np.tile(padded, (grid.size // grid.faces, 1)))
        vertices.append(placed(grid, *points.T) + shift)
        centres[model.part.cells] += shift
    return UnstructuredGrid(
        centres[:, 0].copy(),
        centres[:, 1].copy(),
        np.concatenate([np.ravel(sum(surfaces(model))) / 2 for model in group.models]),
        np.concatenate(vertices),
        np.concatenate(corners),
        group.numbering,
        np.concatenate([grid.cell_layers() for grid in grids]),
        any(isinstance(grid, UnstructuredGrid) and grid.estimated for grid in grids),
        origin=frame.origin,
        rotation=frame.rotation,
        units=frame.units,
    )


def _shifts(group: ModelGroup, centres: Floats, exchanges: Sequence[ModelExchange]) -> Floats:
    """MODFLOW does not need a model's origin, so many leave it out. Their exchanges then place the models."""
    index = {model.member.name.upper(): at for at, model in enumerate(group.models)}
    shifts = np.zeros((len(index), 2))
    settled = {0}
    pairs = {exchange: (index[exchange.first], index[exchange.second]) for exchange in exchanges}
    while exchange := next(
        (key for key, pair in pairs.items() if len(settled.intersection(pair)) == 1), None
    ):
        links = read_exchange(group, exchange)
        lengths = np.where(links.kinds == 0, 0.0, links.halves.sum(axis=0))
        fixed, loose = pairs[exchange]
        near, far = centres[links.cells[:, lengths > 0]]
        if loose in settled:
            fixed, loose = loose, fixed
            near, far = far, near
        settled.add(loose)
        near = near + shifts[fixed]
        lengths = lengths[lengths > 0]
        apart = np.hypot(*(near - far).T) / lengths
        if not len(apart) or 1.0 / _APART < np.median(apart) < _APART:
            continue
        inwards = centres[group.models[loose].part.cells].mean(axis=0) - far.mean(axis=0)
        outwards = inwards / max(float(np.hypot(*inwards)), float(lengths.mean()))
        shifts[loose] = positions.shift_to_join(near, far, lengths, outwards)
        x, y = shifts[loose]
        logging.getLogger("postrisk").warning(
            f"By its XORIGIN and YORIGIN, the model {group.models[loose].member.name} does not touch the "
            f"cells that it exchanges with. For the prior and the maps it is moved by ({x:.6g}, {y:.6g})."
        )
    return shifts
