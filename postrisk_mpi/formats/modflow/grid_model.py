"""What flow and transport models of MODFLOW 6 have in common: cells, initial values, output control."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.formats.modflow import blocks
from postrisk_mpi.formats.modflow.blocks import BlockFile, GridData, block_lines
from postrisk_mpi.formats.modflow.bundle import Edit, Patch
from postrisk_mpi.formats.modflow.fortran import join_lines
from postrisk_mpi.formats.modflow.inputs.base import Missing
from postrisk_mpi.formats.modflow.layout import check_shape
from postrisk_mpi.formats.modflow.simulation import Member, Simulation
from postrisk_mpi.grids.numbering import Numbering, Part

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

    def selected(self, records: Sequence[tuple[int, int, bytes]]) -> bytes:
        """Return the file that these settings would make, from all records, each after period and step."""
        last_steps = {period: step for period, step, _ in records}
        return b"".join(
            data for period, step, data in records if self.include(period, step, step == last_steps[period])
        )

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
        self.member = member
        self.variable = variable
        self.periods = len(simulation.timeline.periods)
        self.grid_kind = next((kind for kind in _SIZES if kind in member.packages), "DIS6")
        dis = self.open(self.grid_kind)
        keys = _SIZES[self.grid_kind]
        layers, rows, columns = (dis.size(key) if key else 1 for key in keys)
        self.shape = check_shape(dis, layers, rows, columns, before=first)
        self.part = Part(member.name, tuple(itertools.compress(self.shape, keys)), first)
        self.grid_file = dis.name
        self.binary_grid = next(iter(dis.files_named("GRB6")), f"{dis.name}.grb")
        self._arrays: dict[str, GridData] = {}
        self.geometry = self.arrays(self.grid_kind)
        domain = self.geometry.get("IDOMAIN")
        self.active: Bools = domain.values > 0 if domain else np.ones(self.shape, bool)
        self.start = self.arrays("IC6")["STRT"].values

        self._oc = member.packages.get("OC6") or stage.bundle.fresh("postrisk.oc", stage.prefix)
        self.own_files: dict[str, str] = {}  # that output control names, by what they hold
        if "OC6" in member.packages:
            for text, line in self.open("OC6").block("OPTIONS"):
                if line[1:2] == ["FILEOUT"]:
                    self.own_files[line[0]] = stage.prefix + blocks.fields(text.last)[2]
        self.output = self.own_files.get(variable) or self.fresh_output()

    def keep_first_grid_format(self) -> None:
        """With the option CRS the binary grid file has a second format, which MODPATH and MT3D refuse.

        The option becomes the comment in which FloPy keeps it.
        """
        files = self.stage.bundle.files
        files[self.grid_file] = re.sub(rb"(?im)^[ \t]*CRS[ \t]+", b"# crs: ", files[self.grid_file], count=1)

    def fresh_output(self) -> str:
        return self.stage.bundle.fresh(f"postrisk.{self.variable.lower()}", self.stage.prefix)

    def saved_steps(self, what: str) -> SavedSteps:
        """Return the steps at which the user's output control saves HEAD or BUDGET."""
        periods = self.open("OC6").periods().items()
        return SavedSteps(
            {
                period + 1: [line[2:] for line in lines if line[:2] == ["SAVE", what]]
                for period, lines in periods
            }
        )

    def open(self, kind: str) -> BlockFile:
        if kind not in self.member.packages:
            raise self.stage.bundle.open(self.member.name_file).error(f"the model has no {kind} package.")
        return BlockFile(self.stage, self.member.packages[kind])

    def options(self, kind: str) -> dict[str, str]:
        """Return those of a package; none if the model lacks it."""
        return self.open(kind).settings() if kind in self.member.packages else {}

    def arrays(self, kind: str) -> GridData:
        """Return those of a package's GRIDDATA block."""
        if kind not in self._arrays:
            source = self.open(kind)
            self._arrays[kind] = source.arrays(source.block("GRIDDATA"), self.shape)
        return self._arrays[kind]

    def array(self, kind: str, name: str) -> Floats:
        """Return one of those; zeros if the model lacks it."""
        given = self.arrays(kind).get(name) if kind in self.member.packages else None
        return given.values if given else np.zeros(self.shape)

    def saving_all(self, output: str, budgets: bool, budget_file: str | None = None) -> Patch:
        """Return output control that saves the variable at every step. `budgets` keeps the user's budgets.

        With a `budget_file`, that gets the budgets of every step in their place.
        """
        stage = self.stage
        edits = []
        options = [f"  {self.variable} FILEOUT {stage.local(output)}"]
        periods: dict[int, list[list[str]]] = {1: []}  # the settings of SAVE BUDGET
        if "OC6" not in self.member.packages:
            text, _ = next(BlockFile(stage, self.member.name_file).block("PACKAGES"))
            edits = [Edit(text.name, text.at, text.at, (f"  OC6 {stage.local(self._oc)} postrisk_oc",))]
        if budget_file:
            options.append(f"  BUDGET FILEOUT {stage.local(budget_file)}")
            periods[1] = [["ALL"]]
        elif budgets and "OC6" in self.member.packages:
            options += [text.last for text, line in self.open("OC6").block("OPTIONS") if line[0] == "BUDGET"]
            periods |= self.saved_steps("BUDGET").settings
        lines = block_lines("OPTIONS", options)
        for period, settings in sorted(periods.items()):
            saves = [" ".join(["  SAVE BUDGET", *setting]) for setting in settings]
            lines += block_lines(f"PERIOD {period}", [f"  SAVE {self.variable} ALL", *saves])
        return Patch(edits, {self._oc: join_lines(lines)})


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
        return (
            arrays[0] if len(arrays) == 1 else np.concatenate([part.ravel() for part in arrays])[None, None]
        )

    def chosen(self, name: str | None) -> list[GridModel]:
        """The model of this name, or all."""
        try:
            return [model for model in self.models if not name or model.part is self.numbering.part(name)]
        except ValueError as error:
            raise Missing(f"{error}.") from None
