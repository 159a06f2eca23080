"""The answers of all the forecasts that share the run's posterior."""

from postrisk_mpi.models.base import Label
from postrisk_mpi.report import answer, words
from postrisk_mpi.report.parts import Cell, Export, Section, Table
from postrisk_mpi.store.summary import Summary


def section(summary: Summary, quantities: dict[str, Label]) -> Section:
    shown: list[list[Cell]] = []
    exported: list[list[Cell]] = []
    for forecast in summary.forecasts:
        label, kind = quantities.get(forecast.name, Label("quantity")), forecast.hazard_kind or ""
        remark = "read its warnings" if forecast.warnings else ""
        remark = remark if forecast.status == "complete" else "not finished"
        shown += [[forecast.name, None, None, None, None, remark]] * (not forecast.hazards)
        for estimate in forecast.hazards:
            event = f"{label.name} {words.condition(kind, estimate.threshold, label)}"
            shown.append([forecast.name, event, *answer.shown_cells(estimate), remark])
            exported.append([forecast.name, event, *answer.exported_cells(estimate), forecast.status])
    caption = (
        f'They share one posterior. The rest of this page is about "{summary.forecasts[0].name}". Each of '
        "the "
        "others has a page of its own, forecasts/NAME/report.html."
    )
    header = ["forecast", "hazard", "probability", "95 % interval", "relative standard error", "remark"]
    columns = ["forecast", "hazard", "probability", "low", "high", "cov", "upper_bound", "status"]
    return Section("All forecasts", [Table(header, shown, caption), Export("forecasts", columns, exported)])
