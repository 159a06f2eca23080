"""The fit to the data: what the particles predict, against what was observed."""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Label
from postrisk_mpi.models.censored import misfits
from postrisk_mpi.report import canvas, hydrographs, words
from postrisk_mpi.report.hydrographs import Predicted
from postrisk_mpi.report.parts import Export, Gallery, PageSection, PageTable, Panel
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.results import Observed

_MOST_NAMES, _MOST_ROWS = 20, 12


def _predicted(study: Study) -> list[Predicted]:
    found = []
    for distribution in study.distributions[1:]:
        assert distribution.ensemble is not None
        values = distribution.ensemble.predictions
        if len(values := values[np.isfinite(values).all(axis=1)]):
            found.append(
                Predicted(distribution, values.mean(axis=0), *np.quantile(values, [0.025, 0.975], axis=0))
            )
    return found


def _misfits(observed: Observed, predictions: Floats) -> Floats:
    return misfits(predictions, observed.values, observed.stds, observed.censoring)


def _scatter(observed: Observed, predicted: Predicted, label: Label) -> Panel:
    axes, colour = canvas.start("Predicted against observed", 3.2), predicted.distribution.colour
    ends = [min(observed.values.min(), predicted.low.min()), max(observed.values.max(), predicted.high.max())]
    axes.plot(ends, ends, color=canvas.PRIOR, linewidth=0.8, label="perfect fit")
    axes.vlines(observed.values, predicted.low, predicted.high, colour, linewidth=1.0)
    size = 4 if len(observed.names) < 100 else 1.5
    axes.plot(
        observed.values, predicted.mean, "o", color=colour, markersize=size, label=predicted.distribution.name
    )
    canvas.name_axis(axes.xaxis, Label(f"observed {label.name}", label.units))
    canvas.name_axis(axes.yaxis, Label(f"predicted {label.name}", label.units))
    canvas.legend(axes)
    return canvas.finish(axes, "fit")


def _residuals(observed: Observed, predictions: Sequence[Predicted]) -> Panel:
    axes, count = canvas.start("Misfit of each observation", 3.2), len(observed.names)
    numbers = np.arange(count) + 1.0
    axes.axhspan(-2.0, 2.0, color=canvas.PRIOR, alpha=0.13, linewidth=0, label="± 2 errors")
    axes.axhline(0.0, color=canvas.PRIOR, linewidth=0.8)
    for place, item in enumerate(predictions):
        mean, low, high = _misfits(observed, np.array([item.mean, item.low, item.high]))
        x, colour = numbers + 0.24 * (place - (len(predictions) - 1) / 2), item.distribution.colour
        axes.vlines(x, low, high, colour, linewidth=1.0, alpha=1.0 if count < 100 else 0.15)
        size = 4 if count < 100 else 1.5
        axes.plot(x, mean, "o", color=colour, markersize=size, label=item.distribution.name, zorder=4 - place)
    axes.set_xlim(0.4, count + 0.6)
    names = [words.short(name, 16) for name in observed.names[:_MOST_NAMES]]
    if len(set(names)) == count:
        axes.set_xticks(numbers, names, rotation=90 if count * max(map(len, names)) > 30 else 0)
        axes.set_xlabel("observation")
    else:
        canvas.count_axis(axes.xaxis, "number of the observation")
    canvas.name_axis(axes.yaxis, Label("predicted less observed", "standard errors"), letters=24)
    canvas.legend(axes)
    return canvas.finish(axes, "fit-residuals")


def section(study: Study) -> PageSection | None:
    observed, predictions = study.setting.observed, _predicted(study)
    if observed is None or not predictions:
        return None
    label, first = words.measured(hydrographs.observed_label(study)), predictions[0]
    misfit = _misfits(observed, first.mean)
    worst = np.argsort(-np.abs(misfit), kind="stable")
    text = (
        f"For {np.count_nonzero(np.abs(misfit) <= 2.0):,} of {counted(len(misfit), 'observation')}, the mean "
        "prediction is within two standard errors of what was measured. The largest misfit is "
        f'{abs(misfit[worst[0]]):.1f} standard errors, at "{hydrographs.name_with_time(study, worst[0])}".'
    )
    caption = "Dots are mean predictions, and bars hold 95 % of the cases that fit the data (the posterior)."
    if len(predictions) > 1:
        caption += " If the cases with the hazard fit an observation worse, it speaks against the hazard."
    columns = {"observed": observed.values, "std": observed.stds}
    sides = np.zeros(len(misfit), int) if observed.censoring is None else observed.censoring
    if sides.any():
        caption += (
            " A value beyond a detection limit is drawn at that limit, and a prediction on the same side of "
            "it has no misfit."
        )
    for item in predictions:
        columns |= {f"{item.distribution.name}_{key}": getattr(item, key) for key in ("mean", "low", "high")}
    if sides.any():
        columns["censoring"] = sides.astype(float)
    values = np.column_stack([*columns.values(), misfit]).tolist()
    rows = [[name, *row] for name, row in zip(observed.names, values, strict=True)]
    records, shown = study.setting.site.records, []
    units = records.units if records else [study.setting.description.observation.units] * len(rows)
    for place in sorted(worst[:_MOST_ROWS]):
        value, std, mean = values[place][:3]
        numbers = (
            ("", ">", "<")[sides[place]] + words.within(value, std),
            words.number(std),
            words.within(mean, std),
        )
        name, unit = hydrographs.name_with_time(study, place), words.units(units[place])
        shown.append([name, unit, *numbers, f"{misfit[place]:+z.2f}"])
    note = "A misfit is the mean prediction less the observed value, in standard errors."
    note += f" These are the {len(shown)} largest; observations.csv has all." * (len(shown) < len(rows))
    header = ["observation", "units", "observed", "standard error", "predicted", "misfit"]
    has_units = any(row[1] for row in shown)
    header, *shown = (row if has_units else [row[0], *row[2:]] for row in (header, *shown))
    one_kind = records is None or len(set(records.kind)) == 1  # or the axes would mix units
    panels = [
        _scatter(observed, first, label) if one_kind else None,
        _residuals(observed, predictions),
        hydrographs.residual_map(study, misfit),
    ]
    return PageSection(
        "The fit to the data",
        [
            text,
            Gallery([*filter(None, panels)], caption),
            *filter(None, [hydrographs.series(study, predictions, misfit)]),
            PageTable(header, shown, note, 1 + has_units),
            Export("observations", ["observation", *columns, "misfit"], rows),
        ],
    )
