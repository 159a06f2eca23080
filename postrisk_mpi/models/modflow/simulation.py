"""A MODFLOW 6 simulation: its time, its models with their packages, and the exchanges between them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.modflow import blocks, mf6_versions, programs
from postrisk_mpi.models.modflow.bundle import Stage
from postrisk_mpi.models.modflow.fortran import Lines, join_lines
from postrisk_mpi.models.modflow.layout import Period, Timeline, read_period

NAME_FILE = "mfsim.nam"

_TIME_UNITS = {"SECONDS": "s", "MINUTES": "min", "HOURS": "h", "DAYS": "d", "YEARS": "year"}
_ENDS_EARLY_FROM = (6, 4, 2)  # see `Simulation._add_closing_period`
_CLOSING_SHARE = 1e-7  # of the last stress period: too short to change a result, and long enough to converge


@dataclass(frozen=True)
class Package:
    kind: str
    file: str
    name: str  # its own, or the one that MODFLOW gives it


@dataclass(frozen=True)
class ModelExchange:
    kind: str
    file: str
    first: str  # the names of its models
    second: str


@dataclass(frozen=True)
class Member:
    """One model of a simulation."""

    kind: str
    name: str
    name_file: str
    entries: tuple[Package, ...]

    @property
    def packages(self) -> dict[str, str]:
        """The first file of each type."""
        return {package.kind: package.file for package in reversed(self.entries)}


class Simulation:
    """Copies in a whole simulation. `flow` is the earlier simulation whose outputs its FMI packages read."""

    def __init__(self, stage: Stage, name: str, flow: Stage | None = None) -> None:
        self.stage = stage
        self.name_file = name
        self.members: list[Member] = []
        self.exchanges: list[ModelExchange] = []
        blocks.follow(stage, name)
        source = stage.bundle.open(name)
        timing = [self._take(text) for text, _ in blocks.block(stage, source, "TIMING")]
        for text, found in blocks.block(stage, source, "MODELS"):
            self.members.append(self._member(found[0], "".join(found[2:3]), self._take(text), flow))
        for text, found in blocks.block(stage, source, "EXCHANGES"):
            self.exchanges.append(
                ModelExchange(found[0], self._exchange_file(text), *[*found, "", "", ""][2:4])
            )
        for text, found in blocks.block(stage, source, "SOLUTIONGROUP"):
            if found[0] != "MXITER":
                self._take(text)
        if not timing:
            raise source.error(
                "there is no TIMING block. Name the simulation's mfsim.nam, not a model's file."
            )
        self._update_keywords()
        self.time_file = timing[-1 if len(timing) > 1 and blocks.later_counts(stage, source, "TDIS6") else 0]
        tdis = stage.bundle.open(self.time_file)
        options = blocks.settings(stage, tdis, "OPTIONS")
        self.time_units = _TIME_UNITS.get(options.get("TIME_UNITS", ""), "1")
        self.start_date = options.get("START_DATE_TIME", "")
        count = tdis.whole(blocks.settings(stage, tdis, "DIMENSIONS").get("NPER", "1"), "NPER")
        periods = [read_period(text, found, False) for text, found in blocks.block(stage, tdis, "PERIODDATA")]
        if not 0 < count <= len(periods):
            raise tdis.error(f"NPER is {count}, but PERIODDATA has {len(periods)} lines.")
        self.timeline = Timeline(tuple(periods[:count]))
        self.closing = self._add_closing_period(tdis)

    def run(self, program: Path, folder: Path, time_limit: float) -> None:
        programs.run_mf6(program, folder / self.stage.prefix, time_limit, "mfsim.lst")

    def own_steps(self, times: Floats) -> int:
        """Return how many of the steps that end at these times lie before the closing period."""
        if not self.closing:
            return len(times)
        return int(np.searchsorted(times, self.timeline.end - self.closing / 2))

    def _add_closing_period(self, tdis: Lines) -> float:
        """Cut a very short stress period off the end of the copy, if it needs one. Return its length, or 0.

        Where adaptive time stepping retries the very last step, MODFLOW 6 ends after the shortened step and
        reports a normal end. That happens on the hardest fields, which are often the hazardous ones. With a
        fixed step at the end, the last adaptive step is not the last. That step's output is never read.
        """
        stage = self.stage
        *earlier, last = self.timeline.periods
        count = len(self.timeline.periods)
        adaptive = [
            text.whole(found[0], "IPERATS")
            for file in blocks.files_named(stage, tdis, "ATS6")
            if file in stage.bundle.files
            for text, found in blocks.block(stage, stage.bundle.open(file), "PERIODDATA")
        ]
        if stage.version < _ENDS_EARLY_FROM or count not in adaptive or not last.length:
            return 0.0
        closing = _CLOSING_SHARE * last.length
        periods = [*earlier, replace(last, length=last.length - closing), Period(closing)]
        options = [text.lines[text.at - 1] for text, _ in blocks.block(stage, tdis, "OPTIONS")]
        stage.bundle.files[tdis.name] = join_lines(
            [
                *("BEGIN OPTIONS", *options, "END OPTIONS"),
                *("BEGIN DIMENSIONS", f"  NPER {count + 1}", "END DIMENSIONS", "BEGIN PERIODDATA"),
                *(f"  {period.length!r} {period.steps} {period.multiplier!r}" for period in periods),
                "END PERIODDATA",
            ]
        )
        return closing

    def _update_keywords(self) -> None:
        """Archived models have keywords that today's versions reject."""
        bundle = self.stage.bundle
        for origin, name in self.stage.inputs.items():
            bundle.files[name], retired = mf6_versions.without_retired(bundle.files[name], self.stage.version)
            if retired:
                bundle.notes.append(mf6_versions.retired_note(origin, retired))

    def _exchange_file(self, source: Lines) -> str:
        """A file between flow and transport holds nothing, and older versions ran without it."""
        kind, reference = [*blocks.fields(source.lines[source.at - 1]), ""][:2]
        first, _, second = kind.upper().partition("-")
        if first == second or self.stage.find(reference):
            return self._take(source)
        name = self.stage.bundle.fresh("postrisk.exg", self.stage.prefix)
        self.stage.bundle.files[name] = b"# postrisk\n"
        self.stage.point(source, 1, name)
        self.stage.save(source)
        return name

    def _take(self, source: Lines, flow: Stage | None = None) -> str:
        known = len(self.stage.inputs)
        name = self.stage.take(source, 1)
        self.stage.save(source)
        if len(self.stage.inputs) > known:
            blocks.follow(self.stage, name, flow)
        return name

    def _member(self, kind: str, name: str, name_file: str, flow: Stage | None) -> Member:
        stage, source = self.stage, self.stage.bundle.open(name_file)
        for text, found in blocks.block(stage, source, "OPTIONS"):
            if found[0] == "LIST":
                stage.output(text, 1)
                stage.save(text)
        entries: list[Package] = []
        taken = {one.file for member in self.members if member.kind == kind for one in member.entries}
        for text, found in blocks.block(stage, source, "PACKAGES"):
            reference = "".join(blocks.fields(text.lines[text.at - 1])[1:2])
            file = self._take(text, flow if found[0] == "FMI6" else None)
            if kind == "GWF6" and file in taken:  # each flow model needs a copy that is its own to change
                file = stage.point(text, 1, stage.bundle.duplicate(file))
                stage.save(text)
            count = 1 + sum(one.kind == found[0] for one in entries)
            entries.append(Package(found[0], file, "".join(found[2:3]) or f"{found[0][:-1]}-{count}"))
            if found[0].startswith("DIS"):
                # The grid is saved under the package's name, where transport may look for it.
                stage.outputs.setdefault(stage.key(f"{reference}.grb"), f"{file}.grb")
        return Member(kind, name, name_file, tuple(entries))
