"""What the rows of a table say was measured: values, their errors, gaps and detection limits.

A row is left out if its value is a gap or its weight is 0. Nothing else of such a row is looked at.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.case import headers
from postrisk_mpi.case.columns import refuse_look_alikes
from postrisk_mpi.case.numerals import is_number, to_number
from postrisk_mpi.case.table import Table

# Numbers that programs write for a missing value. MODFLOW's 1e30 and anything larger count too.
MISSING = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
BELOW, ABOVE = -1, 1  # a value that is only known to lie on this side of the number given

_GAP = re.compile(r"#?n/?a|n\.a\.|nan|null|none|missing|no data|[-\u2013\u2014.?]+")
_LIMIT = re.compile(r"(?:nd\s*)?([<\u2264>\u2265])=?\s*(.*)", re.IGNORECASE)
_NOT_DETECTED = ("nd", "n.d.", "bdl", "bql", "lod", "loq", "dl", "mdl")


@dataclass(frozen=True, eq=False)
class Measured:
    values: Floats  # NaN where blank
    stds: Floats  # NaN where the row gives none
    censoring: Ints  # BELOW, ABOVE, or 0 for a measured value
    from_weights: Bools  # the rows whose std is 1 / weight


def without_gaps(
    table: Table, missing: Sequence[float] = MISSING, keep_blanks: bool = False
) -> tuple[Table, list[str]]:
    """The rows to use, and a note on the others for each reason."""
    blanks = np.zeros(len(table), bool) if keep_blanks else _blanks(table)
    gaps = blanks | _gaps(table, "value", missing)
    weights = table.texts("weight", blank="") if "weight" in table.columns else [""] * len(table)
    unweighted = np.array(
        [is_number(text) and not re.search("[1-9]", re.split("[eEdD]", text)[0]) for text in weights]
    )
    notes = [
        f"Left out {counted(len(rows), 'row')} of {table.path.name} {reason}: {table.line_list(rows)}."
        for rows, reason in (
            (np.flatnonzero(gaps), "without a value"),
            (np.flatnonzero(unweighted & ~gaps), "of weight 0"),
        )
        if len(rows)
    ]
    kept = np.flatnonzero(~gaps & ~unweighted)
    if not len(kept):
        raise table.error(None, "every row has no value, or has weight 0. Give at least one measurement.")
    return table.take(kept), notes


def measured(table: Table, missing: Sequence[float] = MISSING) -> Measured:
    """Read the rows that `without_gaps` has kept. Values and errors stay in the table's units."""
    if "std" not in table.settled:
        refuse_look_alikes(table, lambda at: headers.looks_like_error(table.headers[at]), "an error", "std")
    texts, censoring = list(table.texts("value", blank="")), _flagged(table)
    for row, text in enumerate(texts):
        if limit := _LIMIT.fullmatch(text):
            texts[row], censoring[row] = limit[2], BELOW if limit[1] in "<\u2264" else ABOVE
        if texts[row].lower() in _NOT_DETECTED or (censoring[row] and not texts[row]):
            raise table.error(
                row, f"value {text!r} needs its detection limit. Write that instead, as in <0.5."
            )
    values = table.parsed("value", texts, np.nan)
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


def _blanks(table: Table) -> Bools:
    """The rows without a value, but for those that are flagged as not detected."""
    if not table.has("value"):
        raise table.error(
            None,
            f"no column 'value'; the header has {table.listed}. Rename the one with the measurements, or "
            'name it, as in data.columns.value = "Level".',
        )
    return ~table.given("value") & (_flagged(table) == 0)


def _gaps(table: Table, column: str, missing: Sequence[float]) -> Bools:
    """The rows with a word or a number that stands for no value."""

    def is_gap(text: str) -> bool:
        if not is_number(text):
            return bool(_GAP.fullmatch(text.lower()))
        try:
            number = to_number(text, table.marks)
        except ValueError:
            return False
        return number in missing or (bool(missing) and abs(number) >= 1e30)

    texts = table.texts(column, blank="")
    verdicts = {text: is_gap(text) for text in set(texts)}
    return np.array([verdicts[text] for text in texts])


def _numbers_or_gaps(table: Table, column: str, missing: Sequence[float]) -> Floats:
    gaps = _gaps(table, column, missing)
    texts = ["" if gap else text for text, gap in zip(table.texts(column, blank=""), gaps, strict=True)]
    return table.parsed(column, texts, np.nan)


def _flagged(table: Table) -> Ints:
    """Laboratories give the detection limit as the value, and <, ND or U in a column beside it."""
    if "qualifier" not in table.columns:
        return np.zeros(len(table), np.int64)
    at = table.columns.index("qualifier")
    signs = {"<": BELOW, "<=": BELOW, ">": ABOVE, ">=": ABOVE}
    name = re.sub(r"[\W_]", "", table.headers[at].lower())
    if "qualifier" in name:  # under another name these letters mean other things
        signs |= dict.fromkeys(("u", "uj", "nd", "bdl"), BELOW)
    elif name in ("detected", "detectflag"):
        signs |= dict.fromkeys(("n", "no", "false", "0"), BELOW)
    elif name in ("nondetect", "censored"):
        signs |= dict.fromkeys(("y", "yes", "true", "1"), BELOW)
    flags = np.array([signs.get(row[at].lower(), 0) for row in table.cells])
    if flags.any():
        table.used.add("qualifier")
    return flags
