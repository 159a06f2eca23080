"""The inputs of a model for MODFLOW-2005 or NWT."""

from dataclasses import replace

import numpy as np

from postrisk_mpi.models.modflow.bundle import Edit
from postrisk_mpi.models.modflow.control import ArrayReader, Stored
from postrisk_mpi.models.modflow.fortran import Lines, columns, words
from postrisk_mpi.models.modflow.inputs import classic_lists, names
from postrisk_mpi.models.modflow.inputs.arrays import ArrayFiles, control_record
from postrisk_mpi.models.modflow.inputs.base import Input, Missing, Wanted, choose
from postrisk_mpi.models.modflow.inputs.rows import RowList
from postrisk_mpi.models.modflow.layout import Layout
from postrisk_mpi.models.modflow.name_file import NameFile
from postrisk_mpi.models.modflow.properties import Properties

_PERIOD_ARRAYS = {"RCH": ("recharge",), "EVT": ("surface", "rate", "depth")}
_PROPERTIES = ("lpf", "upw", "bcf", "bcf6", "npf", "sto")


class ClassicInputs:
    """Each package is read once, when it is first asked for. `reader` has read the aquifer properties."""

    def __init__(
        self, reader: ArrayReader, name_file: NameFile, properties: Properties, layout: Layout, free: bool
    ) -> None:
        self.name_file, self._reader, self._layout, self._free = name_file, reader, layout, free
        self._arrays = {"": self._properties(properties)}
        self._package = properties.origin
        self._lists: dict[str, RowList] = {}
        self.reaches: list[tuple[int, int]] = []  # the segment and the reach of each row of SFR

    def kind(self, word: str) -> str:
        if not self.name_file.get(kind := word.upper()):
            listed = (entry.kind.lower() for entry in self.name_file.entries if "DATA" not in entry.kind)
            raise Missing(f"the model has no package {word!r}. It has {', '.join(listed)}.")
        return kind

    def rows(self, kind: str, by_period: bool = False) -> RowList | None:
        """None for a package whose lists are not understood."""
        if kind not in self._lists and kind in (*classic_lists.COLUMNS, "SFR"):
            source, part = self._open(kind), self._layout.numbering.parts[0]
            periods = len(self._layout.timeline.periods)
            if kind == "SFR":
                found, self.reaches = classic_lists.read_streams(
                    self._reader, source, part, periods, by_period
                )
            else:
                found = classic_lists.read_list(
                    self._reader, source, kind, part, periods, self._free, by_period
                )
            self._lists[kind] = found
        return self._lists.get(kind)

    def find(self, wanted: Wanted) -> list[Input]:
        kind = "" if wanted.package in (None, *_PROPERTIES) else self.kind(wanted.package or "")
        if rows := self.rows(kind, wanted.by_period):
            return rows.inputs(wanted.array, wanted.by_period)
        if kind and kind not in _PERIOD_ARRAYS:
            raise Missing(f"no input of {kind} can be uncertain.")
        if kind not in self._arrays:
            self._arrays[kind] = self._period_arrays(self._open(kind), _PERIOD_ARRAYS[kind], wanted.by_period)
        inputs = self._arrays[kind]
        if not kind and wanted.array in names.HORIZONTAL:
            return [one for one in inputs if one.name in names.HORIZONTAL]
        origin = inputs[0].origin if inputs else self._package
        name = choose(wanted.array, dict.fromkeys(one.name for one in inputs), origin)
        return [one for one in inputs if one.name == name]

    def _open(self, kind: str) -> Lines:
        return self._reader.open(self.name_file.need(kind).name)

    def _own_file(self, writer: ArrayFiles, name: str, number: int, stored: Stored) -> tuple[str, str]:
        file = self._reader.bundle.fresh(f"postrisk_{name}_{number + 1}.arr")
        writer.arrays[file] = stored.values
        return file, control_record("mf2005", file)

    def _properties(self, properties: Properties) -> list[Input]:
        """Without its named parameters, HK needs an array in every layer."""
        unnamed, inputs, active = ArrayFiles("mf2005", list(properties.unnaming)), [], self._layout.active
        for (name, layer), stored in properties.arrays.items():
            writer = unnamed if properties.unnaming and name == "k" else ArrayFiles("mf2005")
            file, record = self._own_file(writer, name, layer, stored)
            writer.edits += [replace(stored.record, lines=(record,)), *filter(None, [stored.data])]
            cells, wet = layer * active[0].size + np.arange(active[0].size), active[layer].ravel()
            one = Input(name, properties.origin, writer, file, stored.values.ravel(), cells, wet, layer)
            inputs.append(replace(one, ratio=stored.ratio, inverse=stored.ratio))
        return inputs

    def _period_arrays(self, source: Lines, arrays: tuple[str, ...], by_period: bool) -> list[Input]:
        """RCH or EVT. A period's flags say which arrays it gives; the last is for that of the layers."""
        sizes, active = classic_lists.sizes_line(source), self._layout.active.any(axis=0)
        with_layers = source.whole(self._fields(sizes, 1)[0], "the option code") == 2
        writer, inputs, cells = ArrayFiles("mf2005"), [], np.arange(active.size)
        in_force: dict[str, Stored] = {}
        for period in range(len(self._layout.timeline.periods)):
            start, count = source.at, len(arrays) + with_layers
            line = source.line(f"stress period {period + 1}")
            flags = [source.whole(text, "the period's flags") for text in self._fields(line, count)]
            records = []
            for at, name in enumerate(arrays):
                if flags[at] >= 0:
                    in_force[name] = self._reader.read(source, active.shape, f"{name} of period {period + 1}")
                    writer.edits += filter(None, [in_force[name].data])
                elif not by_period or name not in in_force:
                    continue
                flags[at], stored = 1, in_force[name]
                file, record = self._own_file(writer, name, period, stored)
                records.append(record)
                values, periods = stored.values.ravel(), np.full(len(cells), period)
                inputs.append(
                    Input(
                        name,
                        source.origin,
                        writer,
                        file,
                        values,
                        cells,
                        active.ravel(),
                        0,
                        periods,
                        by_period,
                    )
                )
            line = "".join(f"{flag:10d}" for flag in flags)
            writer.edits.append(Edit(source.name, start, source.at, (line, *records)))
            if with_layers and flags[-1] >= 0:
                self._reader.read(source, active.shape, f"the layers of period {period + 1}", integer=True)
        return inputs

    def _fields(self, line: str, count: int) -> list[str]:
        return ([*words(line), *[""] * count] if self._free else columns(line, (10,) * count))[:count]
