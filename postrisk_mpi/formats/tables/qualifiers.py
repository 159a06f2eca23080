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
_YES, _NO = ("y", "yes", "t", "true", "1", "1.0", "x"), ("n", "no", "f", "false", "0", "0.0", "nd")
_NOT_DETECTED = r"n\.?d\.?|b[dq]l|lo[dqr]|m?dl|rl|not detected|non.?detect"

_DETECTED_HEADER = re.compile(r"(is)?detect(ed|ion)?(flag|yn)?")
_UNDETECTED_HEADER = re.compile(r"(is)?(no[nt]detect(ed)?|nd|bdl|(left)?cen(sor(ed)?)?)(flag)?")
_QUALIFIER_HEADER = re.compile(r".*qualifier.*|(lab|result|data)?qual|lab(q|flags?)|.*detectioncondition.*")
_FLAG_HEADER = re.compile(r"q|.*flags?")

_SIGNED = re.compile(r"(?:nd\s*)?([<>]=?|[\u2264\u2265])\s*(.*)")
_BRACKETED = re.compile(rf"(?:{_NOT_DETECTED})(?:\s*\(<?\s*(.*)\))?")
_CODED = re.compile(r"(.*\d)\s*(uj?|jb?)[*+-]?")  # U is "not detected", and J is "estimated"


@functools.lru_cache(maxsize=4096)
def split_value(text: str) -> tuple[str, int]:
    """The number in a value's cell, or "" if it has only a mark; and BELOW, ABOVE or 0."""
    lowered = text.lower()
    if match := _SIGNED.fullmatch(lowered):
        number = "" if re.fullmatch(_NOT_DETECTED, match[2]) else match[2]
        return split_value(number)[0] if _CODED.fullmatch(number) else number, _SIGNS[match[1]]
    if match := _BRACKETED.fullmatch(lowered):
        return match[1] or "", BELOW
    if match := _CODED.fullmatch(lowered):
        return match[1], BELOW * ("u" in match[2])
    return text, 0


def marks(table: Table, kinds: Sequence[str] | None = None) -> Ints:
    """What the other columns say of each row's value: BELOW, ABOVE, REJECTED or 0."""
    found = np.zeros(len(table), np.int64)
    for at, column in marking_columns(table, kinds).items():
        table.used.add(table.columns[at])
        found = np.where((found == 0) | (column == REJECTED), column, found)
    return found


def marking_columns(table: Table, kinds: Sequence[str] | None = None) -> dict[int, Ints]:
    """The marks in each column that has any, by the column's index.

    Beside a water level, U and R often mean "unchecked" and "revised". So letters count only where the row
    may be a concentration, and under a header as vague as "flag" only where it is known to be one.
    """
    found = {}
    for at, column in enumerate(table.columns):
        if column != "qualifier" and (not column or column in headers.ROLES):
            continue
        name, texts = headers.squeezed(table.headers[at]), [row[at] for row in table.cells]
        meanings = {text: _mark(text.lower(), name, column) for text in set(texts)}
        if any(meanings.values()):
            kinds = kinds or stated_kinds(table)
            vague = _FLAG_HEADER.fullmatch(name) and column != "qualifier" and not _is_lab(name)
            allowed = ("concentration",) if vague or table.for_groundwater else ("concentration", "")
            counts = [text in _SIGNS or kind in allowed for text, kind in zip(texts, kinds, strict=True)]
            found[at] = np.array([meanings[text] for text in texts]) * counts
    return {at: column for at, column in found.items() if column.any()}


def _is_lab(name: str) -> bool:
    return any(each.fullmatch(name) for each in (_DETECTED_HEADER, _UNDETECTED_HEADER, _QUALIFIER_HEADER))


def _mark(text: str, name: str, column: str) -> int:
    """What a cell means under the header `name`. A lone < or > means the same under any."""
    if text in _SIGNS:
        return _SIGNS[text]
    if _DETECTED_HEADER.fullmatch(name):
        return BELOW * (text in _NO)
    if _UNDETECTED_HEADER.fullmatch(name):
        return ABOVE if text == "right" else BELOW * (text in (*_YES, "left", "nd", "bdl"))
    if column == "qualifier" or _QUALIFIER_HEADER.fullmatch(name) or _FLAG_HEADER.fullmatch(name):
        codes = [text, *re.split(r"[\s,;/*+-]+", text)]
        if {"r", "ur"} & set(codes) and (column == "qualifier" or _QUALIFIER_HEADER.fullmatch(name)):
            return REJECTED
        return BELOW * any(re.fullmatch(rf"[bhj]?u[bdehj]{{0,2}}|{_NOT_DETECTED}", code) for code in codes)
    return 0
