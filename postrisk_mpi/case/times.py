"""The model time of each row of a table: from an elapsed time, a date, or a stress period.

A row takes the first of those that it has, and the end of the run if the table has none of them.
"""

import logging
import math
import re
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case import dates, headers, units
from postrisk_mpi.case.columns import refuse_look_alikes
from postrisk_mpi.case.numerals import is_number
from postrisk_mpi.case.table import Table

_TIME_ROLES = ("clock", "year", "month", "day", "period", "step")
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "year": 31_557_600}
_NO_UNIT = "the model does not state its time unit. Set model.units.time"


@dataclass(frozen=True, eq=False)
class Calendar:
    """How a model counts time."""

    unit: str = units.UNKNOWN  # one of MODFLOW's
    start: datetime | None = None
    no_start: str = "the model has no start date"  # why `start` is None
    step_ends: list[Floats] = field(default_factory=list)  # by stress period
    from_first_date: bool = False  # for lags, which need no start


def model_times(table: Table, calendar: Calendar) -> Floats:
    """+inf stands for the end of the run."""
    table = _sorted_out(table, calendar)
    if "time" not in table.settled:
        refuse_look_alikes(table, lambda at: _looks_like_time(table, at), "a time", "time")
    if "time" in table.columns:
        times = _elapsed(table, calendar)
        _compare(table, times, calendar)
        dated = np.flatnonzero(np.isnan(times) & table.given("date")) if "date" in table.columns else ()
        if len(dated):
            times[dated] = _since_start(table.take(np.array(dated)), calendar)
        return np.where(np.isnan(times), math.inf, times)
    if "date" in table.columns:
        return _since_start(table, calendar)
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
    return headers.looks_like_time(table.headers[at]) or (bool(cells) and all(map(dates.readings, cells)))


def _sorted_out(table: Table, calendar: Calendar) -> Table:
    """Settle the columns whose meaning depends on their cells or their neighbours."""
    has = set(table.columns)
    if {"year", "month", "day"} <= has and "date" not in has:
        parts = zip(*(table.texts(role) for role in ("year", "month", "day")), strict=True)
        table = table.with_column(
            "date", ["-".join(part.removesuffix(".0") for part in row) for row in parts]
        )
    elif "day" in has and not has & {"time", "date", "month", "year"}:
        table = table.renamed("day", "time", unit="d")
    if "time" not in table.columns:
        return table
    cells = [text for text in table.texts("time", blank="") if text]
    if "date" not in table.columns:
        is_date = bool(cells) and not is_number(cells[0]) and bool(dates.readings(cells[0]))
        return table.renamed("time", "date") if is_date else table
    if "clock" not in table.columns and _is_clock(table, cells, calendar):
        return table.renamed("time", "clock")
    return table


def _is_clock(table: Table, cells: list[str], calendar: Calendar) -> bool:
    """Beside a date, is `time` the time of day? 0300 is; 1430 is if it cannot be the time since the start."""
    if not all(map(is_number, cells)):
        return True
    if "hh" in table.units.get("time", ""):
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
    orders: tuple[dates.Order, ...] = (
        (table.date_order,) if table.date_order else ("day-first", "month-first")
    )
    for order in orders:
        try:
            found = dates.read_dates(texts, order, calendar.start.year if calendar.start else 1990)
        except dates.DateError:
            continue
        if len(set(found.values())) < (1 if calendar.start else 2):
            continue
        start = (calendar.start or min(found.values(), key=str)).replace(tzinfo=None)
        seconds = np.array([(found[text].replace(tzinfo=None) - start).total_seconds() for text in texts])
        for size in [_SECONDS[calendar.unit]] if calendar.unit in _SECONDS else _SECONDS.values():
            gaps = times[rows] * size - seconds
            slack = 86_400 + 0.01 * size
            verdicts.append(bool((np.abs(gaps).max() if calendar.start else np.ptp(gaps)) <= slack))
    return any(verdicts) if verdicts else None


def _compare(table: Table, times: Floats, calendar: Calendar) -> None:
    """An elapsed time that contradicts the date or the period beside it may count from something else."""
    if "date" in table.columns and _agree(table, times, calendar) is False:
        other = "date"
    elif "period" in table.columns and not _within_periods(table, times, calendar):
        other = "period"
    else:
        return
    problem = (
        f"the column {table.header('time')!r}, as the time since the model's start, does not agree with the "
        f"column {table.header(other)!r}. List the one that is not meant in data.ignore."
    )
    if "time" not in table.settled or np.nanmax(times) <= 24:  # as hours or a fraction of the day would be
        raise table.error(None, problem)
    logging.getLogger("postrisk").warning(f"{table.path}: {problem} Until then, the first is used.")


def _within_periods(table: Table, times: Floats, calendar: Calendar) -> bool:
    """Whether the times lie in their stress periods, counted from 1 or from 0. Labels fit any time."""
    if not calendar.step_ends or not all(text.isdecimal() for text in table.texts("period", blank="")):
        return True
    ends = np.array([0.0, *(steps[-1] for steps in calendar.step_ends)])
    for first in (1, 0):
        periods = np.clip(table.integers("period") - first, 0, len(ends) - 2)
        if not ((times < ends[periods] * (1 - 1e-4)) | (times > ends[periods + 1] * (1 + 1e-4))).any():
            return True
    return False


def _elapsed(table: Table, calendar: Calendar) -> Floats:
    times, unit = table.numbers("time", blank=np.nan), table.units.get("time")
    if unit is None or (calendar.from_first_date and calendar.unit == units.UNKNOWN):
        return times
    try:
        if calendar.unit == units.UNKNOWN:
            raise ValueError(_NO_UNIT)
        return units.all_scaled(times, units.factor(unit, calendar.unit))
    except ValueError as error:
        raise table.error(None, f"the column {table.header('time')!r} is in {unit}, but {error}.") from None


def _moments(table: Table, near: int) -> list[datetime]:
    texts, hint = table.texts("date"), table.units.get("date", "")
    stated: dates.Order | None = None
    if re.match(r"d+\W*m|m+\W*d", hint):
        stated = "day-first" if hint[0] == "d" else "month-first"
    try:
        found = dates.read_dates(texts, table.date_order or stated, near)
    except dates.DateError as error:
        remedy = '. Say which, as in data.date_order = "day-first"' * isinstance(error, dates.AmbiguousDate)
        raise table.error(texts.index(error.text), f"the date {error}{remedy}.") from None
    moments = [found[text] for text in texts]
    for row, text in enumerate(table.texts("clock", blank="") if "clock" in table.columns else ()):
        clock = dates.time_of_day(text or "0:00")
        if clock is None:
            raise table.error(row, f"{text[:40]!r} is not a time of day. Write it as 14:30.")
        midnight = moments[row].replace(hour=0, minute=0, second=0, microsecond=0)
        if text and moments[row] not in (midnight, midnight + clock):
            raise table.error(row, f"the date has another time of day than {text}. Delete one of the two.")
        moments[row] = midnight + clock if text else moments[row]
    return moments


def _since_start(table: Table, calendar: Calendar) -> Floats:
    moments = _moments(table, calendar.start.year if calendar.start else 1990)
    start, unit = calendar.start, calendar.unit
    if calendar.from_first_date:
        start, unit = moments[0], "d" if unit == units.UNKNOWN else unit
    if start is None:
        raise table.error(
            None,
            f"the table has dates, but {calendar.no_start}. Give the date of model time 0, as in "
            "model.start = 2020-01-01.",
        )
    if unit == units.UNKNOWN:
        raise table.error(None, f"the table has dates, but {_NO_UNIT}.")
    if start.tzinfo is None and len({moment.utcoffset() for moment in moments}) > 1:
        raise table.error(
            None,
            "the dates are in several time zones. Give the start's too, as in model.start = "
            "2020-01-01T00:00:00+01:00.",
        )
    # A date without a zone is on the same clock as the other.
    spans = (
        moment - start if moment.tzinfo and start.tzinfo else moment.replace(tzinfo=start.tzinfo) - start
        for moment in moments
    )
    return np.array([span / timedelta(seconds=_SECONDS[unit]) for span in spans])


def _period_ends(table: Table, calendar: Calendar) -> Floats:
    """The end of each row's stress period, or of its time step in that period."""
    periods = table.integers("period")
    steps = table.numbers("step", blank=np.nan) if "step" in table.columns else np.full(len(table), np.nan)
    times = np.empty(len(table))
    for row, (period, step) in enumerate(zip(periods.tolist(), steps.tolist(), strict=True)):
        if not 1 <= period <= len(calendar.step_ends):
            count = len(calendar.step_ends)
            raise table.error(row, f"there is no stress period {period}; the model's are 1 to {count}.")
        ends = calendar.step_ends[period - 1]
        if not math.isnan(step) and step not in range(1, len(ends) + 1):
            raise table.error(
                row, f"stress period {period} has no step {step:g}; its steps are 1 to {len(ends)}."
            )
        times[row] = ends[-1 if math.isnan(step) else int(step) - 1]
    return times
