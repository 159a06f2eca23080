"""Name a parameter and its place, and pick the places at which some score peaks."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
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


def cell_name(grid: Grid, cell: int, in_time: bool = False) -> str:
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
    return f"{name} (x {east}{f', y {north}' * (not along_x)})"


def cell_peaks(grid: Grid, scores: Floats, most: int) -> list[int]:
    """The active cells with the highest positive scores, each some way from the others."""
    scores = np.nan_to_num(scores * (1.0 if grid.active is None else grid.active.ravel()))
    x, y = (np.resize(axis, grid.size) for axis in grid.face_centres())
    layers, apart, found = grid.cell_layers(), _APART * np.hypot(np.ptp(x), np.ptp(y)), list[int]()
    while len(found) < most and scores[best := int(scores.argmax())] > 0.0:
        found.append(best)
        scores[(np.hypot(x - x[best], y - y[best]) <= apart) & (layers == layers[best])] = 0.0
    return found


def field_name(setting: Setting, field: NamedField) -> str:
    return setting.label(field).name + (f' "{field.name}"' if field.name else "")


def plain(name: str) -> str:
    """Without the words that say that a field is a logarithm or a multiplier."""
    name = re.sub(r"\bln ([TK]) \(\1 in [^)]*\)", lambda found: _SYMBOLS[found[1]], name)
    return re.sub(r"\b(ln multiplier of|ln|change in) ", "", name)


def plain_name(setting: Setting, field: NamedField) -> str:
    return plain(field_name(setting, field))


def is_logarithm(setting: Setting, field: NamedField) -> bool:
    """Of every input that the field acts on."""
    return all(part.startswith("ln ") for part in setting.label(field).name.split(" and "))


def peaks(
    setting: Setting, scores: Floats, most: int, name: Callable[[Setting, NamedField], str] = field_name
) -> list[Peak]:
    """Of all fields and scalars, the highest first. Only positive scores count."""
    found = [
        Peak(field.first + cell, name(setting, field), cell_name(field.grid, cell, field.in_time))
        for field in setting.fields
        for cell in cell_peaks(field.grid, scores[field.place], most)
    ]
    own = np.nan_to_num(setting.scalars(scores))
    order = np.argsort(-own, kind="stable")[:most].tolist()
    found += [Peak(setting.cells + at, setting.names[at], "") for at in order if own[at] > 0.0]
    return sorted(found, key=lambda peak: -scores[peak.at])[:most]
