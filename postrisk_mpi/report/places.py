"""Name a parameter and its place, and pick the places at which some score peaks."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.grids.unstructured import UnstructuredGrid
from postrisk_mpi.parameters import NamedField
from postrisk_mpi.report import words
from postrisk_mpi.store.results import Setting

_APART = 0.12  # of the grid's diagonal: closer peaks of one layer count as one
_SYMBOLS = {"T": "transmissivity", "K": "conductivity"}  # of the built-in models' fields


class Peak(NamedTuple):
    at: int  # among the scores
    name: str
    place: str  # empty for a scalar


def active(grid: Grid) -> Bools:
    """Return whether each cell is active, flat."""
    return np.ones(grid.size, bool) if grid.active is None else grid.active.ravel()


def cell_name(grid: Grid, cell: int, in_time: bool = False) -> str:
    """Return the cell's numbers as the user counts them, and its place on the map."""
    if in_time:
        return f"stress period {cell + 1}"
    x, y = (float(axis[cell % grid.faces]) for axis in grid.to_map(*grid.face_centres()))
    if isinstance(grid, UnstructuredGrid):
        name = grid.numbering.name(int(grid.model_cells()[cell]))
    else:
        row, column = divmod(cell % grid.faces, grid.plan_shape[1])
        parts = (f"layer {grid.cell_layers()[cell]}", f"row {row + 1}", f"column {column + 1}")
        name = ", ".join(parts[-len(grid.shape) :])
    size = float(np.ptp(grid.face_centres()[0]) * grid.map_scale) / 10
    along_x = len(grid.shape) == 1 and not isinstance(grid, UnstructuredGrid)
    east, north = (words.within(value, size).replace(",", "") for value in (x, y))
    return f"{name} (x {east})" if along_x else f"{name} (x {east}, y {north})"


def cell_peaks(grid: Grid, scores: Floats, most: int) -> list[int]:
    """Return the active cells with the highest positive scores, each some way from the others."""
    scores = np.nan_to_num(scores * active(grid))
    x, y = (np.resize(axis, grid.size) for axis in grid.face_centres())
    layers = grid.cell_layers()
    apart = _APART * np.hypot(np.ptp(x), np.ptp(y))
    cells: list[int] = []
    while len(cells) < most and scores[best := int(scores.argmax())] > 0.0:
        cells.append(best)
        scores[(np.hypot(x - x[best], y - y[best]) <= apart) & (layers == layers[best])] = 0.0
    return cells


def field_name(setting: Setting, field: NamedField) -> str:
    return setting.label(field).name + (f' "{field.name}"' if field.name else "")


def plain(name: str) -> str:
    """Return the name without the words that say that a field is a logarithm or a multiplier."""
    name = re.sub(r"\bln ([TK]) \(\1 in [^)]*\)", lambda match: _SYMBOLS[match[1]], name)
    return re.sub(r"\b(ln multiplier of|ln|change in) ", "", name)


def plain_name(setting: Setting, field: NamedField) -> str:
    return plain(field_name(setting, field))


def is_logarithm(setting: Setting, field: NamedField) -> bool:
    """Return whether the field is a logarithm for every input that it acts on."""
    return all(part.startswith("ln ") for part in setting.label(field).name.split(" and "))


def peaks(
    setting: Setting, scores: Floats, most: int, name: Callable[[Setting, NamedField], str] = field_name
) -> list[Peak]:
    """Return the `most` highest peaks of the positive scores, among all fields and scalars."""
    candidates = [
        Peak(field.first + cell, name(setting, field), cell_name(field.grid, cell, field.in_time))
        for field in setting.fields
        for cell in cell_peaks(field.grid, scores[field.place], most)
    ]
    of_scalars = np.nan_to_num(setting.scalars(scores))
    order = np.argsort(-of_scalars, kind="stable")[:most].tolist()
    candidates += [Peak(setting.cells + at, setting.names[at], "") for at in order if of_scalars[at] > 0.0]
    return sorted(candidates, key=lambda peak: -scores[peak.at])[:most]
