"""The fit to the data by well and date, and on the map."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from matplotlib import dates
from matplotlib.colors import Normalize

from postrisk_mpi.amounts import SECONDS
from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.base import Description, Label
from postrisk_mpi.report import canvas, maps, named_times, words
from postrisk_mpi.report.parts import Gallery, Panel
from postrisk_mpi.report.study import Distribution, Study
from postrisk_mpi.store.results import Observed
from postrisk_mpi.store.site import Records

_MOST_SERIES = 12
_MOST_MARKED = 60
_REACH = 3.0  # standard errors at the ends of the map's colours


@dataclass(frozen=True)
class Predicted:
    """The mean prediction of each observation, and the range that holds 95 % of the particles."""

    distribution: Distribution
    mean: Floats
    low: Floats
    high: Floats


def observed_label(study: Study) -> Label:
    label = study.setting.description.observation
    return Label("value" if label.name == Description.observation.name else label.name, label.units)


def _dates(records: Records, rows: Ints) -> list[datetime] | None:
    if records.start is None or records.time_units not in SECONDS:
        return None
    start = records.start.replace(tzinfo=None)
    unit = SECONDS[records.time_units]
    try:
        return [start + timedelta(seconds=round(time * unit)) for time in records.time[rows].tolist()]
    except OverflowError:  # a steady period can be very long
        return None


def period(records: Records, rows: Ints) -> str:
    if moments := _dates(records, rows):
        return f"from {min(moments):%Y-%m-%d} to {max(moments):%Y-%m-%d}"
    first, last = (words.number(float(end(records.time[rows]))) for end in (np.min, np.max))
    return f"from time {first} to {last} {words.units(records.time_units)}".strip()


def name_with_time(study: Study, row: int) -> str:
    """Return an observation's name, with its date or time if the data have several."""
    seen = study.setting.observed
    records = study.setting.site.records
    assert seen
    if records is None or np.ptp(records.time) == 0.0:
        return seen.names[row]
    moments = _dates(records, np.array([row]))
    when = f"{moments[0]:%Y-%m-%d}" if moments else f"time {words.number(float(records.time[row]), 7)}"
    return f"{seen.names[row]}, {when}"


def _series(
    seen: Observed, records: Records, rows: Ints, predictions: Sequence[Predicted], number: int
) -> Panel:
    names = {seen.names[row] for row in rows}
    axes = canvas.start(words.short(names.pop() if len(names) == 1 else records.place[rows[0]], 34), 2.5)
    moments = _dates(records, rows)
    x = np.array(dates.date2num(moments) if moments else records.time[rows])
    for item in predictions:
        colour = item.distribution.colour
        axes.fill_between(x, item.low[rows], item.high[rows], color=colour, alpha=0.18, linewidth=0)
        axes.plot(x, item.mean[rows], color=colour, label=item.distribution.name)
    for side, shape, name in ((0, "o", "measured"), (-1, "v", "below limit"), (1, "^", "above limit")):
        if (marked := seen.sides[rows] == side).any():
            values = seen.values[rows[marked]]
            errors = 2.0 * seen.stds[rows[marked]] if side == 0 and len(rows) <= _MOST_MARKED else None
            axes.errorbar(x[marked], values, errors, fmt=shape, ms=2.5, lw=0.6, color=canvas.INK, label=name)
    if moments:
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        axes.xaxis.set(
            major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator), label_text="date"
        )
    else:
        canvas.name_axis(axes.xaxis, words.measured(Label("time", records.time_units)))
    label = Label(records.kind[rows[0]].replace("_", " "), records.units[rows[0]])
    canvas.name_axis(axes.yaxis, words.measured(label), letters=24)
    return canvas.finish(axes, f"fit-series-{number}", legend_columns=4)


def series(study: Study, predictions: Sequence[Predicted], misfits: Floats) -> Gallery | None:
    """Return a panel for each place and kind that has several times; of many, those that fit worst."""
    seen = study.setting.observed
    stored = study.setting.site.records
    assert seen
    if not (records := stored or named_times.records(seen.names, observed_label(study))):
        return None
    groups: dict[tuple[str, str], list[int]] = {}
    for row in np.argsort(records.time, kind="stable").tolist():
        groups.setdefault((records.kind[row], records.place[row]), []).append(row)
    every = [np.array(rows) for rows in groups.values() if np.ptp(records.time[rows]) > 0.0]
    shown = sorted(sorted(every, key=lambda rows: -np.mean(misfits[rows] ** 2))[:_MOST_SERIES], key=np.min)
    caption = "Lines are mean predictions at the times of the measurements, and bands hold 95 % of the cases."
    caption += " A measurement's bar is two standard errors to either side."
    if len(shown) < len(every):
        caption += f" These {len(shown)} of {len(every):,} series fit worst."
    if stored is None:
        caption += " The times are read from the observations' names."
    panels = [_series(seen, records, rows, predictions, number) for number, rows in enumerate(shown, 1)]
    return Gallery(panels, caption) if panels else None


def _positions(study: Study, view: maps.View) -> Floats:
    """Return the observations' x and y on the map, as (observations, 2), from records or markers."""
    seen = study.setting.observed
    records = study.setting.site.records
    assert seen
    if records:
        return np.column_stack([records.x, records.y])
    known = {marker.name: (marker.x, marker.y) for marker in view.markers if marker.kind == "observation"}
    x, y = np.array([known.get(name, (np.nan, np.nan)) for name in seen.names]).T
    return np.column_stack(view.grid.to_map(x, y))


def residual_map(study: Study, misfits: Floats) -> Panel | None:
    """Return a map of the mean misfit at each place, if the data have places."""
    view = next((view for view in map(study.view, study.setting.fields) if view.is_map), None)
    if view is None:
        return None
    positions = _positions(study, view)
    if not (placed := np.isfinite(positions).all(axis=1)).any():
        return None
    points, which = np.unique(positions[placed], axis=0, return_inverse=True)
    means = np.bincount(which.ravel(), misfits[placed]) / np.bincount(which.ravel())
    view = maps.View(view.grid, [marker for marker in view.markers if marker.kind != "observation"])
    axes = view.start("Misfit on the map")
    ground = np.fmax.reduce(view.grid.by_layer(np.full(view.grid.shape, 0.12)), axis=0)
    view.paint(axes, ground, "Greys", Normalize(0.0, 1.0))
    x, y = points.T
    norm = Normalize(-_REACH, _REACH)
    drawn = axes.scatter(x, y, 45, means, cmap="RdBu_r", norm=norm, ec="black", lw=0.5, zorder=6)
    maps.colour_bar(axes, drawn, Label("predicted less observed", "standard errors"))
    view.frame(axes)
    return canvas.finish(axes, "fit-map")
