"""Places and times that are written into the observations' names, as is usual in a PEST project.

They only arrange the data as hydrographs. No result depends on them.
"""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from postrisk_mpi.models.base import Label
from postrisk_mpi.store.site import Records

_START = datetime(1900, 1, 1)
_DATE = re.compile(r"[_:.-](?:date(?:time)?:)?((?:19|20)\d\d)-?(\d\d)-?(\d\d)$")  # well7_20160331
_TIME = re.compile(r"_(?:time|totim):(\d+\.?\d*)$")  # pyEMU's ..._usecol:well7_time:91.5
_PYEMU_WORDS = re.compile(r"^oname:|_otype:[a-z]+|usecol:")


def _days(name: str) -> float | None:
    if not (match := _DATE.search(name)):
        return None
    year, month, day = map(int, match.groups())
    try:
        return float((datetime(year, month, day) - _START).days)
    except ValueError:  # digits that are no date
        return None


def _model_time(name: str) -> float | None:
    return float(match[1]) if (match := _TIME.search(name)) else None


def records(names: Sequence[str], label: Label) -> Records | None:
    """Return what the names say; None if none ends in a date or a time.

    A name without one is a place of its own, at time 0.
    """
    for ending, read, start in ((_DATE, _days, _START), (_TIME, _model_time, None)):
        times = [read(name) for name in names]
        if any(time is not None for time in times):
            places = tuple(
                name if time is None else _PYEMU_WORDS.sub("", ending.sub("", name))
                for name, time in zip(names, times, strict=True)
            )
            kinds, units = ((text,) * len(names) for text in (label.name, label.units))
            time = np.array([time or 0.0 for time in times])
            nowhere = np.full(len(names), np.nan)
            return Records(kinds, units, places, time, nowhere, nowhere, "d" if start else "1", start)
    return None
