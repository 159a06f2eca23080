"""The time series of MODFLOW 6, whose names can stand for numbers in a list.

A network has one value for each stress period, so a time series counts with its mean over the period.
"""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.layout import Timeline
from postrisk_mpi.models.modflow.simulation import Package


class TimeSeries:
    """Those of one package."""

    def __init__(self, model: GridModel, package: Package, timeline: Timeline, notes: list[str]) -> None:
        stage = model.stage
        source = stage.bundle.open(package.file)
        self._origin = source.origin
        self.series: dict[str, Floats] = {}  # by name, a value for each stress period
        for name in blocks.files_named(stage, source, "TS6"):
            file = stage.bundle.open(name)
            given = {found[0].rstrip("S"): found[1:] for _, found in blocks.block(stage, file, "ATTRIBUTES")}
            count = len(names := given["NAME"])
            lines = blocks.block(stage, file, "TIMESERIES")
            times, *columns = np.array(
                [[text.value(word, name) for word in found[: count + 1]] for text, found in lines]
            ).T
            methods, factors = (
                (given.get(key, [usual]) * count)[:count] for key, usual in (("METHOD", ""), ("SFAC", "1"))
            )
            for own, values, method, factor in zip(names, columns, methods, factors, strict=True):
                self.series[own] = _by_period(times, values, method, timeline) * file.value(factor, "SFAC")
        if self.series and any(period.steps > 1 for period in timeline.periods):
            notes.append(f"The time series of {source.origin.name} have one value in each stress period.")

    def values(self, period: int, names: Sequence[str]) -> Floats:
        for name in names:
            if name not in self.series:
                raise InputError(f"{self._origin} has {name!r}, which is no number and no time series.")
        return np.array([self.series[name][period] for name in names])


def _by_period(times: Floats, values: Floats, method: str, timeline: Timeline) -> Floats:
    ends, means = timeline.period_ends, []
    if method == "LINEAREND":
        return np.interp(ends, times, values)
    for begin, end in zip(np.append(0.0, ends[:-1]), ends, strict=True):
        points = np.concatenate([[begin], times[(times > begin) & (times < end)], [end]])
        middles = (points[:-1] + points[1:]) / 2
        stepwise = values[np.maximum(np.searchsorted(times, middles, "right") - 1, 0)]
        own = stepwise if method == "STEPWISE" else np.interp(middles, times, values)
        means.append(np.average(own, weights=np.diff(points) + 1e-300))
    return np.array(means)
