"""A flow model's rivers, wells and other boundaries, whichever program it is written for.

The case names them to measure a flow there, and the report's maps show where they lie.
"""

import difflib
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.formats.modflow.bundle import Files
from postrisk_mpi.formats.modflow.inputs.base import Missing
from postrisk_mpi.formats.modflow.inputs.rows import Row, RowList
from postrisk_mpi.models.modflow.flows.gauges import Exchange, Reach

_MOST_BYTES = 5_000_000  # of one package's lists, for a map: some seconds of reading
_LIST_FILE = re.compile(rb"open/close\s+(\S+)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class BoundaryPackage:
    kind: str  # such as RIV
    file: str  # empty for fixed heads without a package
    keys: tuple[str, ...]  # of its terms in the budget
    read: Callable[[], RowList | None]  # gives None unless the package is a list that is understood

    @cached_property
    def rows(self) -> list[Row]:
        listed = self.read()
        return listed.rows if listed else []


@dataclass(frozen=True, eq=False)
class Place:
    """A gauge as the case names it."""

    variable: str  # outflow, streamflow or stage
    package: str
    boundname: str | None
    cells: Ints | None
    reach: int | None
    segment: int | None
    by_cell: bool  # what leaves through each cell, in place of the net total


def find_gauge(packages: Sequence[BoundaryPackage], place: Place) -> Exchange | Reach:
    """Return the gauge at a place of these packages. Raises Missing."""
    if place.by_cell and any(package.kind in ("EVT", "ETS", "UZF") for package in packages):
        raise Missing(
            "water that evaporates leaves solute behind, so this package has no mass. Name another."
        )
    if place.variable != "outflow":
        if [package.kind for package in packages] != ["SFR"]:
            raise Missing(
                "only SFR has a streamflow and a stage. Name one package of that type, and its model "
                "if there are several."
            )
        return Reach(place.variable, packages[0].file, _only_reach(place, _named_rows(packages, place)))
    cells = place.cells
    numbers = None
    if place.boundname:
        _named_rows(packages, place)
        numbers = {package.keys[0]: _numbers(package.rows, place.boundname) for package in packages}
    if place.by_cell and cells is None:
        cells = np.unique([row.cell for row in _named_rows(packages, place) if row.cell >= 0])
        if not len(cells):
            raise Missing("the cells of this package are not known. Give them, or their layers.")
    return Exchange(
        frozenset(key for package in packages for key in package.keys), cells, numbers, place.by_cell
    )


def require_boundname(wanted: str, names: Iterable[str], package: str) -> None:
    known = sorted(set(filter(None, names)))
    if wanted not in known:
        near = difflib.get_close_matches(wanted, known, 1)
        listed = f"Its boundnames are {', '.join(known[:20])}." if known else "It has none: choose by cells."
        hint = f"Did you mean {near[0]!r}? " if near else ""
        raise Missing(f"no boundary of {package} has the boundname {wanted!r}. {hint}{listed}")


def is_short(package: BoundaryPackage, files: Files) -> bool:
    """Whether a package, with the lists that it names, is worth reading only to draw it."""
    lists = (name.decode("latin-1") for name in _LIST_FILE.findall(files.get(package.file, b"")))
    return sum(len(files.get(name, b"")) for name in (package.file, *lists)) <= _MOST_BYTES


def _named_rows(packages: Sequence[BoundaryPackage], place: Place) -> list[Row]:
    """Return the rows with the place's boundname, which there must be; or all, if it has none."""
    rows = [row for package in packages for row in package.rows]
    if not place.boundname:
        return rows
    require_boundname(place.boundname, (row.boundname for row in rows), place.package)
    return [row for row in rows if row.boundname == place.boundname]


def _only_reach(place: Place, rows: Sequence[Row]) -> tuple[int, ...]:
    """Return the label of the one reach that the place means."""
    if place.segment is not None:
        if all(len(row.label) == 1 for row in rows):
            raise Missing(
                "SFR of MODFLOW 6 has no segments. Delete segment, and give the number of the reach."
            )
        for row in rows:
            if row.label == (place.segment, place.reach):
                return row.label
        raise Missing(f"SFR has no reach {place.reach} in segment {place.segment}. Give both numbers.")
    matching = [row for row in rows if place.reach in (None, row.number)]
    matching = [row for row in matching if place.cells is None or row.cell in place.cells]
    if len(matching) != 1:
        given = f"{len(matching)} reaches match" if matching else "no reach matches"
        numbers = [row.number for row in matching or rows] or [0]
        raise Missing(f"{given}. Give the number of one, from {min(numbers)} to {max(numbers)}, as reach.")
    return matching[0].label


def _numbers(rows: Sequence[Row], boundname: str) -> dict[int, Ints]:
    """Return the numbers of the rows with this boundname, by the period from which their list holds."""
    blocks: dict[int, list[int]] = {row.period or 0: [] for row in rows}
    for row in rows:
        if row.boundname == boundname:
            blocks[row.period or 0].append(row.number)
    return {period: np.array(numbers, np.int64) for period, numbers in blocks.items()}
