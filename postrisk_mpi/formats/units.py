"""Units as they stand in tables, converted through Pint with exact factors.

Letter case is ignored, since people write MG/L and M. Pint takes a while to load, so it is used only where
two spellings differ after the usual ones have been made alike.
"""

import functools
import re
import unicodedata
from decimal import Decimal
from fractions import Fraction
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pint

UNKNOWN = "1"  # what a model gives for a unit that it does not state
NOT_STATED = "the model does not state its {0} unit. Set model.units.{0}"
DEPTH = "depth"  # in place of a datum, for what is measured from the ground or the casing

_LENGTH = r"(?:[cm]?m|ft|feet|foot|(?:centi|milli)?met(?:er|re)s?)"
# These patterns are for text without blanks and punctuation.
_FROM_THE_SURFACE = re.compile(
    r"(below|beneath|under|unter).*|b(g[ls]?|lsd?|sl|to?c|[mr]p|d)|ag[ls]|(from|above|tov|u|ü)?"
    r"(toc|mp|mv|[gpr]ok|lsd|(land|ground)(level|surface).*|topofcasing|measuringpoint)"
)
_ABOVE = "(?:above|relativeto|tov|über|ueber|ue|ü)?"
_DATUMS = {
    "MSL": r"am?sl|l?msl|(mean)?sealevel|s[ln]m|npm|[oö]h|üm",
    "AOD": r"a?odn?|ordnancedatum(newlyn)?",
    "AHD": r"ahd(71)?|australianheightdatum",
    "NAVD88": r"(navd|northamericanverticaldatum(of)?)((19)?88)?",
    "NGVD29": r"(ngvd|nationalgeodeticverticaldatum(of)?)((19)?29)?",
}
_OTHER_DATUM = r"nap|nh?n|ngf.*|taw|bpv|rl|datum|[a-z]{1,4}\d{2,4}"  # the last as in DVR90

# Each name that Pint knows, with what people write for it.
_SPELLINGS = {
    "m": "meter, meters, metre, metres",
    "cm": "centimeter, centimeters, centimetre, centimetres",
    "mm": "millimeter, millimeters, millimetre, millimetres",
    "ft": "foot, feet",
    "survey_foot": "us-ft, us ft, ftus, us survey feet",
    "s": "sec, second, seconds",
    "min": "minute, minutes",
    "h": "hr, hrs, hour, hours",
    "d": "day, days",
    "year": "a, y, yr, yrs, years",  # of 365.25 days
    "l": "liter, liters, litre, litres",
    "m3": "cubic meter, cubic meters, cubic metre, cubic metres, cu m, kl",
    "ft3": "cubic foot, cubic feet, cu ft, cuft, cf",
    "hm3": "mm3, mcm, gl",  # Mm3 is a million cubic metres, and GL a gigalitre
    "megaliter": "megaliters, megalitre, megalitres",
    "gallon": "gal, gallons, us gal, usgal",
    "megagallon": "mgal, million gallons",
    "imperial_gallon": "igal, imp gal",
    "acre_ft": "acre-ft, acre ft, acre-feet, acre feet, acre-foot, ac-ft, ac ft, acft, af",
    "ft3/s": "cfs, cusec, cusecs",
    "ft3/min": "cfm",
    "ft3/d": "cfd",
    "m3/s": "cms, cumec, cumecs",
    "m3/h": "cmh",
    "m3/d": "cmd",
    "l/s": "lps",
    "l/min": "lpm",
    "megaliter/d": "ml/d, mld, tcmd",  # no flow is given in millilitres a day
    "megaliter/year": "ml/year",
    "gallon/min": "gpm, usgpm",
    "gallon/h": "gph",
    "gallon/d": "gpd",
    "megagallon/d": "mgd",
    "imperial_gallon/min": "igpm",
    "acre_ft/d": "afd",
    "acre_ft/year": "afy, afa",
    "mg/l": "ppm",  # in fresh water
    "ug/l": "ppb",
}
_PINT_NAMES = {written: name for name, spellings in _SPELLINGS.items() for written in spellings.split(", ")}
_VOLUME = r"(?:h?m|ft)(?:\*\*)?3|m?l|megaliter|(?:mega|imperial_)?gallon|acre_ft"
_UNIT = re.compile(
    rf"[cm]?m|ft|in|inch(es)?|survey_foot|({_VOLUME}|[cm]?m|ft)/(s|min|h|d|year|month)|k?pa|psi|mbar|%"
)
_CONCENTRATION = re.compile(r"[munk]?(g|mol)/(l|m\*\*3)( as .+)?")
_MENTIONED = re.compile(
    r"(?i)(?:\bin\s|\bunits?\W|[(\[])[\s\"]*([cm]?m|kpa|psi)(?![\w/])"
    r"|(?<![\w/:-])(?<!\d )(cubic \w+ per \w+|(?:ft|m)3/\w+|cfs|gpm|mgd|m?l/[sd]|[munµμ]g/l|cm|ft|feet"
    r"|met(?:er|re)s)(?![\w/])"
)
_PLAIN = re.compile(r"[a-z_]{1,20}(\*\*-?\d)?([/ ][a-z_]{1,20}(\*\*-?\d)?){0,3}")


def datum_named(text: str) -> str:
    """Return the one spelling of a vertical datum, DEPTH for "below land surface" and the like, or ""."""
    text = re.sub(r"[^\w/]|_", "", text.lower())
    if _FROM_THE_SURFACE.fullmatch(text):
        return DEPTH
    for name, pattern in _DATUMS.items():
        if re.fullmatch(f"{_ABOVE}(?:{pattern})", text):
            return name
    other = re.fullmatch(f"{_ABOVE}({_OTHER_DATUM})", text)
    return other[1].upper() if other else ""


@functools.lru_cache(maxsize=1024)
def split_datum(unit: str) -> tuple[str, str]:
    """Return the length and the datum in "ft NAVD88" or "mAOD". Any other unit comes back whole, with ""."""
    text = unit.strip().lower()
    match = re.fullmatch(rf"({_LENGTH})(?![a-z])(.*)", text) or re.fullmatch("(m|cm|ft)(.+)", text)
    datum = datum_named(match[2]) if match else ""
    return (match[1], datum) if match and datum else (unit, "")


@functools.lru_cache(maxsize=1024)
def spelt(unit: str) -> str:
    """Return the one spelling of a unit. A height above a datum is a length; a depth is not."""
    length, datum = split_datum(unit)
    text = unit if datum == DEPTH else length
    text = unicodedata.normalize("NFKC", text).lower().replace("\u03bc", "u").replace("\u2212", "-")
    text = " ".join(re.sub(r"[.\u00b7]", " ", text).replace("^", "").split())
    text = re.sub(r" ?/ ?| per ", "/", re.sub(r" ([a-z]+)-1$", r"/\1", text))  # the last as in m3 s-1
    text = re.sub(r"^([mun]?g)[ _]?(l)$|^(m3|ft3|m?l) ?([shd]|min|day)$", r"\1\3/\2\4", text)  # mg_L, m3s
    text = "/".join(_PINT_NAMES.get(part, part) for part in text.split("/"))
    return re.sub(r"(?<=[a-z])(-?\d)\b", r"**\1", _PINT_NAMES.get(text, text))


@functools.cache
def _registry() -> "pint.UnitRegistry":
    import pint

    registry: pint.UnitRegistry = pint.UnitRegistry(non_int_type=Fraction)
    registry.define("acre_ft = 43560 * foot ** 3")  # Pint's own is in survey feet
    return registry


@functools.lru_cache(maxsize=1024)
def _parsed(unit: str) -> "pint.Unit | None":
    """Return Pint's unit. Pint would evaluate any formula, so it gets only names and small powers."""
    text = spelt(unit)
    # A month has no one length, and ML/h could be megalitres or millilitres.
    if not _PLAIN.fullmatch(text) or "month" in text or text == "ml/h":
        return None
    import pint

    try:
        return _registry().Unit(text)
    except (pint.PintError, ValueError, TypeError):
        return None


def is_unit(text: str) -> bool:
    """Whether this is the unit of a length, a flow or a concentration, even one that cannot be converted."""
    return bool(_UNIT.fullmatch(spelt(text)) or is_concentration(text) or split_datum(text)[1])


def is_length(text: str) -> bool:
    return spelt(split_datum(text)[0]) in ("m", "cm", "mm", "ft", "in", "inch", "inches", "survey_foot")


def mentioned(text: str) -> list[str]:
    """Return the units in running text, as in "Levels in ft", but not in "30 ft from the river"."""
    return [introduced or alone for introduced, alone in _MENTIONED.findall(text)]


def is_concentration(text: str) -> bool:
    return bool(_CONCENTRATION.fullmatch(spelt(text)))


def ratio(unit: str, target: str) -> Fraction | None:
    """Like `factor`, with None where there is no such number."""
    try:
        return factor(unit, target)
    except ValueError:
        return None


def factor(unit: str, target: str) -> Fraction:
    """Return how many of `target` make one `unit`, or raise a ValueError that says why nothing does."""
    if spelt(unit) == spelt(target):
        return Fraction(1)
    unit, _, basis = unit.partition(" as ")
    target, _, target_basis = target.partition(" as ")
    if basis.lower() != target_basis.lower():  # nitrate as N is 4.4 times less than as NO3
        raise ValueError(
            f"the model's is not. If it is the same, state the model's unit as \"{target} as {basis}\""
            if basis
            else f"the model's is {target} as {target_basis}. If that is meant, add it to the table's unit"
        )
    old, new = _parsed(unit), _parsed(target)
    if old is None or new is None:
        raise ValueError(f"{(unit if old is None else target)[:40]!r} is not understood as a unit")
    if old.dimensionality != new.dimensionality:
        raise ValueError(f"{unit} cannot be converted to {target}")
    return Fraction(_registry().convert(Fraction(1), old, new))


def scaled(number: float, by: Fraction) -> float:
    """Multiply a decimal number with a single rounding, so that 336 hours are 14 days to the last bit."""
    if by == 1 or not abs(number) < 1e200:
        return number * float(by)
    top, bottom = Decimal(repr(number)).as_integer_ratio()
    return top * by.numerator / (bottom * by.denominator)
