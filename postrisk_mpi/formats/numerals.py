"""Numbers as people write them: with a decimal point or comma, grouped digits, or a Fortran D exponent.

Only one form has two readings: 1,234 (or 1.234). The other numbers of the same table settle it, or nothing
does and it is refused.
"""

import math
import re
from collections.abc import Iterable

_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.+-"}
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "D": "e", "d": "e", "E": "e", **_FULL_WIDTH})
_PLAIN = re.compile(r"[+-]?(?:\d+([.,])?\d*|([.,])\d+)(?:e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}([.,' \u2019\u00a0\u202f\u2009])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?", re.ASCII
)
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)


def is_number(text: str) -> bool:
    text = text.translate(_SIGNS)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """Return the decimal marks that these cells use beyond doubt."""
    marks = set()
    for cell in set(cells):
        text = cell.translate(_SIGNS)
        if _TWO_READINGS.fullmatch(text):
            continue
        if plain := _PLAIN.fullmatch(text):
            marks.add(plain[1] or plain[2])
        elif grouped := _GROUPED.fullmatch(text):
            marks.add(grouped[2])
    return frozenset(marks - {None})


def to_number(cell: str, marks: frozenset[str] = frozenset(".")) -> float:
    """Read a finite number from a table with these decimal marks, or raise a ValueError that says why not."""
    text = cell.translate(_SIGNS)
    if (doubtful := _TWO_READINGS.fullmatch(text)) and marks != {doubtful[1]}:
        whole, fraction = text.split(doubtful[1])
        raise ValueError(
            f"could be {whole}{fraction} or {whole}.{fraction}0. Write it in one of those two ways"
        )
    if not _PLAIN.fullmatch(text):
        if not (grouped := _GROUPED.fullmatch(text)):
            if cell.lower().lstrip("+-") in ("nan", "inf", "infinity"):
                raise ValueError("is not finite. Give a number or delete the row")
            raise ValueError("is not a number. Give a number without units, such as 12.5 or 1.25e1")
        text = text.replace(grouped[1], "")
    number = float(text.replace(",", "."))
    if not math.isfinite(number):
        raise ValueError("is not finite. Check its exponent")
    return number
