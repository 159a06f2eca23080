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
    """A forecast, with what is needed to put its answer into words."""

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
    """Return the forecasts, the run's own first; none for a run with a single one."""
    every = []
    for forecast in read_status(folder).summary.forecasts if Folder(folder).identity.exists() else ():
        run = Folder(folder / forecast.folder)
        quantity = read_results(run.path).setting.description.quantity if run.results.exists() else None
        every.append(Asked(forecast, quantity or Label("quantity"), run.path if quantity else None))
    return every


def brief(others: Sequence[Asked]) -> list[str]:
    """Return each one's likeliest threshold, so that the first page does not hide a likelier hazard."""
    lines = []
    for asked in sorted(others, key=lambda asked: -_probability(asked.likeliest)):
        text = "no probability"
        if estimate := asked.likeliest:
            text = f"the probability that the {asked.event(estimate)} is {answer.figure(estimate)}"
        if asked.remark:
            text += f" ({asked.remark})"
        lines.append(f'"{words.short(asked.forecast.name, 40)}": {text}.')
    if len(lines) > _MOST_IN_BRIEF + 1:
        lines[_MOST_IN_BRIEF:] = [f"The next page has the other {len(lines) - _MOST_IN_BRIEF:,}."]
    return lines


def section(every: Sequence[Asked], subject: Asked) -> PageSection:
    shown: list[list[Cell]] = []
    exported: list[list[Cell]] = []
    for asked in every:
        name = asked.forecast.name
        if not asked.forecast.hazards:
            shown.append([name, None, None, None, asked.remark])
        for estimate in asked.forecast.hazards:
            event = asked.event(estimate)
            shown.append([name, event, *answer.shown_cells(estimate)[:2], asked.remark])
            exported.append([name, event, *answer.exported_cells(estimate), asked.forecast.status])
    header = ["forecast", "hazard", "probability", "95 % interval", "remark"]
    width = 5 if any(asked.remark for asked in every) else 4
    caption = (
        f'They rest on the same assumptions and data. This report is about "{subject.forecast.name}". Each '
        "forecast but the first has its report in the run's folder forecasts/NAME."
    )
    columns = ["forecast", "hazard", "probability", "low", "high", "cov", "upper_bound", "status"]
    table = PageTable(header[:width], [row[:width] for row in shown], caption, text_columns=2)
    return PageSection("All forecasts", [table, Export("forecasts", columns, exported)])
