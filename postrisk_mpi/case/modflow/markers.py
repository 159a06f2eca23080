"""What the maps of a MODFLOW case show: its boundaries, its observations and the place of its quantity."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from postrisk_mpi.case.modflow.folder import ModelFolder
from postrisk_mpi.case.modflow.keys import QuantitySection
from postrisk_mpi.models.base import Marker, MarkerKind
from postrisk_mpi.models.modflow.boundaries import Boundaries
from postrisk_mpi.models.modflow.flows.gauges import Between, Exchange
from postrisk_mpi.models.modflow.layout import Layout
from postrisk_mpi.models.modflow.quantities import OF_FLOWS, Quantity

_PACKAGES: dict[MarkerKind, tuple[str, ...]] = {
    "river": ("riv", "sfr"),
    "drain": ("drn",),
    "boundary": ("chd", "ghb"),
    "well": ("wel",),
}
_MOST_MARKERS = 500  # of one kind
_LARGEST_SHARE = 0.25  # of the map: a package that covers more, as seepage does, would hide the field


def _spread_over(kind: MarkerKind, name: str, cells: ArrayLike, layout: Layout) -> list[Marker]:
    x, y = layout.whole.face_centres()
    faces = np.unique(np.asarray(cells, np.int64) % len(x))
    shown = faces[:: len(faces) // _MOST_MARKERS + 1]
    return [Marker(kind, name, float(x[face]), float(y[face])) for face in shown]


def _boundary_markers(boundaries: Boundaries, layout: Layout) -> Iterable[Marker]:
    faces = layout.whole.faces
    for kind, packages in _PACKAGES.items():
        covered = [{row.cell % faces for row in boundaries.rows(package)} for package in packages]
        small = [face for own in covered if len(own) <= max(_LARGEST_SHARE * faces, 1) for face in own]
        yield from _spread_over(kind, "", small, layout)


def _quantity_cells(
    section: QuantitySection, quantity: Quantity, model: ModelFolder, boundaries: Boundaries
) -> ArrayLike:
    """There are none for the flow into a whole package, which has its own markers."""
    if quantity.variable not in OF_FLOWS:
        return quantity.columns
    gauge = next(one for one, key in model.gauges if key == "model.quantity")
    if isinstance(gauge, Between):
        return gauge.to
    if isinstance(gauge, Exchange) and not section.boundname:
        return () if gauge.cells is None else gauge.cells
    rows = boundaries.rows(section.package or "sfr", section.model)
    if isinstance(gauge, Exchange):
        named = [row.cell for row in rows if row.boundname == section.boundname]
        return named if gauge.cells is None else np.intersect1d(named, gauge.cells)
    number = gauge.numbers[0] if len(gauge.numbers) == 1 else boundaries.reach(*gauge.numbers)
    return [row.cell for row in rows if row.number == number]


def markers(
    observed: Iterable[tuple[int, str]],
    section: QuantitySection | None,
    quantity: Quantity | None,
    forecast: ModelFolder,
) -> tuple[Marker, ...]:
    """`observed` has the cell and the name of each place with data. The boundaries are the forecast's."""
    layout, boundaries = forecast.layout, forecast.boundaries()
    (x, y), faces = layout.whole.face_centres(), layout.whole.faces
    found = [
        Marker(
            "observation", name or layout.numbering.name(cell), float(x[cell % faces]), float(y[cell % faces])
        )
        for cell, name in observed
    ]
    if section and quantity:
        cells = _quantity_cells(section, quantity, forecast, boundaries)
        found += _spread_over("receptor", "receptor", cells, layout)
    return (*found, *_boundary_markers(boundaries, layout))
