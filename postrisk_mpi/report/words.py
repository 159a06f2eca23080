"""Numbers, probabilities and units as a reader would say them."""

import json
import math
import re

from postrisk_mpi.models.base import Label
from postrisk_mpi.smc.problem import Hazard

TIMES = "\N{MULTIPLICATION SIGN}"
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LARGE = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
_SPACE = "\N{NO-BREAK SPACE}"


def power_of_ten(power: int) -> str:
    return "10" + str(power).translate(_RAISED)


def number(value: float, digits: int = 4) -> str:
    """Return the value to so many significant digits, with a power of ten only if it is extreme."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else "∞" if value > 0 else "-∞"
    mantissa, power = f"{value:.{digits - 1}e}".split("e")
    if value == 0 or -5 < int(power) < 7:
        return f"{float(f'{mantissa}e{power}') + 0.0:,.15g}"
    return f"{float(mantissa):.15g}{_SPACE}{TIMES}{_SPACE}{power_of_ten(int(power))}"


def digits_for(value: float, spread: float, least: int = 3) -> int:
    """Return the digits that show two of `spread`, so that a head of 1,234.56 m is not rounded to 1,230 m."""
    if not (value and spread > 0.0 and math.isfinite(value) and math.isfinite(spread)):
        return least
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 2, least), 12)


def within(value: float, spread: float) -> str:
    return number(value, digits_for(value, spread))


def with_spread(mean: float, std: float) -> str:
    return f"{within(mean, std)} ± {number(std, 2)}"


def units(spelt: str) -> str:
    """Return UDUNITS' "m3 s-1" as "m³/s", and nothing for "1". What has another form stays as it is."""
    terms = [re.fullmatch(r"([^\W\d]+)(-?)(\d*)", term) for term in spelt.split()]
    if not all(terms) or not terms or (terms[0] and terms[0][2]):
        return "" if spelt == "1" else re.sub(r"^(c?m|ft)3\b", "\\1³", spelt)
    parts = (
        ("/" if term[2] else " ") + term[1] + (term[3].translate(_RAISED) if term[3] != "1" else "")
        for term in terms
        if term
    )
    return "".join(parts).strip()


def amount(value: float, label: Label, digits: int = 4) -> str:
    return f"{number(value, digits)}{_SPACE}{units(label.units)}".strip()


def measured(label: Label) -> Label:
    """Return the label of something that has units, which may be known to the model alone."""
    return Label(label.name, "model's units") if label.units == "1" else label


def heading(label: Label, power: int = 0) -> str:
    """Return the words on an axis or above a column, whose numbers are in units of 10 ** `power`."""
    scale = f"{power_of_ten(power) if power else ''} {units(label.units)}".strip()
    return f"{label.name} ({scale})" if scale else label.name


def level_label(hazard: Hazard, quantity: Label) -> Label:
    name = f"distance of the {quantity.name} from the range" if hazard.kind == "between" else quantity.name
    return measured(Label(name, quantity.units))


def condition(kind: str, threshold: float | tuple[float, ...], quantity: Label, digits: int = 12) -> str:
    """Return what follows "the quantity is"."""
    if isinstance(threshold, tuple):
        return f"between {number(threshold[0], digits)} and {amount(threshold[1], quantity, digits)}"
    return f"{amount(threshold, quantity, digits)} or {'more' if kind == 'above' else 'less'}"


def _two_digits(value: float, down: bool) -> float:
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return step * (math.floor(value / step + 1e-9) if down else round(value / step))


def chance(probability: float, bound: bool = False, percent: bool | None = None) -> str:
    """Return "12 %" or "1 in 2,200". An upper `bound` is rounded up; only certainty reads as 100 %."""
    if probability >= 0.01 if percent is None else percent:
        digits = 2 if not 0.99 < probability < 1.0 else 1 + math.ceil(-math.log10(1.0 - probability))
        share = math.ceil(probability * 1000 - 1e-9) / 10 if bound else 100 * probability
        return f"{number(share, max(digits, 3) if bound else digits)}{_SPACE}%"
    if probability < 1e-15:
        return number(probability * (1.05 if bound else 1.0), 2)
    odds = _two_digits(1.0 / probability, down=bound)
    size, name = next((item for item in _LARGE if odds >= item[0]), (1.0, ""))
    return f"1 in {number(odds / size, 2)} {name}".strip().replace(" ", _SPACE)


def chances(probability: float, interval: tuple[float, float]) -> str:
    """Return an interval, in the same terms as its probability."""
    percent = probability >= 0.01 or interval[1] >= 0.5
    return " to ".join(chance(end, percent=percent) for end in interval)


def short(name: str, most: int = 22) -> str:
    """Return a name from a user's file, on one line that fits a figure."""
    name = " ".join("".join(letter if letter.isprintable() else " " for letter in name).split())
    return name if len(name) <= most else f"{name[: most - 8]}…{name[-7:]}"


def key_value(value: object, most: int) -> str:
    """Return the value of a key of the case, cut after `most` characters."""
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= most else text[:most] + " …"


def file_name(title: str) -> str:
    """Return "prior mean, layer 2" as "prior-mean-layer-2"."""
    return title.replace(",", "").replace(" ", "-")
