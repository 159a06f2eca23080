"""The job from start to end: lock the folder, load the case, run the repeats that are missing, publish.

New, resumed and extended runs all take this path. What is left to do is read from the folder.
"""

import contextlib
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from postrisk_mpi import __version__
from postrisk_mpi.amounts import counted
from postrisk_mpi.case.joined import JoinedModel
from postrisk_mpi.case.load import Case, load_forecasts
from postrisk_mpi.errors import CAN_RESUME, InputError
from postrisk_mpi.job import wording
from postrisk_mpi.job.cost import charge, note_bare_run
from postrisk_mpi.job.executables import with_executables
from postrisk_mpi.job.forecast_job import ForecastJob
from postrisk_mpi.job.forecasts import joined_scales
from postrisk_mpi.job.identify import Fingerprint, fingerprint, identify
from postrisk_mpi.job.journal import Journal, Watcher, logged_warnings
from postrisk_mpi.job.memory import require_memory
from postrisk_mpi.job.options import Options
from postrisk_mpi.job.publish import Publisher
from postrisk_mpi.models import kept, runner
from postrisk_mpi.parallel import launch, lost_hosts
from postrisk_mpi.parallel.hosts import host_name
from postrisk_mpi.parallel.stop import StopRequest
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.counts import ModelFails
from postrisk_mpi.smc.records import CodedWarning
from postrisk_mpi.store import file_system, retries
from postrisk_mpi.store.files import NewerError
from postrisk_mpi.store.folder import Folder, locked, require_shared
from postrisk_mpi.store.forecasts import alone, update_summary
from postrisk_mpi.store.identity import Identity, read_identity, write_identity
from postrisk_mpi.store.lock import check_token
from postrisk_mpi.store.netcdf import read_netcdf
from postrisk_mpi.store.summary import Status, Summary, read_summary
from postrisk_mpi.store.warning_codes import ABOUT_THE_CASE


@dataclass(frozen=True)
class Source:
    """Where a job's case comes from."""

    load: Callable[[Team, Path], list[Case]]  # collective; is given the folder for failed model runs
    fingerprint: Callable[[Case, Folder], Fingerprint]
    case_file: Path | None = None
    overrides: tuple[str, ...] = ()

    @staticmethod
    def of_file(path: Path, overrides: tuple[str, ...]) -> "Source":
        return Source(partial(load_forecasts, path, overrides), fingerprint, path, overrides)


def run_job(source: Source, options: Options, team: Team, stop: StopRequest, watcher: Watcher) -> Summary:
    """Return a summary that is "complete" or "stopped", the same on all ranks. Collective."""
    top = Folder(options.out)
    silence = team.once(_read_environment)
    with contextlib.ExitStack() as stack:

        def lock(folder: Folder) -> str:
            return team.once(lambda: stack.enter_context(locked(folder, team.size)))

        token = lock(top)
        require_shared(top, token, team)
        lost = partial(_end_for_lost_host, Journal(top.log, watcher), silence)
        all_watched = stack.enter_context(lost_hosts.watched(team, silence, lost))
        started_before = runner.started.copy()
        team.once(partial(_make_room_for_failures, top))
        with logged_warnings() as warnings, kept.added_to(InputError, top.failed, only_new=True):
            cases = source.load(team, top.failed)
        for case in cases:
            stack.callback(case.close)
        cases[0].require_goal()
        if options.method != "run" and len(cases) > 1:
            text = f"`postrisk mcmc` estimates only the first forecast, {cases[0].forecast}."
            warnings.append(CodedWarning(ABOUT_THE_CASE, text))
            cases = cases[:1]
        require_memory(cases[0], options, team)
        if team.leads:
            note_bare_run(cases[0].model)
        # All are registered before any runs, so that no old answer is ever taken for a changed forecast's.
        jobs: list[ForecastJob] = []
        for case in cases:
            first = jobs[0].publisher if jobs else None
            folder = top
            if first:
                folder = top.of_forecast(case.forecast or "")
                repeats = first.identity.repeats
                options = replace(options, out=folder.path, repeats=len(repeats), first_repeat=repeats[0])
                token = lock(folder)
            journal = Journal(folder.log, watcher)
            allowed = partial(check_token, folder.lock, token)
            team.once(allowed)
            origin = first.identity if first else None
            identity = team.once(partial(_register, source, case, options, journal, warnings, top, origin))
            publisher = Publisher(case, folder, identity, journal, allowed)
            jobs.append(ForecastJob(case, options, team, stop, journal, publisher, first))
        if team.leads and not all_watched:
            jobs[0].journal.log("Some hosts cannot connect to each other, so a lost one may go unnoticed.")
        with kept.added_to(ModelFails, top.failed):
            summary = _run_forecasts(jobs, top, watcher)
        started = team.count(runner.started - started_before)
        if team.leads and started:
            _log_programs(jobs[0].journal, started, top, summary)
        return summary


def _make_room_for_failures(folder: Folder) -> None:
    """After a job that failed, the model has presumably been mended, and its old failures would mislead."""
    with contextlib.suppress(InputError):  # a damaged summary is written again by its job
        summary = read_summary(folder.summary) if folder.failed.exists() else None
        if summary and summary.status == "failed":
            kept.set_aside(folder.failed)


def _log_programs(journal: Journal, started: Counter[str], folder: Folder, summary: Summary) -> None:
    """Say how often this job has started each executable, and show how they have failed."""
    times = (f"{name} {counted(count, 'time')}" for name, count in sorted(started.items()))
    journal.log(f"This job started {', '.join(times)}.")
    tell = journal.warn if summary.failures else journal.note  # the search's failures are no fault
    for account in kept.accounts(folder.failed).values():
        tell(account)


def _read_environment() -> float:
    """Refuse a mistyped variable now, and not when it is needed. Returns the seconds to wait for a host."""
    retries.retry_seconds()
    file_system.chosen_writers()
    return retries.seconds_from("POSTRISK_HOST_SECONDS", lost_hosts.SILENCE)


def _end_for_lost_host(journal: Journal, seconds: float, host: str) -> None:
    text = (
        f"The host {host} has not answered {host_name()} for {seconds:g} s, so the job ends. The same "
        "command resumes the run from its last checkpoint."
    )
    threading.Thread(target=journal.log, args=(text,), daemon=True).start()  # its disk may be lost too
    launch.abandon(f"postrisk: {text}", CAN_RESUME)


def _run_forecasts(jobs: list[ForecastJob], top: Folder, watcher: Watcher) -> Summary:
    """Run them one after the other. The first makes the posterior, and a joined one follows its members."""
    team = jobs[0].team
    names = jobs[0].publisher.identity.forecasts
    folders = {job.case.forecast or "": job.publisher.folder for job in jobs}

    def update(status: Status) -> Summary | None:
        with contextlib.suppress(InputError):  # a damaged summary is written again by its job
            return update_summary(top, names, status)
        return None

    worked = False
    for place, job in enumerate(jobs):
        folder = job.publisher.folder
        model = job.case.model
        if place:
            jobs[place - 1].case.rest()
        team.once(partial(update, "running"))
        if team.leads and names:
            job.journal.note(f"Forecast {job.case.forecast}:")
        if summary := team.once(partial(_complete, folder)):
            if team.leads:
                watcher.note(f"{folder.path} is complete already.")
            continue
        worked = True
        try:
            job.case.wake(team)
            if isinstance(model, JoinedModel):
                goal = job.publisher.identity.goal
                model.scales = team.once(partial(joined_scales, model, folder, goal, folders))
            summary = job.run()
        except Exception:
            if team.leads:
                with contextlib.suppress(Exception):  # the first error is the one to show
                    update("failed")
            raise
        job.case.close()  # frees its scratch folder
        charge(team, top.ledger(0))
        if summary.status != "complete":
            break
    assert summary
    summary = team.once(partial(update, "stopped")) or summary
    if team.leads and worked and summary.cost:
        jobs[0].journal.log(f"The cost so far is {wording.cost_text(summary.cost)}.")
    return summary


def _register(
    source: Source,
    case: Case,
    options: Options,
    journal: Journal,
    warnings: list[CodedWarning],
    top: Folder,
    first: Identity | None,
) -> Identity:
    """Write run.json, unless the folder holds another run. `first` is the first forecast's, in `top`."""
    folder = Folder(options.out)
    earlier = read_identity(folder) if folder.identity.exists() else None
    prints = source.fingerprint(case, top)
    identity = identify(case, prints, source.case_file, source.overrides, options, earlier, first)
    identity = replace(identity, warnings=tuple(dict.fromkeys(warnings)))
    identity = with_executables(identity, case, folder, earlier or first, journal)
    unchanged = earlier is not None and (earlier.repeats, earlier.goal) == (identity.repeats, identity.goal)
    if not unchanged:
        # First, so that it is never taken for the new question's answer.
        folder.summary.unlink(missing_ok=True)
    if identity != earlier:
        write_identity(folder, identity)
    if earlier is not None and earlier.goal != identity.goal:
        folder.results.unlink(missing_ok=True)
        what = "thresholds have" if earlier.question == identity.question else "forecast or the budget has"
        journal.note(f"The {what} changed: each repeat goes on from its stored posterior.")
    if earlier is not None and earlier.version != __version__:
        journal.warn(f"This run was begun with postrisk {earlier.version}, and goes on with {__version__}.")
    if first is None:
        for note in case.notes:
            journal.note(note)
        for warning in identity.warnings:
            journal.warn(warning)
    return identity


def _complete(folder: Folder) -> Summary | None:
    """Return the summary, if the results are all there.

    Whatever is missing or damaged will be written again.
    """
    try:
        summary = read_summary(folder.summary)
        if summary is not None and (summary := alone(summary)).status == "complete":
            return summary if read_netcdf(folder.results).findings.summary == summary else None
    except NewerError:
        raise
    except InputError:
        pass
    return None
