"""The files of one repeat: its checkpoints, and what it has found.

A running repeat has its latest checkpoint and the one before. It also stores the snapshots at which its
particles sample the posterior and the hazard. Results are made from these two, and they are checkpoints as
well: a run resumes from the latest one that is undamaged. The posterior serves for any forecast.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from postrisk_mpi.errors import InputError
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.records import Outcome
from postrisk_mpi.store import files, v1
from postrisk_mpi.store.checkpoint import Checkpoint, Snapshot, Stamp, read_checkpoint, write_checkpoint
from postrisk_mpi.store.files import DamagedError
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.identity import Identity

VERSION = 1
Kind = Literal["latest", "previous", "posterior", "hazard"]
KINDS: tuple[Kind, ...] = ("latest", "previous", "posterior", "hazard")
Warn = Callable[[str], None]


@dataclass(frozen=True)
class Resumed:
    snapshot: Snapshot
    sequence: int
    path: Path
    for_another_question: bool = False  # a posterior whose quantities or budget are not this run's


@dataclass(frozen=True)
class RepeatFiles:
    folder: Folder
    number: int  # from 1
    run: str  # the digests of the run's identity
    goal: str
    question: str | None = None  # see `Stamp`

    @staticmethod
    def of(folder: Folder, identity: Identity) -> "list[RepeatFiles]":
        run, goal = identity.run, identity.goal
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
        """The stamp of a checkpoint, if there is one that serves for these thresholds."""
        if not self.path(kind).exists():
            return None
        with Checkpoint(self.path(kind)) as checkpoint:
            stamp = checkpoint.stamp
        if (stamp.run, stamp.repeat) != (self.run, self.number):
            raise InputError(
                f"{self.path(kind)} belongs to another run or repeat. Move it out of the folder."
            )
        return stamp if kind == "posterior" or stamp.goal == self.goal else None

    def resume(self, team: Team, warn: Warn, shared: "RepeatFiles | None" = None) -> Resumed | None:
        """Read the latest undamaged checkpoint. Damaged ones are set aside, on rank 0. Collective.

        Without one for this question, the posterior of the `shared` repeat serves, or else an earlier one.
        """
        damage: list[DamagedError] = []

        def set_aside(path: Path, error: DamagedError) -> None:
            damage.append(error)
            path.replace(path.with_suffix(".damaged"))

        def candidates() -> list[tuple[bool, bool, int, Path]]:
            found = []
            if self.read_outcome() is None:
                self.outcome_path.unlink(missing_ok=True)
            places: list[tuple[RepeatFiles, Kind]] = [(self, kind) for kind in KINDS]
            for owner, kind in [*places, (shared, KINDS[2])] if shared else places:
                try:
                    if stamp := owner.stamp(kind):
                        current = stamp.question == self.question and owner is self
                        found.append((current, owner is not self, stamp.sequence, owner.path(kind)))
                    else:  # on the way to other thresholds
                        owner.path(kind).unlink(missing_ok=True)
                except DamagedError as error:
                    set_aside(owner.path(kind), error)
            return sorted(found, reverse=True)

        resumed = None
        for current, _, sequence, path in team.once(candidates):
            try:
                resumed = Resumed(read_checkpoint(path, team), sequence, path, not current)
                break
            except DamagedError as error:
                if team.leads:
                    set_aside(path, error)
        remedy = f"falls back to the checkpoint {resumed.path.name}" if resumed else "starts again"
        for found in damage:
            warn(f"{found}. Repeat {self.number} {remedy}; the result will be the same.")
        return resumed

    def discard(self, *kinds: Kind) -> None:
        for kind in kinds:
            with contextlib.suppress(FileNotFoundError):
                self.path(kind).unlink()

    def write_outcome(self, outcome: Outcome) -> None:
        content = {"run": self.run, "repeat": self.number, "goal": self.goal, "outcome": v1.write(outcome)}
        files.write_text(self.outcome_path, files.seal(content, VERSION), durable=outcome.finished)

    def read_outcome(self, warn: Warn = lambda text: None) -> Outcome | None:
        """What the repeat has found so far for these thresholds."""
        try:
            content = files.unseal(self.outcome_path.read_bytes(), self.outcome_path, VERSION)
        except FileNotFoundError:
            return None
        except DamagedError as error:
            warn(f"{error}. Repeat {self.number} goes on from its checkpoints; the result will be the same.")
            return None
        if (content["run"], content["repeat"], content["goal"]) != (self.run, self.number, self.goal):
            return None
        return v1.read(Outcome, content["outcome"])
