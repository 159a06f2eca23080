"""The answers of all the forecasts that share the run's posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from postrisk_mpi.models.base import Label
from postrisk_mpi.report import answer, concerns, words
from postrisk_mpi.report.parts import Cell, Export, PageSection, PageTable
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.reading import read_results, read_status
from postrisk_mpi.store.summary import Estimate, Forecast

_MOST_IN_BRIEF = 3


def _probability(estimate: Estimate | None) -> float:
    return (estimate.probability or 0.0) if estimate else 0.0


@dataclass(frozen=True)
class Asked:
    forecast: Forecast
    quantity: Label
    folder: Path | None  # None until it has results

    def event(self, estimate: Estimate) -> str:
        condition = words.condition(self.forecast.hazard_kind or "", estimate.threshold, self.quantity)
        return f"{self.quantity.name} is {condition}"

    @property
    def likeliest(self) -> Estimate | None:
        return max(self.forecast.hazards, key=_probability, default=None)

    @property
    def remark(self) -> str:
        if self.forecast.status != "complete":
            return "not finished"
        if any(map(concerns.is_grave, self.forecast.warnings)):
            return "do not rely on it"
        return "read its warnings" if self.forecast.warnings else ""


def read(folder: Path) -> list[Asked]:
    """The run's own comes first. Empty for a run with a single forecast."""
    found = []
    for forecast in read_status(folder).summary.forecasts if Folder(folder).identity.exists() else ():
        own = Folder(folder / forecast.folder)
        quantity = read_results(own.path).setting.description.quantity if own.results.exists() else None
        found.append(Asked(forecast, quantity or Label("quantity"), own.path if quantity else None))
    return found


def brief(others: Sequence[Asked]) -> list[str]:
    """For the first page, so that it does not hide a likelier hazard: each one's likeliest threshold."""
    lines = []
    for one in sorted(others, key=lambda one: -_probability(one.likeliest)):
        estimate, remark = one.likeliest, f" ({one.remark})" * bool(one.remark)
        text = "no probability"
        if estimate:
            text = f"the probability that the {one.event(estimate)} is {answer.figure(estimate)}"
        lines.append(f'"{words.short(one.forecast.name, 40)}": {text}{remark}.')
    if len(lines) > _MOST_IN_BRIEF + 1:
        lines[_MOST_IN_BRIEF:] = [f"The next page has the other {len(lines) - _MOST_IN_BRIEF:,}."]
    return lines


def section(every: Sequence[Asked], own: Asked) -> PageSection:
    shown: list[list[Cell]] = []
    exported: list[list[Cell]] = []
    for one in every:
        name = one.forecast.name
        shown += [[name, None, None, None, one.remark]] * (not one.forecast.hazards)
        for estimate in one.forecast.hazards:
            shown.append([name, one.event(estimate), *answer.shown_cells(estimate)[:2], one.remark])
            exported.append(
                [name, one.event(estimate), *answer.exported_cells(estimate), one.forecast.status]
            )
    header = ["forecast", "hazard", "probability", "95 % interval", "remark"]
    width = len(header) - (not any(one.remark for one in every))
    caption = (
        f'They rest on the same assumptions and data. This report is about "{own.forecast.name}". Each '
        "forecast but the first has its report in the run's folder forecasts/NAME."
    )
    columns = ["forecast", "hazard", "probability", "low", "high", "cov", "upper_bound", "status"]
    table = PageTable(header[:width], [row[:width] for row in shown], caption, text_columns=2)
    return PageSection("All forecasts", [table, Export("forecasts", columns, exported)])
