"""A MODFLOW 6 simulation: its time, its models with their packages, and the exchanges between them."""

from dataclasses import dataclass
from pathlib import Path

from postrisk_mpi.models.modflow import blocks, programs
from postrisk_mpi.models.modflow.bundle import Stage
from postrisk_mpi.models.modflow.fortran import Lines
from postrisk_mpi.models.modflow.layout import Timeline, read_period

NAME_FILE = "mfsim.nam"

_TIME_UNITS = {"SECONDS": "s", "MINUTES": "min", "HOURS": "h", "DAYS": "d", "YEARS": "year"}


@dataclass(frozen=True)
class Package:
    kind: str
    file: str
    name: str  # its own, or the one that MODFLOW gives it


@dataclass(frozen=True)
class Exchange:
    kind: str
    file: str  # "" if it is missing, as one between flow and transport may be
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
        self.exchanges: list[Exchange] = []
        blocks.follow(stage, name)
        source = stage.bundle.open(name)
        timing = [self._take(text) for text, _ in blocks.block(stage, source, "TIMING")]
        for text, found in blocks.block(stage, source, "MODELS"):
            self.members.append(self._member(found[0], "".join(found[2:3]), self._take(text), flow))
        for text, found in blocks.block(stage, source, "EXCHANGES"):
            if exchange := stage.take_if_there(text, 1):  # one between flow and transport is never opened
                blocks.follow(stage, exchange)
            self.exchanges.append(Exchange(found[0], exchange or "", *[*found, "", "", ""][2:4]))
            stage.save(text)
        for text, found in blocks.block(stage, source, "SOLUTIONGROUP"):
            if found[0] != "MXITER":
                self._take(text)
        if not timing:
            raise source.error(
                "there is no TIMING block. Name the simulation's mfsim.nam, not a model's file."
            )
        tdis = stage.bundle.open(timing[-1])
        options = blocks.settings(stage, tdis, "OPTIONS")
        self.time_units = _TIME_UNITS.get(options.get("TIME_UNITS", ""), "1")
        self.start_date = options.get("START_DATE_TIME", "")
        count = tdis.whole(blocks.settings(stage, tdis, "DIMENSIONS").get("NPER", "1"), "NPER")
        periods = [read_period(text, found, False) for text, found in blocks.block(stage, tdis, "PERIODDATA")]
        if not 0 < count <= len(periods):
            raise tdis.error(f"NPER is {count}, but PERIODDATA has {len(periods)} lines.")
        self.timeline = Timeline(tuple(periods[:count]))

    def run(self, program: Path, folder: Path, time_limit: float) -> None:
        programs.run_mf6(program, folder / self.stage.prefix, time_limit, "mfsim.lst")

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
