"""A MODFLOW 6 simulation, and what its models have in common: grid, initial values and output control."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.models.modflow import blocks, programs
from postrisk_mpi.models.modflow.bundle import Edit, Patch, Stage
from postrisk_mpi.models.modflow.fortran import Lines, join_lines
from postrisk_mpi.models.modflow.layout import Timeline, check_shape, read_period

NAME_FILE = "mfsim.nam"

_UNSUPPORTED = {
    "DISV6": "a grid of vertices. Use a model on layers, rows and columns (DIS6).",
    "DISU6": "an unstructured grid. Use a model on layers, rows and columns (DIS6).",
}
_TIME_UNITS = {"SECONDS": "s", "MINUTES": "min", "HOURS": "h", "DAYS": "d", "YEARS": "year"}


@dataclass(frozen=True)
class Member:
    """One model of a simulation."""

    kind: str
    name: str
    name_file: str
    packages: dict[str, str]  # the first file of each type


@dataclass(frozen=True)
class SavedSteps:
    """The settings of output control, such as ["FREQUENCY", "2"], by the period from which they hold."""

    settings: dict[int, list[list[str]]]

    @property
    def all(self) -> bool:
        starts = (["ALL"] in (words[:1] for words in lines) for lines in self.settings.values())
        return 1 in self.settings and all(starts)

    def include(self, period: int, step: int, last: bool) -> bool:
        current = max((start for start in self.settings if start <= period), default=0)
        for kind, *rest in filter(None, self.settings.get(current, [])):
            numbers = [int(word) for word in itertools.takewhile(str.isdecimal, rest)]
            saved = {
                "ALL": True,
                "FIRST": step == 1,
                "LAST": last,
                "FREQUENCY": any(every and step % every == 0 for every in numbers[:1]),
                "STEPS": step in numbers,
            }
            if saved.get(kind):
                return True
        return False


class Simulation:
    """Copies in a whole simulation. `flow` is the earlier simulation whose outputs its FMI packages read."""

    def __init__(self, stage: Stage, name: str, flow: Stage | None = None) -> None:
        self.stage = stage
        self.name_file = name
        self.members: list[Member] = []
        blocks.follow(stage, name)
        source = stage.bundle.open(name)
        timing = [self._take(text) for text, _ in blocks.block(stage, source, "TIMING")]
        for text, found in blocks.block(stage, source, "MODELS"):
            self.members.append(self._member(found[0], "".join(found[2:3]), self._take(text), flow))
        for text, _ in blocks.block(stage, source, "EXCHANGES"):
            if exchange := stage.take_if_there(text, 1):  # one between flow and transport is never opened
                blocks.follow(stage, exchange)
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
        packages: dict[str, str] = {}
        for text, found in blocks.block(stage, source, "PACKAGES"):
            if found[0] in _UNSUPPORTED:
                raise text.error(f"{found[0]} is not supported: it is {_UNSUPPORTED[found[0]]}")
            reference = "".join(blocks.fields(text.lines[text.at - 1])[1:2])
            packages.setdefault(found[0], self._take(text, flow if found[0] == "FMI6" else None))
            if found[0] == "DIS6":
                # The grid is saved under the package's name, where transport may look for it.
                stage.outputs.setdefault(stage.key(f"{reference}.grb"), f"{packages['DIS6']}.grb")
        return Member(kind, name, name_file, packages)


class GridModel:
    """A flow or transport model of a simulation. `variable` is HEAD or CONCENTRATION."""

    def __init__(self, simulation: Simulation, member: Member, variable: str) -> None:
        self.stage = stage = simulation.stage
        self.member = member
        self.variable = variable
        dis = self.open("DIS6")
        sizes = blocks.settings(stage, dis, "DIMENSIONS")
        self.shape = check_shape(
            dis, *(dis.whole(sizes.get(key, ""), key) for key in ("NLAY", "NROW", "NCOL"))
        )
        self.geometry = blocks.grid_data(stage, dis, self.shape)
        domain = self.geometry.get("IDOMAIN")
        self.active: Bools = domain.values > 0 if domain else np.ones(self.shape, bool)
        initial = self.open("IC6")
        self.start: Floats = blocks.need(blocks.grid_data(stage, initial, self.shape), "STRT", initial)

        self._oc = member.packages.get("OC6") or stage.bundle.fresh("postrisk.oc", stage.prefix)
        self.own_output: str | None = None
        if "OC6" in member.packages:
            for text, found in blocks.block(stage, self.open("OC6"), "OPTIONS"):
                if found[:2] == [variable, "FILEOUT"]:
                    self.own_output = stage.prefix + blocks.fields(text.lines[text.at - 1])[2]
        self.output = self.own_output or self.fresh_output()

    def fresh_output(self) -> str:
        return self.stage.bundle.fresh(f"postrisk.{self.variable.lower()}", self.stage.prefix)

    def saved_steps(self) -> "SavedSteps":
        """The steps at which the user's output control saves the variable."""
        given = period_blocks(self.stage, self.open("OC6"))
        wanted = ["SAVE", self.variable]
        return SavedSteps(
            {period: [words[2:] for words in lines if words[:2] == wanted] for period, lines in given}
        )

    def open(self, kind: str) -> Lines:
        if kind not in self.member.packages:
            raise self.stage.bundle.open(self.member.name_file).error(f"the model has no {kind} package.")
        return self.stage.bundle.open(self.member.packages[kind])

    def saving_all(self, output: str, budgets: bool) -> Patch:
        """Output control that saves the variable at every step and, with `budgets`, the user's budgets."""
        stage, edits = self.stage, []
        options = [f"  {self.variable} FILEOUT {stage.local(output)}"]
        periods: dict[int, list[str]] = {1: []}
        if "OC6" not in self.member.packages:
            source = stage.bundle.open(self.member.name_file)
            text, _ = next(blocks.block(stage, source, "PACKAGES"))
            edits = [Edit(text.name, text.at, text.at, (f"  OC6 {stage.local(self._oc)} postrisk_oc",))]
        elif budgets:
            source = self.open("OC6")
            kept = blocks.block(stage, source, "OPTIONS")
            options += [text.lines[text.at - 1] for text, found in kept if found[0] == "BUDGET"]
            for period, lines in period_blocks(stage, source):
                periods[period] = [
                    f"  {' '.join(found)}" for found in lines if found[:2] == ["SAVE", "BUDGET"]
                ]
        out = ["BEGIN OPTIONS", *options, "END OPTIONS"]
        for period, saves in sorted(periods.items()):
            out += [f"BEGIN PERIOD {period}", f"  SAVE {self.variable} ALL", *saves, "END PERIOD"]
        return Patch(edits, {self._oc: join_lines(out)})


def period_blocks(stage: Stage, source: Lines) -> list[tuple[int, list[list[str]]]]:
    """The number and the lines' words of each PERIOD block."""
    found, source.at = [], 0
    while source.at < len(source.lines):
        line = source.line("PERIOD")
        if line.lstrip()[:5].upper() == "BEGIN" and (words := blocks.keywords(line))[1:2] == ["PERIOD"]:
            period = source.whole("".join(words[2:3]), "the period")
            found.append((period, [inner for _, inner in blocks.body(stage, source, "PERIOD")]))
    return found
