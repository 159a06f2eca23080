"""Finding the cell of each row of a table, by layer, row and column or by coordinates on the map."""

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.formats.tables.columns import converted
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.grids.structured import StructuredGrid, edges, index_along
from postrisk_mpi.grids.unstructured import UnstructuredGrid

_BLANK = -(2**40)  # stands for an empty cell in a column of whole numbers


def locate(table: Table, grid: Grid, allow_inactive: bool = False) -> Ints:
    """Return the cell of each row, as an index into the flattened field.

    Each row gives `row` and `column`, counted from 1, or `x` and `y`; on a grid of one axis, `column` or `x`.
    A point on the face between two cells belongs to the one with the lower number. `layer` holds the model's
    layer numbers, and may be left out where the grid has one layer. DISV has `cell` in place of row and
    column, and DISU has `node` in place of all three.
    """
    if len(table.files) > 1:
        return np.concatenate([locate(file, grid, allow_inactive) for file in table.files])
    if isinstance(grid, UnstructuredGrid):
        cells = _in_polygons(table, grid)
    else:
        assert isinstance(grid, StructuredGrid)
        indices = _in_plan(table, grid)
        layer = _layers(table, grid)
        cells = np.ravel_multi_index((layer, *indices)[-len(grid.shape) :], grid.shape).astype(np.int64)
    if grid.active is not None and not allow_inactive:
        for row in np.flatnonzero(~grid.active.ravel()[cells]):
            if isinstance(grid, UnstructuredGrid):
                cell = grid.numbering.name(grid.model_cells()[cells[row]])
            else:
                named = zip(("column", "row"), indices[::-1, row] + 1, strict=False)
                cell = ", ".join(reversed([f"{name} {number}" for name, number in named]))
            raise table.place_error(row, f"the cell at {cell} is inactive. Move the point or delete the row.")
    return cells


def _in_polygons(table: Table, grid: UnstructuredGrid) -> Ints:
    """Each row gives its cell's own numbers, or a point. `model` says which flow model it is in."""
    numbering = grid.numbering
    model_cells = grid.model_cells()
    by_map = _filled(table, ("x", "y"))
    x, y = (coordinates(table, axis, grid, blank=0.0) for axis in "xy")
    faces = grid.faces_at(*grid.from_map(x, y)) if by_map.any() else []
    models = table.texts("model", blank="") if len(numbering.parts) > 1 else ("",) * len(table)
    axes = {axis for part in numbering.parts for axis in part.axes} | {"layer"}
    numbers = {axis: table.integers(axis, blank=_BLANK) for axis in axes}
    layers = grid.layer_numbers
    cells = np.empty(len(table), np.int64)
    for row, name in enumerate(models):
        given = {axis: int(values[row]) for axis, values in numbers.items() if values[row] != _BLANK}
        if len(layers) == 1:
            given.setdefault("layer", layers[0])
        try:
            if set(given) - {"layer"}:
                part = numbering.part(name)
                if missing := [axis for axis in part.axes if axis not in given]:
                    raise ValueError(f"{missing[0]} is missing")
                try:
                    cell = part.cell([given[axis] for axis in part.axes])
                except ValueError as error:
                    raise ValueError(f"the cell {error}") from None
                cells[row] = min(int(np.searchsorted(model_cells, cell)), len(model_cells) - 1)
                if model_cells[cells[row]] != cell:
                    raise ValueError(f"layer {given['layer']} is outside the field")
            elif by_map[row] and not grid.estimated:
                inside = numbering.part(name).cells if name else slice(0, grid.size)
                point = f"x = {x[row]:.12g}, y = {y[row]:.12g}"
                cells[row] = _holder(grid, faces[row], given.get("layer"), inside, point)
            else:
                ways = " and ".join(axis for axis in numbering.parts[0].axes if axis != "layer")
                other = ", since the grid has no coordinates" if grid.estimated else ", or x and y"
                raise ValueError(f"no cell is given. Give {ways}{other}")
        except ValueError as error:
            raise table.place_error(row, f"{error}.") from None
    return cells


def _holder(grid: UnstructuredGrid, faces: Ints, layer: int | None, inside: slice, point: str) -> int:
    """Return the cell of a layer with one of these faces. An active one comes first, as in nested models."""
    if not len(faces):
        low, high = (end(np.array(grid.to_map(*grid.vertices.T)), axis=1) for end in (np.min, np.max))
        raise ValueError(
            f"{point} is outside the grid, which lies within x = {low[0]:.12g} to {high[0]:.12g} and y = "
            f"{low[1]:.12g} to {high[1]:.12g}. Check the coordinates, their units and the grid's origin"
        )
    if layer is None:
        raise ValueError("layer is missing. Fill it in or delete the row")
    if grid.face_layers is not None:
        cells = faces[(grid.face_layers[faces] == layer) & (faces >= inside.start) & (faces < inside.stop)]
    elif layer in grid.layer_numbers:
        cells = grid.layer_numbers.index(layer) * grid.faces + faces[:1]
    else:
        cells = faces[:0]
    if not len(cells):
        raise ValueError(f"the grid has no cell of layer {layer} at {point}")
    return int(cells[0 if grid.active is None else np.argmax(grid.active.ravel()[cells])])


def numbered(cells: Ints, grid: Grid) -> Ints:
    """Return the layer, row and column of each cell, from 1. A cell or node of DISV or DISU has row 0."""
    if isinstance(grid, UnstructuredGrid):
        in_model = (grid.numbering.numbers(cell)[1] for cell in grid.model_cells()[cells].tolist())
        rows = [indices[1:] if len(indices) == 3 else (0, indices[-1]) for indices in in_model]
        return np.column_stack([grid.cell_layers()[cells], np.reshape(rows, (-1, 2))]).astype(np.int64)
    numbers = np.stack(np.unravel_index(cells, (1, 1, *grid.shape)[-3:]), axis=1) + 1
    if grid.layers:
        numbers[:, 0] = np.array(grid.layers)[numbers[:, 0] - 1]
    return numbers


def centres_on_map(table: Table, grid: Grid) -> tuple[Floats, Floats]:
    """Return the x and the y of the centre of each row's cell, whatever its layer."""
    assert isinstance(grid, StructuredGrid)
    indices = _in_plan(table, grid)
    y = grid.centres[-2][indices[0]] if len(indices) == 2 else np.zeros(len(table))
    return grid.to_map(grid.centres[-1][indices[-1]], y)


def coordinates(table: Table, axis: str, grid: Grid, blank: float | None = None) -> Floats:
    """Return the column "x" or "y" in the unit of the map."""
    numbers = table.numbers(axis, blank)
    unit = table.units.get(axis)
    return converted(numbers, table, axis, unit, grid.units, grid.map_scale) if unit else numbers


def _in_plan(table: Table, grid: StructuredGrid) -> Ints:
    """Return the rows' indices along the last two axes, or along the only one."""
    names = ("row", "column")[-len(grid.shape) :]
    axes = ("x", "y")[: len(names)]
    by_cell = _filled(table, names)
    by_map = np.zeros(len(table), dtype=np.bool_)
    if not by_cell.all() or all(axis in table.columns for axis in axes):
        by_map = _filled(table, axes)
    for row in np.flatnonzero(~by_cell & ~by_map):
        place = row if (by_cell | by_map).any() else None
        raise table.error(place, f"no place is given. Give {' and '.join(names)}, or {' and '.join(axes)}.")

    indices = np.stack([table.integers(name, blank=1) - 1 for name in names])
    for name, index, count in zip(names, indices, grid.shape[-len(names) :], strict=True):
        for row in np.flatnonzero((index < 0) | (index >= count)):
            raise table.place_error(
                row, f"{name} {index[row] + 1} is outside the grid, whose {name}s are 1 to {count}."
            )
    return _place_points(table, grid, indices, by_cell, by_map) if by_map.any() else indices


def _filled(table: Table, names: tuple[str, ...]) -> Bools:
    """Return which rows have all of these columns. Having only some is an error."""
    given = np.stack([table.given(name) for name in names])
    for row in np.flatnonzero(given.any(axis=0) & ~given.all(axis=0)):
        missing = names[int(np.argmin(given[:, row]))]
        place = row if table.has(missing) else None
        raise table.error(place, f"{missing} is missing. Give both {' and '.join(names)}.")
    return np.asarray(given.all(axis=0))


def _place_points(table: Table, grid: StructuredGrid, indices: Ints, by_cell: Bools, by_map: Bools) -> Ints:
    """Fill in the cells of the rows that give coordinates, and check those that give both."""
    plane = len(indices) == 2
    x = coordinates(table, "x", grid, blank=0.0)
    y = coordinates(table, "y", grid, blank=0.0) if plane else np.zeros(len(table))
    local = grid.from_map(x, y)[::-1][-len(indices) :]
    faces = [edges(centres) for centres in grid.centres[-len(indices) :]]
    of_points = np.stack([index_along(*pair) for pair in zip(faces, local, strict=True)])
    inside = (of_points >= 0).all(axis=0)
    for row in np.flatnonzero(~by_cell & ~inside):
        point = f"x = {x[row]:.12g}" + (f", y = {y[row]:.12g}" if plane else "")
        extent = " by ".join(f"{np.ptp(axis) * grid.map_scale:.12g}" for axis in reversed(faces))
        corner = f"({grid.origin[0]:.12g}, {grid.origin[1]:.12g})" if plane else f"x = {grid.origin[0]:.12g}"
        turned = f", turned by {grid.rotation:g} degrees" if grid.rotation else ""
        raise table.place_error(
            row,
            f"{point} is outside the grid, which measures {extent} from {corner}{turned}. "
            "Check the coordinates, their units and the grid's origin.",
        )
    # Beside a cell's number, a point outside the grid is in some other system of coordinates.
    for row in np.flatnonzero(by_cell & by_map & inside & (np.abs(of_points - indices) > 1).any(axis=0)):
        there, here = (", ".join(map(str, cells[:, row] + 1)) for cells in (of_points, indices))
        raise table.place_error(
            row, f"the coordinates lie in cell ({there}), not in cell ({here}). Correct or delete one."
        )
    return np.where(by_cell, indices, of_points)


def _layers(table: Table, grid: Grid) -> Ints:
    """Return each row's index along the field's first axis, where it has three."""
    layers = grid.layers or tuple(range(1, grid.shape[0] + 1 if len(grid.shape) == 3 else 2))
    numbers = table.integers("layer", blank=layers[0] if len(layers) == 1 else None)
    for row in np.flatnonzero(~np.isin(numbers, layers)):
        listed = ", ".join(map(str, layers))
        raise table.place_error(row, f"layer {numbers[row]} is outside the grid, whose layers are {listed}.")
    return np.array([layers.index(number) for number in numbers], dtype=np.int64)
