"""The fit to the data: what the particles predict, against what was observed."""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Label
from postrisk_mpi.models.censored import misfits
from postrisk_mpi.report import canvas, hydrographs, words
from postrisk_mpi.report.hydrographs import Predicted
from postrisk_mpi.report.parts import Export, Gallery, PageSection, PageTable, Panel, Part
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.results import Observed

_MOST_NAMES = 20
_MOST_ROWS = 12


def _predicted(study: Study) -> list[Predicted]:
    """Return the predictions of the posterior and of the hazard, without the particles that have none."""
    predictions = []
    for distribution in study.distributions[1:]:
        assert distribution.ensemble is not None
        values = distribution.ensemble.predictions
        if len(values := values[np.isfinite(values).all(axis=1)]):
            low, high = np.quantile(values, [0.025, 0.975], axis=0)
            predictions.append(Predicted(distribution, values.mean(axis=0), low, high))
    return predictions


def _misfits(observed: Observed, predictions: Floats) -> Floats:
    return misfits(predictions, observed.values, observed.stds, observed.censoring)


def _scatter(observed: Observed, predicted: Predicted, label: Label) -> Panel:
    axes = canvas.start("Predicted against observed", 3.2)
    colour = predicted.distribution.colour
    ends = [min(observed.values.min(), predicted.low.min()), max(observed.values.max(), predicted.high.max())]
    axes.plot(ends, ends, color=canvas.PRIOR, linewidth=0.8, label="perfect fit")
    axes.vlines(observed.values, predicted.low, predicted.high, colour, linewidth=1.0)
    size = 4 if len(observed.names) < 100 else 1.5
    axes.plot(observed.values, predicted.mean, "o", color=colour, ms=size, label=predicted.distribution.name)
    canvas.name_axis(axes.xaxis, Label(f"observed {label.name}", label.units))
    canvas.name_axis(axes.yaxis, Label(f"predicted {label.name}", label.units))
    return canvas.finish(axes, "fit")


def _residuals(observed: Observed, predictions: Sequence[Predicted]) -> Panel:
    axes = canvas.start("Misfit of each observation", 3.2)
    count = len(observed.names)
    numbers = np.arange(count) + 1.0
    axes.axhspan(-2.0, 2.0, color=canvas.PRIOR, alpha=0.13, linewidth=0, label="± 2 errors")
    axes.axhline(0.0, color=canvas.PRIOR, linewidth=0.8)
    for place, item in enumerate(predictions):
        mean, low, high = _misfits(observed, np.array([item.mean, item.low, item.high]))
        x = numbers + 0.24 * (place - (len(predictions) - 1) / 2)
        colour = item.distribution.colour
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
    return canvas.finish(axes, "fit-residuals")


def _table(study: Study, observed: Observed, means: Floats, misfit: Floats, rows: Sequence[int]) -> PageTable:
    records = study.setting.site.records
    shown = [["observation", "units", "observed", "standard error", "predicted", "misfit"]]
    for row in rows:
        name = hydrographs.name_with_time(study, row)
        units = words.units(records.units[row] if records else study.setting.description.observation.units)
        std = observed.stds[row]
        value = ("", ">", "<")[observed.sides[row]] + words.within(observed.values[row], std)
        shown.append(
            [name, units, value, words.number(std), words.within(means[row], std), f"{misfit[row]:+z.2f}"]
        )
    has_units = any(cells[1] for cells in shown[1:])
    header, *shown = (cells if has_units else [cells[0], *cells[2:]] for cells in shown)
    note = "A misfit is the mean prediction less the observed value, in standard errors."
    if len(rows) < len(misfit):
        note += f" These are the {len(rows)} largest; observations.csv has all."
    return PageTable(header, shown, note, text_columns=2 if has_units else 1)


def _export(observed: Observed, predictions: Sequence[Predicted], misfit: Floats) -> Export:
    columns = {"observed": observed.values, "std": observed.stds}
    for item in predictions:
        columns |= {f"{item.distribution.name}_{key}": getattr(item, key) for key in ("mean", "low", "high")}
    if observed.sides.any():
        columns["censoring"] = observed.sides.astype(float)
    return Export.of_columns("observations", {"observation": observed.names, **columns, "misfit": misfit})


def section(study: Study) -> PageSection | None:
    observed = study.setting.observed
    predictions = _predicted(study)
    if observed is None or not predictions:
        return None
    misfit = _misfits(observed, predictions[0].mean)
    worst = np.argsort(-np.abs(misfit), kind="stable")
    text = (
        f"For {np.count_nonzero(np.abs(misfit) <= 2.0):,} of {counted(len(misfit), 'observation')}, the mean "
        "prediction is within two standard errors of what was measured. The largest misfit is "
        f'{abs(misfit[worst[0]]):.1f} standard errors, at "{hydrographs.name_with_time(study, worst[0])}".'
    )
    caption = "Dots are mean predictions, and bars hold 95 % of the cases that fit the data (the posterior)."
    if len(predictions) > 1:
        caption += " If the cases with the hazard fit an observation worse, it speaks against the hazard."
    if observed.sides.any():
        caption += (
            " A value beyond a detection limit is drawn at that limit, and a prediction on the same side of "
            "it has no misfit."
        )
    panels = [_residuals(observed, predictions), hydrographs.residual_map(study, misfit)]
    records = study.setting.site.records
    if records is None or len(set(records.kind)) == 1:  # or the axes would mix units
        panels.insert(
            0, _scatter(observed, predictions[0], words.measured(hydrographs.observed_label(study)))
        )
    parts: list[Part] = [text, Gallery([*filter(None, panels)], caption)]
    if series := hydrographs.series(study, predictions, misfit):
        parts.append(series)
    parts.append(_table(study, observed, predictions[0].mean, misfit, sorted(worst[:_MOST_ROWS])))
    return PageSection("The fit to the data", [*parts, _export(observed, predictions, misfit)])
