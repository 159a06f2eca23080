"""What the rows of a table say was measured: values, their errors, gaps and detection limits.

A row is left out if its value is a gap or was rejected, or its weight is 0. Nothing else of such a row is
looked at.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.formats import units
from postrisk_mpi.formats.numerals import is_number, to_number
from postrisk_mpi.formats.tables import headers, qualifiers
from postrisk_mpi.formats.tables.columns import refuse_look_alikes
from postrisk_mpi.formats.tables.table import Table

# Numbers that programs write for a missing value. MODFLOW's 1e30 and anything larger count too.
MISSING = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)

_GAP = re.compile(
    r"#?n/?a|<na>|n\.a\.|nan|null|none|missing|no data|n\.?[ms]\.?|not (measured|sampled)"
    r"|#(value|div/0|num|ref)!|'?[-\u2013\u2014.?]+"
)
_VARIANCE = re.compile(r"varian[cz]|(^|[\W_])var($|[\W_])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Measured:
    values: Floats  # NaN where blank
    stds: Floats  # NaN where the row gives none
    censoring: Ints  # -1 below the value, 1 above it, 0 for a measured value
    from_weights: Bools  # the rows whose std is 1 / weight


def usual_gaps(table: Table) -> list[float]:
    """MISSING, but without -999 and the like if other values are of that size, as flows may be."""
    texts = set(table.texts("value", blank="")) if "value" in table.columns else set()
    numbers = filter(None, (_number(text, table) for text in texts))
    others = [number for number in numbers if number not in MISSING]
    return [gap for gap in MISSING if gap < -1000 or not any(2 * gap < each < gap / 2 for each in others)]


def without_gaps(
    table: Table,
    missing: Sequence[float | str] = MISSING,
    keep_blanks: bool = False,
    kinds: Sequence[str] | None = None,
) -> tuple[Table, list[str]]:
    """The rows to use, and a note on the others for each reason. A non-detect needs no value."""
    marks = qualifiers.marks(table, kinds)
    blanks = np.zeros(len(table), bool) if keep_blanks else _blanks(table)
    gaps = (blanks | _gaps(table, "value", missing)) & (marks != qualifiers.BELOW)
    rejected = marks == qualifiers.REJECTED
    weights = table.texts("weight", blank="") if "weight" in table.columns else [""] * len(table)
    unweighted = np.array(
        [is_number(text) and not re.search("[1-9]", re.split("[eEdD]", text)[0]) for text in weights]
    )
    notes = [
        *table.left_out(np.flatnonzero(gaps), "without a value"),
        *table.left_out(np.flatnonzero(unweighted & ~gaps), "of weight 0"),
        *table.left_out(np.flatnonzero(rejected & ~unweighted & ~gaps), "that the laboratory rejected"),
    ]
    kept = np.flatnonzero(~gaps & ~unweighted & ~rejected)
    if not len(kept):
        raise table.error(None, "every row has no value, or has weight 0. Give at least one measurement.")
    return table.take(kept), notes


def measured(table: Table, missing: Sequence[float | str] = MISSING) -> Measured:
    """Read the rows that `without_gaps` has kept. Values and errors stay in the table's units."""
    if "std" not in table.settled:
        refuse_look_alikes(table, lambda at: headers.looks_like_error(table.headers[at]), "an error", "std")
    if "std" in table.columns and _VARIANCE.search(table.header("std")):
        raise table.error(
            None, f"the column {table.header('std')!r} holds variances. Give their square roots, as 'std'."
        )
    values, censoring = _values(table, missing)
    stds = numbers_or_gaps(table, "std", missing)
    from_weights = np.isnan(stds) & ("weight" in table.columns)
    if from_weights.any():
        weighted = table.take(np.flatnonzero(from_weights))
        weights = numbers_or_gaps(weighted, "weight", missing)
        for row in np.flatnonzero(weights < 1e-300):
            raise weighted.error(
                int(row), f"weight is {weights[row]:g}. Give 1 / std, or 0 to leave the row out."
            )
        stds[from_weights] = 1 / weights
    return Measured(values, stds, censoring, from_weights & ~np.isnan(stds))


def _values(table: Table, missing: Sequence[float | str]) -> tuple[Floats, Ints]:
    """A non-detect's value is its limit: the number in its own cell, or else in the column "limit"."""
    written, gaps = table.texts("value", blank=""), _gaps(table, "value", missing)
    texts, sides = zip(
        *(qualifiers.split_value("" if gap else text) for text, gap in zip(written, gaps, strict=True)),
        strict=True,
    )
    censoring = np.where(sides, sides, qualifiers.marks(table))
    for row, text in enumerate(texts):
        if text.replace(" ", "").isalpha() and "inf" not in text.lower():
            raise table.error(
                row, f"value {text[:40]!r} is not a number. To leave such rows out, list it in data.missing."
            )
    values = table.parsed("value", texts, np.nan)
    rows = np.flatnonzero((censoring != 0) & np.isnan(values))
    if "limit" in table.columns:
        rows = np.union1d(rows, np.flatnonzero((censoring == qualifiers.BELOW) & (values == 0)))
        values[rows] = _limits(table.take(rows), missing) if len(rows) else []
    for row in rows[np.isnan(values[rows])]:
        raise table.error(
            int(row),
            f"value {written[row]!r} needs its detection limit. Write that instead, as in <0.5, or name the "
            "column that has it in data.columns.limit.",
        )
    return values, censoring


def _limits(table: Table, missing: Sequence[float | str]) -> Floats:
    """The column "limit", in the unit of the values."""
    limits = numbers_or_gaps(table, "limit", missing)
    own, targets = table.units_of("limit", "limit unit"), table.units_of("value", "unit")
    for row, (unit, target) in enumerate(zip(own, (each or table.unit for each in targets), strict=True)):
        if unit and not units.comparable(unit, target):
            raise table.error(
                row, f"the limit is in {unit}. State the value's unit too, as one of that kind."
            )
        limits[row] = units.scaled(float(limits[row]), units.factor(unit, target)) if unit else limits[row]
    return limits


def _blanks(table: Table) -> Bools:
    if not table.has("value"):
        raise table.error(
            None,
            f"no column 'value'; the header has {table.listed}. Rename the one with the measurements, or "
            'name it, as in data.columns.value = "Level". A table with a column for each well needs '
            "data.wells.",
        )
    return ~table.given("value")


def _number(text: str, table: Table) -> float | None:
    try:
        return to_number(text, table.marks)
    except ValueError:
        return None


def _gaps(table: Table, column: str, missing: Sequence[float | str]) -> Bools:
    """The rows with a word or a number that stands for no value."""

    words = {each.strip().lower() for each in missing if isinstance(each, str)}

    def is_gap(text: str) -> bool:
        if not is_number(text):
            return text.lower() in words or bool(_GAP.fullmatch(text.lower()))
        number = _number(text, table)
        return number in missing or bool(missing and number and abs(number) >= 1e30)

    texts = table.texts(column, blank="")
    verdicts = {text: is_gap(text) for text in set(texts)}
    return np.array([verdicts[text] for text in texts])


def numbers_or_gaps(table: Table, column: str, missing: Sequence[float | str] = MISSING) -> Floats:
    gaps = _gaps(table, column, missing)
    texts = ["" if gap else text for text, gap in zip(table.texts(column, blank=""), gaps, strict=True)]
    return table.parsed(column, texts, np.nan)
