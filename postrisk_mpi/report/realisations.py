"""Single cases in which the hazard happens, with their plumes where the model has any."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.models.base import Label
from postrisk_mpi.parameters import NamedField
from postrisk_mpi.report import canvas, maps, ways, words
from postrisk_mpi.report.parts import Export, Gallery, PageSection, PageTable, Panel, Part
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.results import Realisations

_CONCENTRATION = words.measured(Label("concentration"))
_MOST_SCALARS = 5
_FAINTEST = 1e-3  # of the highest concentration, where the case has no detection limit


def plume_scale(study: Study, plumes: Floats) -> tuple[LogNorm, str]:
    """Return the colours of the plumes, and what their edge stands for."""
    highest = float(canvas.finite(plumes).max(initial=0.0)) or 1.0
    limit = next((value for key, value in study.keys.items() if key.endswith(".detection_limit")), None)
    if isinstance(limit, int | float) and 0.0 < limit < highest:
        return LogNorm(limit, highest), f"the detection limit, {words.number(limit)}"
    return LogNorm(_FAINTEST * highest, highest), "a thousandth of the highest concentration"


def paint_plume(axes: Axes, view: maps.View, plume: Floats, norm: LogNorm, below: bool) -> None:
    assert norm.vmin is not None
    drawn = view.paint(axes, np.where(plume >= norm.vmin, plume, np.nan), "YlOrRd", norm, alpha=0.6)
    view.outline(axes, plume, norm.vmin, "#a50f15")
    maps.colour_bar(axes, drawn, _CONCENTRATION, below)


def _titles(study: Study, shown: Realisations) -> list[str]:
    quantity = study.quantity
    label = Label(quantity.name, words.short(quantity.units))
    digits = words.digits_for(shown.quantity[0], float(shown.quantity.max()) - float(shown.quantity.min()))
    values = (words.amount(value, label, min(digits, 7)) for value in shown.quantity)
    return [
        f"Realisation {number}{ways.mark(study, number)}: {text}" for number, text in enumerate(values, 1)
    ]


def _lines(view: maps.View, rows: Floats, title: str, label: Label) -> Panel:
    axes = canvas.start(f"{title} of the realisations", 3.4, 5.0)
    for number, row in enumerate(rows, 1):
        axes.plot(view.along, row.ravel(), label=f"realisation {number}", linewidth=1.1)
    axes.margins(y=0.12)
    canvas.name_axis(axes.yaxis, label, letters=28)
    view.frame(axes)
    return canvas.finish(axes, f"realisations-{title.lower()}")


def _fields(
    study: Study, shown: Realisations, field: NamedField, view: maps.View, plumes: Floats | None
) -> Gallery:
    """Return the field of each realisation, averaged over the layers, with any `plumes` over it."""
    label = study.setting.label(field)
    quantity = study.quantity
    cells = np.array([view.grid.by_layer(values) for values in field.of(shown.parameters)])
    if view.is_profile:
        return Gallery([_lines(view, cells, "Fields", label)], "The field in each realisation.")
    caption = f"The field of each realisation. The title gives its {quantity.name}."
    layers = cells.shape[1]
    if view.is_map:
        active = (~np.isnan(cells)).sum(axis=1)
        sheets = np.nansum(cells, axis=1) / np.where(active, active, np.nan)
        how = "is averaged over" if active.max() > 1 else "is seen from above, through"
        caption += f" The field {how} its {layers} layers." if layers > 1 else ""
    else:
        sheets = cells.reshape(len(cells), layers, -1)
    norm: Normalize = maps.scale([sheets])
    panels = []
    for place, title in enumerate(_titles(study, shown)):
        axes = view.start(title, 0.0 if plumes is None else 0.55)
        drawn = view.paint(axes, sheets[place], "viridis" if plumes is None else "gray", norm)
        maps.colour_bar(axes, drawn, label)
        if plumes is not None:
            paint_plume(axes, view, plumes[place], plume_scale(study, plumes)[0], below=True)
        view.frame(axes, names=False, layers=True)
        panels.append(canvas.finish(axes, f"realisation-{place + 1}"))
    return Gallery(panels, caption + ("" if plumes is None else f" {_plume_caption(study, plumes)}"))


def _plume_caption(study: Study, plumes: Floats) -> str:
    return (
        f"The plume is shown at the moment that sets the {study.quantity.name}, with "
        f"the highest concentration of any layer. Its edge is {plume_scale(study, plumes)[1]}."
    )


def _plumes(study: Study, shown: Realisations, plumes: Floats, view: maps.View | None) -> Gallery:
    """Return plumes on their own: along a line, or by row and column if not on the field's grid."""
    rows, columns = plumes.shape[1:]
    centres = (np.arange(rows, 0, -1.0) - 0.5, np.linspace(0.5, columns - 0.5, columns))
    view = view or maps.View(StructuredGrid(centres, units="cells"), ())
    if not view.is_map:
        return Gallery([_lines(view, plumes, "Plumes", _CONCENTRATION)], "The plume in each realisation.")
    panels = []
    for place, title in enumerate(_titles(study, shown)):
        axes = view.start(title)
        paint_plume(axes, view, plumes[place], plume_scale(study, plumes)[0], below=False)
        view.frame(axes)
        panels.append(canvas.finish(axes, f"realisation-{place + 1}-plume"))
    return Gallery(panels, _plume_caption(study, plumes))


def section(study: Study) -> PageSection | None:
    setting = study.setting
    shown = study.run.realisations
    if shown is None or study.run.hazard is None:
        return None
    parts: list[Part] = [
        f"A realisation is one case that agrees with the prior{' and the data' if setting.observed else ''} "
        f"and in which {study.sampled_event}. These show how that could come about; none is a forecast.",
        *ways.parts(study, shown),
    ]
    field = next((candidate for candidate in setting.fields if not candidate.in_time), None)
    plumes = shown.plumes
    view = study.view(field) if field else None
    on_grid = plumes is not None and setting.field_like(plumes) is not None
    overlaid = on_grid and view is not None and view.is_map
    if field and view:
        parts.append(_fields(study, shown, field, view, plumes if overlaid else None))
    if plumes is not None and not overlaid:
        parts.append(_plumes(study, shown, plumes, view if on_grid else None))
    header = ["realisation", words.heading(setting.description.quantity), *setting.names]
    values = np.column_stack([shown.quantity, setting.scalars(shown.parameters)]).tolist()
    rows = [[number, *row] for number, row in enumerate(values, 1)]
    if setting.names or (view is not None and view.is_profile):
        width = len(header) if len(setting.names) <= _MOST_SCALARS else 2
        caption = "" if width == len(header) else "Their parameters are in realisations.csv."
        parts.append(PageTable(header[:width], [row[:width] for row in rows], caption))
    return PageSection("How the hazard could happen", [*parts, Export("realisations", header, rows)])
