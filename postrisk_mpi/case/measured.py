"""What the rows of a table say was measured: values, their errors, gaps and detection limits.

A row is left out if its value is a gap or was rejected, or its weight is 0. Nothing else of such a row is
looked at.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.case import headers, qualifiers
from postrisk_mpi.case.columns import refuse_look_alikes
from postrisk_mpi.case.numerals import is_number, to_number
from postrisk_mpi.case.table import Table

# Numbers that programs write for a missing value. MODFLOW's 1e30 and anything larger count too.
MISSING = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)

_GAP = re.compile(
    r"#?n/?a|<na>|n\.a\.|nan|null|none|missing|no data|n\.?[ms]\.?|not (measured|sampled)"
    r"|#(value|div/0|num|ref)!|[-\u2013\u2014.?]+"
)
_VARIANCE = re.compile(r"varian[cz]|(^|[\W_])var($|[\W_])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Measured:
    values: Floats  # NaN where blank
    stds: Floats  # NaN where the row gives none
    censoring: Ints  # -1 below the value, 1 above it, 0 for a measured value
    from_weights: Bools  # the rows whose std is 1 / weight


def without_gaps(
    table: Table, missing: Sequence[float | str] = MISSING, keep_blanks: bool = False
) -> tuple[Table, list[str]]:
    """The rows to use, and a note on the others for each reason."""
    marks = qualifiers.marks(table)
    blanks = np.zeros(len(table), bool) if keep_blanks else _blanks(table) & (marks == 0)
    gaps, rejected = blanks | _gaps(table, "value", missing), marks == qualifiers.REJECTED
    weights = table.texts("weight", blank="") if "weight" in table.columns else [""] * len(table)
    unweighted = np.array(
        [is_number(text) and not re.search("[1-9]", re.split("[eEdD]", text)[0]) for text in weights]
    )
    notes = [
        f"Left out {counted(len(rows), 'row')} of {table.path.name} {reason}: {table.line_list(rows)}."
        for rows, reason in (
            (np.flatnonzero(gaps), "without a value"),
            (np.flatnonzero(unweighted & ~gaps), "of weight 0"),
            (np.flatnonzero(rejected & ~unweighted & ~gaps), "that the laboratory rejected"),
        )
        if len(rows)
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
    stds = _numbers_or_gaps(table, "std", missing)
    from_weights = np.isnan(stds) & ("weight" in table.columns)
    if from_weights.any():
        weighted = table.take(np.flatnonzero(from_weights))
        weights = _numbers_or_gaps(weighted, "weight", missing)
        for row in np.flatnonzero(weights < 1e-300):
            raise weighted.error(
                int(row), f"weight is {weights[row]:g}. Give 1 / std, or 0 to leave the row out."
            )
        stds[from_weights] = 1 / weights
    return Measured(values, stds, censoring, from_weights & ~np.isnan(stds))


def _values(table: Table, missing: Sequence[float | str]) -> tuple[Floats, Ints]:
    """A non-detect's value is its limit: the number in its own cell, or else in the column "limit"."""
    written = table.texts("value", blank="")
    texts, sides = zip(*map(qualifiers.split_value, written), strict=True)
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
        if len(rows):
            limited = table.take(rows)
            if "limit" in table.units and table.units["limit"] != table.units.get("value"):
                raise table.error(None, "the limits and the values must state the same unit in the header.")
            values[rows] = _numbers_or_gaps(limited, "limit", missing)
    for row in rows[np.isnan(values[rows])]:
        raise table.error(
            int(row),
            f"value {written[row]!r} needs its detection limit. Write that instead, as in <0.5, or name the "
            "column that has it in data.columns.limit.",
        )
    return values, censoring


def _blanks(table: Table) -> Bools:
    if not table.has("value"):
        raise table.error(
            None,
            f"no column 'value'; the header has {table.listed}. Rename the one with the measurements, or "
            'name it, as in data.columns.value = "Level". A table with a column for each well needs '
            "data.wells.",
        )
    return ~table.given("value")


def _gaps(table: Table, column: str, missing: Sequence[float | str]) -> Bools:
    """The rows with a word or a number that stands for no value."""

    words = {each.strip().lower() for each in missing if isinstance(each, str)}

    def is_gap(text: str) -> bool:
        if not is_number(text):
            return text.lower() in words or bool(_GAP.fullmatch(text.lower()))
        try:
            number = to_number(text, table.marks)
        except ValueError:
            return False
        return number in missing or (bool(missing) and abs(number) >= 1e30)

    texts = table.texts(column, blank="")
    verdicts = {text: is_gap(text) for text in set(texts)}
    return np.array([verdicts[text] for text in texts])


def _numbers_or_gaps(table: Table, column: str, missing: Sequence[float | str]) -> Floats:
    gaps = _gaps(table, column, missing)
    texts = ["" if gap else text for text, gap in zip(table.texts(column, blank=""), gaps, strict=True)]
    return table.parsed(column, texts, np.nan)
