"""The inputs of a model for MODFLOW-2005 or NWT."""

from dataclasses import replace
from functools import partial

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.modflow.bundle import Edit
from postrisk_mpi.formats.modflow.control import ArrayReader, Stored
from postrisk_mpi.formats.modflow.fortran import Lines, words
from postrisk_mpi.formats.modflow.inputs import classic_lists, names
from postrisk_mpi.formats.modflow.inputs.arrays import ArrayFiles, PeriodArrays
from postrisk_mpi.formats.modflow.inputs.base import Input, Missing, Wanted, named
from postrisk_mpi.formats.modflow.inputs.classic_lists import PackageReader, StreamList, StressList
from postrisk_mpi.formats.modflow.inputs.rows import RowList
from postrisk_mpi.formats.modflow.layout import Layout
from postrisk_mpi.formats.modflow.name_file import NameFile
from postrisk_mpi.formats.modflow.parameters import Tables
from postrisk_mpi.formats.modflow.properties import Properties

PERIOD_ARRAYS = {"RCH": ("recharge",), "EVT": ("surface", "rate", "depth")}
_NAMED_ARRAYS = ("recharge", "rate")  # for which named parameters can stand
_PROPERTIES = ("lpf", "upw", "bcf", "bcf6", "npf", "sto")
_CHOSEN_LAYERS = 2  # the option code of RCH and EVT with which an array gives each column's layer


class ClassicInputs:
    """Each package is read once, when it is first asked for. `arrays` has read the aquifer properties."""

    def __init__(
        self,
        arrays: ArrayReader,
        name_file: NameFile,
        tables: Tables,
        properties: Properties,
        layout: Layout,
        free: bool,
    ) -> None:
        self.name_file = name_file
        self.reader = PackageReader(
            arrays, tables, layout.numbering.parts[0], len(layout.timeline.periods), free
        )
        self._layout = layout
        self._origin = properties.origin
        self.properties = self._properties(properties)  # an input for each layer of each array
        self._lists: dict[str, StressList] = {}
        self._streams: StreamList | None = None
        self._areal: dict[str, PeriodArrays] = {}

    def kind(self, word: str) -> str:
        """Return the type of the package that a word of the case names. Raises Missing."""
        if not self.name_file.get(kind := word.upper()):
            listed = (entry.kind.lower() for entry in self.name_file.entries if "DATA" not in entry.kind)
            raise Missing(f"the model has no package {word!r}. It has {', '.join(listed)}.")
        return kind

    def open(self, kind: str) -> Lines:
        return self.reader.arrays.open(self.name_file.need(kind).name)

    def stresses(self, kind: str, by_period: bool = False) -> StressList:
        if kind not in self._lists:
            self._lists[kind] = StressList(self.reader, self.open(kind), kind, by_period)
        return self._lists[kind]

    def streams(self, by_period: bool = False) -> StreamList:
        if self._streams is None:
            self._streams = StreamList(self.reader, self.open("SFR"), by_period)
        return self._streams

    def areal(self, kind: str, by_period: bool = False) -> PeriodArrays:
        """RCH or EVT."""
        if kind not in self._areal:
            self._areal[kind] = self._period_arrays(self.open(kind), PERIOD_ARRAYS[kind], by_period)
        return self._areal[kind]

    def rows(self, kind: str, by_period: bool = False) -> RowList | None:
        """None for a package whose lists are not understood."""
        if kind == "SFR":
            return self.streams(by_period)
        return self.stresses(kind, by_period) if kind in classic_lists.COLUMNS else None

    def find(self, wanted: Wanted) -> list[Input]:
        if wanted.model:
            raise Missing("only MODFLOW 6 has several models. Delete model.")
        if wanted.package not in (None, *_PROPERTIES):
            kind = self.kind(wanted.package or "")
            if kind in PERIOD_ARRAYS:
                return self.areal(kind, wanted.by_period).inputs(wanted.array)
            if rows := self.rows(kind, wanted.by_period):
                return rows.inputs(wanted.array, wanted.by_period)
            raise Missing(f"no input of {kind} can be uncertain.")
        if wanted.array in names.HORIZONTAL:
            return [array for array in self.properties if array.name in names.HORIZONTAL]
        return named(wanted.array, self.properties, self._origin)

    def _properties(self, properties: Properties) -> list[Input]:
        """Without its named parameters, HK needs an array in every layer, so those share a writer."""
        new_writer = partial(ArrayFiles, "mf2005", self.name_file.stage, properties.origin)
        unnamed = new_writer(list(properties.unnaming))
        inputs = []
        for (name, layer), stored in properties.arrays.items():
            writer = unnamed if properties.unnaming and name == "k" else new_writer()
            array = writer.add(name, stored.values, self._layout.active[layer], layer)
            writer.edits += stored.replaced_by(writer.record(array))
            inputs.append(replace(array, ratio=stored.ratio, inverse=stored.ratio))
        return inputs

    def _period_arrays(self, source: Lines, arrays: tuple[str, ...], by_period: bool) -> PeriodArrays:
        """A period's flags say which arrays it gives; the last is for that of the layers."""
        reader = self.reader
        header = classic_lists.read_header(source)
        option = reader.integers(source, header.sizes, 1)[0]
        active = np.asarray(self._layout.active.any(axis=0))
        defined = self._named_arrays(source, header.parameters)
        package = PeriodArrays(source.origin, option, classic_lists.NAMED if defined else "")
        writer = ArrayFiles("mf2005", self.name_file.stage, source.origin)
        in_force: dict[str, Stored] = {}
        for period in range(reader.periods):
            start = source.at
            line = source.line(f"stress period {period + 1}")
            flags = reader.integers(
                source, line, len(arrays) + 1 if option == _CHOSEN_LAYERS else len(arrays)
            )
            given = package.given[period] = {}
            records = []
            for at, name in enumerate(arrays):
                if flags[at] >= 0 and defined and name in _NAMED_ARRAYS:
                    given[name] = sum(classic_lists.in_use(source, flags[at], defined), np.zeros(active.size))
                    continue
                if flags[at] >= 0:
                    what = f"{name} of period {period + 1}"
                    in_force[name] = reader.arrays.read(source, active.shape, what)
                    writer.edits += filter(None, [in_force[name].data])
                elif not by_period or name not in in_force:
                    continue
                flags[at] = 1
                given[name] = array = writer.add(name, in_force[name].values, active, period=period)
                records.append(writer.record(array))
            line = "".join(f"{flag:10d}" for flag in flags)
            writer.edits.append(Edit(source.name, start, source.at, (line, *records)))
            if option == _CHOSEN_LAYERS and flags[-1] >= 0:
                what = f"the layers of period {period + 1}"
                given["layer"] = reader.arrays.read(source, active.shape, what, integer=True).values.ravel()
        return package

    def _named_arrays(self, source: Lines, count: int) -> dict[tuple[str, str], Floats]:
        """Return the array of each instance of each named parameter: the sum of its clusters."""
        defined = {}
        for name, value, clusters in self.reader.definitions(source, count):
            total = np.zeros((1, *self._layout.shape[1:]), np.float32)
            for _ in range(clusters):
                self.reader.tables.add(total, value, source, ["1", *words(source.line("a cluster").upper())])
            defined[name] = total.ravel().astype(float)
        return defined
