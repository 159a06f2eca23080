"""The names that people give to the columns of a table, and the units that they write beside them.

A column has a role, such as "value" or "date". Names are compared without case, blanks and punctuation, so
`Well ID`, `well_id` and `WellID` are one name.
"""

import functools
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from postrisk_mpi.formats import units

# For each role, its usual names. Of several columns for "name", the one that comes first here is taken.
_NAMES = {
    "name": "name, obsnme, obs name, well id, well name, well, bore id, bore name, bore, borehole, "
    "piezometer, obs id, station id, station, site id, site name, site, location id, location, point, "
    "site no, monitoring location id, monitoring location identifier, location identifier, id",
    "kind": "kind",
    "value": "value, obsval, obs value, observed, observed value, measured, measured value, "
    "measurement, result, result measure value, result measure",
    "std": "std, sd, sigma, stdev, std dev, standard deviation, error, err, std error, std err, "
    "standard error, measurement error, obs error, uncertainty",
    "weight": "weight, weights, obs weight",
    "unit": "unit, units, result unit, result units, value unit, value units, uom, unit of measure, "
    "units of measure, unit of measurement, measure unit, measurement unit, measurement units, unit name, "
    "unit code, result measure measure unit code, result measure unit, einheit, eenheid, unité, unidad",
    "std unit": "std unit, std units, sd unit, sd units, error unit, error units, uncertainty unit",
    "qualifier": "qualifier",
    "limit": "limit, detection limit, reporting limit, method detection limit, reporting detection limit, "
    "quantitation limit, dl, rl, mdl, lod, loq, lor, pql",
    "limit unit": "limit unit, limit units, detection limit unit, detection limit units, "
    "reporting limit unit, reporting limit units, rl unit, rl units, dl unit, dl units, mdl unit, mdl units",
    "x": "x, easting, east, x coord, x coordinate, utm x, utm e",
    "y": "y, northing, north, y coord, y coordinate, utm y, utm n",
    "layer": "layer, lay, model layer",
    "row": "row, model row",
    "column": "column, col, model column, model col",
    "time": "time, totim, elapsed, elapsed time, model time, simulation time, sim time, total time, obs time",
    "time unit": "time unit, time units",
    "date": "date, dates, date time, date and time, timestamp, sample date, sampling date, sampled, "
    "date sampled, measurement date, date measured, obs date, observation date, reading date, "
    "activity start date",
    "clock": "clock, clock time, time of day, sample time, sampling time, activity start time, "
    "activity start time time",
    "time zone": "time zone, tz, tz cd, lev tz cd, activity start time zone, "
    "activity start time time zone code",
    "year": "year",
    "month": "month",
    "day": "day",
    "hour": "hour",
    "minute": "minute",
    "period": "period, stress period, sp",
    "step": "step, time step",
}
ROLES = tuple(_NAMES)
WITH_UNIT = ("value", "std", "limit", "x", "y", "time", "date", "clock")  # or a form, such as dd/mm/yyyy
# Names of the value that also say what was measured.
_KINDS = {
    "head": "head, heads, observed head, measured head, hydraulic head, head obs, obs head, hobs, "
    "water level, groundwater level, gw level, gwl, water level elevation, groundwater elevation",
    "drawdown": "drawdown, ddn, observed drawdown, measured drawdown",
    "concentration": "concentration, conc, observed concentration, measured concentration, cobs",
}
# Names of the time that also give its unit.
_TIME_UNITS = ("seconds", "minutes", "hours", "days", "years")

_BRACKETED = re.compile(r"(.+?)\s*(?:\((.+)\)|\[(.+)\])")
_JOINED = re.compile(r"(.+?)\s*(?:[/,]|\sin\s)\s*(.+)")
_DURATION = r"s|secs?|mins?|h|hrs?|d|yrs?|seconds|minutes|hours|days|years"
_SERIAL = re.compile(r"\s*\((lgr s/n.*|\d{5,})\)$", re.IGNORECASE)  # loggers add their numbers
_TIME_WORD = re.compile(
    r"t|(time|date|day|hour|minute|second|week|month|year)s?|datetime|timestamp|yr|period|sp|kper|kstp|timestep"
    r"|totim|pertim|elapsed|doy|irefsp|toffset|zeit|tiempo"
)
_ERROR_WORD = re.compile(
    r"std|stdd?ev|sd|se|sigma|errors?|err|uncertainty|accuracy|precision|variance|deviation|weights?|wt|rmse|rsd"
)
# A date, an error or a unit with such a word in its name is not that of the measurement.
_OTHER_WORD = re.compile(
    r"drill(ed|ing)?|install(ed|ation)?|built|construct(ed|ion)|complet(ed|ion)|gps|survey(ed)?|location"
    r"|horizontal|diameter|screen|casing|modified|updated|series|analysis|preparation"
)


@dataclass(frozen=True)
class Header:
    """What a column's name says."""

    role: str | None
    unit: str = ""  # or whatever else stands in brackets, such as dd/mm/yyyy
    kind: str = ""  # of observation, if the name says it
    rank: int = 0  # among the names of its role; 0 is the role's own


def _plain(text: str) -> str:
    """Return the text in lower case, and with ordinary forms for full-width brackets and the like."""
    return _SERIAL.sub("", unicodedata.normalize("NFKC", text).strip().lower())


def squeezed(name: str) -> str:
    """Return the name without case, blanks and punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


_HEADERS = {
    **{
        squeezed(name): Header(role, rank=rank)
        for role, names in _NAMES.items()
        for rank, name in enumerate(names.split(","))
    },
    **{
        squeezed(name): Header("value", kind=kind, rank=1)
        for kind, names in _KINDS.items()
        for name in names.split(",")
    },
    **{f"{word}{unit}": Header("time", unit, rank=1) for unit in _TIME_UNITS for word in ("", "elapsed")},
    "\u03c3": Header("std", rank=1),
}


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Header:
    text = _plain(text)
    if "%" not in text and (whole := _HEADERS.get(squeezed(text))):
        return whole if text == whole.role or whole.rank else Header(whole.role, rank=1)
    for name, unit in _divisions(text):
        named = _HEADERS.get(squeezed(name))
        if named and named.role in WITH_UNIT:
            return Header(named.role, unit, named.kind, max(named.rank, 1))
    return Header(None)


def _divisions(text: str) -> Iterator[tuple[str, str]]:
    """Yield the ways to read a header as a name and a unit, the likeliest first."""
    if _BRACKETED.fullmatch(text):
        yield split(text)
    for gap in re.finditer(r"[\s_]+", text[:100]):
        rest = text[gap.end() :].replace("_", " ")
        if units.is_unit(rest) or re.fullmatch(f"{_DURATION}|utc|gmt", rest):
            yield text[: gap.start()], rest
    if match := _JOINED.fullmatch(text):
        yield match[1], match[2]


def split(text: str) -> tuple[str, str]:
    """Return any name, and what stands in brackets after it."""
    match = _BRACKETED.fullmatch(text)
    return (match[1], match[match.lastindex or 0].strip()) if match else (text, "")


def stem(text: str) -> str:
    """Return the name without unit or remark, as "Level" of "Level, meters (LGR S/N: 20810870)"."""
    return re.split(r"[(\[,]", text.removeprefix("'"))[0].strip()


def unit_in(text: str, role: str) -> str:
    """Return the unit in any header that is known to have this role, such as t_min or "Error %"."""
    text = _plain(text)
    if role == "std" and re.search(r"%|percent|pct|\brsd\b|relative", text):
        return "%"
    if stated := parse(text).unit or split(text)[1]:
        return stated
    if role == "time":  # a single letter is a unit only at the end: compare "t_h" with "d_since_start"
        match = re.search(rf"[\W_]({_DURATION})$|(?:^|[\W_])({'|'.join(_TIME_UNITS)}|months)(?![a-z])", text)
    elif role in ("date", "clock"):
        match = re.search(r"[\W_]((?:utc|gmt).*)$", text)
    else:
        return _unit_among_words(text) if role in WITH_UNIT else ""
    return match[match.lastindex or 0] if match else ""


def _unit_among_words(text: str) -> str:
    """Return the longest run of words that is a unit, as in Lvl_ft_Avg or "Q, cubic feet per second"."""
    words = re.findall(r"[^\s_,()\[\]]+", text)[:20]
    for count in range(len(words), 0, -1):
        for first in range(len(words) - count, -1, -1):
            run = " ".join(words[first : first + count])
            if units.is_unit(run) and run != "in":
                return run
    return ""


def _words(text: str) -> set[str]:
    name = re.sub(r"[(\[].*", "", text)
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_about_something_else(text: str) -> bool:
    """Such as "Date drilled" or "last_modified". The date of a survey is that of its measurements."""
    words = _words(text)
    is_survey_date = "survey" in "".join(words) and looks_like_time(text)
    return any(map(_OTHER_WORD.fullmatch, words)) and not is_survey_date


def looks_like_time(text: str) -> bool:
    named = parse(text).role in ("time", "date", "clock") or squeezed(text) in ("per", "ts")
    return named or any(map(_TIME_WORD.fullmatch, _words(text)))


def looks_like_unit(text: str) -> bool:
    return parse(text).role == "unit" or not _words(text).isdisjoint(("unit", "units", "uom"))


def looks_like_error(text: str) -> bool:
    named = parse(text).role in ("std", "weight") or "\u00b1" in text
    return named or any(map(_ERROR_WORD.fullmatch, _words(text)))
