"""The time series of MODFLOW 6, whose names can stand for numbers in a list.

A network has one value for each stress period, so a time series counts with its mean over the period.
"""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.blocks import BlockFile
from postrisk_mpi.formats.modflow.layout import Timeline


class TimeSeries:
    """Those of one package."""

    def __init__(self, source: BlockFile, timeline: Timeline, notes: list[str]) -> None:
        self._origin = source.origin
        self.by_name: dict[str, Floats] = {}  # a value for each stress period
        for copy in source.files_named("TS6"):
            file = BlockFile(source.stage, copy)
            given = {line[0].rstrip("S"): line[1:] for _, line in file.block("ATTRIBUTES")}
            count = len(given["NAME"])
            lines = [
                [text.value(word, copy) for word in line[: count + 1]]
                for text, line in file.block("TIMESERIES")
            ]
            times, *columns = np.array(lines).T
            methods = given.get("METHOD", [""]) * count  # one may stand for all
            factors = given.get("SFAC", ["1"]) * count
            for name, values, method, factor in zip(given["NAME"], columns, methods, factors, strict=False):
                self.by_name[name] = _by_period(times, values, method, timeline) * file.value(factor, "SFAC")
        if self.by_name and any(period.steps > 1 for period in timeline.periods):
            notes.append(f"The time series of {source.origin.name} have one value in each stress period.")

    def values(self, period: int, names: Sequence[str]) -> Floats:
        for name in names:
            if name not in self.by_name:
                raise InputError(f"{self._origin} has {name!r}, which is no number and no time series.")
        return np.array([self.by_name[name][period] for name in names])


def _by_period(times: Floats, values: Floats, method: str, timeline: Timeline) -> Floats:
    ends = timeline.period_ends
    means = []
    if method == "LINEAREND":
        return np.interp(ends, times, values)
    for begin, end in zip(np.append(0.0, ends[:-1]), ends, strict=True):
        points = np.concatenate([[begin], times[(times > begin) & (times < end)], [end]])
        middles = (points[:-1] + points[1:]) / 2
        stepwise = values[np.maximum(np.searchsorted(times, middles, "right") - 1, 0)]
        at_middles = stepwise if method == "STEPWISE" else np.interp(middles, times, values)
        means.append(np.average(at_middles, weights=np.diff(points) + 1e-300))
    return np.array(means)
