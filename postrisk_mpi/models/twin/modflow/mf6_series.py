"""The numbers in a list of MODFLOW 6, some of which may be the names of time series.

A network has one value for each stress period, so a time series counts with its mean over the period.
"""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.fortran import Lines
from postrisk_mpi.models.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.layout import Timeline


class Values:
    def __init__(self, model: GridModel, source: Lines, timeline: Timeline, notes: list[str]) -> None:
        self._source, self.series, stage = source, dict[str, Floats](), model.stage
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

    def read(self, words: Sequence[str], period: int) -> Floats:
        series, source = self.series, self._source
        return np.array(
            [series[word][period] if word in series else source.value(word, "the list") for word in words]
        )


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
