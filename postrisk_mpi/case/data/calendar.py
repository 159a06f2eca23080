"""How a model counts time, and the model time of a table's dates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import numpy as np

from postrisk_mpi.amounts import SECONDS
from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats import dates, units
from postrisk_mpi.formats.tables import headers
from postrisk_mpi.formats.tables.table import Table

NO_UNIT = units.NOT_STATED.format("time")
_UNKNOWN_ZONE = "the time zone {} is not known. Write it as in UTC-05:00."
# Hours from UTC of the zones that the USGS names. Other countries use CST and the like for other zones, so
# these count only in a column of zones.
_US_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


@dataclass(frozen=True, eq=False)
class Calendar:
    unit: str = units.UNKNOWN  # one of MODFLOW's
    start: datetime | None = None
    no_start: str = "the model has no start date"  # why `start` is None
    step_ends: Sequence[list[Floats]] = ()  # for each row of the table, its model's by stress period
    for_lags: bool = False  # which need no start
    offsets: set[timedelta] = field(default_factory=set)  # from UTC, of the dates so far, in any file

    @property
    def near(self) -> int:
        """The year around which years of two digits lie."""
        return self.start.year if self.start else 1990


def _moments(table: Table, near: int) -> list[datetime]:
    """Return each row's date, with its time of day and any zone. `near` is as for `dates.readings`."""
    texts = table.texts("date")
    hint = table.units.get("date", "")
    stated: dates.Order | None = None
    if re.match(r"d+\W*m|m+\W*d", hint):
        stated = "day-first" if hint[0] == "d" else "month-first"
    try:
        if table.sheet is not None:
            dates.refuse_half_converted(texts)
        moment_of = dates.read_dates(texts, table.date_order or stated, near)
    except dates.DateError as error:
        remedy = (
            ' Say which, as in data.date_order = "day-first".'
            if isinstance(error, dates.AmbiguousDate)
            else ""
        )
        raise table.error(texts.index(error.text), f"the date {error}.{remedy}") from None
    moments = [moment_of[text] for text in texts]
    for row, written in enumerate(_clocks(table)):
        text, *suffix = re.split(r"(?<=\d)(?=Z$|[+-]\d\d:?\d\d$)", written)
        if suffix:
            moments[row] = moments[row].replace(tzinfo=dates.zone_in(suffix[0]))
        clock = dates.time_of_day(text or "0:00")
        if clock is None:
            raise table.error(row, f"{text[:40]!r} is not a time of day. Write it as 14:30.")
        midnight = moments[row].replace(hour=0, minute=0, second=0, microsecond=0)
        if text and moments[row] not in (midnight, midnight + clock):
            raise table.error(row, f"the date has another time of day than {text}. Delete one of the two.")
        moments[row] = midnight + clock if text else moments[row]
    zone = dates.zone_in(_zone_hint(table))
    return [moment if moment.tzinfo else moment.replace(tzinfo=zone) for moment in moments]


def _with_zones(table: Table, moments: list[datetime]) -> list[datetime]:
    """Give the dates the zones in the column "time zone"."""
    names = table.texts("time zone", blank="")
    zones = {
        name: dates.zone_in(f"{_US_ZONES[name]:+}" if name in _US_ZONES else name)
        for name in dict.fromkeys(names)
    }
    for name, zone in zones.items():
        if name and zone is None:
            raise table.error(names.index(name), _UNKNOWN_ZONE.format(name[:40]))
    pairs = zip(moments, names, strict=True)
    return [moment.replace(tzinfo=moment.tzinfo or zones[name]) for moment, name in pairs]


def _zone_hint(table: Table) -> str:
    return f"{table.units.get('date', '')} {table.units.get('clock', '')}".replace("\u2212", "-")


def _clocks(table: Table) -> Sequence[str]:
    if "clock" not in table.columns:
        return ()
    halves = [column for column in table.columns if headers.squeezed(column) == "ampm"]
    parts = [table.texts(column, blank="") for column in ("clock", *halves[:1])]
    return [" ".join(row).strip() for row in zip(*parts, strict=True)]


def since_start(table: Table, calendar: Calendar) -> Floats:
    """Return the model time of each row's date."""
    moments = _moments(table, calendar.near)
    start = calendar.start
    unit = calendar.unit
    if calendar.for_lags:
        start = datetime(2000, 1, 1, tzinfo=UTC if moments[0].tzinfo else None)
        unit = "d" if unit == units.UNKNOWN else unit
    if start is None:
        raise table.error(
            None,
            f"the table has dates, but {calendar.no_start}. Give the date of model time 0, as in "
            "model.start = 2020-01-01.",
        )
    if unit == units.UNKNOWN:
        raise table.error(None, f"the table has dates, but {NO_UNIT}.")
    if start.tzinfo and "time zone" in table.columns:
        moments = _with_zones(table, moments)
    calendar.offsets.update(offset for moment in moments if (offset := moment.utcoffset()) is not None)
    if start.tzinfo is None and len(calendar.offsets) > 1:
        raise table.error(
            None,
            "the dates are in several time zones. Give the start's too, as in model.start = "
            "2020-01-01T00:00:00+01:00.",
        )
    if start.tzinfo and not moments[0].tzinfo and (named := re.search(r"\b[a-z]{2,3}t\b", _zone_hint(table))):
        raise table.error(None, _UNKNOWN_ZONE.format(named[0].upper()))
    # A date without a zone is on the same clock as the other.
    spans = (
        moment - start if moment.tzinfo and start.tzinfo else moment.replace(tzinfo=start.tzinfo) - start
        for moment in moments
    )
    return np.array([span / timedelta(seconds=SECONDS[unit]) for span in spans])
