"""The flow model (GWF) and the transport model (GWT) of MODFLOW 6, on a grid of layers, rows and columns."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.modflow import blocks, programs
from postrisk_mpi.models.modflow.bundle import Edit, Files, Patch, Stage
from postrisk_mpi.models.modflow.layout import Enough, Layout, Slot, Stored, Timeline, as_text, name_arrays
from postrisk_mpi.models.modflow.outputs import binary_array, copy_steps, read_arrays, require_time
from postrisk_mpi.models.modflow.simulation import GridModel, Member, SavedSteps, Simulation, period_blocks

_LENGTH_UNITS = {"FEET": "ft", "METERS": "m", "CENTIMETERS": "cm"}


class Modflow6:
    def __init__(self, stage: Stage, name: str) -> None:
        self.stage = stage
        self.programs: tuple[str, ...] = programs.MODFLOW6
        self.drawdown_resets: tuple[float, ...] = ()
        self.feeds_transport = False  # a later program reads its heads and budgets
        self._steps_for_transport: SavedSteps | None = None  # None if transport reads every step
        self.simulation = Simulation(stage, name)
        members = [member for member in self.simulation.members if member.kind == "GWF6"]
        if len(members) != 1:
            raise stage.bundle.open(name).error(
                f"the simulation has {len(members)} flow models (GWF6). Only simulations with one are "
                "supported."
            )
        self._model = model = GridModel(self.simulation, members[0], "HEAD")
        self.own_heads, self.heads = model.own_output, model.output

        npf = model.open("NPF6")
        self.package = npf.origin
        options = blocks.settings(stage, npf, "OPTIONS")
        if "TVK6" in options:
            raise npf.error("TVK6 is not supported: it would overwrite the uncertain array as time goes on.")
        self._arrays = arrays = blocks.grid_data(stage, npf, model.shape)
        self.arrays = {
            (key.lower(), layer): Stored(values, arrays[key].whole, ratio=f"{key}OVERK" in options)
            for key in ("K", "K22", "K33")
            if key in arrays
            for layer, values in enumerate(arrays[key].values)
        }
        self.array_files = name_arrays(stage.bundle, self.arrays)
        types = arrays["ICELLTYPE"].values if "ICELLTYPE" in arrays else np.zeros(model.shape)
        can_dry = types > 0 if "THICKSTRT" in options else types != 0

        dis = model.open("DIS6")
        place = blocks.settings(stage, dis, "OPTIONS")
        x, y, rotation = (dis.value(place.get(key, "0"), key) for key in ("XORIGIN", "YORIGIN", "ANGROT"))
        widths, heights, top, bottoms = (
            blocks.need(model.geometry, key, dis) for key in ("DELR", "DELC", "TOP", "BOTM")
        )
        self.layout = Layout(
            widths,
            heights,
            (np.concatenate([top[None], bottoms[:-1]]) + bottoms) / 2,
            model.active,
            model.start,
            np.where(can_dry, bottoms, -np.inf),
            self._timeline(),
            (x, y),
            rotation,
            _LENGTH_UNITS.get(place.get("LENGTH_UNITS", ""), "1"),
            self.simulation.time_units,
            start_date=self.simulation.start_date,
        )

    def feed_transport(self) -> None:
        """Keep the head and budget files as the user's output control writes them.

        Transport reads the two record by record, so more heads would change it. If the user saves only some
        steps, all steps go to another file, and the user's file is made from that after each run.
        """
        self.feeds_transport = True
        if self.own_heads and not (steps := self._model.saved_steps()).all:
            self._steps_for_transport, self.heads = steps, self._model.fresh_output()

    def saving_heads(self, layers: Sequence[int]) -> Patch:
        return self._model.saving_all(self.heads, self.feeds_transport)

    def reading(self, slots: Collection[Slot], binary: bool) -> Patch:
        edits: list[Edit] = []
        files: Files = {}
        form = "OPEN/CLOSE {} FACTOR 1.0" + (" (BINARY)" if binary else "")
        for key in dict.fromkeys(array for array, _ in slots):
            array = self._arrays[key.upper()]
            own = [(key, layer) for layer in range(len(array.values))]
            records = [f"    {form.format(self.array_files[slot])}" for slot in own]
            if array.layers:
                edits += [replace(array.layers[k], lines=(records[k],)) for _, k in own if (key, k) in slots]
            else:  # given whole, so its other layers need files too
                edits.append(replace(array.whole, lines=(f"  {key.upper()} LAYERED", *records)))
                others = [slot for slot in own if slot not in slots]
                files |= {self.array_files[s]: self.encode(self.arrays[s].values, binary) for s in others}
        return Patch(edits, files)

    def encode(self, values: Floats, binary: bool) -> bytes:
        return binary_array(values, double=True) if binary else as_text(values)

    def marked(self, heads: Floats, cells: Ints) -> Bools:
        return np.abs(heads) == 1e30

    def run(self, program: Path, folder: Path, time_limit: float) -> None:
        self.simulation.run(program, folder, time_limit)
        if self._steps_for_transport and self.own_heads and (folder / self.heads).exists():
            copy_steps(folder / self.heads, folder / self.own_heads, self._steps_for_transport.include)

    def _timeline(self) -> Timeline:
        """Without storage all periods are steady. With it, each is like the last unless it has a block."""
        stored = "STO6" in self._model.member.packages
        given = dict(period_blocks(self.stage, self._model.open("STO6"))) if stored else {}
        periods, steady = [], not stored
        for index, period in enumerate(self.simulation.timeline.periods, 1):
            for found in given.get(index, []):
                steady = found[0] == "STEADY-STATE"
            periods.append(replace(period, steady=steady))
        return Timeline(tuple(periods))


class Gwt:
    """A transport model in the flow simulation or, if `separate`, in one that reads the flow's outputs."""

    def __init__(self, simulation: Simulation, member: Member, separate: bool) -> None:
        self._simulation = simulation
        self._model = model = GridModel(simulation, member, "CONCENTRATION")
        self.programs: tuple[str, ...] = programs.MODFLOW6 if separate else ()
        self.active, self.start, self.fields = model.active, model.start, model.output
        self.timeline = simulation.timeline
        self.marker = 1e30
        self.marks_dry_cells = False  # not under NEWTON
        self.precise, self.rounding = True, 1e-10
        if separate and "FMI6" not in member.packages:
            raise simulation.stage.bundle.open(member.name_file).error(
                "the transport model has no FMI6 package, so it would not see the flow model's results."
            )

    def saving_fields(self) -> Patch:
        return self._model.saving_all(self.fields, budgets=False)

    def observing(self, cells: Ints, fields: bool = False, at: float | None = None) -> Patch:
        return self.saving_fields()

    def run(self, program: Path | None, folder: Path, time_limit: float) -> None:
        if program:
            self._simulation.run(program, folder, time_limit)

    def follow(
        self, program: Path | None, folder: Path, time_limit: float, cells: Ints, enough: Enough | None
    ) -> tuple[Floats, Floats]:
        self.run(program, folder, time_limit)
        saved = read_arrays(folder / self.fields)
        require_time(saved.times[-1], self.timeline.end)
        return saved.times, saved.values.reshape(len(saved.times), -1)[:, cells]
