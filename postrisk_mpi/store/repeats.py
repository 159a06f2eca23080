"""The files of one repeat: its checkpoints, and what it has found.

A running repeat has its latest checkpoint and the one before. It also stores the snapshots at which its
particles sample the posterior and the hazard. Results are made from these two, and they are checkpoints as
well: a run resumes from the latest one that is undamaged. The posterior serves for any forecast.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Literal

from postrisk_mpi.errors import InputError
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.records import Outcome
from postrisk_mpi.store import files, retries, v1
from postrisk_mpi.store.checkpoint import Snapshot, Stamp, write_checkpoint
from postrisk_mpi.store.checkpoint_reading import confirm_damage, read_checkpoint, read_from
from postrisk_mpi.store.files import DamagedError
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.identity import Identity

VERSION = 1
Kind = Literal["latest", "previous", "posterior", "hazard"]
KINDS: tuple[Kind, ...] = ("latest", "previous", "posterior", "hazard")
Warn = Callable[[str], None]

_stamp = attrgetter("stamp")


@dataclass(frozen=True)
class Resumed:
    snapshot: Snapshot
    sequence: int
    path: Path
    for_another_question: bool = False  # a posterior whose quantities or budget are not this run's


@dataclass(frozen=True)
class RepeatFiles:
    """The files of one repeat. The digests tell its checkpoints from those of earlier questions."""

    folder: Folder
    number: int  # from 1
    run: str  # the digests of the run's identity
    goal: str
    question: str | None = None  # see `Stamp`

    @staticmethod
    def of(folder: Folder, identity: Identity) -> "list[RepeatFiles]":
        run = identity.run
        goal = identity.goal
        question = None if identity.question == run else identity.question
        return [RepeatFiles(folder, number, run, goal, question) for number in identity.repeats]

    def path(self, kind: Kind) -> Path:
        return self.folder.checkpoints / f"repeat-{self.number:04d}-{kind}.h5"

    @property
    def outcome_path(self) -> Path:
        return self.folder.checkpoints / f"repeat-{self.number:04d}.json"

    def save(
        self,
        kind: Kind,
        snapshot: Snapshot,
        sequence: int,
        team: Team,
        level: float | None = None,
        allowed: Callable[[], None] = lambda: None,
    ) -> None:
        """Write a checkpoint. Collective."""
        stamp = Stamp(self.run, self.number, self.goal, sequence, level, self.question)
        previous = self.path("previous") if kind == "latest" else None
        write_checkpoint(self.path(kind), snapshot, stamp, team, previous, allowed)

    def stamp(self, kind: Kind) -> Stamp | None:
        """Return the stamp of a checkpoint, if there is one that serves for these thresholds."""
        return self._stamp_of_present(kind) if retries.exists(self.path(kind)) else None

    def _stamp_of_present(self, kind: Kind) -> Stamp | None:
        stamp = read_from(self.path(kind), _stamp)
        if (stamp.run, stamp.repeat) != (self.run, self.number):
            raise InputError(
                f"{self.path(kind)} belongs to another run or repeat. Move it out of the folder."
            )
        return stamp if kind == "posterior" or stamp.goal == self.goal else None

    def resume(self, team: Team, warn: Warn, shared: "RepeatFiles | None" = None) -> Resumed | None:
        """Read the latest undamaged checkpoint, and only then set aside any damaged ones. Collective.

        Without one for this question, the posterior of the `shared` repeat serves, or else an earlier one.
        """
        candidates, damaged, outdated = team.once(lambda: self._survey(shared))
        for path in damaged:
            confirm_damage(team, path, 0, _stamp)
        resumed = None
        for current, _, sequence, path in candidates:
            try:
                resumed = Resumed(read_checkpoint(path, team), sequence, path, not current)
                break
            except DamagedError as error:
                damaged[path] = error

        def tidy() -> None:
            remedy = f"falls back to the checkpoint {resumed.path.name}" if resumed else "starts again"
            for path in outdated:
                files.write_retried(path, None, partial(path.unlink, missing_ok=True))
            for path, error in damaged.items():
                with contextlib.suppress(OSError):  # it will be found again, or replaced
                    path.replace(path.with_suffix(".damaged"))
                warn(f"{error}. Repeat {self.number} {remedy}; the result will be the same.")

        team.once(tidy)
        return resumed

    def _survey(
        self, shared: "RepeatFiles | None"
    ) -> tuple[list[tuple[bool, bool, int, Path]], dict[Path, DamagedError], list[Path]]:
        """Return the checkpoints to resume from, the damaged ones, and the files for other thresholds.

        A checkpoint is given as (is for this question, is the shared one, sequence, path), the best first.
        """
        candidates = []
        damaged = {}
        outdated = [self.outcome_path] if self.read_outcome() is None else []
        places: list[tuple[RepeatFiles, Kind]] = [(self, kind) for kind in KINDS]
        if shared:
            places.append((shared, "posterior"))
        for owner, kind in places:
            path = owner.path(kind)
            try:
                if not retries.exists(path):
                    continue
                if stamp := owner._stamp_of_present(kind):
                    current = stamp.question == self.question and owner is self
                    candidates.append((current, owner is not self, stamp.sequence, path))
                else:
                    outdated.append(path)
            except DamagedError as error:
                damaged[path] = error
        return sorted(candidates, reverse=True), damaged, outdated

    def discard(self, *kinds: Kind) -> None:
        for kind in kinds:
            with contextlib.suppress(OSError):
                self.path(kind).unlink()

    def write_outcome(self, outcome: Outcome) -> None:
        content = {"run": self.run, "repeat": self.number, "goal": self.goal, "outcome": v1.write(outcome)}
        files.write_text(self.outcome_path, files.seal(content, VERSION), durable=outcome.finished)

    def read_outcome(self, warn: Warn = lambda text: None) -> Outcome | None:
        """Return what the repeat has found so far for these thresholds."""
        try:
            content = files.unseal(retries.read_bytes(self.outcome_path), self.outcome_path, VERSION)
        except FileNotFoundError:
            return None
        except DamagedError as error:
            warn(f"{error}. Repeat {self.number} goes on from its checkpoints; the result will be the same.")
            return None
        if (content["run"], content["repeat"], content["goal"]) != (self.run, self.number, self.goal):
            return None
        return v1.read(Outcome, content["outcome"])
