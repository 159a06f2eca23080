"""A MODFLOW 6 simulation: its time, its models with their packages, and the exchanges between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.modflow import blocks, mf6_versions
from postrisk_mpi.formats.modflow.blocks import BlockFile, block_lines
from postrisk_mpi.formats.modflow.bundle import Stage
from postrisk_mpi.formats.modflow.fortran import Lines, join_lines
from postrisk_mpi.formats.modflow.layout import Period, Timeline, read_period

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
        source = BlockFile(stage, name)
        timing = [self._take(text) for text, _ in source.block("TIMING")]
        for text, line in source.block("MODELS"):
            self.members.append(self._member(line[0], "".join(line[2:3]), self._take(text), flow))
        for text, line in source.block("EXCHANGES"):
            first, second = [*line, "", "", ""][2:4]
            self.exchanges.append(ModelExchange(line[0], self._exchange_file(text), first, second))
        solutions = [
            (line[0], self._take(text)) for text, line in source.block("SOLUTIONGROUP") if line[0] != "MXITER"
        ]
        self.solver_files = [file for kind, file in solutions if kind == "IMS6"]
        if not timing:
            raise source.error(
                "there is no TIMING block. Name the simulation's mfsim.nam, not a model's file."
            )
        self._update_keywords()
        self.time_file = timing[-1 if len(timing) > 1 and source.later_counts("TDIS6") else 0]
        tdis = BlockFile(stage, self.time_file)
        options = tdis.settings()
        self.time_units = _TIME_UNITS.get(options.get("TIME_UNITS", ""), "1")
        self.start_date = options.get("START_DATE_TIME", "")
        count = tdis.size("NPER", "1")
        periods = [read_period(text, line, False) for text, line in tdis.block("PERIODDATA")]
        if not 0 < count <= len(periods):
            raise tdis.error(f"NPER is {count}, but PERIODDATA has {len(periods)} lines.")
        self.timeline = Timeline(tuple(periods[:count]))
        self.closing = self._add_closing_period(tdis)

    def own_steps(self, times: Floats) -> int:
        """Return how many of the steps that end at these times lie before the closing period."""
        if not self.closing:
            return len(times)
        return int(np.searchsorted(times, self.timeline.end - self.closing / 2))

    def _add_closing_period(self, tdis: BlockFile) -> float:
        """Cut a very short stress period off the end of the copy, if it needs one. Return its length, or 0.

        Where adaptive time stepping retries the very last step, MODFLOW 6 ends after the shortened step and
        reports a normal end. That happens on the hardest fields, which are often the hazardous ones. With a
        fixed step at the end, the last adaptive step is not the last. That step's output is never read.
        """
        stage = self.stage
        *earlier, last = self.timeline.periods
        count = len(self.timeline.periods)
        adaptive = [
            text.whole(line[0], "IPERATS")
            for file in tdis.files_named("ATS6")
            if file in stage.bundle.files
            for text, line in BlockFile(stage, file).block("PERIODDATA")
        ]
        if stage.version < _ENDS_EARLY_FROM or count not in adaptive or not last.length:
            return 0.0
        closing = _CLOSING_SHARE * last.length
        periods = [*earlier, replace(last, length=last.length - closing), Period(closing)]
        options = [text.last for text, _ in tdis.block("OPTIONS")]
        stage.bundle.files[tdis.name] = time_file(periods, options)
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
        kind, reference = [*blocks.fields(source.last), ""][:2]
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
        """Copy in the packages of one model."""
        stage = self.stage
        source = BlockFile(stage, name_file)
        for text, line in source.block("OPTIONS"):
            if line[0] == "LIST":
                stage.output(text, 1)
                stage.save(text)
        entries: list[Package] = []
        taken = {package.file for member in self.members if member.kind == kind for package in member.entries}
        for text, line in source.block("PACKAGES"):
            reference = "".join(blocks.fields(text.last)[1:2])
            file = self._take(text, flow if line[0] == "FMI6" else None)
            if kind == "GWF6" and file in taken:  # each flow model needs a copy that is its own to change
                file = stage.point(text, 1, stage.bundle.duplicate(file))
                stage.save(text)
            count = 1 + sum(package.kind == line[0] for package in entries)
            entries.append(Package(line[0], file, "".join(line[2:3]) or f"{line[0][:-1]}-{count}"))
            if line[0].startswith("DIS"):
                # The grid is saved under the package's name, where transport may look for it.
                stage.outputs.setdefault(stage.key(f"{reference}.grb"), f"{file}.grb")
        return Member(kind, name, name_file, tuple(entries))


def time_file(periods: Sequence[Period], options: Sequence[str] = ()) -> bytes:
    """Return a TDIS file."""
    lines = [f"  {period.length!r} {period.steps} {period.multiplier!r}" for period in periods]
    sizes = block_lines("DIMENSIONS", [f"  NPER {len(periods)}"])
    return join_lines(block_lines("OPTIONS", options) + sizes + block_lines("PERIODDATA", lines))
