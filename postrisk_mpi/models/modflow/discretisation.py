"""The grids of MODFLOW 6: DIS, DISV and DISU, and those of several models joined into one."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.grids.numbering import Numbering
from postrisk_mpi.grids.unstructured import UnstructuredGrid, squares
from postrisk_mpi.models.modflow import blocks, positions
from postrisk_mpi.models.modflow.fortran import Lines
from postrisk_mpi.models.modflow.grid_model import GridModel, ModelGroup
from postrisk_mpi.models.modflow.layout import layer_elevations, structured_grid
from postrisk_mpi.models.modflow.simulation import ModelExchange

_LENGTH_UNITS = {"FEET": "ft", "METERS": "m", "CENTIMETERS": "cm"}
_APART = 2.0  # a model is misplaced if its cells are this much further from their neighbours, or nearer


def surfaces(model: GridModel) -> tuple[Floats, Floats]:
    """The top and the bottom of each cell."""
    source = model.stage.bundle.open(model.grid_file)
    top = blocks.need(model.geometry, "TOP", source)[None]
    if len(model.part.shape) == 1:
        return top, blocks.need(model.geometry, "BOT", source)
    bottoms = blocks.need(model.geometry, "BOTM", source)
    return np.concatenate([top, bottoms[:-1]]), bottoms


def read_grid(group: ModelGroup, exchanges: Sequence[ModelExchange]) -> Grid:
    """In the coordinates of the first model."""
    grids = [_own_grid(model, group.numbering) for model in group.models]
    return grids[0] if len(grids) == 1 else _joined(group, grids, exchanges)


def _own_grid(model: GridModel, numbering: Numbering) -> Grid:
    source, elevations = model.stage.bundle.open(model.grid_file), sum(surfaces(model)) / 2
    assert isinstance(elevations, np.ndarray)
    options = blocks.settings(model.stage, source, "OPTIONS")
    x, y, rotation = (source.value(options.get(key, "0"), key) for key in ("XORIGIN", "YORIGIN", "ANGROT"))
    units = _LENGTH_UNITS.get(options.get("LENGTH_UNITS", ""), "1")
    if len(model.part.shape) == 3:
        widths, heights = (blocks.need(model.geometry, key, source) for key in ("DELR", "DELC"))
        grid = structured_grid(widths, heights, elevations, model.active)
        return replace(grid, origin=(x, y), rotation=rotation, units=units)
    z, layers, outlines = elevations.ravel(), None, read_outlines(model, source)
    estimated = outlines is None
    if len(model.part.shape) == 1:
        layers, outlines = _from_connections(model, source, outlines)
    elif outlines is None:
        raise source.error("a DISV grid needs the blocks VERTICES and CELL2D.")
    else:
        z = np.repeat(layer_elevations(elevations, model.active)[:, None], model.shape[2], axis=1)
    centres, vertices, corners = outlines
    cells = UnstructuredGrid(centres[:, 0], centres[:, 1], z, vertices, corners, numbering, layers, estimated)
    return replace(cells, origin=(x, y), rotation=rotation, units=units)


def read_outlines(model: GridModel, source: Lines) -> tuple[Floats, Floats, Ints] | None:
    """The centres, the vertices and the corners of the faces, if the file has them."""

    def numbers(name: str, count: int) -> list[list[float]]:
        rows = [
            [
                text.value(word, name)
                for word in found[: count or 4 + text.whole("".join(found[3:4]), "NCVERT")]
            ]
            for text, found in blocks.block(model.stage, source, name)
        ]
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
    for own, face in zip(corners, faces, strict=True):
        clockwise = face[4:-1] if face[4] == face[-1] else face[4:]
        own[: len(clockwise)] = clockwise[::-1]
    if corners.max() > len(vertices):
        raise source.error(f"the block CELL2D names vertex {corners.max()}, of {len(vertices)}.")
    return np.array([face[1:3] for face in faces]), np.array(vertices)[:, 1:], corners - 1


def _from_connections(
    model: GridModel, source: Lines, outlines: tuple[Floats, Floats, Ints] | None
) -> tuple[Ints, tuple[Floats, Floats, Ints]]:
    """The layers of a DISU grid, which count the cells above each; and outlines, if it has none."""
    count = model.part.size
    total = source.whole(blocks.settings(model.stage, source, "DIMENSIONS").get("NJA", ""), "NJA")
    arrays = blocks.grid_data(model.stage, source, (1, 1, total), "CONNECTIONDATA", {"IAC": (count,)})
    sizes, others, kinds = (
        blocks.need(arrays, key, source).ravel().astype(int) for key in ("IAC", "JA", "IHC")
    )
    if sizes.sum() != total or np.abs(others).max() > count:
        raise source.error("IAC and JA do not fit NJA and NODES.")
    cells, others = np.repeat(np.arange(count), sizes), np.abs(others) - 1
    layers = [1] * count
    for below, above in np.column_stack([cells, others])[(kinds == 0) & (others < cells)].tolist():
        layers[below] = max(layers[below], layers[above] + 1)
    if outlines is None:
        logging.getLogger("postrisk").warning(
            f"{source.origin} has no VERTICES and CELL2D, so the cells' places are estimated from the "
            "lengths of their connections. Add those blocks for exact distances in the prior, and for true "
            "maps."
        )
        areas = blocks.need(model.geometry, "AREA", source).ravel()
        widths, halves = np.sqrt(areas), blocks.need(arrays, "CL12", source).ravel()
        forth, back = np.flatnonzero(cells < others), np.flatnonzero(cells > others)
        forth, back = (
            forth[np.lexsort((others[forth], cells[forth]))],
            back[np.lexsort((cells[back], others[back]))],
        )
        if len(forth) != len(back):
            raise source.error("JA must give each connection from both of its cells.")
        first, second = cells[forth], others[forth]
        # A cell above a larger one lies off its centre, on average by about this much.
        offsets = 0.4 * np.abs(widths[first] - widths[second])
        lengths = np.where(kinds[forth] == 0, offsets, halves[forth] + halves[back])
        centres = positions.from_connections(first, second, lengths, widths)
        outlines = (centres, *squares(centres[:, 0], centres[:, 1], areas))
    return np.array(layers), outlines


def _joined(group: ModelGroup, grids: Sequence[Grid], exchanges: Sequence[ModelExchange]) -> UnstructuredGrid:
    frame = grids[0]

    def placed(grid: Grid, x: Floats, y: Floats) -> Floats:
        return np.column_stack(frame.from_map(*grid.to_map(x, y)))

    centres = np.concatenate([placed(grid, *grid.points()[:0:-1]) for grid in grids])
    shifts = _shifts(group, centres, exchanges)
    vertices, corners, width = list[Floats](), [], max(grid.polygons()[1].shape[1] for grid in grids)
    for grid, model, shift in zip(grids, group.models, shifts, strict=True):
        points, own = grid.polygons()
        own = np.where(own < 0, -1, own + sum(map(len, vertices)))
        own = np.pad(own, [(0, 0), (0, width - own.shape[1])], constant_values=-1)
        corners.append(np.tile(own, (grid.size // grid.faces, 1)))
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
    shifts, settled = np.zeros((len(index), 2)), {0}
    waiting = [(one, index[one.first], index[one.second]) for one in exchanges]
    while ready := [item for item in waiting if (item[1] in settled) != (item[2] in settled)]:
        exchange, *pair = ready[0]
        cells, lengths = _connections(group, exchange, [group.models[at] for at in pair])
        fixed, loose = pair if pair[0] in settled else pair[::-1]
        near, far = centres[cells[pair.index(fixed)]] + shifts[fixed], centres[cells[pair.index(loose)]]
        settled.add(loose)
        near, far, lengths = near[lengths > 0], far[lengths > 0], lengths[lengths > 0]
        apart = np.hypot(*(near - far).T) / lengths
        if not len(apart) or 1.0 / _APART < np.median(apart) < _APART:
            continue
        inwards = centres[group.models[loose].part.cells].mean(axis=0) - far.mean(axis=0)
        outwards = inwards / max(float(np.hypot(*inwards)), float(lengths.mean()))
        shifts[loose] = positions.shift_to_join(near, far, lengths, outwards)
        logging.getLogger("postrisk").warning(
            f"By its XORIGIN and YORIGIN, the model {group.models[loose].member.name} does not touch the "
            "cells "
            "that it exchanges with. For the prior and the maps it is moved by ({:.6g}, {:.6g}).".format(
                *shifts[loose]
            )
        )
    return shifts


def _connections(
    group: ModelGroup, exchange: ModelExchange, models: Sequence[GridModel]
) -> tuple[Ints, Floats]:
    """The cells on each side, and their distance in plan: 0 for a vertical connection."""
    stage, cells, lengths = models[0].stage, [], []
    first, both = len(models[0].part.shape), sum(len(model.part.shape) for model in models)
    for text, found in blocks.block(stage, stage.bundle.open(exchange.file), "EXCHANGEDATA"):
        numbers = [text.whole(word, "the cells and IHC") for word in found[: both + 1]]
        try:
            cells.append((models[0].part.cell(numbers[:first]), models[1].part.cell(numbers[first:both])))
        except ValueError as error:
            raise text.error(f"a cell {error}.") from None
        halves = [text.value(word, "CL1 and CL2") for word in found[both + 1 : both + 3]]
        lengths.append(sum(halves) * any(numbers[both:]))
    return np.array(cells, np.int64).reshape(-1, 2).T, np.array(lengths)
