"""For `check`: how each observation was read, and how it compares with the model and with the prior."""

import csv
import math
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.case.data.cells import locate, numbered
from postrisk_mpi.case.data.conversion import model_units
from postrisk_mpi.case.data.observations import Observations
from postrisk_mpi.case.load import Case
from postrisk_mpi.case.schema.model import CHECK_SUFFIX
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.models.base import Placed, Placement
from postrisk_mpi.models.censored import misfits
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.store import files
from postrisk_mpi.store.spreadsheet import as_text

COLUMNS = (
    *("line", "name", "kind", "layer", "row", "column", "time", "limit", "value", "std", "unit"),
    *("model", "misfit", "prior_low", "prior_high", "outside_prior"),
)
_DRAW_SECONDS, _FEWEST_DRAWS, _MOST_DRAWS = 20.0, 5, 30
_ERRORS = 3.0  # standard errors by which a value may pass what the model gives
_UNIT_FACTORS = {
    1 / 0.3048: "feet where the model has metres",
    0.3048: "metres where the model has feet",
    100.0: "centimetres where the model has metres",
    1000.0: "mm for m, or ug/L for mg/L",
    0.001: "mg/L for ug/L, or kg/m3 for mg/L",
}


@dataclass(frozen=True, eq=False)
class Comparison:
    observations: Observations
    placement: Placement | None  # None for a model that has no results of its own to compare with
    cells: Ints | None  # (observations, 3), from 1; None if the rows have no place
    units: tuple[str, ...]
    predicted: Floats  # by the untouched model, or else at the centre of the prior; NaN where there is none
    drawn: Floats  # (draws, observations): the predictions of the prior draws that ran

    @property
    def kinds(self) -> tuple[str, ...]:
        return self.placement.kinds if self.placement else self.observations.table.texts("kind", blank="")

    @property
    def times(self) -> Floats | None:
        if self.placement is None:
            return None
        return np.where(np.isinf(self.placement.times), self.placement.ends, self.placement.times)

    @property
    def misfits(self) -> Floats:
        seen = self.observations
        return misfits(self.predicted, seen.values, seen.stds, seen.censoring)

    @property
    def prior_range(self) -> tuple[Floats, Floats]:
        if not len(self.drawn):
            return (np.full(len(self.predicted), np.nan),) * 2
        return self.drawn.min(axis=0), self.drawn.max(axis=0)

    @property
    def outside(self) -> Bools:
        """The values that their errors do not bring within the range of the draws."""
        return np.abs(self._beyond(*self.prior_range)) > _ERRORS

    @property
    def unexplained(self) -> Floats:
        """The misfits that are left at the nearest point of three times that range."""
        low, high = self.prior_range
        return self._beyond(low - (high - low), high + (high - low))

    @property
    def far_outside(self) -> Bools:
        """Few draws miss the tails, so only a value outside the wider range points to a mistake."""
        return np.abs(self.unexplained) > _ERRORS

    def _beyond(self, low: Floats, high: Floats) -> Floats:
        seen = self.observations
        return misfits(np.clip(seen.values, low, high), seen.values, seen.stds, seen.censoring)


def draws_for(seconds: float) -> int:
    """How many prior draws to compare with, given the time of one."""
    return int(np.clip(_DRAW_SECONDS / seconds, _FEWEST_DRAWS, _MOST_DRAWS))


def compare(case: Case, draws: int) -> Comparison:
    seen, model, prior = case.observations, case.model, case.prior
    assert seen
    placement = model.placement if isinstance(model, Placed) else None

    def predict(states: Floats) -> Floats:
        return model.forward(np.ascontiguousarray(prior.parameters(states))).values[0]

    cells = placement.cells if placement else None
    is_placed = all({"x", "column"} & file.used for file in seen.table.files)
    if placement is None and model.grid is not None and is_placed:
        cells = _cells(case)
    predicted = placement.untouched if placement else predict(np.zeros((1, prior.size)))
    drawn = [predict(prior.draw(Streams.of([draw], case.seed, "check the data"))) for draw in range(draws)]
    ran = np.array([row for row in drawn if not np.isnan(row).any()]).reshape(-1, len(seen.names))
    return Comparison(seen, placement, cells, tuple(model_units(model, len(seen.names))), predicted, ran)


def _cells(case: Case) -> Ints | None:
    """None for a model that places its observations by itself, and whose table only says where they are."""
    assert case.observations and case.model.grid
    try:
        return numbered(locate(case.observations.table, case.model.grid), case.model.grid)
    except InputError:
        return None


def likely_causes(comparison: Comparison) -> list[str]:
    """Single changes to the table that would bring the values of one kind near what the prior gives."""
    seen, kinds, found = comparison.observations, np.array(comparison.kinds), list[str]()
    measured = np.ones(len(kinds), bool) if seen.censoring is None else seen.censoring == 0
    for kind in dict.fromkeys(kinds[comparison.far_outside]):
        rows = (kinds == kind) & measured
        if not rows.any() or comparison.far_outside[rows].mean() <= 0.5:
            continue
        values, drawn, what = seen.values[rows], comparison.drawn[:, rows], f"{kind}s" if kind else "values"
        centre, slack = np.median(drawn, axis=0), np.ptp(drawn, axis=0) + _ERRORS * seen.stds[rows]
        known = len(found)
        for factor, cause in _UNIT_FACTORS.items():
            if (np.abs(values / factor - centre) <= np.minimum(slack, np.abs(centre) / 2)).mean() >= 0.8:
                found.append(f"The {what} are about {factor:.4g} times the model's: {cause}?")
        offset = float(np.median(values - centre))
        if (np.abs(values + centre) <= slack).mean() >= 0.8:
            found.append(
                f"The {what} have the opposite sign to the model's. Drawdown is positive where heads fall."
            )
        elif len(values) > 2 and np.ptp(values + centre) < np.ptp(values - centre) / 2:
            found.append(f"The {what} rise where the model's fall: depths to water, and not heads?")
        elif len(found) == known and (np.abs(values - offset - centre) <= slack).mean() >= 0.8:
            side = "above" if offset > 0 else "below"
            cause = "another background" if kind == "concentration" else "another datum"
            found.append(f"The {what} lie about {abs(offset):.4g} {side} the model's: {cause}?")
    return found


def write_comparison(comparison: Comparison, case_file: Path, path: Path | None) -> Path:
    """Write every row. Without a `path`, into the current folder, or a temporary one if that is read-only."""
    if path is None:
        folder = (
            Path() if os.access(".", os.W_OK) and os.stat(".").st_mode & 0o222 else Path(tempfile.mkdtemp())
        )
        path = folder / f"{case_file.stem}{CHECK_SUFFIX}"
    header = ",".join(COLUMNS).encode()
    try:
        if path.exists():
            with open(path, "rb") as old:
                if old.read(len(header)) not in (header, b""):
                    raise InputError(
                        f"{path} exists, and is not from `postrisk check`. Choose another --out file."
                    )
        with files.replacing(path) as partial, open(partial, "w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([COLUMNS, *_rows(comparison)])
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --out file.") from None
    return path


def _lines(table: Table) -> list[str]:
    """Each row's line, after the name of its file if there are several."""
    if len(table.files) == 1:
        return list(map(str, table.lines))
    return [as_text(f"{file.path.name}:{line}") for file in table.files for line in file.lines]


def _rows(comparison: Comparison) -> list[tuple[object, ...]]:
    seen, blank = comparison.observations, [""] * len(comparison.predicted)

    def numbers(values: Floats | None) -> list[str]:
        return (
            blank
            if values is None
            else ["" if math.isnan(value) else repr(value) for value in values.tolist()]
        )

    columns = [
        _lines(seen.table),
        *(map(as_text, texts) for texts in (seen.names, comparison.kinds)),
        *(
            [blank] * 3
            if comparison.cells is None
            else np.where(comparison.cells, comparison.cells, "").T.tolist()
        ),
        numbers(comparison.times),
        blank if seen.censoring is None else [("", "above", "below")[side] for side in seen.censoring],
        *map(numbers, (seen.values, seen.stds)),
        ["" if unit == "1" else as_text(unit) for unit in comparison.units],
        *map(numbers, (comparison.predicted, comparison.misfits, *comparison.prior_range)),
        np.select(
            [comparison.far_outside, comparison.outside],
            ["far", "yes"],
            "no" if len(comparison.drawn) else "",
        ),
    ]
    return list(zip(*columns, strict=True))  # type: ignore[call-overload]
