"""The inputs of MT3D: porosity, dispersivity, sorption and decay, and the concentrations of its sources."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.formats.modflow.control import ArrayReader, Stored
from postrisk_mpi.formats.modflow.fortran import Lines, columns, in_columns, is_option, word_spans
from postrisk_mpi.formats.modflow.inputs import names
from postrisk_mpi.formats.modflow.inputs.arrays import MT3D_FORMAT, ArrayFiles
from postrisk_mpi.formats.modflow.inputs.base import Input, Missing, Wanted, named
from postrisk_mpi.formats.modflow.inputs.rows import Row, RowList
from postrisk_mpi.formats.modflow.layout import read_cell
from postrisk_mpi.formats.modflow.name_file import NameFile
from postrisk_mpi.grids.numbering import Part

_HOMES = {
    "BTN": ("porosity",),
    "DSP": ("alh",),
    "RCT": ("bulk_density", "distcoef", "decay", "decay_sorbed"),
    "SSM": ("conc",),
}


@dataclass(frozen=True, eq=False)
class Basics:
    """What BTN and the flow model say."""

    active: Bools
    porosity: list[Stored]
    species: int  # the case's, from 1
    all_species: int
    periods: int
    areal_sources: tuple[str, ...]  # the flow packages for which SSM has arrays
    fixed: Bools  # the cells that keep their initial concentration
    thickness: Floats  # DZ; NaN in the layers that take it from the flow model


@dataclass(frozen=True)
class Reactions:
    """The first line of RCT, which decides the arrays that follow it. They carry no names."""

    isotherm: int  # ISOTHM; -6 is 6 with a sorption coefficient of its own for the immobile water
    reaction: int  # IREACT
    by_cell: bool  # if not, an array has one value for each layer
    has_initial: bool  # concentrations of the sorbed or the immobile phase
    between_species: int  # IREACTION

    @staticmethod
    def read(source: Lines) -> "Reactions":
        fields = columns(source.heading("ISOTHM"), (10,) * 5)
        isotherm, reaction, form, initial = (source.whole(text, "the first line") for text in fields[:4])
        between_species = int(fields[4]) if fields[4].strip().isdigit() else 0
        return Reactions(isotherm, reaction, form >= 2, initial > 0, between_species)

    @property
    def is_unusual(self) -> bool:
        return self.isotherm == -6 or (self.between_species == 2 and self.isotherm in (0, 5))

    def arrays(self, basics: Basics) -> list[str]:
        """Return the names of the arrays in the program's order, with "" for those of other species."""

        def of_species(name: str) -> list[str]:
            return [name if number == basics.species else "" for number in range(1, basics.all_species + 1)]

        isotherm = 6 if self.isotherm == -6 else self.isotherm
        order = []
        if isotherm in (1, 2, 3, 4, 6) or self.between_species == 2:
            order.append("bulk_density")
        if isotherm in (5, 6):
            order.append("PRSITY2")
        if isotherm > 0:
            order += of_species("SRCONC") if self.has_initial else []
            order += of_species("distcoef")
            order += of_species("SP1IM") if self.isotherm == -6 else []
            order += of_species("SP2")
        if self.reaction in (1, 2, 3, 100):
            order += of_species("decay") + of_species("decay_sorbed")
        return order


@dataclass(frozen=True, eq=False)
class Spreading:
    """What DSP has besides the longitudinal dispersivity, for each cell."""

    transverse_ratio: Floats
    vertical_ratio: Floats
    diffusion: Floats


class SourceList(RowList):
    """SSM. With several species the concentrations follow ITYPE, and CSS is not used."""

    def __init__(self, reader: ArrayReader, source: Lines, basics: Basics, by_period: bool) -> None:
        if "UZF" in basics.areal_sources:
            raise Missing("beside UZF, the sources of SSM cannot be read, and so cannot be uncertain.")
        source.at = 0
        while is_option(source.line("MXSS")):  # comments, and the flags, which may be missing
            pass
        super().__init__(source, source.at, by_period, fixed=basics.all_species == 1)
        self.certain.add("ITYPE")
        self.areal: list[dict[str, Floats]] = []  # the concentrations of RCH and EVT that each period gives
        self.new_lists: set[int] = set()  # the periods in which the user's file has one
        part = Part("", basics.active.shape)
        lines: list[str] = []
        for period in range(basics.periods):
            start = source.at
            self.areal.append({})
            for name in basics.areal_sources:
                if source.first_whole(f"the flag of {name}") >= 0:
                    shape = part.shape[1], part.shape[2]
                    what = f"the concentration of {name}"
                    arrays = [reader.read(source, shape, what) for _ in range(basics.all_species)]
                    self.areal[-1][name] = arrays[basics.species - 1].values.ravel()
            self.text.lines += source.lines[start : source.at]
            count = source.first_whole("NSS")
            if count < 0 and not by_period:
                self.add(source.last)
                continue
            lines = [source.line("the sources") for _ in range(count)] if count >= 0 else lines
            self.add(f"{len(lines):10d}")
            for number, line in enumerate(lines, 1):
                line, spans = in_columns(line, 5)
                more = [(50 + start, 50 + stop) for start, stop in word_spans(line[50:])]
                if basics.all_species > 1 and len(more) < basics.species:
                    raise source.error("a source lacks the concentration of a species.")
                span = spans[3] if basics.all_species == 1 else more[basics.species - 1]
                cell = read_cell(source, part, columns(line, (10, 10, 10)))
                self.add_row(line, Row(period, number, cell), {"conc": span, "ITYPE": spans[4]})
            self.end_block(period, len(lines))
            if count >= 0:
                self.new_lists.add(period)


class Mt3dInputs:
    """Each package is read once, when it is first asked for. `reader` has read BTN."""

    def __init__(self, reader: ArrayReader, name_file: NameFile, basics: Basics) -> None:
        self._reader = reader
        self._names = name_file
        self._basics = basics
        self._sources: SourceList | None = None

    def find(self, wanted: Wanted) -> list[Input]:
        homes = (kind for kind, arrays in _HOMES.items() if names.among(wanted.array, arrays))
        kind = next(homes, (wanted.package or "DSP").upper())
        if kind not in _HOMES or not self._names.get(kind):
            raise Missing(f"the transport model has no package {kind}, which would hold {wanted.array}.")
        if kind == "SSM":
            return self.sources(wanted.by_period).inputs(wanted.array, wanted.by_period)
        origin = self._open(kind).origin
        if kind != "RCT":
            return named(wanted.array, self.porosity if kind == "BTN" else self.dispersivity, origin)
        if not self.reactions.by_cell:
            raise Missing(f"{origin} has one value for each layer. Save it with IRCTOP = 2, as arrays.")
        if self.reactions.is_unusual:
            self._reader.bundle.corrections.add("the order of RCT's arrays")
        arrays = (layers for layers in self.reaction_arrays.values() if isinstance(layers, list))
        return named(wanted.array, [layer for layers in arrays for layer in layers], origin)

    def sources(self, by_period: bool = False) -> SourceList:
        if self._sources is None:
            self._sources = SourceList(self._reader, self._open("SSM"), self._basics, by_period)
        return self._sources

    @cached_property
    def porosity(self) -> list[Input]:
        return self._layers(self._open("BTN"), "porosity", self._basics.porosity)

    @cached_property
    def dispersion_options(self) -> str:
        """Reads on to DSP's first array."""
        source = self._open("DSP")
        options = ""
        while (line := source.line("AL").strip()).startswith(("#", "$")) or not line:
            if line.startswith("$"):
                options += line.upper()
        source.at -= 1
        return options

    @cached_property
    def dispersivity(self) -> list[Input]:
        _ = self.dispersion_options  # which come first in the file
        source = self._open("DSP")
        return self._layers(source, "alh", self._read(source, "AL"))

    @cached_property
    def spreading(self) -> Spreading:
        _ = self.dispersivity  # which comes first in the file
        source = self._open("DSP")
        transverse = self._by_layer(source, "TRPT")
        vertical = self._by_layer(source, "TRPV")
        if "MULTIDIFFUSION" not in self.dispersion_options:
            return Spreading(transverse, vertical, self._by_layer(source, "DMCOEF"))
        of_species = [self._read(source, "DMCOEF") for _ in range(self._basics.species)]
        return Spreading(transverse, vertical, np.ravel([layer.values for layer in of_species[-1]]))

    @cached_property
    def reactions(self) -> Reactions:
        return Reactions.read(self._open("RCT"))

    @cached_property
    def reaction_arrays(self) -> dict[str, list[Input] | Floats]:
        """Those of the case's species. One that can be uncertain has an input for each layer."""
        source = self._open("RCT")
        arrays: dict[str, list[Input] | Floats] = {}
        for name in self.reactions.arrays(self._basics):
            if not self.reactions.by_cell:
                arrays[name] = self._by_layer(source, name or "an array")
            elif name in _HOMES["RCT"]:
                arrays[name] = self._layers(source, name, self._read(source, name))
            else:
                arrays[name] = np.ravel([layer.values for layer in self._read(source, name or "an array")])
        return arrays

    def _open(self, kind: str) -> Lines:
        return self._reader.open(self._names.need(kind).name)

    def _by_layer(self, source: Lines, name: str) -> Floats:
        """Read one value for each layer, and return it for each cell."""
        active = self._basics.active
        return np.repeat(self._reader.row(source, len(active), name), active[0].size)

    def _layers(self, source: Lines, name: str, layers: list[Stored]) -> list[Input]:
        """Return an input for each layer. The patched model reads each from a unit of its own."""
        inputs = []
        for layer, stored in enumerate(layers):
            writer = ArrayFiles("mt3d", self._names.stage, source.origin)
            inputs.append(writer.add(name, stored.values, np.ones(stored.values.shape, bool), layer))
            unit = self._names.free_unit()
            writer.edits += stored.replaced_by(f"{unit:10d}{1.0:10.1f}{MT3D_FORMAT:>20}{-1:10d}")
            writer.edits.append(self._names.placing(None, f"DATA {unit} {inputs[-1].key}"))
        return inputs

    def _read(self, source: Lines, name: str) -> list[Stored]:
        return self._reader.each_layer(source, self._basics.active.shape, name)
