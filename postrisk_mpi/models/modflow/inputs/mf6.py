"""The inputs of the flow or the transport models of a MODFLOW 6 simulation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.bundle import Edit
from postrisk_mpi.models.modflow.fortran import Lines
from postrisk_mpi.models.modflow.grid_model import GridModel, ModelGroup, period_blocks
from postrisk_mpi.models.modflow.inputs import names
from postrisk_mpi.models.modflow.inputs.arrays import ArrayFiles, PeriodArrays, control_record
from postrisk_mpi.models.modflow.inputs.base import Input, Missing, Wanted, choose
from postrisk_mpi.models.modflow.inputs.mf6_lists import COLUMNS, SET_ANEW, PackageList, auxiliary
from postrisk_mpi.models.modflow.simulation import Package

_GRID_ARRAYS = {
    "NPF6": ("k", "k22", "k33"),
    "STO6": ("ss", "sy"),
    "MST6": ("porosity", "bulk_density", "distcoef", "decay", "decay_sorbed"),
    "DSP6": ("alh", "alv", "ath1", "ath2", "atv"),
}
_LAYER_ARRAYS = ("irch", "ievt")


class Modflow6Inputs:
    """Each package is read once, when it is first asked for."""

    def __init__(self, group: ModelGroup) -> None:
        self.group = group
        self._grids: dict[str, list[Input]] = {}  # like the next, by the package's file
        self._stresses: dict[str, PackageList | PeriodArrays] = {}

    def packages(self, word: str, model: str | None) -> list[tuple[GridModel, Package]]:
        """Those of this name, or else all of this type."""
        every = [(one, package) for one in self.group.chosen(model) for package in one.member.entries]
        kind = {"rcha": "RCH6", "evta": "EVT6"}.get(word, f"{word.removesuffix('6').upper()}6")
        matching = [pair for pair in every if pair[1].kind == kind]
        matching = matching or [pair for pair in every if pair[1].name.lower() == word]
        if not matching:
            listed = dict.fromkeys(f"{one.kind[:-1]} ({one.name})".lower() for _, one in every)
            raise Missing(f"the model has no package {word!r}. It has {', '.join(listed)}.")
        return matching

    def grid_arrays(self, model: GridModel, kind: str) -> list[Input]:
        """Return an input for each layer of each array of NPF, STO, MST or DSP that can be uncertain."""
        file = model.member.packages[kind]
        if file not in self._grids:
            self._grids[file] = _grid_arrays(model, model.open(kind), kind)
        return self._grids[file]

    def stresses(
        self, model: GridModel, package: Package, by_period: bool = False
    ) -> PackageList | PeriodArrays:
        """Return a boundary package, as the list or the arrays that it is given as."""
        if package.file not in self._stresses:
            source = model.stage.bundle.open(package.file)
            if "READASARRAYS" in blocks.settings(model.stage, source, "OPTIONS"):
                wanted = (*COLUMNS[package.kind], *auxiliary(model, source))
                self._stresses[package.file] = _period_arrays(model, source, wanted, by_period)
            else:
                self._stresses[package.file] = PackageList(model, package, by_period)
        return self._stresses[package.file]

    def rows(self, model: GridModel, package: Package) -> PackageList | None:
        """None for a package that is given as arrays."""
        stresses = self.stresses(model, package)
        return stresses if isinstance(stresses, PackageList) else None

    def find(self, wanted: Wanted) -> list[Input]:
        array = "k" if wanted.array in names.HORIZONTAL else wanted.array
        if wanted.package == "ssm":
            raise Missing(
                "the SSM package of MODFLOW 6 holds no numbers. Name the flow package of the source, with "
                "its auxiliary variable as the array."
            )
        homes = (kind for kind, arrays in _GRID_ARRAYS.items() if names.among(array, arrays))
        word = wanted.package or next(homes, "npf").lower()
        inputs: list[Input] = []
        problems = []
        for model, package in self.packages(word, wanted.model):
            try:
                inputs += self._of_package(model, package, array, wanted.by_period)
            except Missing as problem:
                # One of several packages may lack an auxiliary variable, or have no boundary at all.
                if package.kind in _GRID_ARRAYS or "time series" in str(problem):
                    raise
                problems.append(problem)
        if not inputs:
            raise problems[0]
        return inputs

    def _of_package(self, model: GridModel, package: Package, word: str, by_period: bool) -> list[Input]:
        if package.kind in _GRID_ARRAYS:
            source = model.open(package.kind)
            inputs = self.grid_arrays(model, package.kind)
            name = choose(word, dict.fromkeys(one.name for one in inputs), source.origin)
            _require_constant(model, source, name)
            return [one for one in inputs if one.name == name]
        if package.kind not in (*COLUMNS, "SFR6"):
            raise Missing(f"no input of {package.kind[:-1]} can be uncertain.")
        stresses = self.stresses(model, package, by_period)
        if isinstance(stresses, PeriodArrays):
            return stresses.inputs(word)
        inputs = stresses.inputs(word, by_period)
        if any(one.key.endswith(SET_ANEW) and one.name != "man" for one in inputs):
            model.stage.bundle.corrections.add("settings of reaches")
        return inputs


def _require_constant(model: GridModel, source: Lines, array: str) -> None:
    """TVK and TVS write over an array of NPF or STO as time goes on, whatever postrisk has put there."""
    stage = model.stage
    for option in ("TVK6", "TVS6"):
        for file in blocks.files_named(stage, source, option):
            periods = period_blocks(stage, stage.bundle.open(file)) if file in stage.bundle.files else []
            for period, lines in periods:
                if any(array.upper() in words[:-1] for words in lines):
                    raise InputError(
                        f"{stage.bundle.origins[file]} ({option}) sets {array} anew in stress period "
                        f"{period}, so {array} would be certain from then on. Delete those lines, or the "
                        f"entry for {array}."
                    )


def _own_file(
    model: GridModel, writer: ArrayFiles, name: str, number: int, values: Floats
) -> tuple[str, str]:
    """A new file for an array, and the control record that reads it."""
    file = model.stage.bundle.fresh(f"postrisk_{name}_{number + 1}.arr", model.stage.prefix)
    writer.arrays[file] = values
    return file, control_record("mf6", model.stage.local(file))


def _grid_arrays(model: GridModel, source: Lines, kind: str) -> list[Input]:
    options = blocks.settings(model.stage, source, "OPTIONS")
    cells = model.part.first + np.arange(model.part.size).reshape(model.shape[0], -1)
    inputs = []
    for key, array in model.arrays(kind).items():
        if (name := key.lower()) not in _GRID_ARRAYS[kind]:
            continue
        whole = ArrayFiles("mf6")  # of an array that is given whole, every layer needs a file
        records = []
        for layer, values in enumerate(array.values):
            writer = ArrayFiles("mf6") if array.layers else whole
            file, record = _own_file(model, writer, name, layer, values)
            records.append(record)
            if array.layers:
                writer.edits.append(replace(array.layers[layer], lines=(record,)))
            active = model.active[layer].ravel()
            one = Input(name, source.origin, writer, file, values.ravel(), cells[layer], active, layer)
            inputs.append(replace(one, ratio=f"{key}OVERK" in options))
        heading = f"  {key}" if len(model.part.shape) == 1 else f"  {key} LAYERED"
        whole.edits.append(replace(array.whole, lines=(heading, *records)))
    return inputs


def _period_arrays(model: GridModel, source: Lines, wanted: Sequence[str], by_period: bool) -> PeriodArrays:
    """RCH or EVT with READASARRAYS. An array holds until a later period gives it again."""
    package = PeriodArrays(source.origin)
    read: dict[int, dict[str, Floats | list[str]]] = {}  # the lines of an array that stays as it is
    first = len(source.lines)
    source.at = 0
    while source.at < len(source.lines):
        if (words := blocks.keywords(source.line("PERIOD")))[:2] != ["BEGIN", "PERIOD"]:
            continue
        first = min(first, source.at - 1)
        period = source.whole("".join(words[2:3]), "the period") - 1
        read[period] = {}
        for text, (key, *options) in blocks.body(model.stage, source, "PERIOD"):
            start = text.at - 1
            name = key.lower()
            if "TIMEARRAYSERIES" in options:
                package.series.add(name)
                read[period][name] = text.lines[start : text.at]
                continue
            values = blocks.read_array(model.stage, text, model.active[0].size, key, model.shape[1])
            read[period][name] = values if name in wanted else text.lines[start : text.at]
            if name in _LAYER_ARRAYS:
                package.given.setdefault(period, {})["layer"] = values
    writer = ArrayFiles("mf6")
    cells = model.part.first + np.arange(model.active[0].size)
    active = model.active.any(axis=0).ravel()
    lines = []
    in_force: dict[str, Floats | list[str]] = {}
    for period in range(model.periods) if by_period else sorted(read):
        in_force = (in_force if by_period else {}) | read.get(period, {})
        lines.append(f"BEGIN PERIOD {period + 1}")
        for name, array in sorted(in_force.items(), key=lambda item: item[0] not in _LAYER_ARRAYS):
            if isinstance(array, list):
                lines += array
                continue
            file, record = _own_file(model, writer, name, period, array.reshape(model.shape[1:]))
            lines += [f"  {name}", record]
            periods = np.full(len(cells), period)
            given = package.given.setdefault(period, {})
            given[name] = Input(name, source.origin, writer, file, array, cells, active, 0, periods)
        lines.append("END PERIOD")
    writer.edits.append(Edit(source.name, first, len(source.lines), tuple(lines)))
    return package
