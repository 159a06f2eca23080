"""How laboratories mark a result: below the detection limit, above the instrument's range, or rejected.

The mark may stand in the value's own cell, as in <0.5 or 0.5 U, or in any number of columns beside it.
"""

import functools
import re
from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.formats.tables import headers
from postrisk_mpi.formats.tables.kinds import stated_kinds
from postrisk_mpi.formats.tables.table import Table

BELOW, ABOVE = -1, 1  # a value that is only known to lie on this side of the number given
REJECTED = 2

_SIGNS = {"<": BELOW, "<=": BELOW, "\u2264": BELOW, ">": ABOVE, ">=": ABOVE, "\u2265": ABOVE}
_NOT_DETECTED = r"n\.?d\.?|b[dq]l|lo[dqr]|m?dl|rl|not detected|non.?detect"

# The styles of column, by their headers. The first that fits counts. Two hold answers, and the others codes.
_HEADERS = {
    "detected": r"(is)?detect(ed|ion)?(flag|yn)?",
    "undetected": r"(is)?(no[nt]detect(ed)?|nd|bdl|(left)?cen(sor(ed)?)?)(flag)?",
    "qualifier": r".*qualifier.*|(lab|result|data)?qual|lab(q|flags?)|.*detectioncondition.*",
    "flag": r"q|.*flags?",
}
_YES = ("y", "yes", "t", "true", "1", "1.0", "x")
_ANSWERS = {
    "detected": dict.fromkeys(("n", "no", "f", "false", "0", "0.0", "nd"), BELOW),
    "undetected": dict.fromkeys((*_YES, "left", "nd", "bdl"), BELOW) | {"right": ABOVE},
}
_UNDETECTED_CODE = re.compile(rf"[bhj]?u[bdehj]{{0,2}}|{_NOT_DETECTED}")

_SIGNED = re.compile(r"(?:nd\s*)?([<>]=?|[\u2264\u2265])\s*(.*)")
_BRACKETED = re.compile(rf"(?:{_NOT_DETECTED})(?:\s*\(<?\s*(.*)\))?")
_CODED = re.compile(r"(.*\d)\s*(uj?|jb?)[*+-]?")  # U is "not detected", and J is "estimated"


@functools.lru_cache(maxsize=4096)
def split_value(text: str) -> tuple[str, int]:
    """Return the number in a value's cell, or "" if it has only a mark; and BELOW, ABOVE or 0."""
    lowered = text.lower()
    if match := _SIGNED.fullmatch(lowered):
        number = "" if re.fullmatch(_NOT_DETECTED, match[2]) else match[2]
        return split_value(number)[0] if _CODED.fullmatch(number) else number, _SIGNS[match[1]]
    if match := _BRACKETED.fullmatch(lowered):
        return match[1] or "", BELOW
    if match := _CODED.fullmatch(lowered):
        return match[1], BELOW if "u" in match[2] else 0
    return text, 0


def marks(table: Table, kinds: Sequence[str] | None = None) -> Ints:
    """Return what the other columns say of each value: BELOW, ABOVE, REJECTED or 0.

    `kinds` are the rows' kinds, in place of those that the table states.
    """
    combined = np.zeros(len(table), np.int64)
    for at, column in marking_columns(table, kinds).items():
        table.used.add(table.columns[at])
        combined = np.where((combined == 0) | (column == REJECTED), column, combined)
    return combined


def marking_columns(table: Table, kinds: Sequence[str] | None = None) -> dict[int, Ints]:
    """Return the marks in each column that has any, by the column's index.

    Beside a water level, U and R often mean "unchecked" and "revised". So letters count only where the row
    may be a concentration, and under a header as vague as "flag" only where it is known to be one.
    """
    columns = {}
    for at, column in enumerate(table.columns):
        if column != "qualifier" and (not column or column in headers.ROLES):
            continue
        name = headers.squeezed(table.headers[at])
        style = next((style for style in _HEADERS if re.fullmatch(_HEADERS[style], name)), "")
        if column == "qualifier" and style in ("flag", ""):
            style = "qualifier"
        texts = table.entries(at)
        meanings = {text: _mark(text.lower(), style) for text in set(texts)}
        if any(meanings.values()):
            kinds = kinds or stated_kinds(table)
            allowed = (
                ("concentration",) if style == "flag" or table.for_groundwater else ("concentration", "")
            )
            counts = [text in _SIGNS or kind in allowed for text, kind in zip(texts, kinds, strict=True)]
            columns[at] = np.where(counts, [meanings[text] for text in texts], 0)
    return {at: column for at, column in columns.items() if column.any()}


def _mark(text: str, style: str) -> int:
    """Return what a cell means in a column of this style. A lone < or > means the same in any."""
    if text in _SIGNS:
        return _SIGNS[text]
    if style in _ANSWERS:
        return _ANSWERS[style].get(text, 0)
    codes = [text, *re.split(r"[\s,;/*+-]+", text)] if style else []
    if style == "qualifier" and {"r", "ur"} & set(codes):
        return REJECTED
    return BELOW if any(map(_UNDETECTED_CODE.fullmatch, codes)) else 0
