"""What flow and transport models of MODFLOW 6 have in common: cells, initial values, output control."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.grids.numbering import Numbering, Part
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.bundle import Edit, Patch, Stage
from postrisk_mpi.models.modflow.fortran import Lines, join_lines
from postrisk_mpi.models.modflow.inputs.base import Missing
from postrisk_mpi.models.modflow.layout import check_shape
from postrisk_mpi.models.modflow.outputs import Arrays, read_arrays
from postrisk_mpi.models.modflow.simulation import Member, Simulation

# For each kind of grid, the keys of its numbers of layers, rows and columns.
_SIZES = {"DIS6": ("NLAY", "NROW", "NCOL"), "DISV6": ("NLAY", "", "NCPL"), "DISU6": ("", "", "NODES")}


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


class GridModel:
    """A flow or transport model of a simulation. `variable` is HEAD or CONCENTRATION."""

    def __init__(self, simulation: Simulation, member: Member, variable: str, first: int) -> None:
        self.stage = stage = simulation.stage
        self.member, self.variable, self.periods = member, variable, len(simulation.timeline.periods)
        kind = next((kind for kind in _SIZES if kind in member.packages), "DIS6")
        dis = self.open(kind)
        sizes, keys = blocks.settings(stage, dis, "DIMENSIONS"), _SIZES[kind]
        layers, rows, columns = (dis.whole(sizes.get(key, ""), key) if key else 1 for key in keys)
        self.shape = check_shape(dis, layers, rows, columns, before=first)
        own_shape = tuple(size for size, key in zip(self.shape, keys, strict=True) if key)
        self.grid_file, self.part = dis.name, Part(member.name, own_shape, first)
        self.binary_grid = next(iter(blocks.files_named(stage, dis, "GRB6")), f"{dis.name}.grb")
        self._arrays: dict[str, dict[str, blocks.GridArray]] = {}
        self.geometry = self.arrays(kind)
        domain = self.geometry.get("IDOMAIN")
        self.active: Bools = domain.values > 0 if domain else np.ones(self.shape, bool)
        initial = self.open("IC6")
        self.start: Floats = blocks.need(blocks.grid_data(stage, initial, self.shape), "STRT", initial)

        self._oc = member.packages.get("OC6") or stage.bundle.fresh("postrisk.oc", stage.prefix)
        self.own_files: dict[str, str] = {}  # that output control names, by what they hold
        if "OC6" in member.packages:
            for text, found in blocks.block(stage, self.open("OC6"), "OPTIONS"):
                if found[1:2] == ["FILEOUT"]:
                    self.own_files[found[0]] = stage.prefix + blocks.fields(text.lines[text.at - 1])[2]
        self.own_output = self.own_files.get(variable)
        self.output = self.own_output or self.fresh_output()

    def keep_first_grid_format(self) -> None:
        """With the option CRS the binary grid file has a second format, which MODPATH and MT3D refuse.

        The option becomes the comment in which FloPy keeps it.
        """
        files = self.stage.bundle.files
        files[self.grid_file] = re.sub(rb"(?im)^[ \t]*CRS[ \t]+", b"# crs: ", files[self.grid_file], count=1)

    def fresh_output(self) -> str:
        return self.stage.bundle.fresh(f"postrisk.{self.variable.lower()}", self.stage.prefix)

    def saved_steps(self, what: str) -> SavedSteps:
        """The steps at which the user's output control saves HEAD or BUDGET."""
        given = period_blocks(self.stage, self.open("OC6"))
        return SavedSteps(
            {period: [words[2:] for words in lines if words[:2] == ["SAVE", what]] for period, lines in given}
        )

    def arrays(self, kind: str) -> dict[str, blocks.GridArray]:
        """Those of a package's GRIDDATA block."""
        if kind not in self._arrays:
            self._arrays[kind] = blocks.grid_data(self.stage, self.open(kind), self.shape)
        return self._arrays[kind]

    def open(self, kind: str) -> Lines:
        if kind not in self.member.packages:
            raise self.stage.bundle.open(self.member.name_file).error(f"the model has no {kind} package.")
        return self.stage.bundle.open(self.member.packages[kind])

    def saving_all(self, output: str, budgets: bool, budget_file: str | None = None) -> Patch:
        """Output control that saves the variable at every step and, with `budgets`, the user's budgets.

        With a `budget_file`, that gets the budgets of every step in their place.
        """
        stage, edits = self.stage, []
        options = [f"  {self.variable} FILEOUT {stage.local(output)}"]
        periods: dict[int, list[str]] = {1: []}
        if "OC6" not in self.member.packages:
            source = stage.bundle.open(self.member.name_file)
            text, _ = next(blocks.block(stage, source, "PACKAGES"))
            edits = [Edit(text.name, text.at, text.at, (f"  OC6 {stage.local(self._oc)} postrisk_oc",))]
        if budget_file:
            options.append(f"  BUDGET FILEOUT {stage.local(budget_file)}")
            periods[1] = ["  SAVE BUDGET ALL"]
        elif budgets and "OC6" in self.member.packages:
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


class ModelGroup:
    """The flow models of a simulation, or one transport model for each, as if they were one."""

    def __init__(self, simulation: Simulation, members: Sequence[Member], variable: str) -> None:
        self.simulation = simulation
        self.models: list[GridModel] = []
        for member in members:
            first = sum(model.part.size for model in self.models)
            self.models.append(GridModel(simulation, member, variable, first))
        self.numbering = Numbering(tuple(model.part for model in self.models))
        self.active: Bools = self.joined([model.active for model in self.models])
        self.start: Floats = self.joined([model.start for model in self.models])

    def joined(self, arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """One array for each model, as one array of the layout."""
        return arrays[0] if len(arrays) == 1 else np.concatenate([one.ravel() for one in arrays])[None, None]

    def chosen(self, name: str | None) -> list[GridModel]:
        """The model of this name, or all."""
        try:
            return [model for model in self.models if not name or model.part is self.numbering.part(name)]
        except ValueError as error:
            raise Missing(f"{error}.") from None

    def read(self, folder: Path, files: Sequence[str]) -> Arrays:
        saved = [self._own_steps(read_arrays(folder / file, self.models[0].variable)) for file in files]
        if len(saved) == 1:
            return saved[0]
        if not all(np.array_equal(one.times, saved[0].times) for one in saved):
            raise RunFailed("output cut short", "The models have saved different time steps.")
        values = np.hstack([one.values.reshape(len(one.times), -1) for one in saved])
        return Arrays(saved[0].times, values[:, None, None], (1,))

    def _own_steps(self, saved: Arrays) -> Arrays:
        """Without the closing period, whose time goes to the step before it."""
        count = self.simulation.own_steps(saved.times)
        if count in (0, len(saved.times)):
            return saved
        return Arrays(
            np.append(saved.times[: count - 1], saved.times[-1]), saved.values[:count], saved.layers
        )


def period_blocks(stage: Stage, source: Lines) -> list[tuple[int, list[list[str]]]]:
    """The number and the lines' words of each PERIOD block."""
    found, source.at = [], 0
    while source.at < len(source.lines):
        line = source.line("PERIOD")
        if line.lstrip()[:5].upper() == "BEGIN" and (words := blocks.keywords(line))[1:2] == ["PERIOD"]:
            period = source.whole("".join(words[2:3]), "the period")
            found.append((period, [inner for _, inner in blocks.body(stage, source, "PERIOD")]))
    return found
