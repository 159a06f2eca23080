"""Units as they stand in tables, converted through Pint with exact factors.

Letter case is ignored, since people write MG/L and M. Pint takes a while to load, so it is used only where
two spellings differ after the usual ones have been made alike.
"""

import functools
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats

UNKNOWN = "1"  # what a model gives for a unit that it does not state

# A height above one of these is an ordinary length. A depth, such as "m bgl", is not a head, and is refused.
_DATUM = re.compile(
    r"(m|ft|feet|met(?:er|re)s?)[\s_,(]*(?:(?:above|über|ü\.?|ue\.?)\s*)?"
    r"(?:a\.?\s?m?\.?\s?s\.?\s?l\.?|msl|(?:mean\s+)?sea level|s\.?[ln]\.?m\.?|n\.?p\.?m\.?"
    r"|a?od|ahd|nap|nh?n|ngf|taw|rl|datum|[a-z]{1,4}\s?\d{2,4})\)?"  # the last as in NAVD 88
)
_SPELLINGS = {
    **dict.fromkeys(("meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("foot", "feet"), "ft"),
    **dict.fromkeys(("us-ft", "us ft", "ftus", "us survey feet"), "survey_foot"),
    **dict.fromkeys(("sec", "second", "seconds"), "s"),
    **dict.fromkeys(("minute", "minutes"), "min"),
    **dict.fromkeys(("hr", "hrs", "hour", "hours"), "h"),
    **dict.fromkeys(("day", "days"), "d"),
    **dict.fromkeys(("a", "y", "yr", "yrs", "years"), "year"),  # of 365.25 days
    **dict.fromkeys(("cfs", "cusec", "cusecs"), "ft**3/s"),
    **dict.fromkeys(("cms", "cumec", "cumecs"), "m**3/s"),
    **dict.fromkeys(("ml/d", "ml/day", "mld"), "megaliter/d"),  # no flow is given in millilitres a day
    **dict.fromkeys(("ml/a", "ml/y", "ml/yr", "ml/year"), "megaliter/year"),
    "gpm": "gallon/min",  # US gallons
    "mgd": "megagallon/d",
    "ppm": "mg/l",  # in fresh water
    "ppb": "ug/l",
}
_LIKE_A_UNIT = re.compile(
    r"([cm]?m|ft|feet|met(er|re)s)( .*|b(gl|gs|toc|mp))?|(centi|milli)met(er|re)s?|inch(es)?|survey_foot"
    r"|[mun]?(g|mol)/.+|k?pa|psi|%"
)
_CONCENTRATION = re.compile(r"[munk]?(g|mol)/(l|m\*\*3)( as .+)?")
_MENTIONED = re.compile(
    r"(?i)(?:\bin\s|\bunits?\W|[(\[])[\s\"]*([cm]?m|ft|feet|met(?:er|re)s|[munµμ]g/l)(?![\w/])"
)
_PLAIN = re.compile(r"[a-z_]{1,20}(\*\*-?\d)?([/ ][a-z_]{1,20}(\*\*-?\d)?){0,3}")


@functools.lru_cache(maxsize=1024)
def spelt(unit: str) -> str:
    """The one spelling of a unit that has several."""
    text = " ".join(unit.lower().translate({0xB5: "u", 0x3BC: "u", 0xB2: "2", 0xB3: "3"}).split())
    text = match[1] if (match := _DATUM.fullmatch(text)) else text
    text = re.sub(r"^([mun]?g)[\s_]?l$", r"\1/l", re.sub(r" ?/ ?", "/", text))
    return _SPELLINGS.get(text) or re.sub(r"(?<=[a-z])\^?(-?\d)\b", r"**\1", text)


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(non_int_type=Fraction)


@functools.lru_cache(maxsize=1024)
def _parsed(unit: str) -> Any:
    """Pint's unit, or None. Pint would evaluate any formula, so it gets only names and small powers."""
    text = spelt(unit)
    if not _PLAIN.fullmatch(text) or "month" in text:  # a month has no one length
        return None
    import pint

    try:
        return _registry().Unit(text)
    except (pint.PintError, ValueError, TypeError):
        return None


def is_unit(text: str) -> bool:
    """Whether this is the unit of a length, a flow or a concentration, even one that cannot be converted."""
    if _LIKE_A_UNIT.fullmatch(spelt(text)):
        return True
    return "/" in text and any(comparable(text, other) for other in ("m3/d", "m/d", "mg/l"))


def mentioned(text: str) -> list[str]:
    """The units of length or concentration in running text, as in "Levels in ft" or "UNIT: cm"."""
    return _MENTIONED.findall(text)


def is_concentration(text: str) -> bool:
    return bool(_CONCENTRATION.fullmatch(spelt(text)))


def comparable(first: str, second: str) -> bool:
    try:
        factor(first, second)
    except ValueError:
        return False
    return True


def factor(unit: str, target: str) -> Fraction:
    """How many of `target` make one `unit`. Raises a ValueError that says why there is no such number."""
    if spelt(unit) == spelt(target):
        return Fraction(1)
    (unit, _, basis), (target, _, target_basis) = (text.partition(" as ") for text in (unit, target))
    if basis.lower() != target_basis.lower():  # nitrate as N is 4.4 times less than as NO3
        raise ValueError(
            f"the model's is not. If it is the same, state the model's unit as \"{target} as {basis}\""
            if basis
            else f"the model's is {target} as {target_basis}. If that is meant, add it to the table's unit"
        )
    for text in (unit, target):
        if _parsed(text) is None:
            raise ValueError(f"{text[:40]!r} is not a unit that can be converted")
    if _parsed(unit).dimensionality != _parsed(target).dimensionality:
        raise ValueError(f"{unit} cannot be converted to {target}")
    return Fraction(_registry().Quantity(Fraction(1), _parsed(unit)).to(_parsed(target)).magnitude)


def scaled(number: float, by: Fraction) -> float:
    """Multiply a decimal number with a single rounding, so that 336 hours are 14 days to the last bit."""
    if by == 1 or not abs(number) < 1e200:
        return number * float(by)
    top, bottom = Decimal(repr(number)).as_integer_ratio()
    return top * by.numerator / (bottom * by.denominator)


def all_scaled(numbers: Floats, by: Fraction) -> Floats:
    return np.array([scaled(number, by) for number in numbers.tolist()])
