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
from postrisk_mpi.formats.numerals import is_number
from postrisk_mpi.formats.tables import qualifiers
from postrisk_mpi.formats.tables.columns import refuse_unclear_errors
from postrisk_mpi.formats.tables.table import Table

Missing = Sequence[float | str]  # the numbers that stand for no value, and further words for that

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


def missing_in(table: Table, stated: Missing | None) -> Missing:
    """Return what stands for no value. Stated words add to MISSING; numbers or an empty list replace it.

    -999 and the like are no gaps if other values are of that size, as flows may be.
    """
    if stated == [] or not all(isinstance(gap, str) for gap in stated or ()):
        return stated or []
    values = set(table.numbers_among("value").values()) - set(MISSING)
    usual = [gap for gap in MISSING if gap < -1000 or not any(2 * gap < value < gap / 2 for value in values)]
    return [*(stated or ()), *usual]


def without_gaps(
    table: Table, missing: Missing = MISSING, keep_blanks: bool = False, kinds: Sequence[str] | None = None
) -> Table:
    """Return the rows to use. A non-detect needs no value. `kinds` is as for `qualifiers.marks`."""
    if not keep_blanks and not table.has("value"):
        raise table.error(
            None,
            f"no column 'value'; the header has {table.listed}. Rename the one with the measurements, or "
            'name it, as in data.columns.value = "Level". A table with a column for each well needs '
            "data.wells.",
        )
    marks = qualifiers.marks(table, kinds)
    gaps = np.array([not text for text in _blanked(table, "value", missing)])
    if keep_blanks:
        gaps &= table.given("value")
    weights = table.optional("weight")
    is_zero = [is_number(text) and not re.search("[1-9]", re.split("[eEdD]", text)[0]) for text in weights]
    reasons = {
        "without a value": gaps & (marks != qualifiers.BELOW),
        "of weight 0": np.array(is_zero),
        "that the laboratory rejected": marks == qualifiers.REJECTED,
    }
    if not len(table := table.without(reasons)):
        raise table.error(None, "every row has no value, or has weight 0. Give at least one measurement.")
    return table


def measured(table: Table, missing: Missing = MISSING) -> Measured:
    """Read the rows that `without_gaps` has kept. Values and errors stay in the table's units."""
    refuse_unclear_errors(table)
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
            raise weighted.error(row, f"weight is {weights[row]:g}. Give 1 / std, or 0 to leave the row out.")
        stds[from_weights] = 1 / weights
    return Measured(values, stds, censoring, from_weights & ~np.isnan(stds))


def numbers_or_gaps(table: Table, column: str, missing: Missing = MISSING) -> Floats:
    """Return a column's numbers, with NaN for its blanks and gaps."""
    return table.parsed(column, _blanked(table, column, missing), np.nan)


def _blanked(table: Table, column: str, missing: Missing) -> list[str]:
    """Return a column's cells, with "" for each word or number that stands for no value."""
    texts = table.texts(column, blank="")
    numbers = table.numbers_among(column)
    words = {gap.strip().lower() for gap in missing if isinstance(gap, str)}
    gaps = {
        text for text, number in numbers.items() if number in missing or (missing and abs(number) >= 1e30)
    }
    gaps |= {
        text for text in set(texts) - set(numbers) if text.lower() in words or _GAP.fullmatch(text.lower())
    }
    return ["" if text in gaps else text for text in texts]


def _values(table: Table, missing: Missing) -> tuple[Floats, Ints]:
    """Return the values and their censoring. A non-detect's value is its limit, which may have a column."""
    texts, sides = zip(*map(qualifiers.split_value, _blanked(table, "value", missing)), strict=True)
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
            row,
            f"value {table.entries('value')[row]!r} needs its detection limit. Write that instead, as in "
            "<0.5, or name the column that has it in data.columns.limit.",
        )
    return values, censoring


def _limits(table: Table, missing: Missing) -> Floats:
    """Return the column "limit", in the unit of the values."""
    limits = numbers_or_gaps(table, "limit", missing)
    for row, (unit, target) in enumerate(zip(table.units_of("limit"), table.units_of("value"), strict=True)):
        if not (scale := units.ratio(unit or target, target)):
            raise table.error(
                row, f"the limit is in {unit}. State the value's unit too, as one of that kind."
            )
        limits[row] = units.scaled(float(limits[row]), scale)
    return limits
