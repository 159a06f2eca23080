"""The job from start to end: lock the folder, load the case, run the repeats that are missing, publish.

New, resumed and extended runs all take this path. What is left to do is read from the folder.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from postrisk_mpi import __version__
from postrisk_mpi.amounts import counted
from postrisk_mpi.case.joined import JoinedModel
from postrisk_mpi.case.load import Case, load_forecasts
from postrisk_mpi.errors import CAN_RESUME, InputError, PostriskError, RunError
from postrisk_mpi.job import wording
from postrisk_mpi.job.forecasts import joined_scales
from postrisk_mpi.job.groups import across_hosts, count_groups, group_of
from postrisk_mpi.job.identify import fingerprint, identify
from postrisk_mpi.job.journal import Journal, Watcher, logged_warnings
from postrisk_mpi.job.memory import require_memory
from postrisk_mpi.job.options import Options
from postrisk_mpi.job.publish import Publisher
from postrisk_mpi.job.repeat import Group, PauseTimer, Task
from postrisk_mpi.parallel import launch, lost_hosts
from postrisk_mpi.parallel.barrier import ERROR_WAIT_SECONDS, SleepingBarrier, StopBroadcast
from postrisk_mpi.parallel.hosts import host_name
from postrisk_mpi.parallel.stop import StopRequest
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.forecast import forecast
from postrisk_mpi.store import file_system, retries
from postrisk_mpi.store.files import NewerError
from postrisk_mpi.store.folder import Folder, locked, require_shared
from postrisk_mpi.store.forecasts import alone, update_summary
from postrisk_mpi.store.identity import Identity, read_identity, write_identity
from postrisk_mpi.store.lock import check_token
from postrisk_mpi.store.netcdf import read_netcdf
from postrisk_mpi.store.repeats import RepeatFiles
from postrisk_mpi.store.summary import Status, Summary, read_summary


@dataclass(frozen=True)
class Source:
    """Where a job's case comes from."""

    load: Callable[[Team, Path], list[Case]]  # collective; is given the folder for failed model runs
    fingerprint: Callable[[Case, Folder], tuple[dict[str, Any], dict[str, str]]]
    case_file: Path | None = None
    overrides: tuple[str, ...] = ()

    @staticmethod
    def of_file(path: Path, overrides: tuple[str, ...]) -> "Source":
        return Source(
            lambda team, failed: load_forecasts(path, overrides, team, failed),
            fingerprint,
            path,
            overrides,
        )


def run_job(source: Source, options: Options, team: Team, stop: StopRequest, watcher: Watcher) -> Summary:
    """Return a summary that is "complete" or "stopped", the same on all ranks. Collective."""
    folder, silence = Folder(options.out), team.once(_read_environment)
    with contextlib.ExitStack() as stack:
        tokens = [team.once(lambda: stack.enter_context(locked(folder, team.size)))]
        require_shared(folder, tokens[0], team)
        lost = partial(_end_for_lost_host, Journal(folder.log, watcher), silence)
        all_watched = stack.enter_context(lost_hosts.watched(team, silence, lost))
        with logged_warnings() as warnings:
            cases = source.load(team, folder.failed)
        for case in cases:
            stack.callback(case.close)
        cases[0].require_goal()
        if options.method != "run" and len(cases) > 1:
            warnings.append(f"`postrisk mcmc` estimates only the first forecast, {cases[0].forecast}.")
            cases = cases[:1]
        require_memory(cases[0], options, team)
        # All are registered before any runs, so that no old answer is ever taken for a changed forecast's.
        jobs: list[_Job] = []
        for case in cases:
            first, own = jobs[0].publisher.identity if jobs else None, options
            if first:
                path = folder.of_forecast(case.forecast or "").path
                own = replace(options, out=path, repeats=len(first.repeats), first_repeat=first.repeats[0])
                tokens.append(team.once(partial(_lock, stack, Folder(path), team.size)))
            place = Folder(own.out)
            journal, allowed = Journal(place.log, watcher), partial(check_token, place.lock, tokens[-1])
            team.once(allowed)
            identity = team.once(partial(_register, source, case, own, journal, warnings, folder, first))
            publisher = Publisher(case, place, identity, journal, allowed)
            jobs.append(_Job(case, own, team, stop, journal, publisher, jobs[0].publisher if jobs else None))
        if team.leads and not all_watched:
            jobs[0].journal.log("Some hosts cannot connect to each other, so a lost one may go unnoticed.")
        return _run_forecasts(jobs, folder, watcher)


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


def _lock(stack: contextlib.ExitStack, folder: Folder, ranks: int) -> str:
    return stack.enter_context(locked(folder, ranks))


def _run_forecasts(jobs: "list[_Job]", folder: Folder, watcher: Watcher) -> Summary:
    """Run them one after the other. The first makes the posterior, and a joined one follows its members."""
    team, names = jobs[0].team, jobs[0].publisher.identity.forecasts
    folders = {job.case.forecast or "": job.publisher.folder for job in jobs}

    def update(status: Status) -> Summary | None:
        with contextlib.suppress(InputError):  # a damaged summary is written again by its job
            return update_summary(folder, names, status)
        return None

    for job in jobs:
        own, model = job.publisher.folder, job.case.model
        team.once(partial(update, "running"))
        if team.leads and names:
            job.journal.note(f"Forecast {job.case.forecast}:")
        if summary := team.once(partial(_complete, own)):
            if team.leads:
                watcher.note(f"{own.path} is complete already.")
            continue
        try:
            if isinstance(model, JoinedModel):
                model.scales = team.once(
                    partial(joined_scales, model, own, job.publisher.identity.goal, folders)
                )
            summary = job.run()
        except Exception:
            if team.leads:
                with contextlib.suppress(Exception):  # the first error is the one to show
                    update("failed")
            raise
        if job is not jobs[-1]:
            job.case.close()  # frees its scratch folder
        if summary.status != "complete":
            break
    assert summary
    return team.once(partial(update, "stopped")) or summary


def _register(
    source: Source,
    case: Case,
    options: Options,
    journal: Journal,
    warnings: list[str],
    top: Folder,
    first: Identity | None,
) -> Identity:
    """Write run.json, unless the folder holds another run. `first` is the first forecast's, in `top`."""
    folder = Folder(options.out)
    earlier = read_identity(folder) if folder.identity.exists() else None
    prints = source.fingerprint(case, top)
    identity = identify(case, prints, source.case_file, source.overrides, options, earlier, first)
    identity = replace(identity, warnings=tuple(dict.fromkeys(warnings)))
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
    for note in () if first else case.notes:
        journal.note(note)
    for warning in () if first else identity.warnings:
        journal.warn(warning)
    return identity


def _complete(folder: Folder) -> Summary | None:
    """The summary, if the results are all there. Whatever is missing or damaged will be written again."""
    try:
        summary = read_summary(folder.summary)
        if summary is not None and (summary := alone(summary)).status == "complete":
            return summary if read_netcdf(folder.results).findings.summary == summary else None
    except NewerError:
        raise
    except InputError:
        pass
    return None


@dataclass
class _Job:
    case: Case
    options: Options
    team: Team
    stop: StopRequest
    journal: Journal
    publisher: Publisher
    first: Publisher | None  # of the first forecast, whose posterior the others share
    usable: bool = True  # whether this rank's host has not been excluded from the model runs

    def run(self) -> Summary:
        team, publisher = self.team, self.publisher
        tasks = team.once(self._begin)
        groups = self._groups(len(tasks))
        if team.leads:
            together = f", {groups} side by side" if groups > 1 else ""
            self.journal.note(
                f"postrisk {__version__}, {self.case.path.name}, seed {self.case.seed}: "
                f"{counted(len(tasks), 'repeat')} to run "
                f"on {counted(team.size, 'rank')}{together}"
            )
        with self._failure_recorded():
            finished = self._run_groups(tasks, groups)
            # A job that has only the results to write does so whatever its wall time, or none ever would.
            summary = (
                publisher.finish(team, partial(self._must_stop, bool(tasks)), self.usable)
                if finished
                else None
            )
            summary = summary or team.once(lambda: publisher.update("stopped"))
        reason = team.first(self.stop.signal) or "the wall time"
        if team.leads and summary.status == "complete":
            self.journal.log("\n".join(["complete", *wording.answer(summary)]))
        elif team.leads:
            self.journal.note(f"Stopped by {reason}, at a checkpoint. The same command resumes the run.")
        return summary

    def _must_stop(self, at_wall_time: bool) -> bool:
        return self.stop.signal is not None or (at_wall_time and self.stop.remaining() <= 0)

    def _begin(self) -> list[Task]:
        folder, tasks = self.publisher.folder, []
        folder.make_checkpoints()
        shared = RepeatFiles.of(self.first.folder, self.first.identity) if self.first else []
        for place, files in enumerate(RepeatFiles.of(folder, self.publisher.identity), 1):
            outcome = files.read_outcome(self.journal.warn)
            if outcome is None or not outcome.finished:
                tasks.append(Task(files, place, shared[place - 1] if shared else None))
            else:
                files.discard("latest", "previous")
        self.publisher.update("running")
        return tasks

    def _groups(self, repeats: int) -> int:
        if self.options.side_by_side is not None or self.team.size == 1 or repeats <= 1:
            return max(1, min(self.options.side_by_side or 1, self.team.size, repeats))
        fewest = 1 + self._spans_hosts
        if self.options.method == "mcmc":
            return count_groups(self.team.size, repeats, self.case.settings.mcmc.chains, 0.0, fewest)
        guess = forecast(self.case.problem, self.case.settings)
        return count_groups(
            self.team.size, repeats, guess.chains, 8.0 * guess.particles * self.case.prior.size, fewest
        )

    @property
    def _spans_hosts(self) -> bool:
        """Whether each group should have several hosts, so that one can check another's failed runs."""
        return self.case.problem.simulator.code != "built-in" and len(self.team.hosts.ranks) > 1

    def _run_groups(self, tasks: list[Task], groups: int) -> bool:
        """Return whether all groups finished. One that stops or fails has the others stop at a checkpoint."""
        team = self.team
        members = [group_of(rank, team.size, groups) for rank in range(team.size)]
        if self._spans_hosts:
            members = across_hosts(team.hosts.names, groups)
        group = team.split(members[team.rank])
        broadcast = StopBroadcast(team, [members.index(number) for number in range(groups)])
        everyone, own_group = SleepingBarrier(team), SleepingBarrier(group)
        timer = PauseTimer(self.stop, broadcast if group.leads else None, self.options.checkpoint_every)
        idle = self.publisher.refresh if team.leads else lambda: None
        mine = Group(self.case, self.options, group, timer, self.journal, self.publisher.allowed, idle)
        finished, failure, hosts = False, None, group.hosts
        try:
            finished = mine.run(tasks[members[team.rank] :: groups])
        except Exception as error:
            if not own_group.wait(ERROR_WAIT_SECONDS):
                # The others are waiting in a collective, so only an abort ends them.
                self.journal.log(f"failed on rank {team.rank}, host {host_name()}: {error}")
                raise
            failure = error

        def forward_stop() -> None:
            if group.leads and (not finished or self.stop.signal is not None):
                broadcast.send()
            if team.leads:
                broadcast.received()

        forward_stop()
        everyone.wait(meanwhile=forward_stop)
        for communicator in (broadcast, everyone, own_group):
            communicator.close()
        group.comm.Free()
        self.usable = hosts.usable
        if first := team.first(failure and _portable(failure)):
            raise failure or first
        return bool(team.add(finished) == team.size)

    @contextlib.contextmanager
    def _failure_recorded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.team.leads:
                self.journal.log(f"failed: {error}")
                # The disk may be full, and the first error is the one to show.
                with contextlib.suppress(Exception):
                    self.publisher.update("failed")
            raise


def _portable(error: Exception) -> PostriskError:
    return error if isinstance(error, PostriskError) else RunError(f"{type(error).__name__}: {error}")
