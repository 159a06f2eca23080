"""The flow models (GWF) and the transport models (GWT) of MODFLOW 6."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.modflow import blocks, discretisation, programs
from postrisk_mpi.models.modflow.bundle import Patch, Stage
from postrisk_mpi.models.modflow.flows import budget
from postrisk_mpi.models.modflow.flows.gauges import Flows, Gauge
from postrisk_mpi.models.modflow.flows.mf6 import Modflow6Flows
from postrisk_mpi.models.modflow.fortran import join_lines
from postrisk_mpi.models.modflow.grid_model import GridModel, ModelGroup, SavedSteps, period_blocks
from postrisk_mpi.models.modflow.inputs.mf6 import Modflow6Inputs
from postrisk_mpi.models.modflow.layout import Enough, ForModpath, Layout, Timeline
from postrisk_mpi.models.modflow.outputs import Arrays, copy_steps, require_time
from postrisk_mpi.models.modflow.simulation import Member, Simulation
from postrisk_mpi.models.modflow.vocabulary import survey


class Modflow6:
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
        own = [model.own_output for model in group.models]
        self.own_heads: tuple[str, ...] = tuple(filter(None, own)) if all(own) else ()
        self.heads = tuple(model.output for model in group.models)
        names = {member.name for member in members}
        exchanges = [one for one in simulation.exchanges if {one.first, one.second} <= names]
        self.layout = Layout(
            discretisation.read_grid(group, exchanges),
            group.numbering,
            group.active,
            group.start,
            group.joined([self._dry_below(model) for model in group.models]),
            self._timeline(),
            simulation.time_units,
            simulation.start_date,
        )
        self._flows = Modflow6Flows(group, [one.file for one in exchanges], self.layout.timeline)
        self.remarks = survey.in_simulation(simulation, members)
        self.inputs = Modflow6Inputs(group)

    def _dry_below(self, model: GridModel) -> Floats:
        options = blocks.settings(self.stage, model.open("NPF6"), "OPTIONS")
        arrays = model.arrays("NPF6")
        types = arrays["ICELLTYPE"].values if "ICELLTYPE" in arrays else np.zeros(model.shape)
        can_dry = types > 0 if "THICKSTRT" in options else types != 0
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
        self.feeds_transport, model = True, self._only_model("Transport outside the flow's simulation")
        model.keep_first_grid_format()
        if self.own_heads and not (steps := model.saved_steps("HEAD")).all:
            self._steps_for_transport, self.heads = steps, (model.fresh_output(),)
        if "BUDGET" in model.own_files:
            self._budgets_for_transport = model.saved_steps("BUDGET")

    def saving(
        self, layers: Sequence[int], gauges: Sequence[Gauge] = (), budgets: bool = False
    ) -> list[Patch]:
        budgets = budgets or any(gauge.keys for gauge in gauges)
        outputs = zip(self.group.models, self.heads, self._flows.budgets, strict=True)
        control = [
            one.saving_all(heads, self.feeds_transport, file if budgets else None)
            for one, heads, file in outputs
        ]
        return [*control, self._flows.saving(gauges, budgets)]

    def saved_heads(self, folder: Path, files: Sequence[str]) -> Arrays:
        return self.group.read(folder, files)

    def saved_flows(self, folder: Path, gauges: Sequence[Gauge], times: Floats, double: bool) -> Floats:
        return self._flows.read(folder, gauges, times, double)

    def saved_terms(self, folder: Path, keys: frozenset[str], times: Floats) -> list[Flows]:
        """The terms of the budget with these keys, as `saving` with `budgets` has saved them."""
        return list(self._flows.terms(folder, keys, times))

    def for_modpath(self) -> ForModpath:
        model, periods = self._only_model("MODPATH"), self.layout.timeline.periods
        if len(model.part.shape) == 1:
            raise InputError("MODPATH 7 cannot track particles on a DISU grid.")
        model.keep_first_grid_format()
        tdis, lines = self.stage.bundle.fresh("postrisk_mp.tdis"), ["BEGIN OPTIONS", "END OPTIONS"]
        lines += ["BEGIN DIMENSIONS", f"NPER {len(periods)}", "END DIMENSIONS", "BEGIN PERIODDATA"]
        lines += [f"{one.length!r} {one.steps} {one.multiplier!r}" for one in periods]
        self.stage.bundle.files[tdis] = join_lines([*lines, "END PERIODDATA"])
        entries = [f"TDIS {tdis}", f"HEAD {self.heads[0]}", f"BUDGET {self._flows.budgets[0]}"]
        budgets = self._flows.budgets[0]
        if len(model.part.shape) == 2:
            return ForModpath([f"GRBDISV {model.binary_grid}", *entries], double_budget=budgets)
        areas = np.outer(model.geometry["DELC"].values, model.geometry["DELR"].values).astype(float)
        if np.ptp(areas) == 0:
            return ForModpath([f"GRBDIS {model.binary_grid}", *entries], double_budget=budgets)
        return ForModpath(entries, double_budget=budgets, uneven_grid=model.binary_grid, areas=areas)

    def marked(self, heads: Floats, cells: Ints) -> Bools:
        return np.abs(heads) == 1e30

    def run(self, program: Path, folder: Path, time_limit: float) -> None:
        self.simulation.run(program, folder, time_limit)
        heads, budgets = folder / self.heads[0], folder / self._flows.budgets[0]
        if self._steps_for_transport and self.own_heads and heads.exists():
            copy_steps(heads, folder / self.own_heads[0], self._steps_for_transport.include)
        if self._budgets_for_transport and budgets.exists():
            own = folder / self.group.models[0].own_files["BUDGET"]
            budget.copy_steps(budgets, own, self._budgets_for_transport.include)

    def _timeline(self) -> Timeline:
        """Without storage all periods are steady. With it, each is like the last unless it has a block."""
        periods = self.simulation.timeline.periods
        steady = [True] * len(periods)
        for model in self.group.models:
            if "STO6" in model.member.packages:
                given, now = dict(period_blocks(self.stage, model.open("STO6"))), False
                for index in range(len(periods)):
                    for found in given.get(index + 1, []):
                        now = found[0] == "STEADY-STATE"
                    steady[index] &= now
        return Timeline(tuple(replace(one, steady=now) for one, now in zip(periods, steady, strict=True)))


class Gwt:
    """A transport model for each flow model: in their simulation or, if `separate`, in a second one."""

    def __init__(self, simulation: Simulation, members: Sequence[Member], separate: bool) -> None:
        self._simulation, self.group = simulation, ModelGroup(simulation, members, "CONCENTRATION")
        self.programs: tuple[str, ...] = programs.MODFLOW6 if separate else ()
        self.active, self.start = self.group.active, self.group.start
        self.timeline = simulation.timeline
        self.remarks = survey.in_simulation(simulation, members)
        self.inputs = Modflow6Inputs(self.group)
        self.marker = 1e30
        self.marks_dry_cells = False  # not under NEWTON
        self.precise, self.rounding = True, 1e-10
        if separate and "FMI6" not in members[0].packages:
            raise simulation.stage.bundle.open(members[0].name_file).error(
                "the transport model has no FMI6 package, so it would not see the flow model's results."
            )

    def saving_fields(self) -> Patch:
        patches = [model.saving_all(model.output, budgets=False) for model in self.group.models]
        files = {name: data for patch in patches for name, data in patch.files.items()}
        return Patch([edit for patch in patches for edit in patch.edits], files)

    def saved_fields(self, folder: Path) -> Arrays:
        return self.group.read(folder, [model.output for model in self.group.models])

    def observing(self, cells: Ints, fields: bool = False, at: float | None = None) -> Patch:
        return self.saving_fields()

    def run(self, program: Path | None, folder: Path, time_limit: float) -> None:
        if program:
            self._simulation.run(program, folder, time_limit)

    def follow(
        self, program: Path | None, folder: Path, time_limit: float, cells: Ints, enough: Enough | None
    ) -> tuple[Floats, Floats]:
        self.run(program, folder, time_limit)
        saved = self.saved_fields(folder)
        require_time(saved.times[-1], self.timeline.end)
        return saved.times, saved.values.reshape(len(saved.times), -1)[:, cells]
