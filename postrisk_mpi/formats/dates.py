"""Dates and times of day as people write them.

A column is read as a whole, in one order of day and month. If both orders fit all of it and give other
dates, it is refused. `strptime` tries each form strictly. dateutil and pandas would guess instead: they
swap day and month where the stated order does not fit, and take 32-Jan-20 for a day in 2032.
"""

import contextlib
import functools
import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import Literal

Order = Literal["day-first", "month-first", "year-first"]

# The forms of a day by its words: b for a month's name, Y for four digits and n for another number.
_DAY_FORMS: dict[str, dict[Order | None, str]] = {
    "Ynn": {None: "%Y %m %d"},
    "Ybn": {None: "%Y %b %d"},
    "nbY": {None: "%d %b %Y"},
    "nbn": {None: "%d %b %y"},
    "bnY": {None: "%b %d %Y"},
    "bnn": {None: "%b %d %y"},
    "nnY": {"day-first": "%d %m %Y", "month-first": "%m %d %Y"},
    "nnn": {"day-first": "%d %m %y", "month-first": "%m %d %y", "year-first": "%y %m %d"},
}
_MONTH_ENDING = re.compile(r"(?<=[a-z]{3})(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)(?![a-z])")
_CLOCK_FORMS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S%p", "%I:%M%p", "%I:%M:%S.%f%p", "%I%p")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d.*)?")
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(\d\d)(\d\d)(?:[t ]?(\d\d)(\d\d)(\d\d)?)?")
_MOMENT = re.compile(
    r"(?P<day>.+?)(?:(?:,?\s+|(?<=\d)t)(?P<clock>\d{1,2}:\d\d[\d:.,]*(?:\s*[ap]\.?m\.?)?|\d{1,2}\s*[ap]\.?m\.?)"
    r"\s*(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_OFFSET = re.compile(r"(?:utc|gmt|^z$|^(?=[+-]\d))\s*(?:([+-])(1\d|0?\d):?([0-5]\d)?)?")


class DateError(ValueError):
    """`text` is the cell that the message is about."""

    def __init__(self, text: str, problem: str) -> None:
        super().__init__(f"{text[:40]!r} {problem}")
        self.text = text


class AmbiguousDate(DateError):
    """More than one order of day, month and year fits the whole column."""


@functools.lru_cache(maxsize=4096)
def time_of_day(text: str) -> timedelta | None:
    """Return the time since midnight in 03:00, 3:00:15 PM, 3 pm or 0300, or else None."""
    text = re.sub(r"\s|\.(?!\d)", "", text).replace(",", ".")
    text = re.sub(r"(?<=\.\d{6})\d+", "", text)  # beyond microseconds
    if re.fullmatch(r"\d{3,4}|0{1,2}", text):
        text = f"{text.zfill(4)[:2]}:{text.zfill(4)[2:]}"
    if re.fullmatch(r"24:00(:00(\.0+)?)?", text):
        return timedelta(days=1)
    for form in _CLOCK_FORMS:
        with contextlib.suppress(ValueError):
            return datetime.strptime(text, form) - datetime(1900, 1, 1)
    return None


@functools.lru_cache(maxsize=4096)
def _days(text: str, near: int) -> dict[Order | None, datetime]:
    """Return the day's midnight in each order that fits. A logger's rows share few days, hence the cache."""
    words = re.findall(r"\d+|[^-/.,\s\d]+", _MONTH_ENDING.sub("", text))
    shape = "".join("b" if word.isalpha() else "Y" if len(word) == 4 else "n" for word in words)
    days = {}
    for order, form in _DAY_FORMS.get(shape, {}).items():
        if order == "year-first" and not re.fullmatch(r"\d\d-\d\d?-\d\d", text):
            continue
        with contextlib.suppress(ValueError):
            day = datetime.strptime(" ".join(words), form)
            year = day.year if "Y" in shape else near - 20 + (day.year - near + 20) % 100
            days[order] = day.replace(year=year)
    return days


def readings(text: str, near: int = 1990) -> dict[Order | None, datetime]:
    """Return what a cell means in each order that it allows, or under None if its form settles the order.

    A year of two digits is placed between 20 years before the year `near` and 80 years after it.
    """
    if _ISO.fullmatch(text):
        with contextlib.suppress(ValueError):
            return {None: datetime.fromisoformat(text)}
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.strip().lower())
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*(part or "00" for part in compact.groups()))
    moment = _MOMENT.fullmatch(text) if len(text) < 60 and text.isascii() else None
    if not moment or (clock := time_of_day(moment["clock"] or "0:00")) is None:
        return {}
    zone = zone_in(moment["zone"]) if moment["zone"] else None
    try:
        return {order: day.replace(tzinfo=zone) + clock for order, day in _days(moment["day"], near).items()}
    except OverflowError:
        return {}


@functools.lru_cache(maxsize=64)
def zone_in(text: str) -> tzinfo | None:
    """Return the zone that "Z", "-05:00" or a header's "GMT-05:00" stands for."""
    if not (match := _OFFSET.search(text.lower())):
        return None
    offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
    return timezone(-offset if match[1] == "-" else offset)


def duration(text: str) -> float | None:
    """Return the seconds in 36:00:00 or in "1 day, 12:00:00"; None if it has neither form."""
    match = re.fullmatch(r"(?:(\d{1,9}) days?,? )?(\d{1,9}):([0-5]\d):([0-5]\d(?:\.\d+)?)", text, re.ASCII)
    if match is None:
        return None
    return ((int(match[1] or 0) * 24 + int(match[2])) * 60 + int(match[3])) * 60 + float(match[4])


def refuse_half_converted(texts: Iterable[str]) -> None:
    """A spreadsheet that expects the other order swaps day and month where it can.

    The dates that it has converted are written year first here. The others have stayed as they were typed.
    """
    cells = {text: readings(text) for text in dict.fromkeys(texts)}
    converted = [meant[None] for text, meant in cells.items() if None in meant and text[4:5] == "-"]
    left = [text for text, meant in cells.items() if meant and None not in meant]
    swapped = all(day.day <= 12 for day in converted) and any(day.day != day.month for day in converted)
    if left and swapped and all(len(cells[text]) == 1 for text in left):
        raise DateError(
            left[0],
            "is text, while all dates with a day up to 12 are date cells. The spreadsheet has probably "
            "swapped their day and month. Import the dates again in the right order",
        )


def read_dates(texts: Iterable[str], order: Order | None = None, near: int = 1990) -> dict[str, datetime]:
    """Return the date of each different text of a column. Raises DateError."""
    cells = {text: readings(text, near) for text in dict.fromkeys(texts)}
    orders: list[Order] = [order] if order else ["day-first", "month-first", "year-first"]
    reason = f"the order is {order}"
    for text, meant in cells.items():
        if not meant:
            raise DateError(text, "is not a date. Write it as 2020-01-31, with any time of day as 14:30")
        if None not in meant and (fitting := [way for way in orders if way in meant]) != orders:
            if not fitting:
                raise DateError(text, f"is no date if {reason}. Write all dates in one order")
            orders = fitting
            reason = f"the order is {' or '.join(fitting)}, as in {text!r}"
    for text, meant in cells.items():
        if None not in meant and len({meant[way] for way in orders}) > 1:
            choices = " or ".join(f"{meant[way]:%d %B %Y} ({way})".lstrip("0") for way in orders)
            raise AmbiguousDate(text, f"could be {choices}")
    return {text: meant.get(None) or meant[orders[0]] for text, meant in cells.items()}


def only_order(texts: Iterable[str]) -> Order | None:
    """Return the order of day and month, if just one fits all those of the texts that are dates."""
    allowed = [set(meant) for meant in map(readings, set(texts)) if meant and None not in meant]
    orders = set.intersection(*allowed) if allowed else set()
    return orders.pop() if len(orders) == 1 else None


def as_moment(value: date | str) -> datetime:
    """Read a date of the case file, or one that a model's files give. Raises DateError."""
    if isinstance(value, str):
        return read_dates([value])[value]
    return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
