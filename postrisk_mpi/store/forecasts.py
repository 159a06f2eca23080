"""The forecasts of a run. The first is the run's own; each other is a run of its own under `forecasts/`."""

from collections.abc import Sequence
from dataclasses import replace

from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.summary import Forecast, Status, Summary, read_summary, write_summary


def alone(summary: Summary) -> Summary:
    """The summary of the first forecast, as results.nc has it."""
    return (
        replace(summary, status=summary.forecasts[0].status, forecasts=()) if summary.forecasts else summary
    )


def with_forecasts(
    first: Summary, folder: Folder, names: Sequence[str], otherwise: Status = "running"
) -> Summary:
    """With what all forecasts have found. The status is `otherwise` if only the first is complete."""
    forecasts = []
    for at, name in enumerate(names):
        own = read_summary(folder.of_forecast(name).summary) if at else first
        place = f"{folder.forecasts.name}/{name}" if at else "."
        if own is None:
            forecasts.append(Forecast(name, place, otherwise, None, (), (), 0))
        else:
            found = own.status, own.hazard_kind, own.hazards, own.warnings, own.evaluations.runs
            forecasts.append(Forecast(name, place, *found))
    waiting = first.status == "complete" and any(one.status != "complete" for one in forecasts)
    return replace(first, status=otherwise if waiting else first.status, forecasts=tuple(forecasts))


def update_summary(folder: Folder, names: Sequence[str], otherwise: Status) -> Summary | None:
    """Bring the forecasts in the run's summary.json up to date, if it has one."""
    if (old := read_summary(folder.summary)) is None:
        return None
    if (new := with_forecasts(alone(old), folder, names, otherwise)) != old:
        write_summary(folder.summary, new)
    return new
