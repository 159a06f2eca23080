"""How laboratories mark a result: below the detection limit, above the instrument's range, or rejected.

The mark may stand in the value's own cell, as in <0.5 or 0.5 U, or in any number of columns beside it.
"""

import functools
import re

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.case import headers, units
from postrisk_mpi.case.table import Table

BELOW, ABOVE = -1, 1  # a value that is only known to lie on this side of the number given
REJECTED = 2

_SIGNS = {"<": BELOW, "<=": BELOW, "\u2264": BELOW, ">": ABOVE, ">=": ABOVE, "\u2265": ABOVE}
_YES, _NO = ("y", "yes", "t", "true", "1", "1.0", "x"), ("n", "no", "f", "false", "0", "0.0", "nd")
_NOT_DETECTED = r"n\.?d\.?|b[dq]l|lo[dqr]|m?dl|rl|not detected|non.?detect"

_DETECTED_HEADER = re.compile(r"(is)?detect(ed|ion)?(flag|yn)?")
_UNDETECTED_HEADER = re.compile(r"(is)?(no[nt]detect(ed)?|nd|bdl|(left)?cen(sor(ed)?)?)(flag)?")
_QUALIFIER_HEADER = re.compile(r".*qualifier.*|(lab|result|data)?qual|lab(q|flags?)")
_FLAG_HEADER = re.compile(r"q|.*flags?")

_SIGNED = re.compile(r"(?:nd\s*)?([<>]=?|[\u2264\u2265])\s*(.*)")
_BRACKETED = re.compile(rf"(?:{_NOT_DETECTED})(?:\s*\(<?\s*(.*)\))?")
_CODED = re.compile(r"(.*\d)\s*(uj?|jb?)[*+-]?")  # U is "not detected", and J is "estimated"


@functools.lru_cache(maxsize=4096)
def split_value(text: str) -> tuple[str, int]:
    """The number in a value's cell, or "" if it has only a mark; and BELOW, ABOVE or 0."""
    lowered = text.lower()
    if match := _SIGNED.fullmatch(lowered):
        return "" if re.fullmatch(_NOT_DETECTED, match[2]) else match[2], _SIGNS[match[1]]
    if match := _BRACKETED.fullmatch(lowered):
        return match[1] or "", BELOW
    if match := _CODED.fullmatch(lowered):
        return match[1], BELOW * ("u" in match[2])
    return text, 0


def marks(table: Table) -> Ints:
    """What the other columns say of each row's value: BELOW, ABOVE, REJECTED or 0."""
    found = np.zeros(len(table), np.int64)
    for at, column in marking_columns(table).items():
        table.used.add(table.columns[at])
        found = np.where((found == 0) | (column == REJECTED), column, found)
    return found


def marking_columns(table: Table) -> dict[int, Ints]:
    """The marks in each column that has any, by the column's index."""
    found = {}
    for at, column in enumerate(table.columns):
        if column == "qualifier" or (column and column not in headers.ROLES):
            name = headers.squeezed(table.headers[at])
            texts = {row[at] for row in table.cells}
            if meanings := {text: mark for text in texts if (mark := _mark(text.lower(), name, column))}:
                found[at] = np.array([meanings.get(row[at], 0) for row in table.cells])
            if meanings and column != "qualifier" and _FLAG_HEADER.fullmatch(name) and not _is_lab(name):
                # Beside a water level, U means "unchecked".
                found[at] *= [row[at] in _SIGNS or _is_concentration(table, row) for row in table.cells]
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
        codes = re.split(r"[\s,;/*+-]+", text)
        if {"r", "ur"} & set(codes) and (column == "qualifier" or _QUALIFIER_HEADER.fullmatch(name)):
            return REJECTED
        return BELOW * any(re.fullmatch(rf"[bhj]?u[bdehj]{{0,2}}|{_NOT_DETECTED}", code) for code in codes)
    return 0


def _is_concentration(table: Table, row: list[str]) -> bool:
    texts = (table.units.get("value", ""), *row)
    return any(headers.parse(text).kind == "concentration" or units.is_concentration(text) for text in texts)
