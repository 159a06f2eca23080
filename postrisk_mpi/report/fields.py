"""The mean and the spread of the field: before the data, after them, and where the hazard happens."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from matplotlib.colors import Normalize

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grid import Grid
from postrisk_mpi.models.base import Label
from postrisk_mpi.report import canvas, maps, words
from postrisk_mpi.report.parts import Cell, Export, Gallery, Panel, Part, Section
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


def _profiles(study: Study, view: maps.View) -> Gallery:
    label, panels = study.setting.description.field, []
    for moment in ("mean", "spread"):
        axes = view.start(f"{moment.capitalize()} of the field", 0.3)
        for distribution in study.distributions:
            mean, std = (_cells(study, values).ravel() for values in (distribution.mean, distribution.std))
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
        panels.append(canvas.finish(axes, f"field-{moment}"))
    return Gallery(
        panels, "The mean of the field, with one standard deviation to either side, and that deviation."
    )


def _spread(label: Label) -> Label:
    return Label(f"standard deviation of {label.name}", label.units)


def _cells(study: Study, parameters: Floats) -> Floats:
    assert study.setting.grid is not None
    return maps.layered(study.setting.grid, study.setting.field(parameters))


def _sheets(study: Study, view: maps.View) -> dict[int | None, Callable[[Floats], Floats]]:
    """How to take each map from parameters, by layer. Of many layers, those that change most are shown."""
    numbers, distributions = maps.layer_numbers(view.grid), study.distributions
    if not view.is_map:
        return {None: lambda values: _cells(study, values).reshape(len(numbers), -1)}
    change = np.nansum(
        _cells(study, distributions[-1].mean - distributions[-min(2, len(distributions))].mean) ** 2, (1, 2)
    )

    def taking(place: int) -> Callable[[Floats], Floats]:
        return lambda values: _cells(study, values)[place]

    places = np.sort(np.argsort(-change, kind="stable")[:_MOST_LAYERS])
    return {numbers[place] if len(view.grid.shape) == 3 else None: taking(place) for place in places}


def _maps(study: Study, view: maps.View) -> list[Part]:
    label, distributions, sheets = study.setting.description.field, study.distributions, _sheets(study, view)

    def draw(title: str, values: Floats, colours: str, label: Label, norm: Normalize) -> Iterator[Panel]:
        for layer, take in sheets.items():
            axes = view.start(title.capitalize() + (f", layer {layer}" if layer else ""))
            maps.colour_bar(axes, view.paint(axes, take(values), colours, norm), label)
            view.frame(axes, layers=True)
            yield canvas.finish(
                axes, f"field-{title.replace(' ', '-')}" + (f"-layer-{layer}" if layer else "")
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
    if view.is_map and len(sheets) < (count := len(maps.layer_numbers(view.grid))):
        parts.append(f"These are the {len(sheets)} of {count} layers that change most; field.csv has all.")
    return parts


def moment_columns(distributions: Sequence[Distribution]) -> dict[str, Floats]:
    return {
        f"{distribution.name}_{key}": getattr(distribution, key)
        for distribution in distributions
        for key in ("mean", "std")
    }


def _export(study: Study, grid: Grid) -> Export:
    moments = moment_columns(study.distributions)

    def rows() -> Iterator[list[Cell]]:
        cells = np.stack([_cells(study, values) for values in moments.values()], axis=-1)
        across = grid.centres[-2] if len(grid.shape) > 1 else np.zeros(1)
        on_map = grid.to_map(*np.meshgrid(grid.centres[-1], across))
        for layer, sheet in zip(maps.layer_numbers(grid), cells, strict=True):
            for row, line in enumerate(np.dstack([*on_map, sheet]), 1):
                active = np.flatnonzero(~np.isnan(line[:, 2:]).all(axis=1))
                yield from ([layer, row, int(column) + 1, *line[column].tolist()] for column in active)

    lengths = [words.heading(Label(name, grid.map_units)) for name in "xy"]
    return Export("field", ["layer", "row", "column", *lengths, *moments], rows())


def section(study: Study) -> Section | None:
    if (grid := study.setting.grid) is None:
        return None
    view = maps.View(grid, study.setting.description.markers)
    drawn = [_profiles(study, view)] if view.is_profile else _maps(study, view)
    return Section("The ground", [introduction(study), *drawn, _export(study, grid)])
