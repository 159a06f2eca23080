"""The mean and the spread of the field: before the data, after them, and where the hazard happens."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from matplotlib.colors import Normalize

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.unstructured import UnstructuredGrid
from postrisk_mpi.models.base import Label
from postrisk_mpi.parameters import NamedField
from postrisk_mpi.report import canvas, maps, words
from postrisk_mpi.report.parts import Cell, Export, Gallery, PageSection, Panel, Part
from postrisk_mpi.report.study import Distribution, Study

_MOST_LAYERS = 6


def introduction(study: Study) -> str:
    """What the three distributions are."""
    meanings = {
        "prior": "The prior is what was assumed before the observations"
        + (", with the direct measurements of the field." if "prior.measurements" in study.keys else "."),
        "posterior": "The posterior also fits the observations.",
    }
    if study.run.hazard:
        meanings["hazard"] = f'"Hazard" stands for those cases alone in which {study.sampled_event}.'
    text = " ".join(meanings[distribution.name] for distribution in study.distributions)
    sampled = [(distribution.name, distribution.ensemble) for distribution in study.distributions[1:]]
    if counts := [f"{len(found.quantity):,} of the {name}" for name, found in sampled if found]:
        text += f" The figures rest on sampled cases, called particles: {' and '.join(counts)}."
    waiting = study.setting.observed and study.run.posterior is None
    return text + (" The run has stored no particles of the posterior yet." if waiting else "")


def _profiles(study: Study, field: NamedField, view: maps.View) -> Gallery:
    label, panels, what = study.setting.label(field), [], "series" if field.in_time else "field"
    for moment in ("mean", "spread"):
        axes = view.start(f"{moment.capitalize()} of the {what}", 0.3)
        for distribution in study.distributions:
            mean, std = (_cells(field, values).ravel() for values in (distribution.mean, distribution.std))
            axes.plot(
                view.along,
                mean if moment == "mean" else std,
                color=distribution.colour,
                label=distribution.name,
            )
            if moment == "mean":
                axes.fill_between(
                    view.along, mean - std, mean + std, color=distribution.colour, alpha=0.15, lw=0
                )
        axes.margins(y=0.12)
        if moment == "spread":
            axes.set_ylim(bottom=0.0)
        canvas.name_axis(axes.yaxis, label if moment == "mean" else _spread(label), letters=28)
        view.frame(axes)
        panels.append(canvas.finish(axes, f"{stem(field)}-{moment}"))
    return Gallery(
        panels, f"The mean of the {what}, with one standard deviation to either side, and that deviation."
    )


def _spread(label: Label) -> Label:
    return Label(f"standard deviation of {label.name}", label.units)


def stem(field: NamedField) -> str:
    """What the names of a field's figures and table begin with."""
    return f"field-of-{field.name.replace('_', '-')}" if field.name else "field"


def _cells(field: NamedField, parameters: Floats) -> Floats:
    return field.grid.by_layer(field.of(parameters))


def _sheets(study: Study, field: NamedField, view: maps.View) -> dict[int | None, Callable[[Floats], Floats]]:
    """How to take each map from parameters, by layer. Of many layers, those that change most are shown."""
    numbers, distributions = view.grid.layer_numbers, study.distributions
    if not view.is_map:
        return {None: lambda values: _cells(field, values).reshape(len(numbers), -1)}
    change = np.nansum(
        _cells(field, distributions[-1].mean - distributions[-min(2, len(distributions))].mean) ** 2, (1, 2)
    )

    def taking(place: int) -> Callable[[Floats], Floats]:
        return lambda values: _cells(field, values)[place]

    places = np.sort(np.argsort(-change, kind="stable")[:_MOST_LAYERS])
    return {
        numbers[place] if view.grid.layers or len(numbers) > 1 or len(view.grid.shape) == 3 else None: taking(
            place
        )
        for place in places
    }


def _maps(study: Study, field: NamedField, view: maps.View) -> list[Part]:
    label, distributions, sheets = (
        study.setting.label(field),
        study.distributions,
        _sheets(study, field, view),
    )

    def draw(title: str, values: Floats, colours: str, label: Label, norm: Normalize) -> Iterator[Panel]:
        for layer, take in sheets.items():
            axes = view.start(title.capitalize() + (f", layer {layer}" if layer else ""))
            maps.colour_bar(axes, view.paint(axes, take(values), colours, norm), label)
            view.frame(axes, layers=True)
            yield canvas.finish(
                axes, f"{stem(field)}-{title.replace(' ', '-')}" + (f"-layer-{layer}" if layer else "")
            )

    def compare(moment: str, values: Sequence[Floats], colours: str, label: Label) -> list[Panel]:
        norm = maps.scale([take(item) for take in sheets.values() for item in values], moment == "spread")
        columns = [
            draw(f"{distribution.name} {moment}", item, colours, label, norm)
            for distribution, item in zip(distributions, values, strict=True)
        ]
        return [panel for row in zip(*columns, strict=True) for panel in row]

    across = len(distributions) if len(distributions) > 1 else None
    parts: list[Part] = [
        Gallery(
            compare("mean", [distribution.mean for distribution in distributions], "viridis", label),
            "The mean of the field, on one colour scale. A mean is smoother than any real ground.",
            across,
        ),
        Gallery(
            compare(
                "spread", [distribution.std for distribution in distributions], "magma_r", _spread(label)
            ),
            "The spread of the field, on one colour scale. The lighter a place, the better it is known.",
            across,
        ),
    ]
    if study.run.hazard:
        shift, base = distributions[-1].mean - distributions[-2].mean, distributions[-2].name
        reach = maps.scale([np.abs(take(shift)) for take in sheets.values()], from_zero=True).vmax or 1.0
        change = Label(f"change in {label.name}", label.units)
        panels = list(draw(f"hazard minus {base}", shift, "RdBu_r", change, Normalize(-reach, reach)))
        caption = (
            f"What it takes for the hazard to happen: the hazard's mean less the {base}'s. In red places "
            "the field is higher, in blue places lower. Faint patches can be sampling noise."
        )
        parts.append(Gallery(panels, caption))
    if view.is_map and len(sheets) < (count := len(view.grid.layer_numbers)):
        parts.append(
            f"These are the {len(sheets)} of {count} layers that change most; {stem(field)}.csv has all."
        )
    return parts


def moment_columns(distributions: Sequence[Distribution]) -> dict[str, Floats]:
    return {
        f"{distribution.name}_{key}": getattr(distribution, key)
        for distribution in distributions
        for key in ("mean", "std")
    }


def _places(field: NamedField) -> tuple[list[str], Iterator[list[Cell]]]:
    """The columns that say where each value of a field is."""
    grid = field.grid
    if field.in_time:
        times = enumerate(grid.face_centres()[0].tolist(), 1)
        return ["period", words.heading(Label("time", grid.units))], ([*pair] for pair in times)
    names = ["layer", "row", "column"]
    numbers: Iterator[Sequence[Cell]] = itertools.product(
        grid.layer_numbers, *(range(1, count + 1) for count in grid.plan_shape)
    )
    if isinstance(grid, UnstructuredGrid):
        names, named = ["model", "layer", "cell"], map(grid.numbering.numbers, grid.model_cells().tolist())
        numbers = (
            (part.name, layer, own[-1] if len(own) < 3 else (own[1] - 1) * part.shape[2] + own[2])
            for (part, own), layer in zip(named, grid.cell_layers().tolist(), strict=True)
        )
    on_map = itertools.cycle(np.column_stack(grid.to_map(*grid.face_centres())).tolist())
    names += [words.heading(Label(name, grid.map_units)) for name in "xy"]
    return names, ([*cell, *point] for cell, point in zip(numbers, on_map, strict=False))


def _export(study: Study, field: NamedField) -> Export:
    moments, (names, places) = moment_columns(study.distributions), _places(field)

    def rows() -> Iterator[list[Cell]]:
        values = np.column_stack([column[field.place] for column in moments.values()])
        active = np.ones(len(values), bool) if field.grid.active is None else field.grid.active.ravel()
        for place, row, used in zip(places, values, active, strict=True):
            if used:
                yield [*place, *row.tolist()]

    return Export(stem(field), [*names, *moments], rows())


def section(study: Study) -> PageSection | None:
    setting, parts = study.setting, list[Part]()
    for field in setting.fields:
        view = maps.View(field.grid, setting.description.markers, field.in_time)
        if field.name:
            parts.append(
                f'The {"series" if field.in_time else "field"} "{field.name}": {setting.label(field).name}.'
            )
        parts += [_profiles(study, field, view)] if view.is_profile else _maps(study, field, view)
        parts.append(_export(study, field))
    return PageSection("The ground", [introduction(study), *parts]) if parts else None
