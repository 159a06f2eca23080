"""Dates and times of day as people write them.

A column is read as a whole, in one order of day and month. If both orders fit all of it and give other
dates, it is refused. General date parsers decide cell by cell and guess, which is why none is used here.
"""

import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta, timezone
from typing import Literal

Order = Literal["day-first", "month-first", "year-first"]

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = r"(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?)?"
_MOMENT = re.compile(
    r"(?P<day>.+?)(?:(?:,?\s+|(?<=\d)t)(?P<clock>\d{1,2}:\d\d[\d:.,]*(?:\s*[ap]\.?m\.?)?|\d{1,2}\s*[ap]\.?m\.?)"
    r"\s*(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(\d\d)(\d\d)(?:[t ]?(\d\d)(\d\d)(\d\d)?)?")
_PARTS = re.compile(r"(\d{1,4}|[a-z]{3,9})[-/.,\s]*?(?:(?<=[a-z])|(?=[a-z])|[-/.,\s])+" * 2 + r"(\d{1,4})\.?")


class DateError(ValueError):
    """`text` is the cell that the message is about."""

    def __init__(self, text: str, problem: str) -> None:
        super().__init__(f"{text[:40]!r} {problem}")
        self.text = text


class AmbiguousDate(DateError):
    pass


def time_of_day(text: str) -> timedelta | None:
    """From 03:00, 3:00:15 PM, 3 pm or 0300; None if it is none of these."""
    text = text.strip().lower()
    if re.fullmatch(r"\d{3,4}|0{1,2}", text):
        text = f"{text.zfill(4)[:2]}:{text.zfill(4)[2:]}"
    match = re.fullmatch(_CLOCK, text, re.ASCII)
    if not match or not (match[2] or match[4]):
        return None
    hours, minutes, seconds = int(match[1]), int(match[2] or 0), float((match[3] or "0").replace(",", "."))
    if match[4]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (match[4] == "p")
    found = timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return found if minutes < 60 and seconds < 60 and found <= timedelta(days=1) else None


def readings(text: str, near: int = 1990) -> dict[Order | None, datetime]:
    """What a cell means in each order that it allows, or under None if its form settles the order.

    A year of two digits is placed between 20 years before the year `near` and 80 years after it.
    """
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.strip().lower())
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*(part or "00" for part in compact.groups()))
    moment = _MOMENT.fullmatch(text) if len(text) < 60 and text.isascii() else None
    parts = _PARTS.fullmatch(moment["day"]) if moment else None
    clock = time_of_day(moment["clock"] or "0:00") if moment else None
    if not moment or not parts or clock is None:
        return {}
    found: dict[Order | None, datetime] = {}
    for order, (year, month, day) in _orders(parts[1], parts[2], parts[3], "-" in moment["day"]).items():
        try:
            number = int(year) if len(year) == 4 else near - 20 + (int(year) - near + 20) % 100
            found[order] = datetime(number, _month(month), int(day), tzinfo=_zone(moment["zone"])) + clock
        except (ValueError, OverflowError):
            continue
    return found


def _orders(first: str, second: str, third: str, dashes: bool) -> dict[Order | None, tuple[str, str, str]]:
    """The year, the month and the day, by order."""
    if len(first) == 4 and first.isdigit():
        return {None: (first, second, third)}
    if len(third) not in (2, 4):
        return {}
    if first.isalpha():
        return {None: (third, first, second)}
    if second.isalpha():
        return {None: (third, second, first)}
    orders: dict[Order | None, tuple[str, str, str]]
    orders = {"day-first": (third, second, first), "month-first": (third, first, second)}
    if dashes and len(first) == len(third) == 2:
        orders["year-first"] = (first, second, third)
    return orders


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return [name.startswith(text) for name in _MONTHS].index(True) + 1


def _zone(text: str | None) -> timezone | None:
    if text is None:
        return None
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return timezone(-offset if text[0] == "-" else offset)


def zone_in(text: str) -> timezone | None:
    """The zone in a header's "UTC" or "GMT-05:00"."""
    match = re.search(r"(?:utc|gmt)\s*(?:([+-])(1[0-4]|0?\d):?([0-5]\d)?)?", text.lower())
    return _zone(f"{match[1] or '+'}{match[2] or '':0>2}{match[3] or ''}") if match else None


def duration(text: str) -> float | None:
    """The seconds in 36:00:00 or in "1 day, 12:00:00"; None if it has neither form."""
    match = re.fullmatch(r"(?:(\d{1,9}) days?,? )?(\d{1,9}):([0-5]\d):([0-5]\d(?:\.\d+)?)", text, re.ASCII)
    if match is None:
        return None
    return ((int(match[1] or 0) * 24 + int(match[2])) * 60 + int(match[3])) * 60 + float(match[4])


def refuse_half_converted(texts: Iterable[str]) -> None:
    """A spreadsheet that expects the other order swaps day and month where it can.

    The dates that it has converted are written year first here. The others have stayed as they were typed.
    """
    cells = {text: readings(text) for text in dict.fromkeys(texts)}
    converted = [found[None] for text, found in cells.items() if None in found and text[4:5] == "-"]
    left = [text for text, found in cells.items() if found and None not in found]
    swapped = all(moment.day <= 12 for moment in converted) and any(m.day != m.month for m in converted)
    if left and swapped and all(len(cells[text]) == 1 for text in left):
        raise DateError(
            left[0],
            "is text, while all dates with a day up to 12 are date cells. The spreadsheet has probably "
            "swapped their day and month. Import the dates again in the right order",
        )


def read_dates(texts: Iterable[str], order: Order | None = None, near: int = 1990) -> dict[str, datetime]:
    """The date of each different text of a column. Raises DateError."""
    cells = {text: readings(text, near) for text in dict.fromkeys(texts)}
    orders: list[Order] = [order] if order else ["day-first", "month-first", "year-first"]
    reason = f"the order is {order}"
    for text, found in cells.items():
        if not found:
            raise DateError(text, "is not a date. Write it as 2020-01-31, with any time of day as 14:30")
        if None not in found:
            fitting = [each for each in orders if each in found]
            if not fitting:
                raise DateError(text, f"is no date if {reason}. Write all dates in one order")
            if fitting != orders:
                orders, reason = fitting, f"the order is {' or '.join(fitting)}, as in {text!r}"
    for text, found in cells.items():
        if None not in found and len({found[each] for each in orders}) > 1:
            meanings = " or ".join(f"{found[each]:%d %B %Y} ({each})".lstrip("0") for each in orders)
            raise AmbiguousDate(text, f"could be {meanings}")
    return {text: found.get(None) or found[orders[0]] for text, found in cells.items()}


def only_order(texts: Iterable[str]) -> Order | None:
    """The order of day and month, if just one fits all those of the texts that are dates."""
    allowed = [set(found) for found in map(readings, set(texts)) if found and None not in found]
    orders = set.intersection(*allowed) if allowed else set()
    return orders.pop() if len(orders) == 1 else None


def as_moment(value: date | str) -> datetime:
    """A date of the case file, or one that a model's files give. Raises DateError."""
    if isinstance(value, str):
        return read_dates([value])[value]
    return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)
