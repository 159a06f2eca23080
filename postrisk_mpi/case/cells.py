"""Finding the cell of each row of a table, by layer, row and column or by coordinates on the map."""

from fractions import Fraction

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.case import units
from postrisk_mpi.case.table import Table
from postrisk_mpi.grid import Grid


def locate(table: Table, grid: Grid, allow_inactive: bool = False) -> Ints:
    """The cell of each row, as an index into the flattened field (`np.unravel_index` undoes it).

    Each row gives `row` and `column`, counted from 1, or `x` and `y`; on a grid of one axis, `column` or `x`.
    A point on the face between two cells belongs to the one with the lower number. `layer` holds the model's
    layer numbers, and may be left out where the grid has one layer.
    """
    indices = _in_plan(table, grid)
    layer = _layers(table, grid)
    cells = np.ravel_multi_index((layer, *indices)[-len(grid.shape) :], grid.shape).astype(np.int64)
    if grid.active is not None and not allow_inactive:
        for row in np.flatnonzero(~grid.active.ravel()[cells]):
            named = zip(("column", "row"), indices[::-1, row] + 1, strict=False)
            cell = ", ".join(reversed([f"{name} {number}" for name, number in named]))
            raise table.place_error(
                int(row), f"the cell at {cell} is inactive. Move the point or delete the row."
            )
    return cells


def numbered(cells: Ints, grid: Grid) -> Ints:
    """The layer, the row and the column of each cell, from 1."""
    numbers = np.stack(np.unravel_index(cells, (1, 1, *grid.shape)[-3:]), axis=1) + 1
    if grid.layers:
        numbers[:, 0] = np.array(grid.layers)[numbers[:, 0] - 1]
    return numbers


def centres_on_map(table: Table, grid: Grid) -> tuple[Floats, Floats]:
    """The x and the y of the centre of each row's cell, whatever its layer."""
    indices = _in_plan(table, grid)
    y = grid.centres[-2][indices[0]] if len(indices) == 2 else np.zeros(len(table))
    return grid.to_map(grid.centres[-1][indices[-1]], y)


def coordinates(table: Table, axis: str, grid: Grid, blank: float | None = None) -> Floats:
    """The column "x" or "y" in the unit of the map."""
    numbers, unit = table.numbers(axis, blank), table.units.get(axis)
    if unit is None:
        return numbers
    try:
        if grid.units == units.UNKNOWN:
            raise ValueError("the model does not state its length unit. Set model.units.length")
        return units.all_scaled(numbers, units.factor(unit, grid.units) * Fraction(repr(grid.map_scale)))
    except ValueError as error:
        raise table.error(None, f"the column {table.header(axis)!r} is in {unit}, but {error}.") from None


def _in_plan(table: Table, grid: Grid) -> Ints:
    """The rows' indices along the last two axes, or along the only one."""
    names = ("row", "column")[-len(grid.shape) :]
    axes = ("x", "y")[: len(names)]
    by_cell = _filled(table, names)
    by_map = np.zeros(len(table), dtype=np.bool_)
    if not by_cell.all() or all(axis in table.columns for axis in axes):
        by_map = _filled(table, axes)
    for row in np.flatnonzero(~by_cell & ~by_map):
        place = int(row) if (by_cell | by_map).any() else None
        raise table.error(place, f"no place is given. Give {' and '.join(names)}, or {' and '.join(axes)}.")

    indices = np.stack([table.integers(name, blank=1) - 1 for name in names])
    for name, index, count in zip(names, indices, grid.shape[-len(names) :], strict=True):
        for row in np.flatnonzero((index < 0) | (index >= count)):
            raise table.place_error(
                int(row), f"{name} {index[row] + 1} is outside the grid, whose {name}s are 1 to {count}."
            )
    return _place_points(table, grid, indices, by_cell, by_map) if by_map.any() else indices


def edges(centres: Floats) -> Floats:
    """The faces of the cells along an axis, in the order of `centres`.

    Where the axis begins at 0, as every model's does, the centres fix uneven widths exactly.
    """
    if len(centres) > 1 and centres[0] > centres[-1]:
        return edges(centres[::-1])[::-1]
    faces = np.zeros(len(centres) + 1)
    for index, centre in enumerate(centres):
        faces[index + 1] = 2 * centre - faces[index]
    if len(centres) == 1 or (np.diff(faces) > 0).all():
        return faces
    inner = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])


def index_along(faces: Floats, positions: Floats) -> Ints:
    """The cell, from 0, that holds each position; -1 outside. Rounding does not move a point off a face."""
    if faces[0] > faces[-1]:
        faces, positions = -faces, -positions
    slack = 1e-9 * (faces[-1] - faces[0])
    inside = (positions >= faces[0] - slack) & (positions <= faces[-1] + slack)
    return np.where(inside, np.searchsorted(faces[1:-1], positions - slack), -1)


def _filled(table: Table, names: tuple[str, ...]) -> Bools:
    """The rows that have all of these columns. Having only some is an error."""
    given = np.stack([table.given(name) for name in names])
    for row in np.flatnonzero(given.any(axis=0) & ~given.all(axis=0)):
        missing = names[int(np.argmin(given[:, row]))]
        place = int(row) if table.has(missing) else None
        raise table.error(place, f"{missing} is missing. Give both {' and '.join(names)}.")
    return np.asarray(given.all(axis=0))


def _place_points(table: Table, grid: Grid, indices: Ints, by_cell: Bools, by_map: Bools) -> Ints:
    """Fill in the cells of the rows that give coordinates, and check those that give both."""
    plane = len(indices) == 2
    x = coordinates(table, "x", grid, blank=0.0)
    y = coordinates(table, "y", grid, blank=0.0) if plane else np.zeros(len(table))
    local = grid.from_map(x, y)[::-1][-len(indices) :]
    faces = [edges(centres) for centres in grid.centres[-len(indices) :]]
    found = np.stack([index_along(*pair) for pair in zip(faces, local, strict=True)])
    inside = (found >= 0).all(axis=0)
    for row in np.flatnonzero(~by_cell & ~inside):
        point = f"x = {x[row]:.12g}" + (f", y = {y[row]:.12g}" if plane else "")
        extent = " by ".join(f"{np.ptp(axis) * grid.map_scale:.12g}" for axis in reversed(faces))
        corner = f"({grid.origin[0]:.12g}, {grid.origin[1]:.12g})" if plane else f"x = {grid.origin[0]:.12g}"
        turned = f", turned by {grid.rotation:g} degrees" if grid.rotation else ""
        raise table.place_error(
            int(row),
            f"{point} is outside the grid, which measures {extent} from {corner}{turned}. "
            "Check the coordinates, their units and the grid's origin.",
        )
    # Beside a cell's number, a point outside the grid is in some other system of coordinates.
    for row in np.flatnonzero(by_cell & by_map & inside & (np.abs(found - indices) > 1).any(axis=0)):
        there, here = (", ".join(map(str, cells[:, row] + 1)) for cells in (found, indices))
        raise table.place_error(
            int(row), f"the coordinates lie in cell ({there}), not in cell ({here}). Correct or delete one."
        )
    return np.where(by_cell, indices, found)


def _layers(table: Table, grid: Grid) -> Ints:
    """Each row's index along the field's first axis, where it has three."""
    layers = grid.layers or tuple(range(1, grid.shape[0] + 1 if len(grid.shape) == 3 else 2))
    numbers = table.integers("layer", blank=layers[0] if len(layers) == 1 else None)
    for row in np.flatnonzero(~np.isin(numbers, layers)):
        listed = ", ".join(map(str, layers))
        raise table.place_error(
            int(row), f"layer {numbers[row]} is outside the grid, whose layers are {listed}."
        )
    return np.array([layers.index(number) for number in numbers], dtype=np.int64)
