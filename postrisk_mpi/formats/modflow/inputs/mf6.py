"""The inputs of the flow or the transport models of a MODFLOW 6 simulation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.blocks import BlockFile
from postrisk_mpi.formats.modflow.bundle import Edit
from postrisk_mpi.formats.modflow.grid_model import GridModel, ModelGroup
from postrisk_mpi.formats.modflow.inputs import names
from postrisk_mpi.formats.modflow.inputs.arrays import ArrayFiles, PeriodArrays
from postrisk_mpi.formats.modflow.inputs.base import Input, Missing, Wanted, named
from postrisk_mpi.formats.modflow.inputs.mf6_lists import COLUMNS, SET_ANEW, PackageList
from postrisk_mpi.formats.modflow.simulation import Package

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
        """Return all of this type, or else those of this name, each after its model. Raises Missing."""
        every = [(owner, package) for owner in self.group.chosen(model) for package in owner.member.entries]
        kind = {"rcha": "RCH6", "evta": "EVT6"}.get(word, f"{word.removesuffix('6').upper()}6")
        matching = [pair for pair in every if pair[1].kind == kind]
        matching = matching or [pair for pair in every if pair[1].name.lower() == word]
        if not matching:
            listed = dict.fromkeys(f"{package.kind[:-1]} ({package.name})".lower() for _, package in every)
            raise Missing(f"the model has no package {word!r}. It has {', '.join(listed)}.")
        return matching

    def grid_arrays(self, model: GridModel, kind: str) -> list[Input]:
        """Return an input for each layer of each array of NPF, STO, MST or DSP that can be uncertain."""
        file = model.member.packages[kind]
        if file not in self._grids:
            self._grids[file] = _grid_arrays(model, kind)
        return self._grids[file]

    def array(self, model: GridModel, kind: str, name: str) -> list[Input] | Floats:
        """Return `GridModel.array`, as the inputs of its layers if it can be uncertain."""
        inputs = self.grid_arrays(model, kind) if kind in model.member.packages else []
        return [layer for layer in inputs if layer.name == name.lower()] or model.array(kind, name)

    def stresses(
        self, model: GridModel, package: Package, by_period: bool = False
    ) -> PackageList | PeriodArrays:
        """Return a boundary package, as the list or the arrays that it is given as."""
        if package.file not in self._stresses:
            source = BlockFile(model.stage, package.file)
            if "READASARRAYS" in source.settings():
                wanted = (*COLUMNS[package.kind], *source.auxiliary())
                self._stresses[package.file] = _period_arrays(model, source, wanted, by_period)
            else:
                self._stresses[package.file] = PackageList(model, source, package.kind, by_period)
        return self._stresses[package.file]

    def rows(self, model: GridModel, package: Package) -> PackageList | None:
        """None for a package that is given as arrays."""
        stresses = self.stresses(model, package)
        return stresses if isinstance(stresses, PackageList) else None

    def find(self, wanted: Wanted) -> list[Input]:
        """Return the inputs of all the packages that fit. An array's name implies its package."""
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
            inputs = named(word, self.grid_arrays(model, package.kind), source.origin)
            _require_constant(source, inputs[0].name)
            return inputs
        if package.kind not in (*COLUMNS, "SFR6"):
            raise Missing(f"no input of {package.kind[:-1]} can be uncertain.")
        stresses = self.stresses(model, package, by_period)
        if isinstance(stresses, PeriodArrays):
            return stresses.inputs(word)
        inputs = stresses.inputs(word, by_period)
        if any(column.key.endswith(SET_ANEW) and column.name != "man" for column in inputs):
            model.stage.bundle.corrections.add("settings of reaches")
        return inputs


def _require_constant(source: BlockFile, array: str) -> None:
    """TVK and TVS write over an array of NPF or STO as time goes on, whatever postrisk has put there."""
    bundle = source.stage.bundle
    for option in ("TVK6", "TVS6"):
        for file in filter(bundle.files.get, source.files_named(option)):
            for period, lines in BlockFile(source.stage, file).periods().items():
                if any(array.upper() in line[:-1] for line in lines):
                    raise InputError(
                        f"{bundle.origins[file]} ({option}) sets {array} anew in stress period {period + 1}, "
                        f"so {array} would be certain from then on. Delete those lines, or the entry for "
                        f"{array}."
                    )


def _grid_arrays(model: GridModel, kind: str) -> list[Input]:
    options = model.options(kind)
    arrays = model.arrays(kind)
    inputs = []
    for key, given in arrays.items():
        if key.lower() not in _GRID_ARRAYS[kind]:
            continue
        whole = ArrayFiles("mf6", model.stage, arrays.origin)  # if given whole, every layer needs a file
        records = []
        for layer, values in enumerate(given.values):
            writer = ArrayFiles("mf6", model.stage, arrays.origin) if given.layers else whole
            array = writer.add(key.lower(), values, model.active[layer], layer, model.part.first)
            records.append(writer.record(array))
            if given.layers:
                writer.edits.append(replace(given.layers[layer], lines=(records[-1],)))
            inputs.append(replace(array, ratio=f"{key}OVERK" in options))
        heading = f"  {key}" if model.grid_kind == "DISU6" else f"  {key} LAYERED"
        whole.edits.append(replace(given.whole, lines=(heading, *records)))
    return inputs


def _period_arrays(
    model: GridModel, source: BlockFile, wanted: Sequence[str], by_period: bool
) -> PeriodArrays:
    """Read RCH or EVT with READASARRAYS. With `by_period`, each stress period gets all its arrays anew."""
    package = PeriodArrays(source.origin)
    read: dict[int, dict[str, Floats | list[str]]] = {}  # the lines of an array that stays as it is
    first = len(source.lines)
    for block in source.begins():
        if block != "PERIOD":
            continue
        first = min(first, source.at - 1)
        period = source.period()
        read[period] = {}
        for text, (key, *options) in source.body(block):
            start = text.at - 1
            name = key.lower()
            if "TIMEARRAYSERIES" in options:
                package.series.add(name)
                read[period][name] = [text.last]
                continue
            values = text.array(model.active[0].size, key, model.shape[1])
            read[period][name] = values if name in wanted else text.lines[start : text.at]
            if name in _LAYER_ARRAYS:
                package.given.setdefault(period, {})["layer"] = values
    writer = ArrayFiles("mf6", model.stage, source.origin)
    active = np.asarray(model.active.any(axis=0))
    lines = []
    in_force: dict[str, Floats | list[str]] = {}
    for period in range(model.periods) if by_period else sorted(read):
        in_force = (in_force if by_period else {}) | read.get(period, {})
        lines.append(f"BEGIN PERIOD {period + 1}")
        for name, given in sorted(in_force.items(), key=lambda item: item[0] not in _LAYER_ARRAYS):
            if isinstance(given, list):
                lines += given
            else:
                array = writer.add(name, given.reshape(active.shape), active, 0, model.part.first, period)
                package.given.setdefault(period, {})[name] = array
                lines += [f"  {name}", writer.record(array)]
        lines.append("END PERIOD")
    writer.edits.append(Edit(source.name, first, len(source.lines), tuple(lines)))
    return package
