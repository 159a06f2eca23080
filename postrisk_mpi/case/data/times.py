"""The model time of each row of a table: from an elapsed time, a date, or a stress period.

A row takes the first of those that it has, and the end of the run if the table has none of them.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from postrisk_mpi.amounts import SECONDS
from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.data.calendar import Calendar, since_start
from postrisk_mpi.formats import dates, units
from postrisk_mpi.formats.numerals import is_number
from postrisk_mpi.formats.tables import headers
from postrisk_mpi.formats.tables.columns import converted, refuse_look_alikes
from postrisk_mpi.formats.tables.table import Table

_DAY = ("year", "month", "day")
_TIME_ROLES = ("clock", *_DAY, "hour", "minute", "period", "step")
_ELAPSED = {"day": "d", "hour": "h", "minute": "min"}  # such a column alone counts from the start


def model_times(table: Table, calendar: Calendar) -> Floats:
    """Return the time of each row of one file, in the model's unit. +inf stands for the end of the run."""
    table = _sorted_out(table, calendar)
    if "time" not in table.settled:
        refuse_look_alikes(table, lambda at: _looks_like_time(table, at), "a time", "time")
    if "time" in table.columns:
        times = _elapsed(table, calendar)
        _compare(table, times, calendar)
        if table.columns.count("date") == 1 and (dated := np.isnan(times) & table.given("date")).any():
            times[dated] = since_start(table.take(np.flatnonzero(dated)), calendar)
        return np.where(np.isnan(times), math.inf, times)
    if "date" in table.columns:
        return since_start(table, calendar)
    if "period" in table.columns and calendar.step_ends:
        return _period_ends(table, calendar)
    for role in filter(table.columns.__contains__, _TIME_ROLES):
        raise table.error(
            None,
            f"the column {table.header(role)!r} does not give a time by itself. Add a column 'date' or "
            "'time', or list this one in data.ignore.",
        )
    return np.full(len(table), math.inf)


def _looks_like_time(table: Table, at: int) -> bool:
    cells = [row[at] for row in table.cells[:20] if row[at] and not is_number(row[at])]
    are_times = all(dates.readings(cell) or dates.time_of_day(cell) is not None for cell in cells)
    return headers.looks_like_time(table.headers[at]) or (bool(cells) and are_times)


def _sorted_out(table: Table, calendar: Calendar) -> Table:
    """Settle the columns whose meaning depends on their cells or their neighbours."""
    first_time = next(filter(None, table.entries("time")), "")
    if "date" not in table.columns and not is_number(first_time) and dates.readings(first_time):
        table = table.renamed("time", "date")
    has = set(table.columns)
    has_days = set(_DAY) <= has and "date" not in has
    if has_days and ("time" not in has or all(table.given(role).all() for role in _DAY)):
        parts = zip(*(_whole(table.texts(role)) for role in _DAY), strict=True)
        table = table.with_column("date", ["-".join(row) for row in parts])
    elif len(alone := has & {"time", "date", "year", "month", *_ELAPSED}) == 1 and alone <= set(_ELAPSED):
        table = table.renamed(min(alone), "time", unit=_ELAPSED[min(alone)])
    if "date" in table.columns and "hour" in has and not has & {"clock", "time"}:
        pairs = zip(_whole(table.texts("hour")), _whole(table.optional("minute")), strict=True)
        clocks = [f"{hour}:{minute:0>2}" if re.fullmatch(r"\d\d?", hour) else hour for hour, minute in pairs]
        table = table.with_column("clock", clocks)
    if {"time", "date"} <= set(table.columns) and "clock" not in table.columns and _is_clock(table, calendar):
        return table.renamed("time", "clock")
    return table


def _whole(texts: Sequence[str]) -> list[str]:
    return [text.removesuffix(".0") for text in texts]


def _counts_from_start(table: Table) -> bool:
    """Whether the name of the column "time" rules out a time of day."""
    return bool(re.search("elapsed|since|tot|model|sim", table.header("time").lower()))


def _is_clock(table: Table, calendar: Calendar) -> bool:
    """Beside a date, is `time` the time of day? 0300 is; 1430 is if it cannot be the time since the start."""
    cells = [text for text in table.texts("time", blank="") if text]
    if not all(map(is_number, cells)):
        return not _counts_from_start(table)
    if re.search("hh|utc|gmt", table.units.get("time", "")):
        return True
    if table.header("time").lower() != "time" or any(dates.time_of_day(text) is None for text in cells):
        return False
    if not cells or any(re.fullmatch(r"0\d{3}", text) for text in cells):
        return True
    times = table.numbers("time", blank=np.nan)
    agree = _agree(table, times, replace(calendar, start=None)) or _agree(table, times, calendar)
    if agree is None:
        raise table.error(
            None,
            f"beside the date, {table.header('time')!r} could be the time of day or the time since the "
            "start. Write it as 14:30 for the first, or call the column 'totim' for the second.",
        )
    return not agree


def _agree(table: Table, times: Floats, calendar: Calendar) -> bool | None:
    """Whether elapsed times fit the dates beside them to within a day, in any order of day and month.

    Without a start, only the differences between rows can be compared. None if nothing can.
    """
    rows = np.flatnonzero(~np.isnan(times) & table.given("date"))
    texts = np.array(table.texts("date", blank=""))[rows].tolist()
    verdicts = []
    either: tuple[dates.Order, ...] = ("day-first", "month-first")
    for order in [table.date_order] if table.date_order else either:
        try:
            moments = dates.read_dates(texts, order, calendar.near)
        except dates.DateError:
            continue
        if len(set(moments.values())) < (1 if calendar.start else 2):
            continue
        start = (calendar.start or min(moments.values(), key=str)).replace(tzinfo=None)
        seconds = np.array([(moments[text].replace(tzinfo=None) - start).total_seconds() for text in texts])
        for size in [SECONDS[calendar.unit]] if calendar.unit in SECONDS else SECONDS.values():
            gaps = times[rows] * size - seconds
            slack = 86_400 + 0.01 * size
            verdicts.append(bool((np.abs(gaps).max() if calendar.start else np.ptp(gaps)) <= slack))
    return any(verdicts) if verdicts else None


def _compare(table: Table, times: Floats, calendar: Calendar) -> None:
    """An elapsed time that contradicts the date or the period beside it may count from something else."""
    if table.columns.count("date") == 1 and _agree(table, times, calendar) is False:
        other = "date"
    elif "period" in table.columns and not _within_periods(table, times, calendar):
        other = "period"
    else:
        return
    raise table.error(
        None,
        f"the column {table.header('time')!r}, as the time since the model's start, does not agree with the "
        f"column {table.header(other)!r}. List the one that is not meant in data.ignore.",
    )


def _within_periods(table: Table, times: Floats, calendar: Calendar) -> bool:
    """Whether the times lie in their stress periods, counted from 1 or from 0. Labels fit any time."""
    if not calendar.step_ends or not all(text.isdecimal() for text in table.texts("period", blank="")):
        return True

    def outside(time: float, period: int, ends: list[Floats]) -> bool:
        period = min(max(period, 0), len(ends) - 1)
        begin = ends[period - 1][-1] if period else 0.0
        return bool(time < begin * (1 - 1e-4) or time > ends[period][-1] * (1 + 1e-4))

    periods = table.integers("period")
    return not all(any(map(outside, times, periods - first, calendar.step_ends)) for first in (1, 0))


def _elapsed(table: Table, calendar: Calendar) -> Floats:
    """Return the column "time" in the model's unit. Its own is in the header, a column, or its form."""
    texts = list(table.texts("time", blank=""))
    form = table.units.get("time", "")
    stated = [unit.partition(" since ")[0] for unit in table.units_of("time")]
    if calendar.unit == units.UNKNOWN and not form and len(set(stated)) == 1:
        stated = [""] * len(table)  # taken as they stand, like values in one unit
    for row, text in enumerate(texts):
        whole = {"hh:mm": f"{text}:00", "h:mm": f"{text}:00", "mm:ss": f"0:{text}"}.get(form, text)
        seconds = dates.duration(whole) if ":" in text else None
        if seconds is not None and ("day" in text or _counts_from_start(table)):
            texts[row] = f"{seconds:.16e}"
            stated[row] = "s"
        elif ":" in text and dates.time_of_day(text) is not None:
            raise table.error(
                row,
                f"time {text!r} could be a time of day. Add a column 'date' for that, or write "
                "hours:minutes:seconds since the start under the header 'elapsed'.",
            )
    times = table.parsed("time", texts, np.nan)
    if calendar.for_lags and calendar.unit == units.UNKNOWN:
        return times
    for unit in filter(None, dict.fromkeys(stated)):
        rows = np.array(stated) == unit
        times[rows] = converted(times[rows], table, "time", unit, calendar.unit)
    return times


def _period_ends(table: Table, calendar: Calendar) -> Floats:
    """Return the end of each row's stress period, or of its time step in that period."""
    periods = table.integers("period")
    steps = table.numbers("step", blank=np.nan) if "step" in table.columns else np.full(len(table), np.nan)
    times = np.empty(len(table))
    for row, (period, step) in enumerate(zip(periods.tolist(), steps.tolist(), strict=True)):
        count = len(calendar.step_ends[row])
        if not 1 <= period <= count:
            raise table.error(row, f"there is no stress period {period}; the model's are 1 to {count}.")
        ends = calendar.step_ends[row][period - 1]
        if not math.isnan(step) and step not in range(1, len(ends) + 1):
            raise table.error(
                row, f"stress period {period} has no step {step:g}; its steps are 1 to {len(ends)}."
            )
        times[row] = ends[-1 if math.isnan(step) else int(step) - 1]
    return times
