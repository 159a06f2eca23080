"""For `check`: how each observation was read, and how it compares with the model and with the prior."""

import contextlib
import math
import os
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.case.data.cells import locate, numbered
from postrisk_mpi.case.data.conversion import model_units
from postrisk_mpi.case.data.observations import Observations
from postrisk_mpi.case.load import Case
from postrisk_mpi.case.progress import tracked
from postrisk_mpi.case.schema.model import CHECK_SUFFIX
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.models.base import Placed, Placement
from postrisk_mpi.models.censored import misfits
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.store.site import model_times
from postrisk_mpi.store.spreadsheet import as_text, write_rows

_DRAW_SECONDS = 20.0
_FEWEST_DRAWS = 5
_MOST_DRAWS = 30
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
    """The data beside the model's predictions. Each array has one entry for each observation."""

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
        return None if self.placement is None else model_times(self.placement)

    @property
    def sides(self) -> Ints:
        """0 for a measured value; -1 or 1 for a limit that the measurement lay below or above."""
        censoring = self.observations.censoring
        return np.zeros(len(self.predicted), np.int64) if censoring is None else censoring

    @property
    def misfits(self) -> Floats:
        return self.misfits_of(self.predicted)

    def misfits_of(self, predictions: Floats) -> Floats:
        """Return the predictions less the values, in standard errors."""
        seen = self.observations
        return misfits(predictions, seen.values, seen.stds, seen.censoring)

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
        return self.misfits_of(np.clip(self.observations.values, low, high))


def draws_for(seconds: float) -> int:
    """Return how many prior draws to compare with, given the time of one."""
    return int(np.clip(_DRAW_SECONDS / seconds, _FEWEST_DRAWS, _MOST_DRAWS))


def compare(case: Case, draws: int) -> Comparison:
    """Run the model at the centre of the prior and on so many draws from it. The case must have data."""
    seen = case.observations
    model = case.model
    prior = case.prior
    assert seen
    placement = model.placement if isinstance(model, Placed) else None

    def predict(states: Floats) -> Floats:
        return model.forward(np.ascontiguousarray(prior.parameters(states))).values[0]

    cells = placement.cells if placement else None
    is_placed = all({"x", "column"} & file.used for file in seen.table.files)
    if placement is None and model.grid is not None and is_placed:
        with contextlib.suppress(InputError):  # a model may place its observations by rules of its own
            cells = numbered(locate(seen.table, model.grid), model.grid)
    predicted = placement.untouched if placement else predict(np.zeros((1, prior.size)))
    numbers = tracked("comparing the data with the prior", range(draws))
    drawn = [predict(prior.draw(Streams.of([draw], case.seed, "check the data"))) for draw in numbers]
    ran = np.array([row for row in drawn if not np.isnan(row).any()]).reshape(-1, len(seen.names))
    return Comparison(seen, placement, cells, tuple(model_units(model, len(seen.names))), predicted, ran)


def likely_causes(comparison: Comparison) -> list[str]:
    """Return single changes to the table that would bring one kind of values near the prior's."""
    seen = comparison.observations
    kinds = np.array(comparison.kinds)
    causes: list[str] = []
    for kind in dict.fromkeys(kinds[comparison.far_outside]):
        rows = (kinds == kind) & (comparison.sides == 0)
        if not rows.any() or comparison.far_outside[rows].mean() <= 0.5:
            continue
        values = seen.values[rows]
        drawn = comparison.drawn[:, rows]
        what = f"{kind}s" if kind else "values"
        centre = np.median(drawn, axis=0)
        slack = np.ptp(drawn, axis=0) + _ERRORS * seen.stds[rows]
        known = len(causes)
        for factor, cause in _UNIT_FACTORS.items():
            if (np.abs(values / factor - centre) <= np.minimum(slack, np.abs(centre) / 2)).mean() >= 0.8:
                causes.append(f"The {what} are about {factor:.4g} times the model's: {cause}?")
        offset = float(np.median(values - centre))
        if (np.abs(values + centre) <= slack).mean() >= 0.8:
            causes.append(
                f"The {what} have the opposite sign to the model's. Drawdown is positive where heads fall."
            )
        elif len(values) > 2 and np.ptp(values + centre) < np.ptp(values - centre) / 2:
            causes.append(f"The {what} rise where the model's fall: depths to water, and not heads?")
        elif len(causes) == known and (np.abs(values - offset - centre) <= slack).mean() >= 0.8:
            side = "above" if offset > 0 else "below"
            cause = "another background" if kind == "concentration" else "another datum"
            causes.append(f"The {what} lie about {abs(offset):.4g} {side} the model's: {cause}?")
    return causes


def write_comparison(comparison: Comparison, case_file: Path, path: Path | None) -> Path:
    """Write every row. Without a `path`, into the current folder, or a temporary one if that is read-only."""
    if path is None:
        writable = os.access(".", os.W_OK) and os.stat(".").st_mode & 0o222
        path = Path("." if writable else tempfile.mkdtemp(), f"{case_file.stem}{CHECK_SUFFIX}")
    columns = _columns(comparison)
    header = ",".join(columns).encode()
    try:
        if path.exists():
            with open(path, "rb") as old:
                if old.read(len(header)) not in (header, b""):
                    raise InputError(
                        f"{path} exists, and is not from `postrisk check`. Choose another --out file."
                    )
        write_rows(path, [list(columns), *zip(*columns.values(), strict=True)])
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --out file.") from None
    return path


def _lines(table: Table) -> list[str]:
    """Return each row's line, after the name of its file if there are several."""
    if len(table.files) == 1:
        return list(map(str, table.lines))
    return [as_text(f"{file.path.name}:{line}") for file in table.files for line in file.lines]


def _columns(comparison: Comparison) -> dict[str, Iterable[object]]:
    seen = comparison.observations
    count = len(seen.names)

    def numbers(values: Floats | None) -> list[float | str]:
        return [""] * count if values is None else ["" if math.isnan(x) else x for x in values.tolist()]

    cells = np.zeros((count, 3), int) if comparison.cells is None else comparison.cells
    layers, rows, columns = np.where(cells, cells, "").T
    low, high = comparison.prior_range
    inside = "no" if len(comparison.drawn) else ""
    return {
        "line": _lines(seen.table),
        "name": map(as_text, seen.names),
        "kind": map(as_text, comparison.kinds),
        "layer": layers,
        "row": rows,
        "column": columns,
        "time": numbers(comparison.times),
        "limit": [("", "above", "below")[side] for side in comparison.sides],
        "value": numbers(seen.values),
        "std": numbers(seen.stds),
        "unit": ["" if unit == "1" else as_text(unit) for unit in comparison.units],
        "model": numbers(comparison.predicted),
        "misfit": numbers(comparison.misfits),
        "prior_low": numbers(low),
        "prior_high": numbers(high),
        "outside_prior": np.select([comparison.far_outside, comparison.outside], ["far", "yes"], inside),
    }
