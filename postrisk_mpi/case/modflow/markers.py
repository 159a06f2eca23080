"""What the maps of a MODFLOW case show: its boundaries, its observations and the place of its quantity."""

import contextlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from postrisk_mpi.case.modflow.folder import ModelFolder
from postrisk_mpi.case.modflow.keys import QuantitySection
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.inputs.rows import Row
from postrisk_mpi.models.base import Marker, MarkerKind
from postrisk_mpi.models.modflow.boundaries import is_short
from postrisk_mpi.models.modflow.flows.gauges import Between, Exchange
from postrisk_mpi.models.modflow.quantities import OF_FLOWS, Quantity

_PACKAGES: dict[MarkerKind, tuple[str, ...]] = {
    "river": ("riv", "sfr"),
    "drain": ("drn",),
    "boundary": ("chd", "ghb"),
    "well": ("wel",),
}
_MOST_MARKERS = 500  # of one kind
_LARGEST_SHARE = 0.25  # of the map: a package that covers more, as seepage does, would hide the field


def markers(
    observed: Iterable[tuple[int, str]],
    section: QuantitySection | None,
    quantity: Quantity | None,
    forecast: ModelFolder,
) -> tuple[Marker, ...]:
    """`observed` has the cell and the name of each place with data. The boundaries are the forecast's."""
    layout = forecast.layout
    x, y = (centres.tolist() for centres in layout.whole.face_centres())
    count = layout.whole.faces

    def spread_over(kind: MarkerKind, name: str, cells: ArrayLike) -> list[Marker]:
        faces = np.unique(np.asarray(cells, np.int64) % count)
        return [Marker(kind, name, x[face], y[face]) for face in faces[:: len(faces) // _MOST_MARKERS + 1]]

    shown = [
        Marker("observation", name or layout.numbering.name(cell), x[cell % count], y[cell % count])
        for cell, name in observed
    ]
    if section and quantity:
        shown += spread_over("receptor", "receptor", _quantity_cells(section, quantity, forecast))
    for kind, packages in _PACKAGES.items():
        covered = [{row.cell % count for row in _rows(forecast, package)} for package in packages]
        small = [face for faces in covered if len(faces) <= max(_LARGEST_SHARE * count, 1) for face in faces]
        shown += spread_over(kind, "", small)
    return tuple(shown)


def _rows(model: ModelFolder, word: str, member: str | None = None) -> list[Row]:
    """Return the rows with a cell of the packages with this type or name.

    No result depends on them. So a package that is very long, or that is not understood, is passed over.
    """
    rows = []
    with contextlib.suppress(InputError):
        for package in model.flow.flows.packages(word, member):
            if is_short(package, model.flow.stage.bundle.files):
                rows += [row for row in package.rows if row.cell >= 0]
    return rows


def _quantity_cells(section: QuantitySection, quantity: Quantity, model: ModelFolder) -> ArrayLike:
    """There are none for the flow into a whole package, which has its own markers."""
    if quantity.variable not in OF_FLOWS:
        return quantity.columns
    gauge = next(gauge for gauge, key in model.gauges if key == "model.quantity")
    if isinstance(gauge, Between):
        return gauge.to
    if isinstance(gauge, Exchange) and not section.boundname:
        return () if gauge.cells is None else gauge.cells
    rows = _rows(model, section.package or "sfr", section.model)
    if isinstance(gauge, Exchange):
        named = [row.cell for row in rows if row.boundname == section.boundname]
        return named if gauge.cells is None else np.intersect1d(named, gauge.cells)
    return [row.cell for row in rows if row.label == gauge.numbers]
