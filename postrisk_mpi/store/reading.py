"""Read a run folder, whether its job has finished, is running, has stopped or was killed.

Nothing here writes or takes the lock. results.nc is rewritten only now and then during a run, so the findings
of an unfinished run are taken afresh from the files of its repeats.
"""

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path

from postrisk_mpi.errors import InputError
from postrisk_mpi.smc.records import Outcome
from postrisk_mpi.store.findings import make_findings
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.forecasts import with_forecasts
from postrisk_mpi.store.identity import Identity, read_identity
from postrisk_mpi.store.lock import Holder, is_held, read_holder
from postrisk_mpi.store.netcdf import read_netcdf
from postrisk_mpi.store.repeats import KINDS, RepeatFiles
from postrisk_mpi.store.results import Findings, Results
from postrisk_mpi.store.summary import Status, Summary, read_summary


@dataclass(frozen=True)
class RunStatus:
    """The present status of a run, as `postrisk status` shows it."""

    summary: Summary
    holder: Holder | None  # the job that is running, or that was killed
    unfinished: dict[int, Outcome]  # the repeats that have begun and not finished, by number
    checkpoint_time: float | None  # of the newest, in seconds since 1970


def read_outcomes(folder: Folder, identity: Identity) -> dict[int, Outcome]:
    """Return what each repeat that has begun has found, by its number."""
    outcomes = {repeat.number: repeat.read_outcome() for repeat in RepeatFiles.of(folder, identity)}
    return {number: outcome for number, outcome in outcomes.items() if outcome is not None}


def read_findings(folder: Folder, identity: Identity, status: Status) -> Findings:
    return make_findings(read_outcomes(folder, identity), identity, status)


def _status(folder: Folder) -> Status:
    held = is_held(folder.lock)  # before the summary is read: a job writes its last one, then lets go
    summary = read_summary(folder.summary)
    if summary is not None and summary.status != "running":
        return summary.status
    return "running" if held else "killed"


def read_status(path: Path) -> RunStatus:
    """Return the run as it stands now. Unless it is complete, that comes from the repeats' files."""
    folder = Folder(path)
    if not folder.identity.exists() and is_held(folder.lock):
        return RunStatus(make_findings({}, None, "running").summary, read_holder(folder.lock), {}, None)
    status = _status(folder)
    if status == "complete" and (summary := read_summary(folder.summary)):
        return RunStatus(summary, None, {}, None)
    identity = read_identity(folder)
    outcomes = read_outcomes(folder, identity)
    times = []
    for stored in (repeat.path(kind) for repeat in RepeatFiles.of(folder, identity) for kind in KINDS):
        with contextlib.suppress(FileNotFoundError):
            times.append(stored.stat().st_mtime)
    unfinished = {number: outcome for number, outcome in outcomes.items() if not outcome.finished}
    done = len(outcomes) == len(identity.repeats) and not unfinished
    first = make_findings(outcomes, identity, "complete" if done and identity.forecasts else status).summary
    summary = replace(with_forecasts(first, folder, identity.forecasts, status), status=status)
    return RunStatus(summary, read_holder(folder.lock), unfinished, max(times, default=None))


def read_results(path: Path) -> Results:
    """Return the results in a run folder. A folder that holds results.nc alone will do."""
    folder = Folder(path)
    if not folder.results.is_file():
        read_identity(folder)
        raise InputError(
            f"{path} has no {folder.results.name} yet. Wait for the run, or give its command again."
        )
    results = read_netcdf(folder.results)
    if not folder.identity.exists() or (status := _status(folder)) == "complete":
        return results
    return replace(results, findings=read_findings(folder, read_identity(folder), status))
