"""Run the missing repeats of one forecast, in groups of ranks side by side, and publish its results."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from postrisk_mpi import __version__
from postrisk_mpi.amounts import counted
from postrisk_mpi.case.load import Case
from postrisk_mpi.errors import PostriskError, RunError
from postrisk_mpi.job import wording
from postrisk_mpi.job.groups import across_hosts, count_groups, group_of
from postrisk_mpi.job.journal import Journal
from postrisk_mpi.job.memory import require_room_for_twin
from postrisk_mpi.job.options import Options
from postrisk_mpi.job.publish import Publisher
from postrisk_mpi.job.repeat import Group, PauseTimer, Task
from postrisk_mpi.parallel.barrier import ERROR_WAIT_SECONDS, SleepingBarrier, StopBroadcast
from postrisk_mpi.parallel.hosts import host_name
from postrisk_mpi.parallel.stop import StopRequest
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.forecast import forecast
from postrisk_mpi.store.repeats import RepeatFiles
from postrisk_mpi.store.summary import Summary


@dataclass
class ForecastJob:
    """The work on one forecast, as one rank sees it."""

    case: Case
    options: Options
    team: Team
    stop: StopRequest
    journal: Journal
    publisher: Publisher
    first: Publisher | None  # of the first forecast, whose posterior the others share
    usable: bool = True  # whether this rank's host has not been excluded from the model runs

    def run(self) -> Summary:
        """Return the summary, once the forecast is complete or the job has to stop. Collective."""
        team = self.team
        publisher = self.publisher
        tasks = team.once(self._begin)
        groups = self._groups(len(tasks))
        if team.leads:
            together = f", {groups} side by side" if groups > 1 else ""
            self.journal.note(
                f"postrisk {__version__}, {self.case.path.name}, seed {self.case.seed}: "
                f"{counted(len(tasks), 'repeat')} to run on {counted(team.size, 'rank')}{together}"
            )

        def must_stop() -> bool:
            """A job that has only the results to write does so whatever its wall time, or none ever would."""
            return self.stop.signal is not None or (bool(tasks) and self.stop.remaining() <= 0)

        with self._failure_recorded():
            summary = None
            if tasks and self.options.method == "run":
                require_room_for_twin(self.case, team, groups, self.stop)
            if self._run_groups(tasks, groups):
                summary = publisher.finish(team, must_stop, self.usable)
            summary = summary or team.once(lambda: publisher.update("stopped"))
        reason = team.first(self.stop.signal) or "the wall time"
        if team.leads and summary.status == "complete":
            self.journal.log("\n".join(["complete", *wording.answer(summary)]))
        elif team.leads:
            self.journal.note(f"Stopped by {reason}, at a checkpoint. The same command resumes the run.")
        return summary

    def _begin(self) -> list[Task]:
        """Mark the run as running, and return the repeats that are left to do. For rank 0."""
        folder = self.publisher.folder
        tasks = []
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
        """Return how many groups of ranks work side by side."""
        if self.options.side_by_side is not None or self.team.size == 1 or repeats <= 1:
            return max(1, min(self.options.side_by_side or 1, self.team.size, repeats))
        fewest = 2 if self._spans_hosts else 1
        if self.options.method == "mcmc":
            return count_groups(self.team.size, repeats, self.case.settings.mcmc.chains, 0.0, fewest)
        guess = forecast(self.case.problem, self.case.settings)
        particle_bytes = 8.0 * guess.particles * self.case.prior.size
        return count_groups(self.team.size, repeats, guess.chains, particle_bytes, fewest)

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
        everyone = SleepingBarrier(team)
        own_group = SleepingBarrier(group)
        timer = PauseTimer(self.stop, broadcast if group.leads else None, self.options.checkpoint_every)
        idle = self.publisher.refresh if team.leads else lambda: None
        ledger = (self.first or self.publisher).folder.ledger(team.rank)
        allowed = self.publisher.allowed
        workers = Group(self.case, self.options, group, timer, self.journal, allowed, idle, ledger)
        finished = False
        failure = None
        hosts = group.hosts
        try:
            finished = workers.run(tasks[members[team.rank] :: groups])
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
    """Return an error that can be pickled for the other ranks."""
    return error if isinstance(error, PostriskError) else RunError(f"{type(error).__name__}: {error}")
