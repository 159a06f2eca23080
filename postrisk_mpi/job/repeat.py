"""Run the repeats of one group of ranks, from their checkpoints to their end or a request to stop.

Each rank has its own clock and signals. Between steps the ranks agree whether to stop or to checkpoint.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from postrisk_mpi.case.load import Case
from postrisk_mpi.job.cost import charge
from postrisk_mpi.job.journal import Journal
from postrisk_mpi.job.options import Options
from postrisk_mpi.parallel.barrier import StopBroadcast
from postrisk_mpi.parallel.stop import StopRequest
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.engine import RunState
from postrisk_mpi.smc.records import Record
from postrisk_mpi.smc.state import Context
from postrisk_mpi.store import v1
from postrisk_mpi.store.ensembles import has_room
from postrisk_mpi.store.repeats import Kind, RepeatFiles

_STATUS_EVERY = 2.0  # seconds between updates of the file that `status` reads
_LISTEN_EVERY = 0.1  # seconds between checks for another group's request to stop
_LEAST_WORK = 1.0  # seconds that a job works even if starting has used up its wall time


@dataclass(frozen=True)
class Task:
    """A repeat that is not finished."""

    files: RepeatFiles
    place: int  # among the run's repeats, from 1
    shared: RepeatFiles | None = None  # the same repeat of the first forecast


class PauseTimer:
    """Says whether this rank wants to stop or to take a checkpoint, without any collective."""

    def __init__(self, stop: StopRequest, broadcast: StopBroadcast | None, every: float) -> None:
        self._stop = stop
        self._broadcast = broadcast
        self._every = every
        self._began = self._listened = time.monotonic()
        self._due = self._began + every
        self._worked = False
        self._writing = 0.0

    def stopping(self) -> bool:
        now = time.monotonic()
        if self._stop.signal is not None:
            return True
        if self._stop.remaining() <= 2 * self._writing:
            return now - self._began >= min(_LEAST_WORK, self._stop.walltime)
        if self._broadcast is not None and now - self._listened > _LISTEN_EVERY:
            if self._broadcast.received():
                return True
            self._listened = now
        return False

    def due(self) -> bool:
        return self._worked and time.monotonic() >= self._due

    def pause(self) -> bool:
        """Return whether to interrupt a step. Some work is always done between two checkpoints."""
        due = self.due()
        self._worked = True
        return due or self.stopping()

    def saved(self, seconds: float) -> None:
        self._due = time.monotonic() + self._every
        self._worked = False
        self._writing = seconds


@dataclass
class Group:
    """The ranks that run some of the repeats together, one after the other."""

    case: Case
    options: Options
    team: Team
    timer: PauseTimer
    journal: Journal
    allowed: Callable[[], None]  # raises if the folder is no longer this job's
    idle: Callable[[], None]  # called now and then on the group's first rank
    ledger: Path  # of the group's first rank
    _named: set[tuple[str, bool]] = field(default_factory=set)

    def name_faulty_hosts(self) -> None:
        """Warn once that a host's failure was overturned, and once more if the host is then excluded."""
        hosts = self.team.hosts
        for host, cause in hosts.faults.items() if self.team.leads else ():
            if (news := (host, host in hosts.excluded)) not in self._named:
                self._named.add(news)
                self.journal.warn(
                    f"A model run failed on the host {host} through a fault of that host ({cause}). Such "
                    "runs are made again on another, and the result is not affected."
                    + (f" The job goes on without running the model on {host}." if news[1] else "")
                )

    def run(self, tasks: list[Task]) -> bool:
        """Return whether all were finished. Collective."""
        return all(_Repeat(self, task).advance(done, len(tasks)) for done, task in enumerate(tasks))


class _Repeat:
    """One repeat at work. Making it reads its checkpoint, if it has one. Collective."""

    def __init__(self, group: Group, task: Task) -> None:
        self.group = group
        self.team = group.team
        self.files = task.files
        self.place = task.place
        case = group.case
        context = Context(case.problem, case.settings, self.team, case.seed, self.files.number - 1)
        self.engine = recipes.choose(context, group.options.method)
        resumed = self.files.resume(self.team, group.journal.warn, task.shared)
        state = self.engine.resume(v1.unpack(resumed.snapshot, context)) if resumed else None
        if state and resumed and resumed.for_another_question:
            state = self.engine.reuse(state)
        self.state: RunState = state or self.engine.start()
        self.sequence = resumed.sequence if resumed else 0
        self.outcome_written = time.monotonic()
        if resumed and self.team.leads:
            how = "resumes from" if state else "starts again, which is better than to go on from"
            group.journal.note(f"repeat {self.files.number} {how} {resumed.path.name}")

    def advance(self, done: int, total: int) -> bool:
        """Step to the end and return True, or to a request to stop and return False.

        The group has `done` repeats of its `total` behind it.
        """
        group = self.group
        timer = self.group.timer
        while not self.engine.finished(self.state):
            flags = [timer.stopping(), timer.due(), time.monotonic() - self.outcome_written > _STATUS_EVERY]
            stopping, due, stale = self.team.largest(flags)
            if stopping or due:
                self._save("latest")
            if stopping or due or stale:
                self._write_outcome()
            if stopping:
                return False
            if stale:
                self.team.once(group.idle)
            self.state, record = self.engine.step(self.state, timer.pause)
            group.name_faulty_hosts()
            if record is not None:
                if self.team.leads:
                    group.journal.step(self.files.number, record, (done + record.progress) / total)
                self._store_milestone(record)
        self._write_outcome()
        if self.team.leads:
            self.files.discard("latest", "previous")
        self.team.once(group.idle)
        return True

    def _save(self, kind: Kind, level: float | None = None) -> None:
        began = time.monotonic()
        self.sequence += 1
        self.files.save(kind, v1.pack(self.state), self.sequence, self.team, level, self.group.allowed)
        self.group.timer.saved(time.monotonic() - began)
        if kind == "latest" and self.team.leads:
            self.group.journal.log(f"repeat {self.files.number}: checkpoint written")

    def _store_milestone(self, record: Record) -> None:
        """Store a milestone, unless the repeats before this one have used up the room for it."""
        # The posterior is stored again with its measured evidence, so that no later forecast pays for that.
        measured = record.stage == "bridge" and math.isnan(record.level)
        if record.milestone is None and not measured:
            return
        size = self.place * int(self.team.add(v1.pack(self.state).rows["states"].nbytes))
        if record.milestone == "hazard" and has_room(self.place, size):
            self._save("hazard", record.level)
        worth_keeping = has_room(self.place, size) or size <= self.group.options.keep_bytes
        if (record.milestone == "posterior" or measured) and worth_keeping:
            self._save("posterior")

    def _write_outcome(self) -> None:
        outcome = self.engine.outcome(self.state)

        def write() -> None:
            self.group.allowed()
            self.files.write_outcome(outcome)

        self.team.once(write)
        charge(self.team, self.group.ledger)
        self.outcome_written = time.monotonic()
