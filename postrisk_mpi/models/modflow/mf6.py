"""The flow models (GWF) and the transport models (GWT) of MODFLOW 6."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow import discretisation
from postrisk_mpi.formats.modflow.bundle import Patch, Stage
from postrisk_mpi.formats.modflow.grid_model import GridModel, ModelGroup, SavedSteps
from postrisk_mpi.formats.modflow.inputs.mf6 import Modflow6Inputs
from postrisk_mpi.formats.modflow.layout import Layout, Timeline
from postrisk_mpi.formats.modflow.simulation import Member, Simulation, time_file
from postrisk_mpi.formats.modflow.vocabulary import survey
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow import programs
from postrisk_mpi.models.modflow.flows import budget
from postrisk_mpi.models.modflow.flows.gauges import Gauge
from postrisk_mpi.models.modflow.flows.mf6 import Modflow6Flows
from postrisk_mpi.models.modflow.outputs import Arrays, read_arrays, require_time, saved_records
from postrisk_mpi.models.modflow.programs import Enough
from postrisk_mpi.models.modflow.protocols import ForModpath


class Modflow6:
    """The flow models of a simulation, as one `Flow`."""

    def __init__(self, stage: Stage, name: str) -> None:
        self.stage = stage
        self.programs: tuple[str, ...] = programs.MODFLOW6
        self.drawdown_resets: tuple[float, ...] = ()
        self.feeds_transport = False  # a later program reads its heads and budgets
        self._steps_for_transport: SavedSteps | None = None  # None if transport reads every step
        self._budgets_for_transport: SavedSteps | None = None
        self.simulation = simulation = Simulation(stage, name)
        members = [member for member in simulation.members if member.kind == "GWF6"]
        if not members:
            raise stage.bundle.open(name).error("the simulation has no flow model (GWF6).")
        self.group = group = ModelGroup(simulation, members, "HEAD")
        self.heads = tuple(model.output for model in group.models)
        self.own_heads = self.heads if all("HEAD" in model.own_files for model in group.models) else ()
        names = {member.name for member in members}
        self.exchanges = [link for link in simulation.exchanges if {link.first, link.second} <= names]
        self.layout = Layout(
            discretisation.read_grid(group, self.exchanges),
            group.numbering,
            group.active,
            group.start,
            group.joined([self._dry_below(model) for model in group.models]),
            self._timeline(),
            simulation.time_units,
            simulation.start_date,
        )
        self.inputs = Modflow6Inputs(group)
        self.flows = Modflow6Flows(self.inputs, self.exchanges, self.layout.timeline)
        self.remarks = survey.in_simulation(simulation, members)

    def _dry_below(self, model: GridModel) -> Floats:
        types = model.array("NPF6", "ICELLTYPE")
        can_dry = types > 0 if "THICKSTRT" in model.options("NPF6") else types != 0
        return np.where(can_dry, discretisation.surfaces(model)[1], -np.inf)

    def _only_model(self, reader: str) -> GridModel:
        if len(self.group.models) > 1:
            raise InputError(f"{reader} takes the flows of one flow model, and this simulation has several.")
        return self.group.models[0]

    def feed_transport(self) -> None:
        """Keep the head and budget files as the user's output control writes them.

        Transport reads the two record by record, so more steps would change it. If the user saves only some
        steps, all steps go to another file, and the user's file is made from that after each run.
        """
        self.feeds_transport = True
        model = self._only_model("Transport outside the flow's simulation")
        model.keep_first_grid_format()
        if self.own_heads and not (steps := model.saved_steps("HEAD")).all:
            self._steps_for_transport = steps
            self.heads = (model.fresh_output(),)
        if "BUDGET" in model.own_files:
            self._budgets_for_transport = model.saved_steps("BUDGET")

    def saving(
        self, layers: Sequence[int], gauges: Sequence[Gauge] = (), budgets: bool = False
    ) -> list[Patch]:
        budgets = budgets or any(gauge.keys for gauge in gauges)
        outputs = zip(self.group.models, self.heads, self.flows.budgets, strict=True)
        control = [
            model.saving_all(heads, self.feeds_transport, file if budgets else None)
            for model, heads, file in outputs
        ]
        return [*control, self.flows.saving(gauges, budgets)]

    def saved_heads(self, folder: Path, files: Sequence[str]) -> Arrays:
        return _saved(self.group, folder, files)

    def for_modpath(self) -> ForModpath:
        model = self._only_model("MODPATH")
        if model.grid_kind == "DISU6":
            raise InputError("MODPATH 7 cannot track particles on a DISU grid.")
        model.keep_first_grid_format()
        tdis = self.stage.bundle.fresh("postrisk_mp.tdis")
        self.stage.bundle.files[tdis] = time_file(self.layout.timeline.periods)
        budgets = self.flows.budgets[0]
        entries = [f"TDIS {tdis}", f"HEAD {self.heads[0]}", f"BUDGET {budgets}"]
        if model.grid_kind == "DISV6":
            return ForModpath([f"GRBDISV {model.binary_grid}", *entries], double_budget=budgets)
        areas = np.outer(model.geometry["DELC"].values, model.geometry["DELR"].values).astype(float)
        if np.ptp(areas) == 0:
            return ForModpath([f"GRBDIS {model.binary_grid}", *entries], double_budget=budgets)
        return ForModpath(entries, double_budget=budgets, uneven_grid=model.binary_grid, areas=areas)

    def marked(self, heads: Floats, cells: Ints) -> Bools:
        return np.abs(heads) == 1e30

    def run(self, program: Path, folder: Path, time_limit: float) -> None:
        programs.run_mf6(program, folder, time_limit)
        files = self.group.models[0].own_files
        if self._steps_for_transport and (heads := folder / self.heads[0]).exists():
            (folder / files["HEAD"]).write_bytes(self._steps_for_transport.selected(saved_records(heads)))
        if self._budgets_for_transport and (budgets := folder / self.flows.budgets[0]).exists():
            (folder / files["BUDGET"]).write_bytes(
                self._budgets_for_transport.selected(budget.records(budgets))
            )

    def _timeline(self) -> Timeline:
        """Without storage all periods are steady. With it, each is like the last unless it has a block."""
        periods = self.simulation.timeline.periods
        steady = [True] * len(periods)
        for model in self.group.models:
            if "STO6" in model.member.packages:
                given = model.open("STO6").periods()
                now = False
                for index in range(len(periods)):
                    for line in given.get(index, []):
                        now = line[0] == "STEADY-STATE"
                    steady[index] &= now
        return Timeline(
            tuple(replace(period, steady=now) for period, now in zip(periods, steady, strict=True))
        )


class Gwt:
    """A transport model for each flow model: in their simulation or, if `separate`, in a second one."""

    def __init__(self, simulation: Simulation, members: Sequence[Member], separate: bool) -> None:
        self.group = ModelGroup(simulation, members, "CONCENTRATION")
        self.programs: tuple[str, ...] = programs.MODFLOW6 if separate else ()
        self.active = self.group.active
        self.start = self.group.start
        self.timeline = simulation.timeline
        self.remarks = survey.in_simulation(simulation, members)
        self.inputs = Modflow6Inputs(self.group)
        self.marker = 1e30
        self.marks_dry_cells = False  # not under NEWTON
        self.precise = True
        self.rounding = 1e-10
        if separate and "FMI6" not in members[0].packages:
            raise simulation.stage.bundle.open(members[0].name_file).error(
                "the transport model has no FMI6 package, so it would not see the flow model's results."
            )

    def saving_fields(self) -> Patch:
        patches = [model.saving_all(model.output, budgets=False) for model in self.group.models]
        files = {name: data for patch in patches for name, data in patch.files.items()}
        return Patch([edit for patch in patches for edit in patch.edits], files)

    def saved_fields(self, folder: Path) -> Arrays:
        return _saved(self.group, folder, [model.output for model in self.group.models])

    def observing(self, cells: Ints, fields: bool = False, at: float | None = None) -> Patch:
        return self.saving_fields()

    def run(self, program: Path | None, folder: Path, time_limit: float) -> None:
        if program:
            programs.run_mf6(program, folder / self.group.simulation.stage.prefix, time_limit)

    def follow(
        self, program: Path | None, folder: Path, time_limit: float, cells: Ints, enough: Enough | None
    ) -> tuple[Floats, Floats]:
        self.run(program, folder, time_limit)
        saved = self.saved_fields(folder)
        require_time(saved.times[-1], self.timeline.end)
        return saved.times, saved.values.reshape(len(saved.times), -1)[:, cells]


def _saved(group: ModelGroup, folder: Path, files: Sequence[str]) -> Arrays:
    """Return what the models have saved in these files, one for each, as the arrays of the layout."""
    saved, *others = (read_arrays(folder / file, group.models[0].variable) for file in files)
    if not all(np.array_equal(other.times, saved.times) for other in others):
        raise RunFailed("output cut short", "The models have saved different time steps.")
    if others:
        values = np.hstack([part.values.reshape(len(saved.times), -1) for part in (saved, *others)])
        saved = Arrays(saved.times, values[:, None, None], (1,))
    count = group.simulation.own_steps(saved.times)
    if count in (0, len(saved.times)):
        return saved
    # The closing period is dropped, and its time goes to the step before it.
    return Arrays(np.append(saved.times[: count - 1], saved.times[-1]), saved.values[:count], saved.layers)
