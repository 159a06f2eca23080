"""The forecasts of a run. The first is the run's own; each other is a run of its own under `forecasts/`."""

from collections.abc import Sequence
from dataclasses import replace

from postrisk_mpi.store.cost import read_cost
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.summary import Forecast, Status, Summary, read_summary, write_summary


def alone(summary: Summary) -> Summary:
    """Return the summary of the first forecast, as results.nc has it."""
    status = summary.forecasts[0].status if summary.forecasts else summary.status
    return replace(summary, status=status, forecasts=())


def with_forecasts(
    first: Summary, folder: Folder, names: Sequence[str], otherwise: Status = "running"
) -> Summary:
    """Return the first forecast's summary with the answers of all, and the cost of all.

    Its status becomes `otherwise` if the first is complete and another is not.
    """
    forecasts = []
    for at, name in enumerate(names):
        summary = read_summary(folder.of_forecast(name).summary) if at else first
        place = f"{folder.forecasts.name}/{name}" if at else "."
        if summary is None:
            forecasts.append(Forecast(name, place, otherwise, None, (), (), 0))
        else:
            answer = (
                summary.status,
                summary.hazard_kind,
                summary.hazards,
                summary.warnings,
                summary.evaluations.runs,
            )
            forecasts.append(Forecast(name, place, *answer))
    waiting = first.status == "complete" and any(forecast.status != "complete" for forecast in forecasts)
    status = otherwise if waiting else first.status
    return replace(first, status=status, forecasts=tuple(forecasts), cost=read_cost(folder))


def update_summary(folder: Folder, names: Sequence[str], otherwise: Status) -> Summary | None:
    """Bring the forecasts in the run's summary.json up to date, if it has one."""
    if (old := read_summary(folder.summary)) is None:
        return None
    if (new := with_forecasts(alone(old), folder, names, otherwise)) != old:
        write_summary(folder.summary, new)
    return new
