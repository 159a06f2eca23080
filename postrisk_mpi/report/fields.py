"""The mean and the spread of the field: before the data, after them, and where the hazard happens."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.colors import Normalize

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.unstructured import UnstructuredGrid
from postrisk_mpi.models.base import Label
from postrisk_mpi.parameters import NamedField
from postrisk_mpi.report import canvas, maps, places, words
from postrisk_mpi.report.parts import Cell, Export, Gallery, PageSection, Panel, Part
from postrisk_mpi.report.study import Distribution, Study

_MOST_LAYERS = 6


def introduction(study: Study) -> str:
    """Return a paragraph on what the prior, the posterior and the hazard are."""
    meanings = {
        "prior": "The prior is what was assumed before the observations"
        + (", with the direct measurements of the field." if "prior.measurements" in study.keys else "."),
        "posterior": "The posterior also fits the observations.",
    }
    if study.run.hazard:
        meanings["hazard"] = f'"Hazard" stands for those cases alone in which {study.sampled_event}.'
    text = " ".join(meanings[distribution.name] for distribution in study.distributions)
    sampled = [(distribution.name, distribution.ensemble) for distribution in study.distributions[1:]]
    if counts := [f"{len(particles.quantity):,} of the {name}" for name, particles in sampled if particles]:
        text += f" The figures rest on sampled cases, called particles: {' and '.join(counts)}."
    waiting = study.setting.observed and study.run.posterior is None
    return text + (" The run has stored no particles of the posterior yet." if waiting else "")


def _profiles(study: Study, field: NamedField, view: maps.View) -> Gallery:
    label = study.setting.label(field)
    panels = []
    what = "series" if field.in_time else "field"
    for moment in ("mean", "spread"):
        axes = view.start(f"{moment.capitalize()} of the {what}", 0.3)
        for distribution in study.distributions:
            mean, std = (_cells(field, values).ravel() for values in (distribution.mean, distribution.std))
            colour = distribution.colour
            axes.plot(view.along, mean if moment == "mean" else std, color=colour, label=distribution.name)
            if moment == "mean":
                axes.fill_between(view.along, mean - std, mean + std, color=colour, alpha=0.15, lw=0)
        axes.margins(y=0.12)
        if moment == "spread":
            axes.set_ylim(bottom=0.0)
        canvas.name_axis(axes.yaxis, label if moment == "mean" else _spread(label), letters=28)
        view.frame(axes)
        panels.append(canvas.finish(axes, f"{stem(field)}-{moment}"))
    caption = f"The mean of the {what}, with one standard deviation to either side, and that deviation."
    return Gallery(panels, caption)


def _spread(label: Label) -> Label:
    return Label(f"standard deviation of {label.name}", label.units)


def stem(field: NamedField) -> str:
    """Return what the names of a field's figures and table begin with."""
    return f"field-of-{field.name.replace('_', '-')}" if field.name else "field"


def _cells(field: NamedField, parameters: Floats) -> Floats:
    return field.grid.by_layer(field.of(parameters))


def _layers(study: Study, field: NamedField) -> dict[str, int]:
    """Return the layers to map, from 0, by what their titles end in. Of many, those that change most."""
    grid = field.grid
    means = [distribution.mean for distribution in study.distributions[-2:]]
    change = np.nansum(_cells(field, means[-1] - means[0]) ** 2, (1, 2))
    shown = np.sort(np.argsort(-change, kind="stable")[:_MOST_LAYERS])
    is_layered = grid.layers or len(grid.layer_numbers) > 1 or len(grid.shape) == 3
    return {f", layer {grid.layer_numbers[at]}" if is_layered else "": at for at in shown}


def _maps(study: Study, field: NamedField, view: maps.View) -> list[Part]:
    """Return the maps or sections of a field's means, of its spreads, and of what the hazard changes."""
    label = study.setting.label(field)
    distributions = study.distributions
    layer_count = len(field.grid.layer_numbers)
    layers = _layers(study, field) if view.is_map else {"": 0}

    def draw(
        columns: dict[str, Floats], colours: str, label: Label, scale: Callable[[list[Floats]], Normalize]
    ) -> list[Panel]:
        """Return a row of panels for each layer, with the columns' parameters on one colour scale."""
        sheets = {}
        for ending, at in layers.items():
            for title, parameters in columns.items():
                cells = _cells(field, parameters)
                sheets[title + ending] = cells[at] if view.is_map else cells.reshape(layer_count, -1)
        norm = scale(list(sheets.values()))
        return [
            view.panel(
                f"{stem(field)}-{words.file_name(title)}", title.capitalize(), sheet, colours, norm, label
            )
            for title, sheet in sheets.items()
        ]

    across = len(distributions) if len(distributions) > 1 else None
    means = {f"{distribution.name} mean": distribution.mean for distribution in distributions}
    caption = "The mean of the field, on one colour scale. A mean is smoother than any real ground."
    parts: list[Part] = [Gallery(draw(means, "viridis", label, maps.scale), caption, across)]
    spreads = {f"{distribution.name} spread": distribution.std for distribution in distributions}
    panels = draw(spreads, "magma_r", _spread(label), partial(maps.scale, from_zero=True))
    caption = "The spread of the field, on one colour scale. The lighter a place, the better it is known."
    parts.append(Gallery(panels, caption, across))
    if study.run.hazard:
        base, hazard = distributions[-2:]
        shift = {f"hazard minus {base.name}": hazard.mean - base.mean}
        panels = draw(shift, "RdBu_r", Label(f"change in {label.name}", label.units), maps.about_zero)
        caption = (
            f"What it takes for the hazard to happen: the hazard's mean less the {base.name}'s. In red "
            "places the field is higher, in blue places lower. Faint patches can be sampling noise."
        )
        parts.append(Gallery(panels, caption))
    if view.is_map and len(layers) < layer_count:
        text = f"These are the {len(layers)} of {layer_count} layers that change most"
        parts.append(f"{text}; {stem(field)}.csv has all.")
    return parts


def moment_columns(distributions: Sequence[Distribution]) -> dict[str, Floats]:
    return {
        f"{distribution.name}_{key}": getattr(distribution, key)
        for distribution in distributions
        for key in ("mean", "std")
    }


def _places(field: NamedField) -> tuple[list[str], Iterator[list[Cell]]]:
    """Return the columns that say where each value of a field is."""
    grid = field.grid
    if field.in_time:
        times = enumerate(grid.face_centres()[0].tolist(), 1)
        return ["period", words.heading(Label("time", grid.units))], ([*pair] for pair in times)
    names = ["layer", "row", "column"]
    numbers: Iterator[Sequence[Cell]] = itertools.product(
        grid.layer_numbers, *(range(1, count + 1) for count in grid.plan_shape)
    )
    if isinstance(grid, UnstructuredGrid):
        names = ["model", "layer", "cell"]
        named = map(grid.numbering.numbers, grid.model_cells().tolist())
        numbers = (
            (part.name, layer, cell[-1] if len(cell) < 3 else (cell[1] - 1) * part.shape[2] + cell[2])
            for (part, cell), layer in zip(named, grid.cell_layers().tolist(), strict=True)
        )
    on_map = itertools.cycle(np.column_stack(grid.to_map(*grid.face_centres())).tolist())
    names += [words.heading(Label(name, grid.map_units)) for name in "xy"]
    return names, ([*cell, *point] for cell, point in zip(numbers, on_map, strict=False))


def _export(study: Study, field: NamedField) -> Export:
    moments = moment_columns(study.distributions)
    names, cells = _places(field)
    values = np.column_stack([column[field.place] for column in moments.values()])
    rows = ([*cell, *row.tolist()] for cell, row in zip(cells, values, strict=True))
    return Export(stem(field), [*names, *moments], itertools.compress(rows, places.active(field.grid)))


def section(study: Study) -> PageSection | None:
    setting = study.setting
    parts: list[Part] = []
    for field in setting.fields:
        view = study.view(field)
        if field.name:
            kind = "series" if field.in_time else "field"
            parts.append(f'The {kind} "{field.name}": {setting.label(field).name}.')
        parts += [_profiles(study, field, view)] if view.is_profile else _maps(study, field, view)
        parts.append(_export(study, field))
    return PageSection("The ground", [introduction(study), *parts]) if parts else None
